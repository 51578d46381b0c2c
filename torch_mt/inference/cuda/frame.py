"""The kernels that enter and leave the frame: a matrix product each, with the origin taken off or put back.

cuBLAS would need a pass of its own for the origin, or lose the digits that a large offset takes. Gradients go through
the same kernels, with the transposed matrices and no origin. Without a SUBSPACE the matrices are diagonals.
"""

import triton
import triton.language as tl

from . import constants as const


@triton.jit
def centred(x, origin, column, size):
    """The values x of these columns, less the two parts of the origin."""
    real = column < size
    return (x - tl.load(origin + column, real, other=0)) - tl.load(origin + size + column, real, other=0)


# fmt: off
@triton.jit(do_not_specialize=["batch"])
def enter_kernel(
    x, z, origin, matrix, batch, span,
    size: tl.constexpr, width: tl.constexpr, SUBSPACE: tl.constexpr, CENTRE: tl.constexpr, AXES: tl.constexpr,
    DIGEST: tl.constexpr,
):
    # fmt: on
    """Multiply x [B, D] by the matrix [D, width] into z [parts, B, width]. Each part is the sum over `span` columns."""
    row = (tl.program_id(0).to(tl.int64) * const.ENTERING_ROWS + tl.arange(0, const.ENTERING_ROWS))[:, None]
    axis = (tl.program_id(1) * AXES + tl.arange(0, AXES))[None, :]
    part = tl.program_id(2)
    rows = x + tl.minimum(row, batch - 1) * size
    if SUBSPACE:
        total = tl.zeros([const.ENTERING_ROWS, AXES], tl.float32)
        for first in range(part * span, tl.minimum(part * span + span, size), const.ENTERING_STEP):
            column = tl.multiple_of(first, const.ENTERING_STEP) + tl.arange(0, const.ENTERING_STEP)
            values = tl.load(rows + column[None, :], column[None, :] < size, other=0)
            values = centred(values, origin, column[None, :], size) if CENTRE else values
            used = (column[:, None] < size) & (axis < width)
            entries = tl.load(matrix + column[:, None].to(tl.int64) * width + axis, used, other=0)
            total = tl.dot(values, entries, total, input_precision="ieee")
    else:
        total = tl.load(rows + axis, axis < size, other=0)
        total = (centred(total, origin, axis, size) if CENTRE else total) * tl.load(matrix + axis, axis < size, other=0)
    tl.store(z + (part.to(tl.int64) * batch + row) * width + axis, total, (row < batch) & (axis < width))


# fmt: off
@triton.jit(do_not_specialize=["batch", "rank"])
def leave_kernel(
    given, x, inside, gains, out, sums, origin, matrix, batch, scale, rank,
    size: tl.constexpr, width: tl.constexpr, SUBSPACE: tl.constexpr, BACKWARD: tl.constexpr, MEASURE: tl.constexpr,
    DIGEST: tl.constexpr,
):
    # fmt: on
    """Write to out [B, D] `inside` [B, width] times the matrix [width, D], plus the share `gains` [B] of the input.

    That is x, or with BACKWARD a gradient. With MEASURE, `sums` [B, tiles] gets each tile's ‖x − out‖² in units
    of the noise, or with BACKWARD its gradient·(x − origin), where x is multiplied by `scale`.
    """
    count = tl.cdiv(size, const.LEAVING_COLUMNS)
    tile = tl.program_id(0) % count
    row = ((tl.program_id(0) // count).to(tl.int64) * const.LEAVING_ROWS + tl.arange(0, const.LEAVING_ROWS))[:, None]
    column = (tile * const.LEAVING_COLUMNS + tl.arange(0, const.LEAVING_COLUMNS))[None, :]
    place = row * size + column
    wanted = (row < batch) & (column < size)
    if SUBSPACE:
        values = tl.zeros([const.LEAVING_ROWS, const.LEAVING_COLUMNS], tl.float32)
        # Not up to the constant `width`: a product that is known to take one step is laid out so that it spills.
        for first in range(0, rank, const.LEAVING_STEP):
            axis = tl.multiple_of(first, const.LEAVING_STEP) + tl.arange(0, const.LEAVING_STEP)
            part = tl.load(inside + row * width + axis[None, :], row < batch, other=0)
            entries = tl.load(matrix + axis[:, None].to(tl.int64) * size + column, column < size, other=0)
            values = tl.dot(part, entries, values, input_precision="ieee")
    else:
        values = tl.load(inside + row * width + column, wanted, other=0)
        values *= tl.load(matrix + column, column < size, other=0)

    gain = tl.load(gains + row, row < batch, other=0)
    read = wanted if MEASURE else wanted & (gain > (0 if BACKWARD else const.NEGLIGIBLE))
    before = tl.load(given + place, read, other=0)
    if BACKWARD:
        result = gain * before + values
    else:
        near = tl.load(origin + column, column < size, other=0)
        rest = tl.load(origin + size + column, column < size, other=0)
        result = near + (rest + (values + gain * tl.where(read, (before - near) - rest, 0)))
    result = tl.where(gain == const.UNCHANGED, before, result)
    tl.store(out + place, result, wanted)
    if MEASURE:
        if BACKWARD:
            terms = before * (centred(tl.load(x + place, wanted, other=0), origin, column, size) * scale)
        else:
            terms = (before - result) * tl.load(origin + 2 * size + column, column < size, other=0)
            terms *= terms
        tl.store(sums + row * count + tile, tl.sum(tl.where(wanted, terms, 0), 1)[:, None], row < batch)
