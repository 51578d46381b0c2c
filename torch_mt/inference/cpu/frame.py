"""Into graph coordinates and back on the CPU, a tile of rows at a time."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Blocks, Frame
from ...model.blocks import DECODER, ENCODER, by_block, in_order
from ...native.jit import inline, routine
from ...native.linear import PANEL, TILE, add_scaled, aligned, in_panels, store_panel, times_panels
from ...native.simd import (
    LANES,
    LINE,
    WIDE,
    fma,
    item,
    load,
    load_wide,
    padded,
    prefetch,
    splat_wide,
    store,
    total,
    totals,
)


class Side(NamedTuple):
    """One matrix of the subspace, with the unit folded in."""

    ranks: ndarray  # [b]: the axes of each block; empty if the matrix is dense
    axes: ndarray  # [K, B]
    panels: ndarray  # the dense factor, by `in_panels`; empty if there is no subspace


class PackedFrame(NamedTuple):
    """In the precision of the input. Rows are laid out block after block, which for runs is as they come."""

    origin: ndarray
    inward: ndarray  # without a subspace, the factor that enters
    outward: ndarray  # and the one that leaves
    order: ndarray  # the coordinate at each place of the layout; empty if they are the same
    places: ndarray  # the reverse
    entering: Side
    leaving: Side


def _side(matrix: Tensor, blocks: Blocks | None, side: int, order: ndarray, entering: bool, dtype: type) -> Side:
    """For a matrix [r, D] in float64."""
    ranks = np.empty(0, np.int32)
    axes = np.empty((0, PANEL))
    if blocks is not None and blocks.multiplications(side, *matrix.shape):
        basis, used = blocks.axes(matrix, side)
        ranks = used.sum(1).int().numpy()
        axes = basis[used].numpy()
        dense = (basis @ by_block(matrix, blocks.members).mT)[used].T.numpy()
    else:
        dense = np.pad(matrix.numpy(), ((0, 0), (0, 1)))[:, order] if len(order) else matrix.numpy()
    return Side(
        ranks, aligned(axes, PANEL, dtype=dtype), in_panels(dense.T if entering else dense, dtype)[: dense.size]
    )


def pack_frame(frame: Frame, dtype: type, adjoint: bool = False) -> PackedFrame:
    """The `adjoint` takes gradients through the frame: in by the transposed decoder, and out by the encoder.

    Its unit is relative to the largest, as a product of small gradients and a small unit would underflow.
    """
    size = frame.size
    origin, unit = (tensor.detach() for tensor in frame.scaling)
    inward, outward = (unit / unit.max(), unit.max() / unit) if adjoint else (1 / unit, unit)
    empty = torch.empty(0, size, dtype=torch.float64)
    matrices = [empty, empty] if frame.subspace is None else [matrix.detach().double() for matrix in frame.subspace]
    sides = (DECODER, ENCODER) if adjoint else (ENCODER, DECODER)
    blocks = frame.blocks if frame.multiplications < 2 * matrices[0].numel() else None

    order = np.empty(0, np.int32)
    if blocks is not None:
        members = blocks.members.numpy()
        if members.shape[1] % PANEL or not in_order(blocks.members, size):
            order = np.pad(members, ((0, 0), (0, -members.shape[1] % PANEL)), constant_values=size).ravel()
    entering = _side(matrices[sides[0]] * inward, blocks, sides[0], order, True, dtype)
    leaving = _side(matrices[sides[1]] * outward, blocks, sides[1], order, False, dtype)
    return PackedFrame(
        origin=aligned(origin.numpy() * (not adjoint), LANES, dtype=dtype),
        inward=aligned(inward.numpy(), LANES, dtype=dtype),
        outward=aligned(outward.numpy(), LANES, dtype=dtype),
        order=order.clip(max=size - 1),  # a spare place has no weight, so any value will do
        places=order.argsort()[:size].astype(np.int32),
        entering=entering,
        leaving=leaving,
    )


def tile_widths(frame: PackedFrame) -> tuple[int, int]:
    """What `enter` and `leave` need: for rows as they are laid out, and for their coordinates in the blocks."""
    sides = frame.entering, frame.leaving
    laid_out = max(len(frame.origin), *(len(side.ranks) * side.axes.shape[1] for side in sides), len(frame.order))
    # The spare line keeps the rows of a tile from all falling into the same sets of the cache.
    return padded(laid_out, PANEL) + LINE, padded(max(len(side.axes) for side in sides), PANEL)


@inline
def _centre(frame: PackedFrame, x: ndarray, centred: ndarray) -> bool:
    """Lay out x − origin, as an offset would swamp the sums. Returns whether all of it is finite."""
    origin = frame.origin
    order = frame.order
    whole = 0 if len(order) else len(x) // WIDE * WIDE
    poison = splat_wide(x, 0)
    for j in range(0, whole, WIDE):
        value = load_wide(x, j) - load_wide(origin, j)
        store(centred, j, value)
        poison = fma(value, 0, poison)
    for j in range(whole, len(centred), WIDE):
        store(centred, j, splat_wide(x, 0))
    for j in range(whole, len(order) if len(order) else len(x)):
        at = item(order, j) if len(order) else j
        centred[j] = item(x, at) - item(origin, at)
    for j in range(whole, len(centred), WIDE):
        poison = fma(load_wide(centred, j), 0, poison)
    return total(poison) == 0


@inline
def _along_axes(side: Side, tile: ndarray, rows: int, out: ndarray) -> None:
    """The coordinates of the rows of a tile along the axes of the blocks, as [K, TILE]."""
    axes = side.axes
    length = axes.shape[1]
    second = min(1, rows - 1) * tile.shape[1]
    third = min(2, rows - 1) * tile.shape[1]
    fourth = (rows - 1) * tile.shape[1]
    k = 0
    for block in range(len(side.ranks)):
        for _ in range(item(side.ranks, block)):
            a = b = c = d = splat_wide(tile, 0)
            for j in range(0, length, WIDE):
                w = load_wide(axes, k * length + j)
                at = block * length + j
                a = fma(load_wide(tile, at), w, a)
                if rows > 1:
                    b = fma(load_wide(tile, second + at), w, b)
                    c = fma(load_wide(tile, third + at), w, c)
                    d = fma(load_wide(tile, fourth + at), w, d)
            store(out, k * TILE, totals(a, b, c, d))
            k += 1


@inline
def _from_axes(side: Side, coordinates: ndarray, rows: int, tile: ndarray, coming: ndarray, out: ndarray) -> None:
    """The rows of a tile from their coordinates [TILE, K].

    The memory is idle meanwhile, so it is asked for the rows `coming` next, and for those of `out`.
    """
    axes = side.axes
    length = axes.shape[1]
    step = coordinates.shape[1]
    width = tile.shape[1]
    first = 0
    for block in range(len(side.ranks)):
        last = first + item(side.ranks, block)
        for j in range(0, length, PANEL):
            at = block * length + j
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat_wide(tile, 0)
            for k in range(first, last):
                w0 = load_wide(axes, k * length + j)
                w1 = load_wide(axes, k * length + j + WIDE)
                a0 = fma(item(coordinates, k), w0, a0)
                a1 = fma(item(coordinates, k), w1, a1)
                if rows > 1:
                    b0 = fma(item(coordinates, step + k), w0, b0)
                    b1 = fma(item(coordinates, step + k), w1, b1)
                    c0 = fma(item(coordinates, 2 * step + k), w0, c0)
                    c1 = fma(item(coordinates, 2 * step + k), w1, c1)
                    d0 = fma(item(coordinates, 3 * step + k), w0, d0)
                    d1 = fma(item(coordinates, 3 * step + k), w1, d1)
            store_panel(tile, at, a0, a1)
            if rows > 1:
                store_panel(tile, width + at, b0, b1)
                store_panel(tile, 2 * width + at, c0, c1)
                store_panel(tile, 3 * width + at, d0, d1)
                for line in range(TILE * at, TILE * (at + PANEL), LINE):
                    prefetch(coming, line)
                    prefetch(out, line)
        first = last


@routine
def enter(frame: PackedFrame, x: ndarray, tile: ndarray, along: ndarray, z: ndarray) -> None:
    """The graph coordinates z of the first TILE rows x. They are not finite where any value of the row is not."""
    rows = min(len(x), TILE)
    side = frame.entering
    spoilt = 0
    for n in range(rows):
        spoilt += (not _centre(frame, x[n], tile[n])) << n
    if len(side.ranks):
        _along_axes(side, tile, rows, along)
    source, across, down = (along, 1, TILE) if len(side.ranks) else (tile, tile.shape[1], 1)
    times_panels(source, across, down, side.panels, rows, z)
    for n in range(rows):
        for j in range(0, 0 if len(side.panels) else len(frame.inward), LANES):
            store(z[n], j, load(tile[n], j) * load(frame.inward, j))
        if spoilt >> n & 1:
            z[n, 0] = np.nan


@inline
def _emit(frame: PackedFrame, signal: ndarray, gain: float, x: ndarray, per_sigma: float, out: ndarray) -> float:
    """out = origin + signal + gain·(x − origin). Returns the mean square of x − out, in units of σ²."""
    origin = frame.origin
    whole = len(x) // WIDE * WIDE
    squares = splat_wide(x, 0)
    for j in range(0, whole, WIDE):
        value = load_wide(x, j)
        estimate = load_wide(origin, j) + fma(value - load_wide(origin, j), gain, load_wide(signal, j))
        store(out, j, estimate)
        step = (value - estimate) * per_sigma
        squares = fma(step, step, squares)
    energy = total(squares) + 0.0
    for j in range(whole, len(x)):
        out[j] = origin[j] + (signal[j] + gain * (x[j] - origin[j]))
        removed = (x[j] - out[j]) * per_sigma
        energy += removed * removed
    return energy / len(x)


@routine
def leave(
    frame: PackedFrame,
    x: ndarray,
    z: ndarray,
    y: ndarray,
    gains: ndarray,
    per_sigma: float,
    tile: ndarray,
    along: ndarray,
    out: ndarray,
) -> None:
    """Decode y for the first TILE rows x, and keep the share `gains` of what their coordinates z leave of them.

    Each gain is replaced by what `_emit` returns.
    """
    rows = min(len(x), TILE)
    side = frame.leaving
    for n in range(rows):
        add_scaled(y[n], -gains[n], z[n])
    times_panels(y, y.shape[1], 1, side.panels, rows, along if len(side.ranks) else tile)
    if len(side.ranks):
        _from_axes(side, along, rows, tile, x[rows:], out)
    places = frame.places
    for n in range(rows):
        signal = tile[n]
        for j in range(0, 0 if len(side.panels) else len(frame.outward), LANES):
            store(signal, j, load(y[n], j) * load(frame.outward, j))
        if len(places):
            for j in range(len(places)):
                out[n, j] = item(signal, item(places, j))
            signal = out[n]
        gains[n] = _emit(frame, signal, gains[n], x[n], per_sigma, out[n])
