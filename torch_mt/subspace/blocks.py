"""PCA in two levels: within blocks of neighbouring coordinates, and then across what the blocks keep.

A block has a far lower edge of the noise than all D coordinates have. So weak directions survive, empty stretches
cost nothing, and the covariance costs a row D·B multiplications.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..model import Frame, Model, Settings
from ..model.blocks import by_block, from_blocks
from ..native.linalg import descending
from ..native.modes import full_precision
from ..noise import marchenko_pastur
from ..noise.covariance import root_mean_square
from ..noise.standardise import standardise
from ..noise.within_blocks import covariance_within, root_within
from .moments import Moments
from .search import SubspaceFit, find_subspace, frame_of

_CACHED_VALUES = 1 << 20  # of rows, which the products then find in the cache


@dataclass
class BlockMoments:
    """The moments of each block of rows in the scaling of `frame`.

    They are not whitened, so a block holds only its own signal.
    """

    frame: Frame
    members: Tensor  # as in `Blocks`
    count: int
    mean: Tensor  # [D]
    scatter: Tensor  # [b, B, B], about the mean

    @classmethod
    def empty(cls, frame: Frame, members: Tensor) -> "BlockMoments":
        scatter = torch.zeros(*members.shape, members.shape[1], dtype=torch.float64)
        return cls(frame, members, 0, torch.zeros(frame.size, dtype=torch.float64), scatter)

    @classmethod
    def within(cls, moments: Moments, members: Tensor) -> "BlockMoments":
        """The part of these moments that lies within the blocks."""
        whitener = moments.frame.whitener
        size = moments.frame.size

        def scaled(white: Tensor) -> Tensor:
            return white if whitener is None else whitener.decode(white)

        parts = by_block(scaled(moments.rows.double()), members)
        identity = torch.diag_embed((members < size).double())
        noise = identity if whitener is None else covariance_within(whitener, members, size)
        scatter = parts.mT @ parts + moments.floor * noise
        if moments.dense is not None:
            whole = moments.dense if whitener is None else scaled(scaled(moments.symmetric()).T)
            places = members.clamp(max=size - 1)
            pairs = places[:, :, None], places[:, None]
            scatter += identity @ whole[torch.maximum(*pairs), torch.minimum(*pairs)] @ identity
        return cls(moments.frame, members, moments.count, scaled(moments.mean[None])[0], scatter)

    def add(self, rows: ndarray, dtype: torch.dtype) -> None:
        """Take in rows [n, D], by products in this precision."""
        if not len(rows):
            return
        scaling = self.frame.scaling
        near = torch.tensor(rows[len(rows) // 2], dtype=torch.float64)  # as good an origin as their mean
        sums = torch.zeros_like(self.mean, dtype=dtype)
        scatter = torch.zeros_like(self.scatter, dtype=dtype)
        step = max(_CACHED_VALUES // rows.shape[1], 2 * self.members.shape[1])
        for first in range(0, len(rows), step):
            offsets = full_precision(standardise(rows[first : first + step], scaling._replace(origin=near), dtype))
            parts = by_block(offsets, self.members)
            sums = sums + offsets.sum(0)
            scatter = scatter.to(parts.dtype).baddbmm_(parts.mT, parts)
        mean = sums.double() / len(rows)
        centre = by_block(mean[None], self.members)
        scatter = torch.baddbmm(scatter.double(), centre.mT, centre, alpha=-len(rows))
        self.merge(replace(self, count=len(rows), mean=scaling.encode(near) + mean, scatter=scatter))

    def merge(self, other: "BlockMoments") -> None:
        share = other.count / max(self.count + other.count, 1)
        step = other.mean - self.mean
        between = by_block(math.sqrt(self.count * share) * step[None], self.members)
        self.scatter = torch.baddbmm(self.scatter + other.scatter, between.mT, between)
        self.mean = self.mean + share * step
        self.count += other.count


class BlockAxes(NamedTuple):
    """K orthonormal directions of whitened rows, which span the signal that the blocks show."""

    moments: BlockMoments
    axes: Tensor  # [b, k, B], in scaled coordinates
    used: Tensor  # [b, k]
    mixing: Tensor | None  # [K, K]: makes the axes orthonormal once they are whitened
    # Axes lean towards the noise of the samples that they were learned from. Times this factor [K], the coordinates
    # of those samples have the variance of new ones.
    deflation: Tensor
    sigma: float
    missed: float  # the variance of signal that the axes lean away from, in units of σ²
    undetected: float  # and of signal too weak for an axis
    constant: int  # coordinates that never change

    @property
    def size(self) -> int:
        return len(self.deflation)

    def reduce(self, white: Tensor) -> Tensor:
        """The deflated coordinates [n, K] of whitened rows."""
        whitener = self.moments.frame.whitener
        white = full_precision(white)
        parts = by_block(white if whitener is None else whitener.encode_adjoint(white), self.moments.members)
        along = (
            (self.axes.to(white.dtype) @ parts.mT).flatten(0, 1).index_select(0, self.used.flatten().nonzero()[:, 0]).T
        )
        along = along if self.mixing is None else along @ self.mixing.to(white.dtype)
        return along * self.deflation.to(white.dtype)

    def expand(self, coordinates: Tensor) -> Tensor:
        """The whitened rows [n, D] that have these coordinates, in float64."""
        frame = self.moments.frame
        along = torch.zeros(len(coordinates), *self.used.shape, dtype=torch.float64)
        along[:, self.used] = coordinates.double() if self.mixing is None else coordinates.double() @ self.mixing
        return frame.whiten(from_blocks(along.transpose(0, 1) @ self.axes, self.moments.members, frame.size))


def _signals(eigenvalues: Tensor, sizes: Tensor, freedom: int, margin: float) -> tuple[Tensor, Tensor, Tensor]:
    """Which eigenvalues [b, B] of blocks with `sizes` [b] pass the edge of unit noise, and their λ and γ."""
    stronger = torch.arange(eigenvalues.shape[1], dtype=torch.float64)
    dimensions = (sizes[:, None] - stronger).clamp(min=1)
    samples = (freedom - stronger).clamp(min=1)
    eigenvalues = eigenvalues * freedom / samples
    above = (eigenvalues > margin * marchenko_pastur.edge(dimensions, samples)) & (stronger < sizes[:, None])
    used = above.cumprod(1).bool()
    ratio = (dimensions / samples)[used]
    return used, marchenko_pastur.signal(eigenvalues[used], ratio), ratio


def _noise_variance(eigenvalues: Tensor, sizes: Tensor, freedom: int) -> float:
    """What is left in each direction once the signal of all blocks is taken out, as `noise.level` finds it for one."""
    trace = float(eigenvalues.sum())
    variance = trace / float(sizes.sum())
    for _ in range(100):
        used, signal, _ = _signals(eigenvalues / variance, sizes, freedom, 1.0)
        top = eigenvalues[used]
        before = variance
        variance = (trace - float(top.sum())) / max(float(sizes.sum() - (top / variance - signal).sum()), 1)
        if not variance > 0 or abs(variance - before) < 1e-6 * before:
            break
    return variance if variance > 0 else before


def _mixing(found: BlockAxes) -> Tensor:
    """The inverse square root of the products of the whitened axes."""
    identity = torch.eye(found.size, dtype=torch.float64)
    plain = found._replace(deflation=torch.ones_like(found.deflation))
    values, vectors = torch.linalg.eigh(torch.cat([plain.reduce(plain.expand(rows)) for rows in identity.split(256)]))
    return vectors * values.clamp(min=1e-12 * values.max()).rsqrt() @ vectors.T


def block_axes(moments: BlockMoments, sigma: float | None, margin: float) -> BlockAxes:
    """The directions of each block that pass the edge of the noise by the factor `margin`."""
    frame = moments.frame
    freedom = max(moments.count - 1, 1)
    covariance = moments.scatter / freedom
    sizes = ((covariance.diagonal(dim1=1, dim2=2) > 0) & (moments.members < frame.size)).sum(1)
    root = root_within(frame.whitener, moments.members, frame.size)
    if root is not None:
        real = moments.members < frame.size
        half = torch.linalg.solve_triangular(root, covariance * (real[:, :, None] & real[:, None]), upper=False)
        covariance = torch.linalg.solve_triangular(root, half.mT, upper=False)
    eigenvalues, axes = descending(covariance)
    unit = root_mean_square(frame.scaling.unit)
    variance = _noise_variance(eigenvalues, sizes, freedom) if sigma is None else (sigma / unit) ** 2
    eigenvalues = eigenvalues / variance
    used, signal, ratio = _signals(eigenvalues, sizes, freedom, margin)
    captured = marchenko_pastur.captured(signal, ratio)
    deflation = ((captured + 1) / eigenvalues[used]).clamp(max=1).sqrt()
    varying = int(sizes.sum())
    unexplained = float(eigenvalues.sum() - signal.sum()) - varying - 3 * math.sqrt(2 * varying / freedom)
    if not used.any():  # the second level needs one axis, though nothing lies along it
        used[sizes.argmax(), 0] = True
        deflation = torch.ones(1, dtype=torch.float64)
    k = int(used.sum(1).max())
    found = BlockAxes(
        moments=moments,
        axes=(axes[:, :k] if root is None else axes[:, :k] @ root.mT) * used[:, :k, None],
        used=used[:, :k],
        mixing=None,
        deflation=deflation,
        sigma=sigma or unit * math.sqrt(variance),
        missed=float((signal - captured).sum()),
        undetected=max(unexplained, 0.0),
        constant=frame.size - varying,
    )
    return found if frame.whitener is None else found._replace(mixing=_mixing(found))


# More rows refine σ by no more than this. A plateau that lies farther from the floor of the first rows is signal.
_REFINED = 1.05


def inner_moments(axes: BlockAxes, dtype: torch.dtype) -> Moments:
    """Empty moments for the coordinates that `axes.reduce` gives."""
    return Moments.empty(Frame.identity(axes.size), dtype == torch.float64)


def subspace_within(axes: BlockAxes, inner: Moments, margin: float, max_rank: int | None) -> SubspaceFit:
    """Find the dense subspace from the moments of the rows' coordinates along the axes of the blocks."""
    outer = axes.moments
    found = find_subspace(inner, axes.sigma / root_mean_square(outer.frame.scaling.unit), margin, max_rank)
    assert found.frame.subspace is not None
    within = found.frame.subspace.encoder.double()
    frame = frame_of(outer.frame, outer.frame.whiten(outer.mean[None])[0], axes.expand(within), axes.sigma)
    quiet = min(axes.constant, frame.size - found.rank)
    others = max(frame.size - quiet - found.rank, 1)
    inner_others = axes.size - found.quiet_directions - found.rank
    return found._replace(
        frame=frame.with_blocks(outer.members),
        sigma=axes.sigma,
        outside_variance=(found.outside_variance * inner_others + axes.missed + axes.undetected) / others,
        shrink=found.shrink * (within * axes.deflation).norm(dim=1).float().numpy(),
        quiet_directions=quiet,
        undetected_variance=(found.undetected_variance * inner_others + axes.undetected) / others,
    )


