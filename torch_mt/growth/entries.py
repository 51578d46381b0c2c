"""Where walks start."""

import math

import numpy as np
from numpy import ndarray

from ..native.jit import kernel
from ..native.products import squared_distance
from ..native.simd import LANES, aligned


@kernel
def _farthest_points(landmarks: ndarray, gaps: ndarray, chosen: ndarray) -> None:
    for n in range(1, len(chosen)):
        last = landmarks[chosen[n - 1]]
        widest = -1.0
        for j in range(len(landmarks)):
            gaps[j] = min(gaps[j], squared_distance(last, landmarks[j]))
            if gaps[j] > widest:
                chosen[n] = j
                widest = gaps[j]


def choose_entries(landmarks: ndarray) -> ndarray:
    """A coarse net of the landmarks to start walks from.

    Scanning S entries and walking through the M/S landmarks around one balance at S ∝ √M. The scan
    takes eight landmarks at a time, hence the generous factor.
    """
    count = min(len(landmarks), math.ceil(math.sqrt(LANES * len(landmarks))))
    chosen = np.zeros(count, np.int32)
    _farthest_points(aligned(landmarks, LANES), np.full(len(landmarks), np.inf, np.float32), chosen)
    return chosen
