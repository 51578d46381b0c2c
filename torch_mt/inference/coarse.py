"""Coarser mixtures for heavy noise, which cannot tell neighbouring landmarks apart.

Landmarks that lie well within the noise of each other become one Gaussian with their mean and covariance. There is a
mixture for each rung of a ladder of noise variances, derived when a call first needs it.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..model import Graph, Mixture, Model
from ..native.batched import descending, orthonormal
from ..native.modes import plain_torch
from .cache import cached

_STEP = 2**0.5  # ratio of the variances of neighbouring rungs
# A landmark lies within this distance² of the centre of its group, in units of the noise variance. The error grows
# with its square, and here is about a hundredth.
_REACH = 5.0
_WEAKEST = 1 / 64  # variance of a direction that is kept, likewise; a weaker one is under a hundredth of the floor
_SPARE_DIRECTIONS = 8
_MOST_GROUPS = 4096  # finding more would take longer than the calls that they could save
_BUDGET = 1 << 22  # values at once


def rung_of(variance: ndarray) -> ndarray:
    return np.floor(np.log(variance.clip(min=1)) / np.log(_STEP)).astype(np.int64)


class _Net(NamedTuple):
    """Landmarks in the order of farthest-point sampling. Any first few of them are spread evenly over all."""

    centres: Tensor  # [n, r]
    reach: ndarray  # [n]: the distance² within which the first so many leave every landmark


def coarser(model: Model, rung: int) -> Model:
    """The model to weigh at this rung: the model itself, unless half of its landmarks or fewer will do."""
    net = cached(model, "net", lambda: _net(model.mixture))
    count = int((net.reach > _REACH * _STEP**rung).sum()) + 1
    if count > len(net.centres):
        return model
    # Beyond the reach of a single group, all rungs are alike.
    rung = min(rung, int(rung_of(net.reach[0] / _REACH)) + 1)
    return cached(model, ("coarser", rung), lambda: _derive(model, net.centres[:count], _STEP**rung))


def _net(mixture: Mixture) -> _Net:
    with plain_torch():
        points = mixture.landmarks.cpu().double()
        squares = points.square().sum(1)
        gaps = torch.full_like(squares, torch.inf)
        chosen = [int(squares.argmin())]
        reach = []
        for _ in range(min(max(len(points) // 2, 1), _MOST_GROUPS)):
            gaps = gaps.minimum(torch.addmv(squares + squares[chosen[-1]], points, points[chosen[-1]], alpha=-2))
            widest, farthest = gaps.max(0)
            reach.append(float(widest))
            chosen.append(int(farthest))
        return _Net(points[chosen[:-1]], np.array(reach))


def _sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, groups, values)


def _groups(points: Tensor, centres: Tensor) -> Tensor:
    """Each point's group. One step of Lloyd's algorithm evens out their sizes."""

    def nearest(centres: Tensor) -> Tensor:
        parts = points.split(max(_BUDGET // len(centres), 1))
        return torch.cat([torch.cdist(part, centres).argmin(1) for part in parts]).unique(return_inverse=True)[1]

    groups = nearest(centres)
    sizes = groups.bincount()
    return nearest(_sums(points, groups, len(sizes)) / sizes[:, None])


def _merged(mixture: Mixture, groups: Tensor, weakest: float) -> Mixture:
    """One Gaussian for each group, with its directions found by subspace iteration."""
    count = int(groups.max()) + 1
    rank = mixture.rank
    counts = _sums(mixture.counts, groups, count)
    shares = mixture.counts.double() / counts[groups]
    means = _sums(shares[:, None] * mixture.landmarks, groups, count)
    # The covariance of a group is an isotropic part, plus the sum of squares of these rows.
    used = torch.arange(mixture.bases.shape[1]) < mixture.ranks[:, None]
    excess = (mixture.variances - mixture.normal_variance[:, None]).clamp(min=0) * used
    factors = torch.cat([(mixture.landmarks - means[groups])[:, None], excess.sqrt()[..., None] * mixture.bases], 1)
    factors *= shares.sqrt()[:, None, None]
    width = min(factors.shape[1] + _SPARE_DIRECTIONS, rank)
    step = max(_BUDGET // (rank * width), 1)

    def times_covariance(columns: Tensor) -> Tensor:
        product = torch.zeros_like(columns)
        for rows, owners in zip(factors.split(step), groups.split(step), strict=True):
            product.index_add_(0, owners, rows.mT @ (rows @ columns[owners]))
        return product

    columns = torch.randn(rank, width, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    columns = columns.repeat(count, 1, 1)
    for _ in range(3):
        columns = orthonormal(times_covariance(columns))
    energy, mixing = descending(columns.mT @ times_covariance(columns))
    kept = energy > weakest
    ranks = kept.sum(1)
    left = (_sums(factors.square().sum((1, 2)), groups, count) - (energy * kept).sum(1)).clamp(min=0)
    isotropic = _sums(shares * mixture.normal_variance, groups, count)
    k = max(int(ranks.max()), 1)
    return Mixture(
        spectrum=mixture.spectrum,
        landmarks=means.float(),
        bases=(mixing[:, :k] @ columns.mT).float().contiguous(),
        variances=(energy[:, :k].clamp(min=0) + isotropic[:, None]).float(),
        normal_variance=(isotropic + left / (rank - ranks).clamp(min=1)).float(),
        ranks=ranks.int(),
        counts=counts,
    )


def _derive(model: Model, centres: Tensor, variance: float) -> Model:
    """On the CPU, so that every device gets the same."""
    device = model.mixture.landmarks.device
    with plain_torch():
        mixture = Mixture._make(tensor.cpu() for tensor in model.mixture)
        merged = _merged(mixture, _groups(mixture.landmarks.double(), centres), _WEAKEST * variance)
        graph = Graph._make(tensor.to(device) for tensor in Graph.unlinked(merged.size, 1))
        return Model(
            model.frame, Mixture._make(tensor.to(device) for tensor in merged), graph, model.rules, model.facts
        )
