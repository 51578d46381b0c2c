"""From the statistics of cells to the local models of their landmarks."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..native.simd import LANES
from . import spikes
from .cells import Cells

_BUDGET = 1 << 22  # values of scatter that are decomposed at once
_REGION_RANK = 24  # a region of a manifold that needs more directions has too little in common to lend


def debias(energy: Tensor, spread: Tensor, mass: Tensor, rank: int | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Variances [M, k], slack [M] and ranks [M], from the top eigenvalues and the trace of each scatter.

    A direction counts if it stands above the edge of the noise in `rank` dimensions. The signal that no
    direction captures is spread over the others, and every direction gets the uncertainty of the mean, 1/n.
    """
    freedom, rank = (mass - 1).clamp(min=1)[:, None], torch.as_tensor(rank).expand(len(mass)).double()
    ratio, eigenvalues = rank[:, None] / freedom, energy / freedom
    above = eigenvalues > spikes.edge(rank[:, None], freedom)
    captured = spikes.captured(spikes.signal(eigenvalues, ratio), ratio).where(above, 0)
    ranks, doubt = above.sum(1), 1 / mass.clamp(min=1)
    slack = (spread / freedom[:, 0] - rank - captured.sum(1)).clamp(min=0) / (rank - ranks).clamp(min=1)
    slack = slack.where(ranks < rank, 0)
    return (captured.maximum(slack[:, None]) + doubt[:, None]).float(), (slack + doubt).float(), ranks.int()


def _descending(scatter: Tensor) -> tuple[Tensor, Tensor]:
    energy, vectors = torch.linalg.eigh(scatter)
    return energy.flip(1), vectors.flip(2).mT


def _leading(scatter: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At least the top eigenpairs. Subspace iteration suffices where they stand out, and only those matter."""
    if 3 * count > scatter.shape[1]:
        return _descending(scatter)
    block = torch.randn(scatter.shape[1], count, generator=torch.Generator().manual_seed(0), dtype=scatter.dtype)
    for _ in range(4):
        block = torch.linalg.qr(scatter @ (scatter @ block)).Q
    energy, mixing = _descending(block.mT @ scatter @ block)
    return energy, mixing @ block.mT


def _trace(scatter: Tensor) -> Tensor:
    return scatter.diagonal(dim1=1, dim2=2).sum(1)


def _alone(cells: Cells) -> list[Tensor]:
    energy, bases = _descending(cells.scatter)
    return [cells.mean, bases, *debias(energy, energy.sum(1), cells.mass, energy.shape[1])]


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


def _borrowing(cells: Cells, region: Cells) -> list[Tensor]:
    """Local models within the few directions that the whole region occupies, which ten times the samples tell."""
    rank = cells.mean.shape[1]
    energy, axes = _leading(region.scatter, _REGION_RANK)
    _, outer_slack, widths = debias(energy, _trace(region.scatter), region.mass, rank)
    inside = torch.arange(energy.shape[1]) < widths[:, None]
    mean = region.mean + (((axes @ (cells.mean - region.mean)[..., None])[..., 0] * inside)[:, None] @ axes)[:, 0]
    scatter = axes @ cells.scatter @ axes.mT * inside[:, None] * inside[..., None]
    energy, mixing = _descending(scatter)
    variances, slack, ranks = debias(energy, energy.sum(1), cells.mass, widths.clamp(min=1))
    slack = ((widths - ranks) * slack + (rank - widths) * outer_slack) / (rank - ranks).clamp(min=1)
    fields = [mean, mixing @ axes, variances, slack, ranks]
    wide = (widths >= min(_REGION_RANK, 3 * rank // 4)).nonzero()[:, 0]
    if len(wide):
        fields[1:3] = _widened(fields[1], rank), _widened(variances, rank)
        for field, values in zip(fields, _alone(cells[wide]), strict=True):
            field[wide] = values
    return fields


def _widened(field: Tensor, k: int) -> Tensor:
    """Bases [M, ·, r] or variances [M, ·], cut or padded to k directions."""
    return pad(field, (0, 0) * (field.ndim - 2) + (0, k - field.shape[1]))


def local_models(cells: Cells, own: Tensor, near: Tensor, least: int) -> dict[str, Tensor]:
    """The fields of `Graph` for the landmarks `own`, which borrow from those `near` them [len(own), n].

    Every basis has at least `least` rows.
    """
    rank, parts, size = cells.mean.shape[1], [], max(_BUDGET // cells.scatter[0].numel(), 1)
    for some, around in zip(own.split(size), near.split(size), strict=True):
        borrows = rank > LANES and least <= _REGION_RANK
        mean, bases, variances, slack, ranks = (
            _borrowing(cells[some], _regions(cells, some, around)) if borrows else _alone(cells[some])
        )
        k = min(max(int(ranks.max()), least), rank)
        parts.append((mean.float(), _widened(bases.float(), k), _widened(variances, k), slack, ranks))
    means, bases_, variances_, slacks, ranks_ = zip(*parts, strict=True)
    k = max(basis.shape[1] for basis in bases_)
    return {
        "landmarks": torch.cat(means),
        "bases": torch.cat([_widened(basis, k) for basis in bases_]).contiguous(),
        "variances": torch.cat([_widened(values, k) for values in variances_]),
        "slack": torch.cat(slacks),
        "ranks": torch.cat(ranks_),
        "counts": cells.mass[own].round().long().clamp(min=1),
    }
