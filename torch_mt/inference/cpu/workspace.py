"""All that a kernel works with. It is kept for the next call, since making it would cost more than a row does."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ...native.bundle import bundled
from ...native.linear import PANEL, TILE, aligned_zeros
from ...native.simd import LINE, WIDE, padded
from .frame import PackedFrame, tile_widths
from .packed import Core, Packed

# As many as the backward pass takes.
ROWS = 4
LANE_ARRAYS = 12


class Workspace(NamedTuple):
    """A model, and scratch whose first axis is that of the threads."""

    frame: PackedFrame
    core: Core
    tile: ndarray  # [TILE, ≥ D]
    along: ndarray  # [TILE, ≥ K]
    rows: ndarray  # [ROWS, WIDE, ≥ r]: graph coordinates
    lanes: ndarray  # [LANE_ARRAYS, (r + TILE)·WIDE]: the same with a row to a lane
    weights: ndarray  # [≥ degree + 2], float64


def borrow(model: Packed, threads: int) -> Workspace:
    """Append it to `model.idle` afterwards. Calls on several threads at once each get their own."""
    try:
        known = model.idle.pop()
        if len(known.tile) >= threads:
            return known
    except IndexError:
        pass
    laid_out, along = tile_widths(model.frame)
    width = len(model.core.spectrum)
    return bundled(
        Workspace(
            frame=model.frame,
            core=model.core,
            tile=aligned_zeros((threads, TILE, laid_out), model.dtype),
            along=aligned_zeros((threads, TILE, along), model.dtype),
            rows=aligned_zeros((threads, ROWS, WIDE, padded(width, PANEL)), model.dtype),
            lanes=aligned_zeros((threads, LANE_ARRAYS, (width + TILE) * WIDE), model.dtype),
            weights=aligned_zeros((threads, padded(model.degree + 2, LINE)), np.float64),
        )
    )
