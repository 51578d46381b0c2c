"""A model laid out for the kernels, on its device. Graph coordinates are padded with zeros to a `width`.

Each table is derived once for a state of the model, and that waits for the device.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model import Graph, Mixture, Model
from ...model.mixture import miss_limit
from ...model.scaling import SplitScaling
from ...model.whitening import Filter
from ...native.modes import plain_torch
from ..cache import cached
from ..interface import free_directions
from ..reference.familiarity import LAGS, energy_limits, misfit_limit, structure_limit, usual_correlations
from ..routes import coarser, rung_of
from .constants import RUNGS, SPECTRUM
from .plan import Plan

T = TypeVar("T")
ALIGNMENT = 16  # values. Triton reads four at a time only where it knows a length to be a multiple of this.


def aligned(length: int) -> int:
    return length + -length % ALIGNMENT


class FrameTables(NamedTuple):
    """A frame's matrices with the unit of the noise folded in. Without a subspace they are diagonals [D]."""

    origin: Tensor  # [3, D]: its float32 part, what that leaves, and the inverse of the unit
    into: Tensor  # [D, width]
    out_of: Tensor  # [width, D]


def _frame(model: Model, backward: bool) -> FrameTables:
    """Lay out a frame's matrices.

    For gradients each is the transpose of the other, in units of σ, so that neither underflows.
    """
    scaling, subspace = SplitScaling.of(model.frame.scaling), model.frame.subspace
    unit = scaling.near_unit
    origin = torch.stack([scaling.near_origin, scaling.origin_rest, 1 / unit])
    factor = model.rules.sigma / unit if backward else unit
    if subspace is None:
        return FrameTables(origin, 1 / factor, factor.clone())
    spare = (0, 0, 0, -model.mixture.rank % ALIGNMENT)
    into, out_of = reversed(subspace) if backward else subspace
    return FrameTables(origin, pad(into / factor, spare).T.contiguous(), pad(out_of * factor, spare).contiguous())


class MixtureTables(NamedTuple):
    """A graph and its mixtures in two arrays, since each argument of a launch costs time. `layout.py` reads them."""

    reals: Tensor
    indices: Tensor
    vectors: Tensor  # [N, width]: a view of those in `reals`
    reach: float  # the largest of their squared lengths
    spread: float  # the mean variance of a cell, in all of its directions
    neighbours: float  # the mean number of vectors that a row weighs after a walk
    longest: int  # the most that a row weighs under heavy noise
    directions: int  # of each landmark


def _links(graph: Graph) -> list[Tensor]:
    edges, tunnels = len(graph.edges), len(graph.tunnels)
    spans = torch.cat([graph.edge_spans, graph.tunnel_spans + graph.edges.new_tensor([edges, 0])], 1)
    entries = spans.new_tensor([edges + tunnels, len(graph.entries), 0, 0])
    return [spans.flatten(), entries, graph.edges, graph.tunnels, graph.entries]


def _columns(mixture: Mixture, linear_share: float) -> tuple[Tensor, Tensor, Tensor]:
    bases, normal = mixture.bases.transpose(0, 1), mixture.normal_variance[None]
    used = torch.arange(len(bases), device=bases.device)[:, None] < mixture.ranks
    prior = mixture.log_weights(linear_share, torch.float32)[0]
    return (
        torch.cat([mixture.landmarks[None], bases]).flatten(0, 1),
        torch.cat([normal, mixture.variances.T.where(used, normal)]).flatten(),
        torch.cat([prior[None], (bases * mixture.landmarks).sum(2)]).flatten(),
    )


