"""Which landmarks a row weighs, by its noise level: those around the end of a walk, all, or those of a coarser mixture.

Landmarks that lie well within the noise of each other become one Gaussian with their mean and covariance. There is a
mixture for each rung of a ladder of noise variances, derived when a call first needs it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..model import Graph, Mixture, Model
from ..native.linalg import descending, orthonormal
from .cache import cached
from .interface import EXHAUSTIVE, MIXED, POSTERIOR

RUNGS_PER_OCTAVE = 2  # of the variance
RUNG_OFFSET = 2**-10  # keeps round levels off the borders, where float32 and float64 would disagree
_STEP = 2 ** (1 / RUNGS_PER_OCTAVE)
# A landmark lies within this distance² of the centre of its group, in units of the noise variance. The error grows
# with its square, and here is about a hundredth.
_REACH = 5.0
_WEAKEST = 1 / 64  # variance of a direction that is kept, likewise; a weaker one is under a hundredth of the floor
_SPARE_DIRECTIONS = 8
_FEWEST_GROUPS = 32  # which cost little. Fewer would lose the curvature of a manifold that lies within the noise.
_MOST_GROUPS = 4096  # finding more would take longer than the calls that they could save
_BUDGET = 1 << 22  # values at once


def rung_of(variance: ndarray) -> ndarray:
    return np.floor(RUNGS_PER_OCTAVE * np.log2(variance.clip(min=1)) + RUNG_OFFSET).astype(np.int64)


class _FarthestPoints(NamedTuple):
    """Landmarks in the order of farthest-point sampling. Any first few of them are spread evenly over all."""

    centres: Tensor  # [n, r]
    reach: ndarray  # [n]: the distance² within which the first so many leave every landmark

    @property
    def top_rung(self) -> int:
        """Beyond the reach of a single group, all rungs are alike."""
        return int(rung_of(self.reach[0] / _REACH)) + 1


def _net_of(model: Model) -> _FarthestPoints:
    return cached(model, "net", lambda: _net(model.mixture))


def _mixture_at(model: Model, rung: int) -> Mixture | None:
    """The coarser mixture for a noise level, or None unless half of the landmarks will do.

    It is made on the CPU, so that every device gets the same.
    """
    net = _net_of(model)
    count = max(int((net.reach > _REACH * _STEP**rung).sum()) + 1, min(_FEWEST_GROUPS, len(net.centres)))
    if count > len(net.centres):
        return None
    rung = min(rung, net.top_rung)

    def derive() -> Mixture:
        mixture = Mixture._make(tensor.cpu() for tensor in model.mixture)
        return _merged(mixture, _groups(mixture.landmarks.double(), net.centres[:count]), _WEAKEST * _STEP**rung)

    return cached(model, ("merged", rung), derive)


def coarser(model: Model, rung: int) -> Model:
    """The model to weigh at this rung, which may be the model itself."""
    merged = _mixture_at(model, rung)
    if merged is None:
        return model

    def derive() -> Model:
        device = model.mixture.landmarks.device
        graph = Graph._make(tensor.to(device) for tensor in Graph.unlinked(merged.size, 1))
        return replace(model, mixture=Mixture._make(tensor.to(device) for tensor in merged), graph=graph)

    return cached(model, ("coarser", id(merged)), derive)


def _net(mixture: Mixture) -> _FarthestPoints:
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
    return _FarthestPoints(points[chosen[:-1]], np.array(reach))


def _sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, groups, values)


def _groups(points: Tensor, centres: Tensor) -> Tensor:
    """Assign each point to a group. One step of Lloyd's algorithm evens out their sizes."""

    def nearest(centres: Tensor) -> Tensor:
        parts = points.split(max(_BUDGET // len(centres), 1))
        return torch.cat([torch.cdist(part, centres).argmin(1) for part in parts]).unique(return_inverse=True)[1]

    groups = nearest(centres)
    sizes = groups.bincount()
    return nearest(_sums(points, groups, len(sizes)) / sizes[:, None])


def _merged(mixture: Mixture, groups: Tensor, weakest: float) -> Mixture:
    """Merge each group of landmarks into one Gaussian, whose directions are found by subspace iteration."""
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


_WALKS = -1  # in the place of a rung


class Route(NamedTuple):
    """The rows of a batch that weigh one model, and whether they walk."""

    rows: ndarray | None  # their places in the batch; None for all
    model: Model
    walks: bool = True  # or else they weigh all landmarks of `model`


def search_for(model: Model, search: int) -> int:
    """The default search of a forward pass is whichever of the walk and the scan is cheaper."""
    return EXHAUSTIVE if search == MIXED and model.rules.scan else search


def routes(model: Model, variance: ndarray, task: int, exact: bool) -> list[Route]:
    """Split rows with the noise `variance` [1] or [B] by their route. With `exact`, no mixture is coarsened."""
    limit = model.rules.walk_limit
    if task != POSTERIOR or (variance[0] <= limit if len(variance) == 1 else not (variance > limit).any()):
        return [Route(None, model)]
    coarsen = model.rules.coarsen and not exact
    rungs = np.where(variance > limit, rung_of(variance) if coarsen else 0, _WALKS)
    by_model: dict[int, tuple[Model, list[int]]] = {}  # rungs may share a mixture
    for rung in sorted(set(rungs.tolist())):
        weighed = coarser(model, rung) if coarsen and rung != _WALKS else model
        by_model.setdefault(0 if rung == _WALKS else id(weighed), (weighed, []))[1].append(rung)
    alone = len(by_model) == 1
    return [
        Route(None if alone else np.flatnonzero(np.isin(rungs, model_rungs)), weighed, _WALKS in model_rungs)
        for weighed, model_rungs in by_model.values()
    ]
