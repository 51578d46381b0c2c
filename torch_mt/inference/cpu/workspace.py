"""All that a kernel works with. It is kept for the next call, since making it would cost more than a row does."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...native.bundle import bundled, with_part
from ...native.linear import PANEL, TILE
from ...native.simd import LANES, LINE, WIDE, padded
from ...native.threads import zeros_for_threads
from .packed import Core, Packed
from .packed_frame import PackedFrame

# As many as the backward pass takes.
_STAGES = 2
_ROWS = 4
_LANE_ARRAYS = 9


class Workspace(NamedTuple):
    """A model, and scratch whose first axis is that of the threads. A thread works on WIDE rows at a time."""

    frame: PackedFrame
    core: Core
    stages: ndarray  # [_STAGES, WIDE, ≥ D]
    centred: ndarray  # [TILE·B]
    along: ndarray  # [TILE, > K]
    rows: ndarray  # [_ROWS, WIDE, ≥ r]: graph coordinates
    lanes: ndarray  # [_LANE_ARRAYS, (r + TILE)·WIDE]: the same with a row to a lane
    per_row: ndarray  # [3, ≥ WIDE]: noise variances, gains outside the subspace, and a result
    weights: ndarray  # of the candidates
    gained: ndarray  # [degree + 1, ≥ k]


def _candidates_shapes(model: Packed) -> list[tuple[int, ...]]:
    directions = model.core.mixture.variances.shape[1]
    return [(padded(model.degree + 2 + LANES, LINE),), (padded(model.degree + 1, LINE), directions)]


def candidates_scratch(model: Packed, threads: int) -> list[ndarray]:
    """`weights` and `gained`."""
    return zeros_for_threads(threads, _candidates_shapes(model), model.dtype)


def borrow(model: Packed, threads: int) -> Workspace:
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
        (_LANE_ARRAYS, (width + TILE) * WIDE),
        (3, 2 * LINE),
        *_candidates_shapes(model),
    ]
    return bundled(Workspace(frame, model.core, *zeros_for_threads(threads, shapes, model.dtype)))