def _mixtures(model: Model, coarsen: bool) -> MixtureTables:
    """The model's own, and with `coarsen` the coarser ones for all levels that are too high to walk at."""
    finest, rules = model.mixture, model.rules
    first = int(rung_of(np.array(rules.walk_limit))) if coarsen else RUNGS.value
    by_rung = [finest, *(finest if rung < first else coarser(model, rung).mixture for rung in range(RUNGS.value))]
    distinct = list({id(mixture): mixture for mixture in by_rung}.values())
    parts = [_columns(mixture, rules.linear_share) for mixture in distinct]
    starts = dict(zip(map(id, distinct), np.cumsum([0, *(len(part[1]) for part in parts)]).tolist(), strict=False))
    vectors, variances, constants = map(torch.cat, zip(*parts, strict=True))
    width, spare = aligned(finest.rank), -len(vectors) % ALIGNMENT
    vectors = pad(vectors, (0, width - finest.rank, 0, spare))
    squares = vectors.square().sum(1)

    outside = rules.outside_variance * (model.frame.subspace is not None)
    linear_prior = math.log(rules.linear_share) if rules.linear_share else -math.inf
    numbers = [
        rules.sigma,
        linear_prior,
        outside,
        float(finest.spectrum.mean()),
        rules.walk_limit,
        miss_limit(finest.rank),
    ]
    numbers += [0.0] * (SPECTRUM.value - len(numbers))
    head = [squares.new_tensor(numbers), pad(finest.spectrum, (0, width - finest.rank))]
    columns = [pad(variances, (0, spare)), pad(constants, (0, spare)), squares, model.graph.edge_embeddings.flatten()]
    reals = torch.cat([*head, vectors.flatten(), *columns])
    rungs = [number for mixture in by_rung for number in (starts[id(mixture)], *mixture.bases.shape[:2])]
    indices = torch.cat([finest.ranks.new_tensor([len(vectors), *rungs]), *_links(model.graph)])

    k = finest.bases.shape[1]
    spread = float(parts[0][1][finest.size :].sum() / finest.size + (finest.rank - k) * finest.normal_variance.mean())
    neighbours = (1 + float(model.graph.edge_spans[:, 1].float().mean())) * (k + 1)
    longest = max(own.size * (own.bases.shape[1] + 1) for own in by_rung[1 + min(first, RUNGS.value - 1) :])
    vectors = reals[SPECTRUM.value + width :][: vectors.numel()].view_as(vectors)
    return MixtureTables(reals, indices, vectors, float(squares.max()), spread, neighbours, longest, k)


class GuardTables(NamedTuple):
    """What the guard needs. A dense whitener is a filter along one axis, whose corner is all of it."""

    reals: Tensor  # the numbers that `constants.py` names, the unit [D], and the corners [axes, side, side]
    sizes: Tensor  # the number of axes, the side, and the length of each axis


def _residual(model: Model) -> GuardTables:
    whitener, free, unit = model.frame.whitener, free_directions(model), SplitScaling.of(model.frame.scaling).near_unit
    limits = unit.new_tensor([*energy_limits(model), structure_limit(max(free, 1)), misfit_limit(model), free])
    reals, sizes = [limits, usual_correlations(model) if free else unit.new_zeros(LAGS), unit], [0, 0]
    if whitener is not None:
        lengths = whitener.grid.shape[1:] if isinstance(whitener, Filter) else (len(unit),)
        reals, sizes = [*reals, whitener[0].flatten()], [len(lengths), whitener[0].shape[-1], *lengths]
    return GuardTables(torch.cat(reals), model.graph.entries.new_tensor(sizes))


class ModelTables:
    """The tables of one model on its device, as one call needs them."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.size, self.rank = model.sizes()
        self.width = aligned(self.rank)
        self._kept: dict[tuple, Any]
        self.plans: dict[tuple, Plan]
        self._kept, self.plans = cached(model, "kernels", lambda: ({}, {}))

    def _derived(self, derive: Callable[..., T], *arguments: bool) -> T:
        with plain_torch():
            table = derive(self.model, *arguments)
        if (landmarks := self.model.mixture.landmarks).is_cuda:  # the next call may come on another stream
            torch.cuda.current_stream(landmarks.device).synchronize()
        self._kept[derive, *arguments] = table
        return table

    def frame(self, backward: bool = False) -> FrameTables:
        return self._kept.get((_frame, backward)) or self._derived(_frame, backward)

    def mixtures(self, coarsen: bool = False) -> MixtureTables:
        return self._kept.get((_mixtures, coarsen)) or self._derived(_mixtures, coarsen)

    def residual(self) -> GuardTables:
        return self._kept.get((_residual,)) or self._derived(_residual)
