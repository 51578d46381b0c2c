"""What learning needs of the posterior besides its mean. Rows z are in graph coordinates, under the training noise."""

import numpy as np
from numpy import ndarray

from ...native.jit import kernel
from ...native.linear import add_scaled, aligned, clear, squared_distance
from ...native.simd import LANES, load, splat, store, take_ticket
from ...native.threads import scratch, share, shared, take_seat, threads_for
from ..interface import NOT_FINITE
from .neighbours import add_mean, candidate, linear_height, misfit, weigh, weigh_with_linear
from .packed import Core, Packed
from .weights import normalise
from .workspace import candidates_scratch

_TASK = 64  # rows


@shared
def _likeliest(counter: ndarray, model: Core, z: ndarray, ends: ndarray, least: float, out: tuple, room: tuple) -> None:
    owners, weights = out
    seat = take_seat(counter)
    row, shares, gained = room[0][seat, : len(model.spectrum)], room[1][seat], room[2][seat]
    while True:
        first = _TASK * take_ticket(counter)
        if first >= len(z):
            return
        for n in range(first, min(first + _TASK, len(z))):
            if ends[n] == NOT_FINITE:
                continue
            for j in range(z.shape[1]):
                row[j] = z[n, j]
            count = weigh(model, ends[n], row, 1.0, shares, gained)
            normalise(shares, count)
            mass = 0.0
            for place in range(owners.shape[1]):
                best = 0
                for c in range(count):
                    best = c if shares[c] > shares[best] else best
                if place == 0 or shares[best] >= least:
                    owners[n, place] = candidate(model, ends[n], best)
                    weights[n, place] = shares[best]
                mass += weights[n, place]
                shares[best] = 0.0
            for place in range(owners.shape[1]):
                weights[n, place] /= mass


def likeliest(model: Packed, z: ndarray, ends: ndarray, count: int, least: float) -> tuple[ndarray, ndarray]:
    owners = np.full((len(z), count), -1, np.int32)
    weights = np.zeros(owners.shape, np.float32)
    threads = threads_for(len(z) * 5000)
    room = scratch(threads, model.core.spectrum.size, np.float32), *candidates_scratch(model, threads)
    share(_likeliest, threads, model.core, z, np.ascontiguousarray(ends), least, (owners, weights), room)
    return owners, weights


@kernel
def _moments(model: Core, z: ndarray, ends: ndarray, traces: ndarray, out: tuple, room: tuple) -> None:
    means, divergence, linear_weights = out
    own, weights, gained = room
    height = linear_height(model, own, 1.0)
    for n in range(len(z)):
        row = z[n]
        count = weigh_with_linear(model, ends[n], row, 1.0, height, weights, gained)
        linear_weights[n] = weights[count]
        for c in range(count + 1):
            weight = weights[c] + 0.0
            if weight == 0:
                continue
            i = candidate(model, ends[n], c) if c < count else len(traces) - 1
            clear(own)
            if c < count:
                add_mean(model, i, row, 1.0, gained, c, 1.0, own)
            for j in range(0, len(row) * (c == count), LANES):
                spectrum = splat(row, 0) + load(model.spectrum, j)
                store(own, j, spectrum / (spectrum + 1) * load(row, j))
            # The divergence of a mixture's mean: that of its parts, plus their variance.
            divergence[n] += weight * (traces[i] + squared_distance(own, row))
            add_scaled(means[n], weight, own)
        divergence[n] -= squared_distance(means[n], row)


def _traces_of_gains(model: Core) -> ndarray:
    """The divergence of each landmark's own posterior mean, and then of the linear model's."""
    mixture = model.mixture
    variances = (mixture.normal_variance, mixture.variances, mixture.spectrum)
    normal, along, linear = (1 - 1 / (1 + array.astype(float)) for array in variances)
    return np.append(len(linear) * normal + (along - normal[:, None]).sum(1), linear.sum())


def moments(model: Packed, z: ndarray, ends: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    rows = aligned(z, LANES)
    means, (divergence, linear_weights) = np.zeros_like(rows), np.zeros((2, len(z)))
    room = np.zeros(rows.shape[1], rows.dtype), *(array[0] for array in candidates_scratch(model, 1))
    _moments(
        model.core, rows, ends.clip(min=0), _traces_of_gains(model.core), (means, divergence, linear_weights), room
    )
    return means[:, : z.shape[1]], divergence, linear_weights


@kernel
def _misfits(model: Core, z: ndarray, ends: ndarray, gained: ndarray, out: ndarray) -> None:
    for n in range(len(z)):
        out[n] = misfit(model, ends[n], z[n], 1.0, gained)


def misfits(model: Packed, z: ndarray, ends: ndarray) -> ndarray:
    out, gained = np.empty(len(z)), np.empty((1, model.core.mixture.variances.shape[1]), z.dtype)
    _misfits(model.core, aligned(z, LANES), ends.clip(min=0), gained, out)
    return out