def _from_all_moments(
    moments: Moments, members: Tensor, sigma: float | None, margin: float, max_rank: int | None
) -> SubspaceFit:
    """Find both levels at once from the full moments, as a stream must."""
    axes = block_axes(BlockMoments.within(moments, members), sigma, margin)
    inner = inner_moments(axes, torch.float64)
    inner.count = moments.count
    rows = axes.reduce(moments.rows.double())
    inner.dense = rows.T @ rows + torch.diag(moments.floor * axes.deflation.square())
    if moments.dense is not None:
        inner.dense += axes.reduce(axes.reduce(moments.symmetric()).T)
    return subspace_within(axes, inner, margin, max_rank)


def find_subspace_again(moments: Moments, model: Model, settings: Settings) -> SubspaceFit:
    """Find the subspace of a stream that has a model already, and no rows to look at. It keeps the model's blocks."""
    known = model.rules.sigma
    margin = model.facts.noise_margin
    traits = model.facts.noise
    blocks = model.frame.blocks

    def find(sigma: float | None) -> SubspaceFit:
        if blocks is None:
            return find_subspace(moments, sigma, margin, settings.max_rank, traits.null_directions)
        return _from_all_moments(moments, blocks.members, sigma, margin, settings.max_rank)

    if settings.sigma is None and traits.kind == "white" and traits.plain:
        found = find(None)
        if 1 / _REFINED < found.sigma / known < _REFINED:
            return found
    return find(known / traits.mean_precision**0.5).at_level(known)
