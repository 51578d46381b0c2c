"""From the statistics of cells to the local models of their landmarks."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model import Mixture
from ..native.simd import LANES
from ..noise.marchenko_pastur import local_variances
from .cells import Cells

_BUDGET = 1 << 22  # values of scatter that are decomposed at once
_REGION_RANK = 24  # a region of a manifold that needs more directions has too little in common to help its cells


def _descending(scatter: Tensor) -> tuple[Tensor, Tensor]:
    energy, vectors = torch.linalg.eigh(scatter)
    return energy.flip(1), vectors.flip(2).mT


def _orthonormal(block: Tensor) -> Tensor:
    """Columns with the same span, by Cholesky QR, which for many small matrices is ten times as fast as `qr`.

    Directions weaker than a millionth of the strongest come out short, and gain on it with each repeat.
    """
    gram = block.mT @ block
    identity = torch.eye(block.shape[-1], dtype=block.dtype)
    shift = (1e-13 * _trace(gram)).clamp(min=torch.finfo(block.dtype).tiny)
    root = torch.linalg.cholesky(gram + shift[:, None, None] * identity)
    return block @ torch.linalg.solve_triangular(root, identity, upper=False).mT


def _leading(scatter: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At least the top eigenpairs. Subspace iteration suffices where they stand out, and only those matter."""
    if 3 * count > scatter.shape[1]:
        return _descending(scatter)
    block = torch.randn(scatter.shape[1], count, generator=torch.Generator().manual_seed(0), dtype=scatter.dtype)
    for _ in range(6):
        block = _orthonormal(scatter @ block)
    block = _orthonormal(block)
    energy, mixing = _descending(block.mT @ scatter @ block)
    return energy, mixing @ block.mT


def _trace(scatter: Tensor) -> Tensor:
    return scatter.diagonal(dim1=1, dim2=2).sum(1)


def _regions(cells: Cells, own: Tensor, near: Tensor) -> Cells:
    """Each cell pooled with its neighbours, none of which counts for more than the cell itself."""
    members = torch.cat([own[:, None], near], 1)
    real = torch.cat([torch.ones_like(own[:, None], dtype=torch.bool), near != own[:, None]], 1)
    masses = cells.mass[members].minimum(cells.mass[own, None]) * real
    mass = masses.sum(1)
    mean = (masses[..., None] * cells.mean[members]).sum(1) / mass.clamp(min=1e-9)[:, None]
    offsets = cells.mean[members] - mean[:, None]
    shares = (masses / cells.mass[members]).nan_to_num(0)
    within = torch.nn.functional.embedding_bag(members, cells.scatter.flatten(1), per_sample_weights=shares, mode="sum")
    return Cells(
        mass, mean, within.view(-1, *cells.scatter.shape[1:]).baddbmm_((masses[..., None] * offsets).mT, offsets)
    )


class _Gaussians(NamedTuple):
    """Fields of `Mixture`, for some landmarks."""

    landmarks: Tensor
    bases: Tensor
    variances: Tensor
    normal_variance: Tensor
    ranks: Tensor

    def with_directions(self, k: int) -> "_Gaussians":
        """Cut or padded to k directions."""
        extra = k - self.variances.shape[1]
        return self._replace(bases=pad(self.bases, (0, 0, 0, extra)), variances=pad(self.variances, (0, extra)))


def _alone(cells: Cells) -> _Gaussians:
    energy, bases = _descending(cells.scatter)
    return _Gaussians(cells.mean, bases, *local_variances(energy, energy.sum(1), cells.mass, energy.shape[1]))


def _within_regions(cells: Cells, region: Cells) -> _Gaussians:
    """Local models within the few directions that the whole region occupies, which ten times the samples tell."""
    rank = cells.mean.shape[1]
    energy, axes = _leading(region.scatter, _REGION_RANK)
    _, beyond, widths = local_variances(energy, _trace(region.scatter), region.mass, rank)
    inside = torch.arange(energy.shape[1]) < widths[:, None]
    offsets = (axes @ (cells.mean - region.mean)[..., None])[..., 0] * inside
    mean = region.mean + (offsets[:, None] @ axes)[:, 0]
    scatter = axes @ cells.scatter @ axes.mT * inside[:, None] * inside[..., None]
    energy, mixing = _descending(scatter)
    variances, within, ranks = local_variances(energy, energy.sum(1), cells.mass, widths.clamp(min=1))
    normal_variance = ((widths - ranks) * within + (rank - widths) * beyond) / (rank - ranks).clamp(min=1)
    gaussians = _Gaussians(mean, mixing @ axes, variances, normal_variance, ranks)
    wide = (widths >= min(_REGION_RANK, 3 * rank // 4)).nonzero()[:, 0]
    if len(wide):
        gaussians = gaussians.with_directions(rank)
        for field, values in zip(gaussians, _alone(cells[wide]), strict=True):
            field[wide] = values
    return gaussians


def local_models(cells: Cells, own: Tensor, near: Tensor, least: int, spectrum: Tensor) -> Mixture:
    """The mixture of the landmarks `own`, each helped by the cells `near` it [len(own), n].

    Every basis has at least `least` rows, and `spectrum` is that of the linear model.
    """
    rank = cells.mean.shape[1]
    size = max(_BUDGET // rank**2, 1)
    by_region = rank > LANES and least <= _REGION_RANK
    parts = []
    for some, around in zip(own.split(size), near.split(size), strict=True):
        part = _within_regions(cells[some], _regions(cells, some, around)) if by_region else _alone(cells[some])
        part = part._replace(landmarks=part.landmarks.float(), bases=part.bases.float())
        parts.append(part.with_directions(min(max(int(part.ranks.max()), least), rank)))
    k = max(part.bases.shape[1] for part in parts)
    columns = zip(*(part.with_directions(k) for part in parts), strict=True)
    gaussians = _Gaussians._make(torch.cat(column).contiguous() for column in columns)
    return Mixture(spectrum=spectrum, counts=cells.mass[own].round().long().clamp(min=1), **gaussians._asdict())
