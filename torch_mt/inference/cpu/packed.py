"""A model laid out for the CPU kernels, and the scratch memory that they keep from call to call."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Blocks, Frame, Graph, Mixture, Model
from ...model.blocks import DECODER, ENCODER, by_block
from ...model.mixture import miss_limit
from ...native.bundle import bundled, with_part
from ...native.modes import plain_torch
from ...native.products import PANEL, TILE, in_panels
from ...native.simd import (
    LANES,
    LINE,
    WIDE,
    aligned,
    padded,
)
from ...native.threads import zeros_for_threads
from ..cache import cached, cached_for
from ..reference.familiarity import energy_limits
from .scan import across_lanes, boxes_of
from .walk import WalkArrays

BITS = 1 / math.log(2)
LOWEST = -1e30  # stands in for log 0, which would turn differences into NaN


class PackedMatrix(NamedTuple):
    """The encoder or the decoder, with the unit folded in. A dense one is a single block with no second factor."""

    ranks: ndarray  # [b]: the number of axes of each block; empty if there is no subspace
    axes: ndarray  # entering [K + 1, B], and leaving each block's by `in_panels`
    panels: ndarray  # the second factor, by `in_panels`
    sizes: ndarray  # B, K and r


class PackedFrame(NamedTuple):
    """A frame in the precision of the input. Rows are laid out block after block, which for runs is as they come."""

    origin: ndarray  # laid out like a row
    per_unit: ndarray  # likewise: the inverse of each value's noise
    inward: ndarray  # without a subspace, the factor that enters
    outward: ndarray  # and the one that leaves
    places: ndarray  # the place of each coordinate in the layout; empty if they are the same
    entering: PackedMatrix
    leaving: PackedMatrix


def _laid_out(rows: ndarray, places: ndarray, width: int) -> ndarray:
    out = np.zeros((len(rows), width))
    out[:, places] = rows
    return out


def _factors(matrix: Tensor, blocks: Blocks, side: int) -> tuple[list[ndarray], ndarray]:
    """The axes of each block, and the matrix [r, K] on them.

    An empty block gets an axis of zeros, through which a NaN among its values reaches the graph coordinates.
    """
    basis, used = blocks.axes(matrix, side)
    used[:, 0] = True
    axes = [aligned(block[wanted].numpy(), PANEL) for block, wanted in zip(basis, used, strict=True)]
    return axes, (basis @ by_block(matrix, blocks.members).mT)[used].T.numpy()


def _side(axes: list[ndarray], second: ndarray, rank: int, entering: bool, dtype: type) -> PackedMatrix:
    ranks = np.array([len(block) for block in axes], np.int32)
    length = axes[0].shape[1] if axes else PANEL
    spare = np.zeros((1, length if entering else PANEL))
    return PackedMatrix(
        ranks=ranks,
        axes=aligned(
            np.concatenate([*(block if entering else in_panels(block, dtype) for block in axes), spare]), dtype=dtype
        ),
        panels=in_panels(second.T if entering else second, dtype),
        sizes=np.array([length, ranks.sum(), rank]),
    )


def pack_frame(frame: Frame, dtype: type, adjoint: bool = False) -> PackedFrame:
    """The `adjoint` takes gradients through the frame: in by the transposed decoder, and out by the encoder.

    Its unit is relative to the largest, as a product of small gradients and a small unit would underflow.
    """
    size = frame.size
    subspace = frame.subspace
    origin, unit = (tensor.detach() for tensor in frame.scaling.to(torch.float64))
    inward, outward = (unit / unit.max(), unit.max() / unit) if adjoint else (1 / unit, unit)
    blocks = frame.blocks if subspace and frame.multiplications < 2 * subspace.encoder.numel() else None

    places = np.arange(size)
    width = padded(size, PANEL)
    if blocks is not None:
        members = blocks.members.numpy()
        order = np.pad(members, ((0, 0), (0, -members.shape[1] % PANEL)), constant_values=size).ravel()
        places = order.argsort()[:size]
        width = len(order)

    def packed(side: int, factor: Tensor, entering: bool) -> PackedMatrix:
        none = np.empty((0, 0))
        if subspace is None:
            return _side([], none, size, entering, dtype)
        matrix = subspace[side].detach().double() * factor
        if blocks is not None and blocks.multiplications(side, *matrix.shape):
            return _side(*_factors(matrix, blocks, side), len(matrix), entering, dtype)
        return _side([_laid_out(matrix.numpy(), places, width)], none, len(matrix), entering, dtype)

    return PackedFrame(
        origin=aligned(_laid_out(origin.numpy()[None] * (not adjoint), places, width)[0], dtype=dtype),
        per_unit=aligned(_laid_out((1 / unit).numpy()[None] * (not adjoint), places, width)[0], dtype=dtype),
        inward=aligned(inward.numpy(), PANEL, dtype=dtype),
        outward=aligned(outward.numpy(), PANEL, dtype=dtype),
        places=places[: size * bool((places != np.arange(size)).any())].astype(np.int32),
        entering=packed(DECODER if adjoint else ENCODER, inward, True),
        leaving=packed(ENCODER if adjoint else DECODER, outward, False),
    )


_SHAPES = ("bases", "variances", "normal_variance", "ranks", "spectrum")
# Places in `PackedModel.numbers`, since a bundle holds only arrays.
LOG_LINEAR, OUTSIDE_VARIANCE, MISS_LIMIT, CHECK, QUIET, STRUCTURED = range(6)


class PackedMixture(NamedTuple):
    """What lies within the frame. It has one type for inputs of any precision."""

    mixture: Any  # a `Mixture` of arrays, with landmarks and bases padded to whole vectors
    spectrum: ndarray  # padded likewise
    paths: WalkArrays
    all_points: ndarray  # every landmark, by `across_lanes`
    boxes: ndarray  # around each group of those
    log_weights: ndarray  # [M]: the binary logarithm of each prior
    heights: ndarray  # [M]: that less half the log-determinant under the training noise
    numbers: ndarray


class PackedModel(NamedTuple):
    """A model as the CPU kernels read it, with a pool of idle workspaces."""

    frame: PackedFrame
    core: PackedMixture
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


def _pack_core(model: Model) -> PackedMixture:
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
    core = PackedMixture(
        mixture=arrays,
        spectrum=aligned(arrays.spectrum, LANES),
        paths=WalkArrays(graph, arrays.landmarks, arrays.bases, across_lanes(points[graph.entries])),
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


def _with_frame(core: PackedMixture, model: Model, dtype: type) -> PackedModel:
    kept, degree = _of_frame(model.frame), int(core.paths.graph.edge_spans[:, 1].max())
    frame = _packed_frame(kept, model.frame, dtype, False)
    sizes = (degree, core.mixture.variances.shape[1])  # which decide whether a workspace fits
    known = kept.get(dtype)
    _, idle = kept[dtype] = known if known and known[0] == sizes else (sizes, [])
    # A walk and its estimate take about as long as 100 passes over a row in graph coordinates.
    return PackedModel(frame, core, kept["cost"] + 100 * model.mixture.rank + 5000, degree, dtype, idle)


def pack(model: Model, dtype: type = np.float32) -> PackedModel:
    """Copy a model that lies on the CPU into the layout for inputs of `dtype`."""
    return _with_frame(_pack_core(model), model, dtype)


def packed_once(model: Model, dtype: type) -> PackedModel:
    """Pack a model that serves many calls, and cache it.

    A stream and its buffers differ in the frame, and share the rest.
    """

    def derive() -> PackedModel:
        tensors = [*model.graph, *model.mixture]
        key = (model.rules, model.frame.subspace is None, energy_limits(model))
        return _with_frame(cached_for(tensors, key, lambda: _pack_core(model)), model, dtype)

    return cached(model, dtype, derive)


# As many as the backward pass takes.
_STAGES = 2
_ROWS = 4
_LANE_ARRAYS = 9


class Workspace(NamedTuple):
    """A model, and scratch whose first axis is that of the threads. A thread works on WIDE rows at a time."""

    frame: PackedFrame
    core: PackedMixture
    stages: ndarray  # [_STAGES, WIDE, ≥ D]
    centred: ndarray  # [TILE·B]
    along: ndarray  # [TILE, > K]
    rows: ndarray  # [_ROWS, WIDE, ≥ r]: graph coordinates
    lanes: ndarray  # [_LANE_ARRAYS, (r + LANES)·WIDE]: the same with a row to a lane
    per_row: ndarray  # [3, ≥ WIDE]: noise variances, gains outside the subspace, and a result
    weights: ndarray  # of the candidates
    gained: ndarray  # [degree + 1, ≥ k]


def _candidates_shapes(model: PackedModel) -> list[tuple[int, ...]]:
    directions = model.core.mixture.variances.shape[1]
    return [(padded(model.degree + 2 + LANES, LINE),), (padded(model.degree + 1, LINE), directions)]


def candidates_scratch(model: PackedModel, threads: int) -> list[ndarray]:
    """Allocate each thread's scratch for the candidates of a row: `weights` and `gained`."""
    return zeros_for_threads(threads, _candidates_shapes(model), model.dtype)


def borrow(model: PackedModel, threads: int) -> Workspace:
    """Append it to `model.idle` afterwards. Calls on several threads at once each get their own."""
    try:
        known = model.idle.pop()
        if len(known.rows) >= threads:
            return known if known.core is model.core else with_part(known, "core", model.core)
    except IndexError:
        pass
    frame = model.frame
    length, axes, _ = np.maximum(frame.entering.sizes, frame.leaving.sizes).tolist()
    width = len(model.core.spectrum)

    # The spare line keeps the rows of a stage from all falling into the same sets of the cache.
    shapes = [
        (_STAGES, WIDE, len(frame.origin) + LINE),
        (TILE * length,),
        (TILE, padded(axes + 1, PANEL)),
        (_ROWS, WIDE, padded(width, PANEL)),
        (_LANE_ARRAYS, (width + LANES) * WIDE),
        (3, 2 * LINE),
        *_candidates_shapes(model),
    ]
    return bundled(Workspace(frame, model.core, *zeros_for_threads(threads, shapes, model.dtype)))
