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

from ...model import Mixture, Model
from ...model.mixture import miss_limit
from ...model.scaling import SplitScaling
from ...model.whitening import Filter
from ...native.modes import plain_torch
from ..cache import cached
from ..coarse import coarser, rung_of
from ..interface import BREAK_EVEN
from ..levels import HIGHEST_VARIANCE
from ..outside import free_directions
from ..reference.familiarity import LAGS, misfit_limit, structure_limit, usual_correlations
from .gaussians import SPECTRUM

T = TypeVar("T")
ALIGNMENT = 16  # values. Triton reads four at a time only where it knows a length to be a multiple of this.
RUNGS = range(int(rung_of(np.array(HIGHEST_VARIANCE))) + 1)


def aligned(length: int) -> int:
    return length + -length % ALIGNMENT


class Frame(NamedTuple):
    """With the unit of the noise folded into the matrices, which without a subspace are diagonals [D]."""

    origin: Tensor  # [2, D]: its float32 part, and what that leaves
    into: Tensor  # [D, width]
    out_of: Tensor  # [width, D]


def _frame(model: Model, backward: bool) -> Frame:
    """For gradients each matrix is the transpose of the other, in units of σ, so that neither underflows."""
    scaling, subspace = SplitScaling.of(model.frame.scaling), model.frame.subspace
    origin, unit = torch.stack([scaling.near_origin, scaling.origin_rest]), scaling.near_unit
    factor = model.rules.sigma / unit if backward else unit
    if subspace is None:
        return Frame(origin, 1 / factor, factor.clone())
    spare = (0, 0, 0, -model.mixture.rank % ALIGNMENT)
    into, out_of = reversed(subspace) if backward else subspace
    return Frame(origin, pad(into / factor, spare).T.contiguous(), pad(out_of * factor, spare).contiguous())


class Mixtures(NamedTuple):
    """One mixture after the other. Each has all of its landmarks, then all first directions, and so on."""

    vectors: Tensor  # [N, width]
    variances: Tensor  # [N]: a landmark's normal variance, and that along a direction
    constants: Tensor  # [N]: a landmark's log prior, and the product of a direction with its landmark
    numbers: Tensor  # see `gaussians.SPECTRUM`
    rungs: Tensor  # [1 + RUNGS, 3]: the start, size and directions of the mixture for walks, and for each rung
    squares: Tensor  # [N]: of the vectors' lengths
    reach: float  # the largest of those
    spread: float  # the mean variance of a cell, in all of its directions
    neighbours: float  # the mean number of vectors that a row weighs after a walk


def _columns(mixture: Mixture, linear_share: float) -> tuple[Tensor, Tensor, Tensor]:
    bases, normal = mixture.bases.transpose(0, 1), mixture.normal_variance[None]
    used = torch.arange(len(bases), device=bases.device)[:, None] < mixture.ranks
    prior = mixture.log_weights(linear_share, torch.float32)[0]
    return (
        torch.cat([mixture.landmarks[None], bases]).flatten(0, 1),
        torch.cat([normal, mixture.variances.T.where(used, normal)]).flatten(),
        torch.cat([prior[None], (bases * mixture.landmarks).sum(2)]).flatten(),
    )


