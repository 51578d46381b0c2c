"""What learning needs of the posterior besides its mean: evidence, assignments and moments.

Rows z are in graph coordinates, under the training noise.
"""

from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Mixture
from ...native.jit import inline, kernel
from ...native.products import ROWS, TILE, add_scaled, clear, squared_distance
from ...native.simd import (
    LANES,
    LINE,
    WIDE,
    aligned,
    fma,
    item,
    load,
    load_wide,
    maximum,
    prefetch,
    put,
    splat,
    splat_wide,
    store,
    take_ticket,
    where_less,
)
from ...native.threads import scratch, share, shared, take_seat, threads_for
from ..interface import NOT_FINITE
from .neighbours import add_mean, candidate, linear_height, misfit, normalise, weigh, weigh_with_linear
from .packed import PackedMixture, PackedModel, candidates_scratch

_SIDE_BY_SIDE = 3 * WIDE  # rows. With TILE directions their sums take twelve of sixteen registers.
_DRAWS = 32749  # of Gumbel noise, which a pass reads round and round. It is prime, so that rows seldom share theirs.


@inline
def _offsets(lanes: ndarray, mean: ndarray, out: ndarray) -> tuple:
    """Subtract a mean from three vectors of rows, and return their squared lengths."""
    a = b = c = splat_wide(lanes, 0)
    for j in range(len(mean)):
        at, value = j * _SIDE_BY_SIDE, item(mean, j)
        x, y = load_wide(lanes, at) - value, load_wide(lanes, at + WIDE) - value
        z = load_wide(lanes, at + 2 * WIDE) - value
        store(out, at, x)
        store(out, at + WIDE, y)
        store(out, at + 2 * WIDE, z)
        a, b, c = fma(x, x, a), fma(y, y, b), fma(z, z, c)
    return a, b, c


