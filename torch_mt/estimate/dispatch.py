"""One door to the forward pass: checks σ and the device, and picks the kernel."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..graph import Graph, Rules
from ..traversal import three_phase, walk_for
from . import cpu, reference
from .cpu import LOCATE, NO_WALK, NOT_FINITE, POSTERIOR, PROJECT
from .packed import Packed, pack

# Noise variances are held to what float32 can square. The estimate has long stopped changing at either end.
_LOWEST, _HIGHEST = 1e-12, 1e18
_TRAINING_LEVEL = np.ones(1)
_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}
_derived = WeakIdKeyDictionary()


def _remembered(graph: Graph, rules: Rules, key: object, derive: Callable[[], Any]) -> Any:
    """What was derived from this graph before. It lives as long as the graph's tensors stay as they are."""
    anchor = graph.landmarks
    stamp, entry = (rules, 0 if anchor.is_inference() else anchor._version, *map(id, graph)), _derived.get(anchor)
    if entry is None or entry[0] != stamp:
        # The other tensors are held, so that no new one can come to have their id.
        entry = _derived[anchor] = (stamp, {}, [tensor for tensor in graph if tensor is not anchor])
    if key not in entry[1]:
        entry[1][key] = derive()
    return entry[1][key]


def _packed(graph: Graph, rules: Rules, dtype: torch.dtype) -> Packed:
    return _remembered(graph, rules, dtype, lambda: pack(graph, rules, _NUMPY[dtype]))


def widest(graph: Graph, rules: Rules) -> int:
    return _remembered(graph, rules, "widest", lambda: int(graph.edge_spans[:, 1].max()))


def check_device(graph: Graph, x: Tensor) -> None:
    if x.device != graph.landmarks.device:
        raise ValueError(
            f"the input is on {x.device} but the denoiser is on {graph.landmarks.device}: move one with .to()"
        )


def _task(rules: Rules, sigma: object) -> int:
    return PROJECT if sigma is None and rules.projection else POSTERIOR


def _variance(rules: Rules, sigma: Any) -> Any:
    """σ², in units of the training noise. Rows with σ = 0 are replaced afterwards, and get 1."""
    return ((sigma / rules.sigma) ** 2).clip(_LOWEST, _HIGHEST) * (sigma != 0) + (sigma == 0)


def check_levels(levels: np.ndarray) -> None:
    valid = (levels >= 0) & (levels < np.inf)
    if not valid.all():
        raise ValueError(f"sigma must be finite and ≥ 0, found {levels[~valid][0]:g}")


def _read(rules: Rules, sigma: float | Tensor | None) -> tuple[np.ndarray, bool]:
    """The variances [1] or [B] on the host, and whether any σ is 0."""
    if sigma is None:
        return _TRAINING_LEVEL, False
    if isinstance(sigma, float) or len(sigma) == 1:  # the common case, in a tenth of the time
        level = sigma if isinstance(sigma, float) else sigma.item()
        if 0 < level < math.inf:
            ratio = level / rules.sigma
            return np.array([min(max(ratio * ratio, _LOWEST), _HIGHEST)]), False
    levels = np.array([sigma]) if isinstance(sigma, float) else sigma.detach().cpu().numpy()
    check_levels(levels)
    return _variance(rules, levels), not levels.all()


def _on_device(
    graph: Graph, rules: Rules, x: Tensor, variance: np.ndarray, task: int, search: int
) -> tuple[Tensor, Tensor]:
    """The torch path. One level for the whole batch needs no copy from the host, so it can be captured."""
    heavy = (variance > rules.walk_limit) & (task == POSTERIOR)
    v = torch.from_numpy(variance).to(x.device) if len(variance) != 1 else x.new_full((len(x),), variance[0])
    if heavy.all() or not heavy.any():
        return reference.forward(graph, rules, x, v, task, search, None if heavy.any() else widest(graph, rules))
    out, ends = torch.empty_like(x), x.new_empty(len(x), dtype=torch.int64)
    for chosen, width in ((heavy, None), (~heavy, widest(graph, rules))):
        rows = torch.from_numpy(np.flatnonzero(chosen)).to(x.device)
        out[rows], ends[rows] = reference.forward(graph, rules, x[rows], v[rows], task, search, width)
    return out, ends


def denoise(graph: Graph, rules: Rules, x: Tensor, sigma: float | Tensor | None, search: int) -> tuple[Tensor, Any]:
    """Denoised rows and their landmarks (an array or a tensor), for contiguous x [B, D] and sigma [1] or [B]."""
    task = _task(rules, sigma)
    ends: Any
    if x.is_cpu:
        (variance, silent), rows = _read(rules, sigma), x.numpy()
        result = np.empty_like(rows)  # NumPy asks for huge pages, whose first touch costs far less
        ends = cpu.run(_packed(graph, rules, x.dtype), rows, variance, task, search, result)[:, 0]
        out = torch.from_numpy(result)
    elif isinstance(sigma, Tensor) and sigma.is_cuda and torch.cuda.is_current_stream_capturing():
        # σ cannot be read now, and weighing all landmarks is right at any level.
        out, ends = reference.forward(graph, rules, x, _variance(rules, sigma).expand(len(x)), task, search, None)
        silent = True
    else:
        variance, silent = _read(rules, sigma)
        out, ends = _on_device(graph, rules, x, variance, task, search)
    if silent:
        zero = sigma.to(x.device) == 0 if isinstance(sigma, Tensor) else True
        out = torch.where(((torch.as_tensor(ends) != NOT_FINITE) & zero)[:, None], x, out)
    return out, ends


def gradients(
    graph: Graph, rules: Rules, x: Tensor, sigma: Tensor | None, ends: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients of ⟨grad, denoise⟩ in x [B, D] and in each row's σ [B]."""
    level = x.new_full((1,), rules.sigma, dtype=torch.float64) if sigma is None else sigma.to(x.device)
    level, task = level.expand(len(x)), _task(rules, sigma)
    variance, heavy = _variance(rules, level), ends == NO_WALK
    groups = ((heavy.nonzero()[:, 0], None), ((~heavy).nonzero()[:, 0], widest(graph, rules)))
    parts = [
        reference.backward(graph, rules, x[rows], variance[rows], ends[rows], grad[rows], task, width)
        for rows, width in groups
        if len(rows) or width is not None
    ]
    order = torch.cat([rows for rows, _ in groups]).argsort()
    in_x, in_variance = (torch.cat(column)[order] for column in zip(*parts, strict=True))
    return torch.where(level[:, None] == 0, grad, in_x), in_variance * 2 * (level / rules.sigma) / rules.sigma


def locate(graph: Graph, rules: Rules, x: Tensor, search: int | tuple[float | None, ...]) -> Tensor:
    """Landmark, steps and multiplications [B, 3]. A tuple (R_a, ε₁, ε₂) for `search` means Algorithm 3."""
    if x.is_cpu and isinstance(search, int):
        rows = x.numpy()
        found = torch.from_numpy(cpu.run(_packed(graph, rules, x.dtype), rows, _TRAINING_LEVEL, LOCATE, search, rows))
    else:
        with reference.no_autocast(x):
            _, z, finite = reference.enter(graph, reference.full_precision(x))
            if isinstance(search, int):
                found = walk_for(x.device.type)(graph, z, z.new_ones(len(z)), search, rules.check)
            else:
                found = three_phase.locate(graph, z, *search)
        found = found * finite[:, None]
        found[:, 0].masked_fill_(~finite, NOT_FINITE)
    found[:, 2] += (found[:, 0] != NOT_FINITE) * 2 * graph.encoder.numel()
    return found
