"""Which landmarks each sample counts for: the E step. Rows z are in graph coordinates."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..inference.cpu.forward import locate
from ..inference.cpu.neighbours import candidate, weigh
from ..inference.cpu.packed import Core, Packed, pack
from ..inference.cpu.weights import normalise
from ..inference.cpu.workspace import candidates_scratch
from ..inference.interface import MIXED, NOT_FINITE
from ..model import Model
from ..native.simd import take_ticket
from ..native.threads import scratch, share, shared, take_seat, threads_for
from .cells import Cells

_OWNERS = 3  # cells that one sample may count for
_LEAST_WEIGHT = 0.02  # a smaller share in a sample moves no statistic, and needs no edge


class Assignment(NamedTuple):
    ends: ndarray  # [n]: where each row's walk ended
    owners: ndarray  # [n, 3]: the landmarks most likely to have made it, or −1
    weights: ndarray  # [n, 3]: their shares in it


@shared
def _assign(
    counter: ndarray,
    model: Core,
    z: ndarray,
    ends: ndarray,
    owners: ndarray,
    weights: ndarray,
    rows: ndarray,
    logs: ndarray,
    gained: ndarray,
) -> None:
    seat = take_seat(counter)
    row = rows[seat, : len(model.spectrum)]
    shares = logs[seat]
    while True:
        first = 64 * take_ticket(counter)
        if first >= len(z):
            return
        for n in range(first, min(first + 64, len(z))):
            if ends[n] == NOT_FINITE:
                continue
            for j in range(z.shape[1]):
                row[j] = z[n, j]
            count = weigh(model, ends[n], row, 1.0, shares, gained[seat])
            normalise(shares, count)
            mass = 0.0
            for place in range(owners.shape[1]):
                best = 0
                for c in range(count):
                    best = c if shares[c] > shares[best] else best
                if place == 0 or shares[best] >= _LEAST_WEIGHT:
                    owners[n, place] = candidate(model, ends[n], best)
                    weights[n, place] = shares[best]
                mass += weights[n, place]
                shares[best] = 0.0
            for place in range(owners.shape[1]):
                weights[n, place] /= mass


def pack_unframed(model: Model) -> Packed:
    """The model's mixture and graph for the kernels, under the rules of refinement."""
    return pack(Model.unframed(model.mixture, model.graph))


def walk_ends(model: Packed, z: ndarray, search: int = MIXED) -> ndarray:
    return locate(model, z, search)[:, 0]


def assign(model: Packed, z: ndarray, ends: ndarray | None = None) -> Assignment:
    """Rows whose `ends` are known do not walk again."""
    ends = np.ascontiguousarray(walk_ends(model, z) if ends is None else ends)
    owners = np.full((len(z), _OWNERS), -1, np.int32)
    weights = np.zeros(owners.shape, np.float32)
    threads = threads_for(len(z) * 5000)
    rows = scratch(threads, model.core.spectrum.size, np.float32)
    share(_assign, threads, model.core, z, ends, owners, weights, rows, *candidates_scratch(model, threads))
    return Assignment(ends, owners, weights)


def cells_of(model: Model, z: ndarray) -> Cells:
    _, owners, weights = assign(pack_unframed(model), z)
    return Cells.of(z, owners, weights, model.mixture.landmarks)