@inline
def _add_squares(sums: ndarray, at: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(sums, at, fma(a, a, fma(b, b, fma(c, c, fma(d, d, load_wide(sums, at))))))


@inline
def _add_along(offsets: ndarray, tile: ndarray, sums: ndarray) -> None:
    """Add the squares of the coordinates of three vectors of rows along the directions [r, TILE]."""
    x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = z0 = z1 = z2 = z3 = splat_wide(offsets, 0)
    for j in range(len(tile)):
        at = j * _SIDE_BY_SIDE
        x, y, z = load_wide(offsets, at), load_wide(offsets, at + WIDE), load_wide(offsets, at + 2 * WIDE)
        w = item(tile, j * TILE)
        x0, y0, z0 = fma(w, x, x0), fma(w, y, y0), fma(w, z, z0)
        w = item(tile, j * TILE + 1)
        x1, y1, z1 = fma(w, x, x1), fma(w, y, y1), fma(w, z, z1)
        w = item(tile, j * TILE + 2)
        x2, y2, z2 = fma(w, x, x2), fma(w, y, y2), fma(w, z, z2)
        w = item(tile, j * TILE + 3)
        x3, y3, z3 = fma(w, x, x3), fma(w, y, y3), fma(w, z, z3)
    _add_squares(sums, 0, x0, x1, x2, x3)
    _add_squares(sums, WIDE, y0, y1, y2, y3)
    _add_squares(sums, 2 * WIDE, z0, z1, z2, z3)


@inline
def _into_lanes(z: ndarray, order: ndarray, first: int, count: int, rank: int, lanes: ndarray) -> None:
    """Lay so many rows out side by side, from the `first` in their order on, and start to load those that follow."""
    for n in range(count):
        row = item(order, first + n) * z.shape[1]
        ahead = item(order, min(first + n + _SIDE_BY_SIDE, len(order) - 1)) * z.shape[1]
        for j in range(0, rank, LINE):
            prefetch(z, ahead + j)
        for j in range(rank):
            put(lanes, j * _SIDE_BY_SIDE + n, item(z, row + j))


@inline
def _keep_best(sums: ndarray, height: float, gumbel: ndarray, at: int, i: int, earlier: int) -> None:
    """After the `sums` of landmark i, keep each row's highest score among it and so many `earlier` ones, and whose."""
    for n in range(0, _SIDE_BY_SIDE, WIDE):
        best, chosen = _SIDE_BY_SIDE + n, 2 * _SIDE_BY_SIDE + n
        score = load_wide(sums, n) * 0.5 + height + load_wide(gumbel, at + n)
        most = load_wide(sums, best) if earlier else splat_wide(sums, -np.inf)
        store(sums, chosen, where_less(most, score, splat_wide(sums, i), load_wide(sums, chosen)))
        store(sums, best, maximum(most, score))


@shared
def _weigh(
    counter: ndarray,
    z: ndarray,
    order: ndarray,
    bounds: ndarray,
    rivals: ndarray,
    gaussians: tuple,
    gumbel: ndarray,
    out: ndarray,
    room: ndarray,
) -> None:
    """The rows lie one to a lane. With `gumbel` noise, `out` gets only the rival that is likeliest under it."""
    means, tiles, ranks, precisions, heights = gaussians
    rank = means.shape[1]
    lanes = room[take_seat(counter)]
    offsets, sums = lanes[rank * _SIDE_BY_SIDE :], lanes[2 * rank * _SIDE_BY_SIDE :]
    while True:
        cell = take_ticket(counter)
        if cell >= len(rivals):
            return
        end = item(bounds, cell + 1)
        for first in range(item(bounds, cell), end, _SIDE_BY_SIDE):
            count = min(end - first, _SIDE_BY_SIDE)
            _into_lanes(z, order, first, count, rank, lanes)
            for rival in range(rivals.shape[1]):
                i = item(rivals, cell * rivals.shape[1] + rival)
                precision, height = item(precisions, i), item(heights, i)
                a, b, c = _offsets(lanes, means[i], offsets)
                store(sums, 0, a * -precision)
                store(sums, WIDE, b * -precision)
                store(sums, 2 * WIDE, c * -precision)
                for tile in range((item(ranks, i) + TILE - 1) // TILE):
                    _add_along(offsets, tiles[i, tile], sums)
                if len(gumbel):
                    _keep_best(
                        sums, height, gumbel, (first * rivals.shape[1] + rival * _SIDE_BY_SIDE) % _DRAWS, i, rival
                    )
                for n in range(count * (len(gumbel) == 0)):
                    put(out, (first + n) * out.shape[1] + rival, item(sums, n) / 2 + height)
            for n in range(count * (len(gumbel) > 0)):
                put(out, item(order, first + n), item(sums, 2 * _SIDE_BY_SIDE + n))


def _weighed(mixture: Mixture, noise: Tensor, z: ndarray, cells: tuple, gumbel: ndarray, columns: int) -> ndarray:
    order, _, rivals = cells
    normal = mixture.normal_variance + noise
    used = torch.arange(mixture.bases.shape[1]) < mixture.ranks[:, None]
    along = torch.where(used, mixture.variances + noise[:, None], normal[:, None])
    bases = mixture.bases * (1 / normal[:, None] - 1 / along).clamp(min=0).sqrt()[..., None]
    heights = mixture.counts.float().log() - ((along / normal[:, None]).log().sum(1) + mixture.rank * normal.log()) / 2
    parts = (mixture.landmarks, mixture.ranks.long(), 1 / normal, heights)
    means, ranks, precisions, tops = (part.numpy() for part in parts)
    tiles = aligned(bases.numpy(), TILE, 1).reshape(mixture.size, -1, TILE, mixture.rank).swapaxes(2, 3)
    gaussians = (means, np.ascontiguousarray(tiles), ranks, precisions, tops)
    out = np.empty((len(order), columns), np.float32)
    threads = threads_for(len(order) * rivals.shape[1] * mixture.rank * ROWS)
    room = scratch(threads, (2 * mixture.rank + 3) * _SIDE_BY_SIDE, np.float32)
    share(_weigh, threads, z, *cells, gaussians, gumbel, out, room)
    return out


def evidence_among(
    mixture: Mixture, noise: Tensor, z: ndarray, order: ndarray, bounds: ndarray, rivals: ndarray
) -> ndarray:
    """The log evidence [n, c] of row `order[n]` under landmark `rivals[i, c]`, up to a constant.

    Cell i is `order[bounds[i] : bounds[i + 1]]`, and each landmark has a `noise` variance [M] of its own.
    """
    return _weighed(mixture, noise, z, (order, bounds, rivals), np.empty(0, np.float32), rivals.shape[1])


def drawn_among(
    mixture: Mixture,
    noise: Tensor,
    z: ndarray,
    order: ndarray,
    bounds: ndarray,
    rivals: ndarray,
    generator: np.random.Generator,
) -> ndarray:
    """Draw a landmark [n] for each row of z from its posterior among its rivals, by the Gumbel-max trick.

    The arguments are those of `evidence_among`, and `order` holds every row.
    """
    gumbel = -np.log(generator.standard_exponential(_DRAWS + _SIDE_BY_SIDE, np.float32).clip(1e-20))
    return _weighed(mixture, noise, z, (order, bounds, rivals), gumbel, 1)[:, 0].astype(np.int64)


_TASK = 64  # rows


@shared
def _likeliest(
    counter: ndarray, model: PackedMixture, z: ndarray, ends: ndarray, least: float, out: tuple, room: tuple
) -> None:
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
            count = weigh(model, ends[n], row, 1.0, 0, shares, gained)
            normalise(shares, count)
            mass = 0.0
            for place in range(owners.shape[1]):
                best, most = 0, item(shares, 0)
                for c in range(1, count):
                    best, most = c if item(shares, c) > most else best, max(most, item(shares, c))
                if place > 0 and most < least:
                    break
                owners[n, place], weights[n, place] = candidate(model, ends[n], best), most
                mass += most
                shares[best] = 0.0
            for place in range(owners.shape[1]):
                weights[n, place] /= mass


def likeliest(model: PackedModel, z: ndarray, ends: ndarray, count: int, least: float) -> tuple[ndarray, ndarray]:
    owners = np.full((len(z), count), -1, np.int32)
    weights = np.zeros(owners.shape, np.float32)
    threads = threads_for(len(z) * 5000)
    room = scratch(threads, model.core.spectrum.size, np.float32), *candidates_scratch(model, threads)
    share(_likeliest, threads, model.core, z, np.ascontiguousarray(ends), least, (owners, weights), room)
    return owners, weights


@kernel
def _moments(model: PackedMixture, z: ndarray, ends: ndarray, traces: ndarray, out: tuple, room: tuple) -> None:
    means, divergence, linear_weights = out
    row_z, weights, gained = room
    height = linear_height(model, row_z, 1.0)
    for n in range(len(z)):
        row = z[n]
        count = weigh_with_linear(model, ends[n], row, 1.0, height, 0, weights, gained)
        linear_weights[n] = weights[count]
        for c in range(count + 1):
            weight = weights[c] + 0.0
            if weight == 0:
                continue
            i = candidate(model, ends[n], c) if c < count else len(traces) - 1
            clear(row_z)
            if c < count:
                add_mean(model, i, row, 1.0, gained, c, 1.0, row_z)
            for j in range(0, len(row) * (c == count), LANES):
                spectrum = splat(row, 0) + load(model.spectrum, j)
                store(row_z, j, spectrum / (spectrum + 1) * load(row, j))
            # The divergence of a mixture's mean: that of its parts, plus their variance.
            divergence[n] += weight * (traces[i] + squared_distance(row_z, row))
            add_scaled(means[n], weight, row_z)
        divergence[n] -= squared_distance(means[n], row)


def _traces_of_gains(model: PackedMixture) -> ndarray:
    """The divergence of each landmark's own posterior mean, and then of the linear model's."""
    mixture = model.mixture
    variances = (mixture.normal_variance, mixture.variances, mixture.spectrum)
    normal, along, linear = (1 - 1 / (1 + array.astype(float)) for array in variances)
    return np.append(len(linear) * normal + (along - normal[:, None]).sum(1), linear.sum())


def moments(model: PackedModel, z: ndarray, ends: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    rows = aligned(z, LANES)
    means, (divergence, linear_weights) = np.zeros_like(rows), np.zeros((2, len(z)))
    room = np.zeros(rows.shape[1], rows.dtype), *(array[0] for array in candidates_scratch(model, 1))
    _moments(
        model.core, rows, ends.clip(min=0), _traces_of_gains(model.core), (means, divergence, linear_weights), room
    )
    return means[:, : z.shape[1]], divergence, linear_weights


@kernel
def _misfits(model: PackedMixture, z: ndarray, ends: ndarray, gained: ndarray, out: ndarray) -> None:
    for n in range(len(z)):
        out[n] = misfit(model, ends[n], z[n], 1.0, gained)


def misfits(model: PackedModel, z: ndarray, ends: ndarray) -> ndarray:
    out, gained = np.empty(len(z)), np.empty((1, model.core.mixture.variances.shape[1]), z.dtype)
    _misfits(model.core, aligned(z, LANES), ends.clip(min=0), gained, out)
    return out
