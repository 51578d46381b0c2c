"""The forward pass and its gradient in torch: the path of every device but the CPU, and the CPU's reference."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from ..graph import Graph, Rules
from ..traversal import walk_for
from ..traversal.reference import rows_within_budget
from .cpu import NO_WALK, NOT_FINITE, PROJECT
from .mixture import Posterior, values_per_row


def full_precision(x: Tensor) -> Tensor:
    """x in a precision that the user's setting for TF32 or bfloat16 products cannot lower."""
    backend = torch.backends.cuda if x.is_cuda else torch.backends.mkldnn
    return x if backend.matmul.fp32_precision in ("none", "ieee") else x.double()


def no_autocast(x: Tensor) -> AbstractContextManager[object]:
    kind = x.device.type
    return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()


def enter(graph: Graph, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Centred rows, their graph coordinates, and which rows are finite. The others are zeroed in the graph."""
    centred = graph.frame.centre(x)
    z = graph.frame.reduce(centred)
    finite = z.square().sum(1).isfinite()
    return centred, torch.where(finite[:, None], z, 0), finite


def _project(graph: Graph, offset: Tensor, at: Tensor) -> Tensor:
    tangents = graph.bases[:, : graph.edge_embeddings.shape[1]][at]
    return ((tangents * offset[:, None]).sum(-1, keepdim=True) * tangents).sum(1)


def _gain_outside(graph: Graph, rules: Rules, v: Tensor) -> Tensor:
    return (rules.outside * (len(graph.encoder) > 0) / (rules.outside + v))[:, None]


def _parts(graph: Graph, task: int, widest: int | None, *arrays: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The arrays in parts that bound the memory. While the caller works on them, autocast is off."""
    size = graph.bases[0].numel() if task == PROJECT else values_per_row(graph, widest)
    length = rows_within_budget(size + len(graph.origin)) * (16 if arrays[0].is_cuda else 1)  # fewer launches
    with no_autocast(arrays[0]):
        yield from zip(*(array.split(length) for array in arrays), strict=True)


def forward(
    graph: Graph, rules: Rules, x: Tensor, variance: Tensor, task: int, search: int, widest: int | None
) -> tuple[Tensor, Tensor]:
    """Denoised rows [B, D] and their landmarks [B]. With `widest` None, all landmarks are weighed."""
    out, ends = torch.empty_like(x), x.new_empty(len(x), dtype=torch.int64)
    for rows, v, result, end in _parts(graph, task, widest, x, variance, out, ends):
        centred, z, finite = enter(graph, full_precision(rows))
        v = v.to(z.dtype)
        at = None if widest is None else walk_for(x.device.type)(graph, z, v, search, rules.check)[:, 0]
        if task == PROJECT and at is not None:
            y = graph.landmarks[at] + _project(graph, z - graph.landmarks[at], at)
        else:
            y = Posterior(graph, rules, z, v, at, widest or 0).mean()
        gain = _gain_outside(graph, rules, v)
        signal = graph.frame.expand(y - gain * z) + gain * centred
        denoised = graph.origin.to(z.dtype) + graph.unit.to(z.dtype) * signal
        result.copy_(torch.where(finite[:, None], denoised, torch.nan))
        end.copy_(torch.where(finite, NO_WALK if at is None else at, NOT_FINITE))
    return out, ends


def backward(
    graph: Graph,
    rules: Rules,
    x: Tensor,
    variance: Tensor,
    ends: Tensor,
    grad: Tensor,
    task: int,
    widest: int | None,
) -> tuple[Tensor, Tensor]:
    """The gradients of ⟨grad, forward⟩ in x [B, D] and in the variance [B]. Differentiable in turn."""
    in_x, in_variance = [], []
    for rows, v, end, g in _parts(graph, task, widest, x, variance, ends, grad):
        centred, z, _ = enter(graph, full_precision(rows))
        unit, v, at = (graph.unit / rules.sigma).to(z.dtype), v.to(z.dtype), end.clamp(min=0)
        g = g * unit
        gy = g @ graph.decoder.to(z.dtype).T if len(graph.decoder) else g
        if task == PROJECT:
            gz, gv = _project(graph, gy, at), torch.zeros_like(v)
        else:
            gz, gv = Posterior(graph, rules, z, v, None if widest is None else at, widest or 0).pull_back(gy)
        gain = _gain_outside(graph, rules, v)
        gz = gz - gain * gy
        in_x.append(((gz @ graph.encoder.to(z.dtype) if len(graph.encoder) else gz) + gain * g) / unit)
        outside = (g * centred).sum(1) - (gy * z).sum(1)
        in_variance.append(rules.sigma * (gv - outside * gain[:, 0] / (rules.outside + v)))
    return torch.cat(in_x).to(x.dtype), torch.cat(in_variance).double()
