"""The second pass: a local model for every small neighbourhood, taken from the result of the first.

Around each reference window, the most similar windows of that guide give a mean and a covariance, and the noisy windows
at those places are filtered by them (as in the second step of Lebrun, Buades and Morel's NL-Bayes).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inference.dispatch import is_host
from ..inputs.arrays import Shape
from ..native.linalg import outer
from .geometry import Box, Piece, added, by_kernel, corner, covering, cut, kaiser, offsets, remembered
from .group_kernel import GroupTask, filter_groups
from .levels import Level, of_windows
from .noise.covariance import WindowNoise
from .rounds import Round

_COMPARED = 1 << 27  # values of candidates at once on a GPU. A CPU takes what its cache holds.


class GroupNoise(NamedTuple):
    """Noise that is not white, on the device of the data and in its precision."""

    noise: WindowNoise
    precisions: dict[Shape, Tensor]  # by the shape of a window: the inverse [D, D] of its covariance, or [1, D]

    @classmethod
    def of(cls, noise: WindowNoise, shapes: Iterable[Shape], like: Tensor) -> "GroupNoise":
        return cls(noise.to(like), {shape: noise.precision(shape).to(like.dtype).to(like.device) for shape in shapes})

    def solved(self, centred: Tensor, centre: Tensor, shape: Shape) -> Tensor:
        """Groups [G, n, D] times the inverse covariance at the brightness of their `centre`, in the data's units."""
        channels, precision = self.noise.law.shape[1], self.precisions[shape]
        amplitude = self.noise.amplitude(centre.unflatten(2, (channels, -1)).mean(3))
        amplitude = amplitude.repeat_interleave(centre.shape[2] // channels, 2)
        return (centred / amplitude * precision if len(precision) == 1 else centred / amplitude @ precision) / amplitude


def noise_in_groups(guide: Tensor, excess: Tensor, variance: float | Tensor, precision: Tensor | None) -> Tensor:
    """The noise in groups of windows `guide + excess` [G, n, D], by the Gaussian of the centred `guide`.

    The noise is white with this `variance`, or `precision` is the guide times the inverse of its covariance.
    The variance is one number, or [G, 1, 1].
    With P the guide, E the excess and v the variance, v(P + E)(PᵀP/n + v)⁻¹ = E + (nv − EPᵀ)(PPᵀ + nv)⁻¹P,
    in which no large terms cancel.
    """
    count = guide.shape[1]
    across = (guide if precision is None else precision).mT
    gram, overlap = guide @ across, excess @ across
    diagonal = gram.diagonal(dim1=1, dim2=2)
    total = count * variance
    ridge = 1e-6 * diagonal.sum(1)[:, None, None] + total  # keeps float32 definite as σ goes to 0
    diagonal += ridge[:, 0]
    overlap.diagonal(dim1=1, dim2=2).sub_(ridge[:, 0])
    # On matrices this small, products with the root's inverse are faster than `cholesky_solve`.
    identity = torch.eye(count, dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, identity, upper=False)
    return torch.baddbmm(excess, overlap @ inverse.mT @ inverse, guide, alpha=-1) * (total / ridge)


class _GroupIndices(NamedTuple):
    """The indices of the groups that touch a box, in the flattened region [N, C, *axes] that they search."""

    elements: Tensor  # [D]: of a window
    taper: Tensor  # [D]
    tapers: list[Tensor]  # its factor along each axis
    corners: Tensor  # [B]: the first candidate of each block
    candidates: Tensor  # [*span]: from there
    references: Tensor  # [B, R]
    recordings: Tensor  # [B, R]: that each of those lies in


@remembered
def _layout(
    how: Round, extent: Shape, box: Box, shape: Shape, dtype: torch.dtype, device: torch.device
) -> _GroupIndices:
    runs, searches = how.runs(extent)
    corners, starts, sizes = [], [], []
    for search, run, places, block, covered in zip(
        searches, runs, box, how.block, covering(searches, box), strict=True
    ):
        which = search.touching(places)
        corners.append(search.starts(which, device) - covered.start)
        starts.append(run.starts(range(which.start * block, which.stop * block), device) - covered.start)
        sizes += [len(which), block]
    samples, axes = [torch.arange(n, device=device) for n in (shape[0], 1)], len(box)
    references = offsets([*samples, *starts], shape).view(-1, *sizes)
    references = references.permute(0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2))
    references = references.flatten(axes + 1).flatten(0, axes)
    tapers = [kaiser(size, torch.empty(0, dtype=dtype, device=device)) for size in how.shape]
    return _GroupIndices(
        corner((shape[1], *how.shape), shape[1:], device),
        outer(tapers).flatten().repeat(shape[1]),
        tapers,
        offsets([*samples, *corners], shape).flatten(),
        corner(how.span, shape[2:], device).view(how.span),
        references,
        references // math.prod(shape[1:]),
    )


class _RoundOnRegion(NamedTuple):
    """A round at work on one region, whose data is in units of the training noise."""

    how: Round
    layout: _GroupIndices
    compared: Tensor
    guide: Tensor
    excess: Tensor  # the noisy data less the guide
    variance: Level
    noise: GroupNoise | None
    unit: float


