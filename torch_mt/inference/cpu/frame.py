"""Into graph coordinates and back on the CPU, a tile of rows at a time.

Each way is one pass over the rows. Those that are not laid out as the frame needs them go by a copy, the `stage`.
"""

from typing import Any

from numpy import ndarray

from ...native.jit import inline, routine
from ...native.products import PANEL, TILE, add_scaled, times_panel, times_panels
from ...native.simd import WIDE, fma, item, load_first, load_wide, splat_wide, store, store_first, total, totals
from .packed import PackedFrame


@inline
def _is_staged(frame: PackedFrame, x: ndarray) -> bool:
    return len(frame.places) > 0 or x.shape[1] != len(frame.origin)


@inline
def _copy(source: ndarray, target: ndarray, count: int, size: int) -> None:
    """The first `size` values of the first `count` rows."""
    whole = size // WIDE * WIDE
    for n in range(count):
        there, here = n * source.shape[1], n * target.shape[1]
        for j in range(0, whole, WIDE):
            store(target, here + j, load_wide(source, there + j))
        store_first(target, here + whole, size - whole, load_first(source, there + whole, size - whole))


@inline
def _along_axes(frame: PackedFrame, x: ndarray, rows: int, centred: ndarray, out: ndarray) -> None:
    """The coordinates [K, TILE] of the first rows along the axes of the blocks. The last row stands in for more."""
    side = frame.entering
    axes = side.axes
    length = axes.shape[1]
    second, third, fourth = min(1, rows - 1) * x.shape[1], min(2, rows - 1) * x.shape[1], (rows - 1) * x.shape[1]
    last = 0
    for block in range(len(side.ranks)):
        for j in range(0, length, WIDE):  # the origin goes first, as an offset would swamp the sums
            at = block * length + j
            origin = load_wide(frame.origin, at)
            store(centred, TILE * j, load_wide(x, at) - origin)
            store(centred, TILE * j + WIDE, load_wide(x, at + second) - origin)
            store(centred, TILE * j + 2 * WIDE, load_wide(x, at + third) - origin)
            store(centred, TILE * j + 3 * WIDE, load_wide(x, at + fourth) - origin)
        first = last
        last = first + item(side.ranks, block)
        for k in range(first, last, 2):  # what an odd rank writes too much, the next block writes over
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat_wide(x, 0)
            for j in range(0, length, WIDE):
                w0, w1 = load_wide(axes, k * length + j), load_wide(axes, (k + 1) * length + j)
                a, b = load_wide(centred, TILE * j), load_wide(centred, TILE * j + WIDE)
                c, d = load_wide(centred, TILE * j + 2 * WIDE), load_wide(centred, TILE * j + 3 * WIDE)
                a0, b0, c0, d0 = fma(a, w0, a0), fma(b, w0, b0), fma(c, w0, c0), fma(d, w0, d0)
                a1, b1, c1, d1 = fma(a, w1, a1), fma(b, w1, b1), fma(c, w1, c1), fma(d, w1, d1)
            store(out, k * TILE, totals(a0, b0, c0, d0))
            store(out, (k + 1) * TILE, totals(a1, b1, c1, d1))


