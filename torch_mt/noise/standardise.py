"""Training rows into a frame, by a kernel that is as exact as float64 and as fast as a copy."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import expect
from ..inputs.arrays import read_only
from ..model import Filter, Frame, Scaling
from ..native.modes import full_precision
from ..native.simd import LANES, item, load, put, store, take_ticket
from ..native.threads import share, shared, threads_for

_CACHED_VALUES = 1 << 17
_FARTHEST = 1e15  # in units of σ: squared distances must fit float32


@shared
def _standardise(counter: ndarray, rows: ndarray, origin: ndarray, per_unit: ndarray, out: ndarray) -> None:
    size, whole = len(origin), len(origin) // LANES * LANES
    while True:
        first = 16 * take_ticket(counter)
        if first >= len(rows):
            return
        for at in range(first * size, min(first + 16, len(rows)) * size, size):
            for j in range(0, whole, LANES):
                store(out, at + j, (load(rows, at + j) - load(origin, j)) * load(per_unit, j))
            for j in range(whole, size):
                put(out, at + j, (item(rows, at + j) - item(origin, j)) * item(per_unit, j))


def standardise(rows: ndarray, scaling: Scaling, dtype: torch.dtype = torch.float32) -> Tensor:
    """(rows − origin) / unit, by way of float64, so that equal values give equal results in any dtype."""
    expect(rows.shape[1:] == scaling.origin.shape == scaling.unit.shape, "the rows do not fit the frame")
    out = np.empty(rows.shape, np.float32 if dtype == torch.float32 else np.float64)
    share(
        _standardise,
        threads_for(16 * rows.size),
        read_only(rows),
        scaling.origin.numpy(),
        1 / scaling.unit.numpy(),
        out,
    )
    return torch.from_numpy(out)


def whitened(scaled: Tensor, frame: Frame) -> Tensor:
    """Whiten many rows, a few at a time, so that the steps of a filter stay in the cache."""
    scaled = full_precision(scaled)
    if not isinstance(frame.whitener, Filter):
        return frame.whiten(scaled)
    white = torch.empty_like(scaled)
    step = max(_CACHED_VALUES // frame.size, 1)
    for part, rows in zip(white.split(step), scaled.split(step), strict=True):
        part.copy_(frame.whiten(rows))
    return white


def coordinates(scaled: Tensor, frame: Frame) -> ndarray:
    """The graph coordinates of standardised rows."""
    return frame.reduce(full_precision(scaled)).float().numpy()


def encode(rows: ndarray, frame: Frame) -> ndarray:
    return coordinates(standardise(rows, frame.scaling), frame)


def check_range(rows: ndarray, scaling: Scaling) -> None:
    """Raise ValueError if a value lies too far out to be learned from."""
    origin, unit = (tensor.numpy() for tensor in scaling)
    with np.errstate(over="ignore"):
        reach = np.fmax(np.fmax.reduce(rows) - origin, origin - np.fmin.reduce(rows)) / unit
    farthest = np.fmax.reduce(reach, initial=0)
    if not farthest < _FARTHEST:
        raise ValueError(f"a value lies {farthest:.3g} times sigma from the rest: check it, and the units of sigma")