def _mixtures(model: Model, coarsen: bool) -> Mixtures:
    """The model's own, and with `coarsen` the coarser ones for all levels that are too high to walk at."""
    own, rules = model.mixture, model.rules
    first = int(rung_of(np.array(rules.walk_limit))) if coarsen else RUNGS.stop
    by_rung = [own, *(own if rung < first else coarser(model, rung).mixture for rung in RUNGS)]
    distinct = list({id(mixture): mixture for mixture in by_rung}.values())
    parts = [_columns(mixture, rules.linear_share) for mixture in distinct]
    starts = dict(zip(map(id, distinct), np.cumsum([0, *(len(part[1]) for part in parts)]).tolist(), strict=False))
    vectors, variances, constants = map(torch.cat, zip(*parts, strict=True))
    vectors = pad(vectors, (0, -own.rank % ALIGNMENT, 0, -len(vectors) % ALIGNMENT))
    squares = vectors.square().sum(1)

    outside = rules.outside_variance * (model.frame.subspace is not None)
    linear_prior = math.log(rules.linear_share) if rules.linear_share else -math.inf
    numbers = [rules.sigma, linear_prior, outside, float(own.spectrum.mean()), rules.walk_limit, miss_limit(own.rank)]
    numbers = torch.cat([pad(vectors.new_tensor(numbers), (0, SPECTRUM.value - len(numbers))), own.spectrum])
    rungs = own.ranks.new_tensor([[starts[id(mixture)], *mixture.bases.shape[:2]] for mixture in by_rung])
    k = own.bases.shape[1]
    spread = float(parts[0][1][own.size :].sum() / own.size + (own.rank - k) * own.normal_variance.mean())
    neighbours = (1 + float(model.graph.edge_spans[:, 1].float().mean())) * (k + 1)
    return Mixtures(vectors, variances, constants, numbers, rungs, squares, float(squares.max()), spread, neighbours)


class Graph(NamedTuple):
    spans: Tensor  # [M + 1, 4]: the start and count of each landmark's edges and of its tunnels; last, of the entries
    links: Tensor  # the edges, the tunnels and the entries
    embeddings: Tensor  # [E, d]


def _graph(model: Model) -> Graph:
    own = model.graph
    edges, tunnels = len(own.edges), len(own.tunnels)
    spans = torch.cat([own.edge_spans, own.tunnel_spans + own.edges.new_tensor([edges, 0])], 1)
    spans = torch.cat([spans, spans.new_tensor([[edges + tunnels, len(own.entries), 0, 0]])])
    return Graph(spans, torch.cat([own.edges, own.tunnels, own.entries]), own.edge_embeddings.contiguous().clone())


class Residual(NamedTuple):
    """What the guard needs. A dense whitener is a filter along one axis, whose corner is all of it."""

    unit: Tensor  # [D]
    limits: Tensor  # see `guard.USUAL`
    corners: Tensor  # [axes, side, side]
    lengths: Tensor  # [axes]
    axes: int
    side: int


def _residual(model: Model) -> Residual:
    whitener, free, unit = model.frame.whitener, free_directions(model), SplitScaling.of(model.frame.scaling).near_unit
    limits = unit.new_tensor([BREAK_EVEN * len(unit), structure_limit(max(free, 1)), misfit_limit(model), free])
    limits = torch.cat([limits, usual_correlations(model) if free else unit.new_zeros(LAGS)])
    if whitener is None:
        return Residual(unit, limits, unit, model.graph.entries, 0, 0)
    lengths = whitener.grid.shape[1:] if isinstance(whitener, Filter) else (len(unit),)
    corners = whitener[0].contiguous()
    return Residual(unit, limits, corners, model.graph.entries.new_tensor(lengths), len(lengths), corners.shape[-1])


class Tables:
    """Of one model, for one call."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.rank = model.mixture.rank
        self.width = aligned(self.rank)
        self._kept: dict[tuple, Any] = cached(model, "kernels", dict)

    def _table(self, derive: Callable[..., T], *arguments: bool) -> T:
        key = (derive, *arguments)
        if key not in self._kept:
            with plain_torch():
                table = derive(self.model, *arguments)
            if (landmarks := self.model.mixture.landmarks).is_cuda:  # the next call may come on another stream
                torch.cuda.current_stream(landmarks.device).synchronize()
            self._kept[key] = table
        return self._kept[key]

    def frame(self, backward: bool = False) -> Frame:
        return self._table(_frame, backward)

    def mixtures(self, coarsen: bool = False) -> Mixtures:
        return self._table(_mixtures, coarsen)

    def graph(self) -> Graph:
        return self._table(_graph)

    def residual(self) -> Residual:
        return self._table(_residual)

    def for_walks(self) -> tuple[Tensor, ...]:
        """As `walk_kernel` and `guard_kernel` take them."""
        mixtures = self.mixtures()
        return mixtures.vectors, mixtures.variances, mixtures.numbers, mixtures.rungs, *self.graph()