def _by_torch(work: _RoundOnRegion) -> tuple[Tensor, Tensor]:
    """The tapered sum of the noise in all groups, and the number of windows that start at each place."""
    how, layout = work.how, work.layout
    elements, candidates = layout.elements, layout.candidates.flatten()
    sums, uses = (torch.zeros_like(work.excess).flatten() for _ in range(2))
    size = max(_COMPARED // (len(candidates) * len(elements)) // (64 if is_host(sums) else 1), 1)
    chunks = (part.split(size) for part in (layout.corners, layout.references, layout.recordings))
    for corners, references, recordings in zip(*chunks, strict=True):
        places = corners[:, None] + candidates
        near, reference = (
            cut(work.compared, at.flatten(), elements).view(*at.shape, -1) for at in (places, references)
        )
        middle = near[:, None, len(candidates) // 2]
        near, reference = near - middle, reference - middle
        distances = torch.baddbmm(near.square().sum(2)[:, None], reference, near.mT, alpha=-2)
        distances = distances.masked_fill(places[:, None] == references[..., None], -torch.inf)
        members = places.gather(1, distances.topk(how.group, largest=False, sorted=False).indices.flatten(1)).flatten()
        guide, excess = (cut(x, members, elements).unflatten(0, (-1, how.group)) for x in (work.guide, work.excess))
        centre = guide.mean(1, keepdim=True)
        variance = of_windows(work.variance, recordings.flatten())
        variance = variance.view(-1, 1, 1) if isinstance(variance, Tensor) else variance
        guide = guide - centre
        if how.corrects_mean:  # the two means are averaged at the training level. More noise leans on the guide's.
            excess = excess - excess.mean(1, keepdim=True) / (1 + variance)
        precision = work.noise and work.noise.solved(guide, centre * work.unit, how.shape)
        removed = noise_in_groups(guide, excess, variance / how.trust, precision)
        sums = added(sums, members, elements, removed.flatten(0, 1), layout.taper)
        uses = uses.index_add(0, members, uses.new_ones(len(members)))
    return sums, uses


def _by_kernel(work: _RoundOnRegion) -> tuple[Tensor, Tensor]:
    how, layout, guide = work.how, work.layout, work.guide
    precision, law = guide.new_empty(0), guide.new_empty(4, 0)
    if work.noise is not None:
        precision = work.noise.precisions[how.shape].flatten()
        law = work.noise.noise.law * guide.new_tensor([1 / work.unit, work.unit, 1, 1])[:, None]
    corners = layout.corners.repeat_interleave(layout.references.shape[1])
    flat = (work.compared, guide, work.excess, layout.elements, layout.taper, corners, layout.references)
    arrays = [x.contiguous().numpy() for x in (*map(torch.flatten, flat), precision, law)]
    task = GroupTask._make(
        [*arrays, how.group, float(work.variance / how.trust), how.corrects_mean / (1 + float(work.variance))]
    )
    rows = layout.candidates[..., 0].flatten()
    sums, uses = torch.from_numpy(filter_groups(task, rows.numpy(), how.span[-1]))
    return sums, uses


def _spread(uses: Tensor, tapers: list[Tensor]) -> Tensor:
    """The sum of the tapers of so many windows [N, 1, *axes] that start at each place."""
    for axis, taper in enumerate(tapers, 2):
        before = pad(uses, (0, 0) * (uses.ndim - 1 - axis) + (len(taper) - 1, 0))
        if not by_kernel(uses):
            uses = (before.unfold(axis, len(taper), 1) * taper).sum(-1)
            continue
        uses = torch.zeros_like(uses)
        for offset, weight in enumerate(taper.tolist()):
            uses.add_(before.narrow(axis, offset, uses.shape[axis]), alpha=weight)
    return uses


def second_pass(
    noisy: Piece, guide: Piece, box: Box, how: Round, variance: Level, unit: float, noise: GroupNoise | None
) -> Tensor:
    """Estimate a box by one round. `unit` is the training noise level, and `variance` is in its square."""
    region = covering(how.runs(noisy.extent)[1], box)
    first = (guide.over(region) / unit).contiguous()
    excess = (noisy.over(region) / unit).contiguous()
    compared = first.detach().lerp(excess.detach(), how.noisy_share) if how.noisy_share else first.detach()
    excess = excess - first
    compared = compared if noise is None else compared / noise.noise.scales().view(-1, *[1] * len(box))
    layout = _layout(how, noisy.extent, box, first.shape, first.dtype, first.device)
    work = _RoundOnRegion(how, layout, compared, first, excess, variance, noise, unit)
    one_level = not isinstance(variance, Tensor) or variance.numel() == 1
    sums, uses = (_by_kernel if one_level and by_kernel(first, excess, variance) else _by_torch)(work)
    weights = _spread(uses.view_as(first)[:, :1], layout.tapers)
    sums, weights = (Piece(x, region, noisy.extent).over(box) for x in (sums.view_as(first), weights))
    return torch.addcdiv(noisy.over(box), sums, weights, value=-unit)
