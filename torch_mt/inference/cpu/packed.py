"""A model laid out for the CPU kernels."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from ...model import Frame, Graph, Mixture, Model
from ...model.mixture import miss_limit
from ...native.bundle import bundled
from ...native.linear import TILE, aligned
from ...native.modes import plain_torch
from ...native.simd import LANES, padded
from ..cache import cached, cached_for
from ..reference.familiarity import energy_limits
from .packed_frame import PackedFrame, pack_frame
from .scan import across_lanes, boxes_of
from .walk import Paths
from .weights import BITS, LOWEST

_SHAPES = ("bases", "variances", "normal_variance", "ranks", "spectrum")
# Places in `Packed.numbers`, since a bundle holds only arrays.
LOG_LINEAR, OUTSIDE_VARIANCE, MISS_LIMIT, CHECK, QUIET, STRUCTURED = range(6)


class Core(NamedTuple):
    """What lies within the frame. It has one type for inputs of any precision."""

    mixture: Any  # a `Mixture` of arrays, with landmarks and bases padded to whole vectors
    spectrum: ndarray  # padded likewise
    paths: Paths
    all_points: ndarray  # every landmark, by `across_lanes`
    boxes: ndarray  # around each group of those
    log_weights: ndarray  # [M]: the binary logarithm of each prior
    heights: ndarray  # [M]: that less half the log-determinant under the training noise
    numbers: ndarray


class Packed(NamedTuple):
    frame: PackedFrame
    core: Core
    work: int  # about what a row costs, in multiplications
    degree: int  # the most edges of a landmark
    dtype: type  # of the inputs
    idle: list[Any]  # workspaces that no call is using


def _copy(tensor: Tensor) -> ndarray:
    return tensor.numpy(force=True).copy()


def _pack_shapes(mixture: Mixture) -> tuple[dict[str, ndarray], ndarray]:
    """The fields that give the Gaussians their shapes, and their log-determinants under the training noise.

    Directions are padded to whole tiles, and the normal variance stands wherever there is none.
    """
    fields = {name: _copy(getattr(mixture, name)) for name in _SHAPES}
    k = mixture.bases.shape[1]
    variances = np.repeat(fields["normal_variance"][:, None], padded(k, TILE), 1)
    np.copyto(variances[:, :k], fields["variances"], where=np.arange(k) < fields["ranks"][:, None])
    normal = np.log1p(fields["normal_variance"], dtype=float)
    volumes = (np.log1p(variances, dtype=float) - normal[:, None]).sum(1) + mixture.rank * normal
    return fields | {"bases": aligned(fields["bases"], LANES), "variances": variances}, volumes


def _pack_core(model: Model) -> Core:
    rules = model.rules
    mixture = model.mixture
    shapes, volumes = cached_for([getattr(mixture, name) for name in _SHAPES], "shapes", lambda: _pack_shapes(mixture))
    points = mixture.landmarks.detach().numpy()
    arrays: Any = Mixture(**shapes, landmarks=aligned(points, LANES), counts=_copy(mixture.counts))  # type: ignore[arg-type]
    graph: Any = Graph._make(map(_copy, model.graph))
    log_prior = np.log((1 - rules.linear_share) * arrays.counts / arrays.counts.sum())

    numbers = np.empty(6)
    numbers[LOG_LINEAR] = math.log2(rules.linear_share) if rules.linear_share else LOWEST
    numbers[OUTSIDE_VARIANCE] = rules.outside_variance * (model.frame.subspace is not None)
    numbers[MISS_LIMIT] = miss_limit(mixture.rank)
    limits = energy_limits(model)
    numbers[QUIET], numbers[STRUCTURED] = limits.quiet, limits.structured
    numbers[CHECK] = rules.check
    core = Core(
        mixture=arrays,
        spectrum=aligned(arrays.spectrum, LANES),
        paths=Paths(graph, arrays.landmarks, arrays.bases, across_lanes(points[graph.entries])),
        all_points=across_lanes(points),
        boxes=boxes_of(points),
        log_weights=BITS * log_prior,
        heights=BITS * (log_prior - volumes / 2),
        numbers=numbers,
    )
    return bundled(core)


def _of_frame(frame: Frame) -> dict[Hashable, Any]:
    """What is kept for a frame, which outlasts many states of a stream."""
    return cached_for([frame.scaling[1], *(tensor for stage in frame for tensor in stage or ())], "packed", dict)


def _packed_frame(kept: dict[Hashable, Any], frame: Frame, dtype: type, adjoint: bool) -> PackedFrame:
    if (dtype, adjoint) not in kept:
        with plain_torch():
            kept[dtype, adjoint] = bundled(pack_frame(frame, dtype, adjoint))
            kept["cost"] = frame.multiplications + 8 * frame.size
    return kept[dtype, adjoint]


def packed_frame(model: Model, dtype: type, adjoint: bool = False) -> PackedFrame:
    return _packed_frame(_of_frame(model.frame), model.frame, dtype, adjoint)


def _with_frame(core: Core, model: Model, dtype: type) -> Packed:
    kept, degree = _of_frame(model.frame), int(core.paths.graph.edge_spans[:, 1].max())
    frame = _packed_frame(kept, model.frame, dtype, False)
    sizes = (degree, core.mixture.variances.shape[1])  # which decide whether a workspace fits
    known = kept.get(dtype)
    _, idle = kept[dtype] = known if known and known[0] == sizes else (sizes, [])
    # A walk and its estimate take about as long as 100 passes over a row in graph coordinates.
    return Packed(frame, core, kept["cost"] + 100 * model.mixture.rank + 5000, degree, dtype, idle)


def pack(model: Model, dtype: type = np.float32) -> Packed:
    """Copy a model that lies on the CPU into the layout for inputs of `dtype`."""
    return _with_frame(_pack_core(model), model, dtype)


def packed_once(model: Model, dtype: type) -> Packed:
    """`pack`, for a model that serves many calls. A stream and its buffers differ in the frame, and share the core."""

    def derive() -> Packed:
        tensors = [*model.graph, *model.mixture]
        key = (model.rules, model.frame.subspace is None, energy_limits(model))
        return _with_frame(cached_for(tensors, key, lambda: _pack_core(model)), model, dtype)

    return cached(model, dtype, derive)
