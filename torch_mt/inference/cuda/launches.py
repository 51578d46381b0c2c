"""From a model and a batch of float32 rows to launches of the kernels. Only what is cached reads the device."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton import cdiv

from ...model import Model
from ...model.mixture import PER_LANDMARK, miss_limit
from ...model.scaling import SplitScaling
from ...model.whitening import Filter
from ..cache import cached
from ..coarse import Ladder, ladder
from ..interface import BREAK_EVEN, EXHAUSTIVE, FIRST, MIXED, PROJECT, ZERO
from ..outside import free_directions
from ..reference.familiarity import misfit_limit, structure_limit, usual_correlations
from ..routes import search_for
from . import tiles
from .frame import enter_kernel, leave_kernel
from .guard import guard_kernel
from .walk import ALONG_EDGES, CHECK, FIRST_ORDER, ZERO_ORDER, walk_kernel
from .weigh import weigh_kernel

Arguments = dict[str, Any]


class Pass(NamedTuple):
    """What a call asks for."""

    task: int
    search: int
    variance: float | None  # of the noise in all rows, or None for
    sigma: Tensor | None  # float32 levels [1] or [B] on the device


def _launch(kernel: Any, grid: tuple[int, ...], call: Arguments, shape: Arguments) -> None:
    """Each kernel takes from `call` the arguments that it names."""
    if all(grid):
        with torch.cuda.device_of(call["spectrum"]):
            kernel[grid](**{name: call[name] for name in kernel.arg_names if name not in shape}, **shape)


def _describe(model: Model) -> Arguments:
    frame, mixture, rules = model.frame, model.mixture, model.rules
    scaling = SplitScaling.of(frame.scaling)
    size, k, rank = mixture.bases.shape
    encoder, decoder = frame.subspace or (scaling.near_unit, scaling.near_unit)
    tensors = mixture._asdict() | model.graph._asdict()
    tensors |= {"origin": scaling.near_origin, "origin_rest": scaling.origin_rest, "unit": scaling.near_unit}
    tensors |= {"encoder": encoder, "decoder": decoder}
    share = rules.linear_share
    return {name: tensor.contiguous() for name, tensor in tensors.items()} | {
        "SUBSPACE": frame.subspace is not None,
        "width": frame.size,
        "size": size,
        "entry_count": len(model.graph.entries),
        "rank": rank,
        "k": k,
        "d": model.graph.tangents,
        "miss_limit": miss_limit(rank),
        "training_sigma": float(rules.sigma),
        # Each landmark's prior is its count.
        "linear_prior": math.log(share / (1 - share) * int(mixture.counts.sum())) if share else -math.inf,
        "outside_variance": float(rules.outside_variance * (frame.subspace is not None)),
    }


def _described(model: Model, search: int) -> Arguments:
    """A new dict. What the cache keeps must not hold the landmarks, or they would never be freed."""
    derived = cached(model, "kernels", lambda: _describe(model) | {"landmarks": None})
    check = model.rules.check
    moves = (
        FIRST_ORDER.value * (search in (MIXED, FIRST))
        | ZERO_ORDER.value * (search not in (FIRST, EXHAUSTIVE))
        | ALONG_EDGES.value * (check or search == ZERO)
        | CHECK.value * (check and search == MIXED)
    )
    return derived | {"landmarks": model.mixture.landmarks.contiguous(), "moves": moves}


def _enter(call: Arguments, x: Tensor, grad: Tensor | None, variance: float | None, sigma: Tensor | None) -> None:
    """Also gives `call` the rows, and room for all that the kernels hand on to each other."""
    batch, rank = len(x), call["rank"]
    call |= {name: x.new_empty(batch, rank) for name in ("z", "inside")}
    call |= {name: x.new_empty(batch) for name in ("variance", "gains", "overlap", "in_sigma")}
    call |= {
        "x": x,
        "batch": batch,
        "BACKWARD": grad is not None,
        "grad": x if grad is None else grad,
        "grad_z": call["z"] if grad is None else x.new_empty(batch, rank),
        "LEVELS": sigma is not None,
        "sigma": x if sigma is None else sigma,
        "sigma_stride": 0 if sigma is None or len(sigma) == 1 else sigma.stride(0),
        "batch_variance": variance or 0.0,
    }
    shape = tiles.entering(rank)
    _launch(enter_kernel, (cdiv(batch, shape["ROWS"]), cdiv(rank, shape["AXES"])), call, shape)


def _weigh(model: Model, call: Arguments, asked: Pass, ends: Tensor) -> None:
    limit = math.inf if asked.task == PROJECT else float(model.rules.walk_limit)
    light = asked.variance is None or asked.variance <= limit
    heavy = asked.variance is None or asked.variance > limit
    coarsen = model.rules.coarsen and heavy and asked.search != EXHAUSTIVE
    coarse = ladder(model, asked.variance) if coarsen else None
    steps = coarse or Ladder(model.mixture, call["edge_spans"], 0)  # with no rungs, for the types of its pointers
    call |= {f"coarse_{name}": getattr(steps.mixture, name).contiguous() for name in PER_LANDMARK}
    call |= {
        "coarse_spans": steps.spans,
        "coarse_k": steps.mixture.bases.shape[1],
        "lowest_rung": steps.lowest,
        "rungs": 0 if coarse is None else len(coarse.spans),
        "ends": ends,
        "tiles": cdiv(len(ends), tiles.ROWS) * heavy,
        # One level for the batch is told apart here, where float32 cannot round it across the limit.
        "walk_limit": limit if light and heavy else math.inf if light else 0.0,
        "LIGHT": light,
        "HEAVY": heavy,
        "PROJECT": asked.task == PROJECT,
    }
    _launch(
        weigh_kernel,
        (call["tiles"] + len(ends) * light,),
        call,
        tiles.weighing(call["rank"], call["d"], heavy, call["BACKWARD"]),
    )


def _leave(call: Arguments, given: Tensor, matrix: str) -> Tensor:
    shape = tiles.leaving(call["width"])
    grid = (cdiv(len(given), shape["ROWS"]), cdiv(call["width"], shape["OUT_COLUMNS"]))
    out = torch.empty_like(given)
    _launch(leave_kernel, grid, call | {"x": given, "out": out, "matrix": call[matrix]}, shape)
    return out


def _describe_residual(model: Model) -> Arguments:
    """A dense whitener is a filter along one axis, whose corner is all of it."""
    whitener = model.frame.whitener
    free = free_directions(model)
    usual = usual_correlations(model) if free else model.mixture.spectrum
    lengths: tuple[int, ...] = ()
    if whitener is not None:
        lengths = whitener.grid.shape[1:] if isinstance(whitener, Filter) else (model.frame.size,)
    corners = usual if whitener is None else whitener[0].contiguous()
    return {
        "free": free,
        "usual": usual,
        "structure_limit": structure_limit(max(free, 1)),
        "misfit_limit": float(misfit_limit(model)),
        "corners": corners,
        "side": corners.shape[-1],
        "axes": len(lengths),
        "lengths": torch.tensor(lengths, dtype=torch.int32, device=usual.device) if lengths else model.graph.entries,
    }


def _guard(model: Model, call: Arguments, leave: bool) -> Tensor:
    x = call["x"]
    call |= _described(model, search_for(model, MIXED)) | cached(model, "residual", lambda: _describe_residual(model))
    call |= {
        "out": torch.empty_like(x) if leave else x,
        "residuals": x.new_empty(1 + (call["axes"] > 0), *x.shape),
        "removed_limit": BREAK_EVEN * call["width"],
        "LEAVE": leave,
    }
    shape = tiles.guarding(call["width"], call["rank"], call["d"], leave)
    _launch(guard_kernel, (cdiv(len(x), shape["ROWS"]),), call, shape)
    return call["out"]


def denoise(model: Model, x: Tensor, asked: Pass, guarded: bool) -> tuple[Tensor, Tensor]:
    call = _described(model, search_for(model, asked.search))
    ends = x.new_empty(len(x), dtype=torch.int64)
    _enter(call, x, None, asked.variance, asked.sigma)
    _weigh(model, call, asked, ends)
    return _guard(model, call, leave=True) if guarded else _leave(call, x, "decoder"), ends


def gradients(model: Model, x: Tensor, asked: Pass, ends: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    call = _described(model, asked.search)
    _enter(call, x, grad, asked.variance, asked.sigma)
    _weigh(model, call, asked, ends)
    return _leave(call, grad, "encoder"), call["in_sigma"]


def unfamiliar(model: Model, x: Tensor, suspects: Tensor) -> Tensor:
    call = _described(model, MIXED) | {"ends": suspects.clone(memory_format=torch.contiguous_format)}
    _enter(call, x, None, 1.0, None)
    _guard(model, call, leave=False)
    return call["ends"]


def locate(model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
    """What the reference's `locate` returns, in float32 or float64."""
    call = _described(model, search)
    out = z.new_empty(len(z), 3, dtype=torch.int64)
    rows = {"z": z.contiguous(), "variance": variance.to(z.dtype).contiguous(), "out": out}
    _launch(walk_kernel, (len(z),), call | rows, tiles.walking(call["rank"], call["d"]))
    return out
