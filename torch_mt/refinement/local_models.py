"""The M step of every mixture learner: from the statistics of cells to the Gaussians of their landmarks.

Each is a spiked covariance, whose eigenvalues are corrected by the Marchenko–Pastur law. The estimators differ in what
helps a cell with too few rows: the subspace of its region, the covariance of its region, or its last directions.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model import Mixture, Model
from ..native.linalg import descending, orthonormal, trace
from ..native.simd import LANES
from ..noise.marchenko_pastur import local_variances
from .cells import LINEAR_POOLING, Cells, effective_rows

_BUDGET = 1 << 22  # values of scatter that are decomposed at once
_MOST_POOLED = 192  # directions of a pooled covariance, for each of which a call pays. The rest count as equal.
_SINGLE = 1e5  # the variance of a cell up to which float32 tells eigenvalues to a hundredth of the noise
_REGION_RANK = 24  # a region of a manifold that needs more directions has too little in common to help its cells


def _iterated(scatter: Tensor, block: Tensor, steps: int, shift: float) -> Tensor:
    """So many steps of subspace iteration for matrices [M, r, r], from a `block` [M, r, k].

    A `shift` of the spectrum loses no direction of a matrix that has too low a rank.
    """
    for _ in range(steps):
        block = orthonormal(torch.baddbmm(block, scatter, block, beta=shift))
    return block if shift else orthonormal(block)


def _ritz_pairs(scatter: Tensor, block: Tensor) -> tuple[Tensor, Tensor]:
    """The best approximations to eigenpairs within the span of an orthonormal `block` (Rayleigh–Ritz)."""
    energy, mixing = descending(block.mT @ scatter @ block)
    return energy, mixing @ block.mT


def _rayleigh_pairs(scatter: Tensor, block: Tensor) -> tuple[Tensor, Tensor]:
    """The columns of a `block` as they are, by falling energy. Only those of about equal energy are still mixed."""
    energy, order = (scatter @ block).mul_(block).sum(1).sort(1, descending=True)
    return energy, block.mT.take_along_dim(order[..., None], 1)


def _leading(scatter: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The leading eigenpairs of scatter matrices, at least `count`. Subspace iteration finds those that stand out."""
    if 3 * count > scatter.shape[1]:
        return descending(scatter)
    block = torch.randn(scatter.shape[1], count, generator=torch.Generator().manual_seed(0), dtype=scatter.dtype)
    return _ritz_pairs(scatter, _iterated(scatter, block.expand(len(scatter), -1, -1), 6, shift=0))


def _regions(cells: Cells, which: Tensor, near: Tensor) -> Cells:
    """Pool each cell with its neighbours, none of which counts for more than the cell itself."""
    members = torch.cat([which[:, None], near], 1)
    real = torch.cat([torch.ones_like(which[:, None], dtype=torch.bool), near != which[:, None]], 1)
    masses = cells.mass[members].minimum(cells.mass[which, None]) * real
    mass = masses.sum(1)
    mean = (masses[..., None] * cells.mean[members]).sum(1) / mass.clamp(min=1e-9)[:, None]
    offsets = cells.mean[members] - mean[:, None]
    shares = (masses / cells.mass[members]).nan_to_num(0)
    within = torch.nn.functional.embedding_bag(members, cells.scatter.flatten(1), per_sample_weights=shares, mode="sum")
    return Cells(
        mass, mean, within.view(-1, *cells.scatter.shape[1:]).baddbmm_((masses[..., None] * offsets).mT, offsets)
    )


class _LandmarkGaussians(NamedTuple):
    """Fields of `Mixture`, for some landmarks."""

    landmarks: Tensor
    bases: Tensor
    variances: Tensor
    normal_variance: Tensor
    ranks: Tensor

    def with_directions(self, k: int) -> "_LandmarkGaussians":
        """Cut or padded to k directions."""
        extra = k - self.variances.shape[1]
        return self._replace(bases=pad(self.bases, (0, 0, 0, extra)), variances=pad(self.variances, (0, extra)))


def _alone(cells: Cells) -> _LandmarkGaussians:
    energy, bases = descending(cells.scatter)
    return _LandmarkGaussians(cells.mean, bases, *local_variances(energy, energy.sum(1), cells.mass, energy.shape[1]))


def _with_some_replaced(
    gaussians: _LandmarkGaussians, places: Tensor, others: _LandmarkGaussians
) -> _LandmarkGaussians:
    k = max(gaussians.bases.shape[1], int(others.ranks.max()))
    gaussians = gaussians.with_directions(k)
    for field, values in zip(gaussians, others.with_directions(k), strict=True):
        field[places] = values
    return gaussians


