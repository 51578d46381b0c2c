"""A model laid out for the CPU kernels."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...model import Frame, Graph, Mixture, Model
from ...model.mixture import miss_limit
from ...native.linear import PANEL, TILE, aligned, in_panels
from ...native.simd import LANES
from .walk import across_lanes

# Places in `Packed.numbers`, one array because Numba takes a tuple of arrays far faster than a mixed one.
LOG_LINEAR, LOG_LINEAR_AT_ONE, OUTSIDE_VARIANCE, WALK_LIMIT, MISS_LIMIT, CHECK, MAX_DEGREE, PER_SIGMA = range(8)


class PackedFrame(NamedTuple):
    """In the precision of the input. A kernel's arguments keep one type, so an absent subspace has no panels."""

    origin: ndarray
    unit: ndarray
    per_unit: ndarray
    encoder: ndarray  # by `in_panels`, with the unit folded in
    decoder: ndarray  # likewise


class Packed(NamedTuple):
    frame: PackedFrame
    mixture: Any  # a `Mixture` of arrays, with landmarks and bases padded to whole vectors
    graph: Any  # a `Graph` of arrays
    entry_points: ndarray  # the entries' landmarks, by `across_lanes`
    all_points: ndarray  # every landmark, likewise
    log_weights: ndarray  # [M, 2]: log prior, and that less half the log-determinant at unit noise
    numbers: ndarray


def _copies(part: Mixture | Graph) -> Any:
    return type(part)._make(np.array(tensor.detach().numpy(), order="C") for tensor in part)


def _pack_frame(frame: Frame, dtype: type) -> PackedFrame:
    origin, unit = (tensor.detach().numpy() for tensor in frame.scaling)
    if frame.subspace is None:
        encoder = decoder = np.empty((0, frame.size), np.float32)
    else:
        encoder, decoder = (tensor.detach().numpy() for tensor in frame.subspace)
    return PackedFrame(
        origin=aligned(origin, PANEL, dtype=dtype),
        unit=aligned(unit, PANEL, dtype=dtype),
        per_unit=aligned(1 / unit, PANEL, dtype=dtype),
        encoder=in_panels((encoder / unit).T, dtype),
        decoder=in_panels(decoder * unit, dtype),
    )


def _pack_mixture(mixture: Mixture) -> Any:
    """Bases are padded to whole tiles of directions, and the normal variance stands wherever there is none."""
    arrays = _copies(mixture)
    k = mixture.bases.shape[1]
    tile = TILE if k > TILE else 1
    variances = np.repeat(arrays.normal_variance[:, None], k + -k % tile, 1)
    np.copyto(variances[:, :k], arrays.variances, where=np.arange(k) < arrays.ranks[:, None])
    return arrays._replace(
        landmarks=aligned(arrays.landmarks, LANES), bases=aligned(arrays.bases, tile, LANES), variances=variances
    )


def pack(model: Model, dtype: type = np.float32) -> Packed:
    """Copy a model that lies on the CPU into the layout for inputs of `dtype`."""
    rules = model.rules
    rank = model.mixture.rank
    mixture = _pack_mixture(model.mixture)
    graph = _copies(model.graph)

    log_prior, log_linear = model.mixture.log_weights(rules.linear_share)
    along = np.log1p(mixture.variances, dtype=float)
    normal = np.log1p(mixture.normal_variance, dtype=float)
    log_determinant = (along - normal[:, None]).sum(1) + rank * normal

    numbers = np.empty(8)
    numbers[LOG_LINEAR] = log_linear
    numbers[LOG_LINEAR_AT_ONE] = log_linear - 0.5 * np.log1p(mixture.spectrum, dtype=float).sum()
    numbers[OUTSIDE_VARIANCE] = rules.outside_variance
    numbers[WALK_LIMIT] = rules.walk_limit
    numbers[MISS_LIMIT] = miss_limit(rank)
    numbers[PER_SIGMA] = 1 / rules.sigma
    numbers[CHECK] = rules.check
    numbers[MAX_DEGREE] = model.graph.max_degree()

    points = mixture.landmarks[:, :rank]
    return Packed(
        frame=_pack_frame(model.frame, dtype),
        mixture=mixture,
        graph=graph,
        entry_points=across_lanes(points[graph.entries]),
        all_points=across_lanes(points),
        log_weights=np.stack([log_prior.numpy(), log_prior.numpy() - 0.5 * log_determinant], 1),
        numbers=numbers,
    )