@routine
def enter(frame: PackedFrame, x: ndarray, stage: ndarray, centred: ndarray, along: ndarray, z: ndarray) -> None:
    """The graph coordinates z of a few rows x. They are not finite where any value of the row is not."""
    count, size = x.shape
    side = frame.entering
    if _is_staged(frame, x):
        for n in range(count):
            for j in range(0 if len(frame.places) else size - size % WIDE, len(frame.origin), WIDE):
                store(stage, n * stage.shape[1] + j, splat_wide(x, 0))
            for j in range(len(frame.places)):
                stage[n, item(frame.places, j)] = item(x, n * size + j)
        _copy(x, stage, count * (len(frame.places) == 0), size)
        x = stage
    if len(side.ranks) == 0:
        for n in range(count):
            for j in range(0, size, WIDE):
                offset = load_wide(x, n * x.shape[1] + j) - load_wide(frame.origin, j)
                store(z, n * z.shape[1] + j, offset * load_wide(frame.inward, j))
        return
    for n in range(0, count, TILE):
        _along_axes(frame, x[n:], min(count - n, TILE), centred, along)
        times_panels(along, 1, TILE, side.panels, item(side.sizes, 1), z[n:])
        for place in range(TILE * item(side.sizes, 2) * (len(side.panels) == 0)):
            z[n + place % TILE, place // TILE] = item(along, place)


@inline
def _emit(signal: Any, origin: Any, gain: float, per_unit: Any, x: ndarray, at: int, out: ndarray, sums: Any) -> Any:
    """Set out = origin + signal + gain·(x − origin).

    Returns `sums` plus the squares of x − out, in units of the noise.
    """
    centred = load_wide(x, at) - origin
    kept = fma(centred, gain, signal)
    store(out, at, origin + kept)
    step = (centred - kept) * per_unit
    return fma(step, step, sums)


@inline
def _from_axes(frame: PackedFrame, along: ndarray, x: ndarray, rows: int, gains: ndarray, out: ndarray) -> Any:
    """Apply `_emit` to the first rows, given their coordinates [TILE, K] along the axes. Returns their sums."""
    side = frame.leaving
    length = item(side.sizes, 0)
    step = x.shape[1]
    ga, gb, gc, gd = item(gains, 0), item(gains, 1), item(gains, 2), item(gains, 3)
    a = b = c = d = splat_wide(x, 0)
    first = row = 0
    for block in range(len(side.ranks)):
        count = item(side.ranks, block) + 0
        for at in range(block * length, (block + 1) * length, PANEL):
            a0, a1, b0, b1, c0, c1, d0, d1 = times_panel(along, first, along.shape[1], 1, side.axes, row, PANEL, count)
            row += count * PANEL
            o0, o1 = load_wide(frame.origin, at), load_wide(frame.origin, at + WIDE)
            u0, u1 = load_wide(frame.per_unit, at), load_wide(frame.per_unit, at + WIDE)
            a = _emit(a0, o0, ga, u0, x, at, out, a)
            a = _emit(a1, o1, ga, u1, x, at + WIDE, out, a)
            if rows > 1:
                b = _emit(b0, o0, gb, u0, x, at + step, out, b)
                b = _emit(b1, o1, gb, u1, x, at + step + WIDE, out, b)
            if rows > 2:
                c = _emit(c0, o0, gc, u0, x, at + 2 * step, out, c)
                c = _emit(c1, o1, gc, u1, x, at + 2 * step + WIDE, out, c)
            if rows > 3:
                d = _emit(d0, o0, gd, u0, x, at + 3 * step, out, d)
                d = _emit(d1, o1, gd, u1, x, at + 3 * step + WIDE, out, d)
        first += count
    return totals(a, b, c, d)


@routine
def leave(
    frame: PackedFrame,
    x: ndarray,
    z: ndarray,
    y: ndarray,
    gains: ndarray,
    stage: ndarray,
    along: ndarray,
    out: ndarray,
    energies: ndarray,
) -> None:
    """Decode y for the rows x that entered last, and keep the share `gains` of what their coordinates z leave of them.

    `energies` are those of what was removed from them, with each value in units of its noise.
    """
    count, size = x.shape
    side = frame.leaving
    staged = _is_staged(frame, x)
    source, target = (stage, stage) if staged else (x, out)
    for n in range(count):
        add_scaled(y[n], -gains[n], z[n])
    for n in range(0, count * (len(side.ranks) > 0), TILE):
        times_panels(y[n:], y.shape[1], 1, side.panels, item(side.sizes, 2), along)
        coordinates = along if len(side.panels) else y[n:]
        store(energies, n, _from_axes(frame, coordinates, source[n:], count - n, gains[n:], target[n:]))
    for n in range(count * (len(side.ranks) == 0)):
        sums = splat_wide(x, 0)
        for j in range(0, size, WIDE):
            signal = load_wide(y, n * y.shape[1] + j) * load_wide(frame.outward, j)
            at = n * source.shape[1] + j
            origin, per_unit = load_wide(frame.origin, j), load_wide(frame.per_unit, j)
            sums = _emit(signal, origin, item(gains, n), per_unit, source, at, target, sums)
        energies[n] = total(sums)
    if staged:
        _copy(stage, out, count * (len(frame.places) == 0), size)
        for n in range(count):
            for j in range(len(frame.places)):
                out[n, j] = item(stage, n * stage.shape[1] + item(frame.places, j))