def _alone_by_leading(cells: Cells) -> _LandmarkGaussians:
    """The result of `_alone`, with all eigenpairs sought only where the leading ones do not suffice."""
    energy, bases = _leading(cells.scatter, _REGION_RANK)
    variances = local_variances(energy, trace(cells.scatter), cells.mass, cells.mean.shape[1])
    gaussians = _LandmarkGaussians(cells.mean.clone(), bases, *variances)
    full = (gaussians.ranks > energy.shape[1] // 2).nonzero()[:, 0]
    partial = energy.shape[1] < cells.mean.shape[1]
    return _with_some_replaced(gaussians, full, _alone(cells[full])) if partial and len(full) else gaussians


def _within_regions(cells: Cells, region: Cells) -> _LandmarkGaussians:
    """Local models within the few directions that the whole region occupies, which ten times the samples tell."""
    rank = cells.mean.shape[1]
    energy, axes = _leading(region.scatter, _REGION_RANK)
    _, beyond, widths = local_variances(energy, trace(region.scatter), region.mass, rank)
    inside = torch.arange(energy.shape[1]) < widths[:, None]
    offsets = (axes @ (cells.mean - region.mean)[..., None])[..., 0] * inside
    mean = region.mean + (offsets[:, None] @ axes)[:, 0]
    scatter = axes @ cells.scatter @ axes.mT * inside[:, None] * inside[..., None]
    energy, mixing = descending(scatter)
    variances, within, ranks = local_variances(energy, energy.sum(1), cells.mass, widths.clamp(min=1))
    normal_variance = ((widths - ranks) * within + (rank - widths) * beyond) / (rank - ranks).clamp(min=1)
    gaussians = _LandmarkGaussians(mean, mixing @ axes, variances, normal_variance, ranks)
    wide = (widths >= min(_REGION_RANK, 3 * rank // 4)).nonzero()[:, 0]
    return _with_some_replaced(gaussians, wide, _alone_by_leading(cells[wide])) if len(wide) else gaussians


def _pooled(cells: Cells, region: Cells, spectrum: Tensor, pooling: float) -> _LandmarkGaussians:
    """Estimate Gaussians with shrinkage: each cell counts `pooling` rows of its region, and fewer of the linear model.

    Those are scaled to the size of its signal.

    Of the linear model it takes the root: within a cell the strong directions have lost the most.
    """
    rank, prior = cells.mean.shape[1], LINEAR_POOLING * pooling
    freedom, wider = (cells.mass - 1).clamp(min=0), (region.mass - 1).clamp(min=1)
    around = (trace(region.scatter) / wider - rank).clamp(min=1)
    signal = ((trace(cells.scatter) - freedom * rank).clamp(min=0) + around) / (freedom + 1)
    share = pooling * (signal / around).clamp(max=1)
    scatter = torch.addcmul(cells.scatter, (share / wider)[:, None, None], region.scatter)
    shape = spectrum.double().sqrt() / spectrum.double().sqrt().sum().clamp(min=1e-9)
    scatter.diagonal(dim1=1, dim2=2).add_((pooling - share)[:, None] + prior * (signal[:, None] * shape + 1))
    count = effective_rows(freedom, pooling, share, wider)
    scatter *= (count / (freedom + pooling + prior))[:, None, None]
    energy, bases = descending(scatter.float() if signal.max() < _SINGLE else scatter)
    energy = energy.double()
    k = min(rank, _MOST_POOLED)
    return _LandmarkGaussians(cells.mean, bases[:, :k], *local_variances(energy[:, :k], energy.sum(1), count + 1, rank))


def continued_models(cells: Cells, noise: Tensor, before: Mixture, steps: int, last: bool) -> Mixture:
    """The mixture of cells whose rows have the `noise` variances [M], by so many `steps` on from the bases `before`.

    Only the `last` M step solves eigenproblems, which take most of its time.
    """
    scatter, spectrum = cells.scatter / noise[:, None, None], before.spectrum
    block = _iterated(scatter, before.bases.mT.double(), steps, shift=1)
    energy, bases = (_ritz_pairs if last else _rayleigh_pairs)(scatter, block)
    variances, normal, ranks = local_variances(energy, trace(scatter), cells.mass, len(spectrum))
    noise, counts = noise.float(), cells.mass.round().long()
    return Mixture(
        spectrum, cells.mean.float(), bases.float(), variances * noise[:, None], normal * noise, ranks, counts
    )


def redrawn(model: Model, cells: Cells, which: Tensor, near: Tensor, least: int) -> Mixture:
    """Estimate some landmarks of a model anew by `local_models`, with the shrinkage that the model was learned with."""
    return local_models(cells, which, near, least, model.mixture.spectrum, model.facts.pooling)


def local_models(cells: Cells, which: Tensor, near: Tensor, least: int, spectrum: Tensor, pooling: float) -> Mixture:
    """The mixture of the landmarks `which`, each helped by the cells `near` it [len(own), n].

    Every basis has at least `least` rows, and `spectrum` is that of the linear model. `pooling` is as in `Facts`.
    """
    rank = cells.mean.shape[1]
    size = max(_BUDGET // rank**2, 1)
    by_region = rank > LANES and least <= _REGION_RANK
    parts = []
    for some, around in zip(which.split(size), near.split(size), strict=True):
        if pooling:
            part = _pooled(cells[some], _regions(cells, some, around), spectrum, pooling)
        else:
            part = _within_regions(cells[some], _regions(cells, some, around)) if by_region else _alone(cells[some])
        part = part._replace(landmarks=part.landmarks.float(), bases=part.bases.float())
        parts.append(part.with_directions(min(max(int(part.ranks.max()), least), rank)))
    k = max(part.bases.shape[1] for part in parts)
    columns = zip(*(part.with_directions(k) for part in parts), strict=True)
    gaussians = _LandmarkGaussians._make(torch.cat(column).contiguous() for column in columns)
    return Mixture(spectrum=spectrum, counts=cells.mass[which].round().long().clamp(min=1), **gaussians._asdict())


def bend_over_chance(mixture: Mixture, d: int) -> float:
    """What the cells of a d-dimensional manifold lose by their curvature, over what they lose by having few samples.

    Each direction beyond d lets its Wiener gain of the noise through. Each of a cell's vectors, its mean among them,
    is off by 1/n in every direction of its region.
    """
    places = torch.arange(mixture.variances.shape[1])
    gains = mixture.variances / (mixture.variances + 1) * ((places >= d) & (places < mixture.ranks[:, None]))
    bend = (gains.sum(1) * mixture.counts).sum()
    return float(bend / ((mixture.ranks + 1).sum() * min(mixture.rank, _REGION_RANK)))
