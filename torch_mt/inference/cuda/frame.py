"""The kernels that enter and leave the frame, a program to a tile of rows."""

import triton
import triton.language as tl

from ..levels import HIGHEST_VARIANCE, LOWEST_VARIANCE

UNCHANGED = tl.constexpr(2.0)  # in the place of a gain: the row comes out as it went in
_NEGLIGIBLE = tl.constexpr(2.0**-24)  # a smaller share of a row is less than its own rounding, and not worth reading
_LOWEST = tl.constexpr(LOWEST_VARIANCE)
_HIGHEST = tl.constexpr(HIGHEST_VARIANCE)


@triton.jit
def scaled(x, origin, origin_rest, unit, column, width):
    """Values x of these columns, in units of the noise."""
    inside = column < width
    offset = (x - tl.load(origin + column, inside, other=0)) - tl.load(origin_rest + column, inside, other=0)
    return offset / tl.load(unit + column, inside, other=1)


@triton.jit
def _variance(sigma, training_sigma):
    """σ² in units of the training noise. It is 0 only where σ is, and NaN where σ is no level."""
    ratio = tl.minimum(sigma / training_sigma, _HIGHEST)
    variance = tl.where(sigma == 0, 0.0, tl.minimum(tl.maximum(ratio * ratio, _LOWEST), _HIGHEST))
    return tl.where((sigma >= 0) & (sigma < float("inf")), variance, float("nan"))


# fmt: off
@triton.jit(do_not_specialize=["batch", "rank", "sigma_stride"], do_not_specialize_on_alignment=["sigma"])
def enter_kernel(
    x, grad, sigma, z, grad_z, overlap, variance, origin, origin_rest, unit, encoder, decoder,
    batch, width, rank, sigma_stride, batch_variance, training_sigma,
    SUBSPACE: tl.constexpr, LEVELS: tl.constexpr, BACKWARD: tl.constexpr,
    ROWS: tl.constexpr, AXES: tl.constexpr, STEP: tl.constexpr,
):
    # fmt: on
    """Each row's graph coordinates z and noise variance.

    With BACKWARD also the gradient in graph coordinates, and its `overlap` with the scaled row in all coordinates.
    """
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    real = row < batch
    axis = tl.program_id(1) * AXES + tl.arange(0, AXES)
    coordinates = tl.zeros([ROWS, AXES], tl.float32)
    pulled = tl.zeros([ROWS, AXES], tl.float32)
    products = tl.zeros([ROWS, STEP], tl.float32)
    if SUBSPACE:
        for first in range(0, width, STEP):
            column = (first + tl.arange(0, STEP))[None, :]
            place = row[:, None] * width + column
            inside = real[:, None] & (column < width)
            entry = axis[:, None].to(tl.int64) * width + column
            used = (axis[:, None] < rank) & (column < width)
            values = scaled(tl.load(x + place, inside, other=0), origin, origin_rest, unit, column, width)
            matrix = tl.load(encoder + entry, used, other=0)
            coordinates = tl.dot(values, tl.trans(matrix), coordinates, input_precision="ieee")
            if BACKWARD:
                relative = tl.load(unit + column, column < width, other=0) / training_sigma
                slopes = tl.load(grad + place, inside, other=0) * relative
                matrix = tl.load(decoder + entry, used, other=0)
                pulled = tl.dot(slopes, tl.trans(matrix), pulled, input_precision="ieee")
                products += slopes * values

    own = row[:, None] * rank + axis[None, :]
    kept = real[:, None] & (axis[None, :] < rank)
    if not SUBSPACE:
        coordinates = scaled(tl.load(x + own, kept, other=0), origin, origin_rest, unit, axis[None, :], rank)
        if BACKWARD:
            units = tl.load(unit + axis, axis < rank, other=0)[None, :]
            pulled = tl.load(grad + own, kept, other=0) * (units / training_sigma)
    tl.store(z + own, coordinates, kept)
    if BACKWARD:
        tl.store(grad_z + own, pulled, kept)

    if tl.program_id(1) == 0:
        if LEVELS:
            levels = tl.load(sigma + row * sigma_stride, real, other=0)
            tl.store(variance + row, _variance(levels, training_sigma), real)
        else:
            tl.store(variance + row, tl.zeros([ROWS], tl.float32) + batch_variance, real)
        if BACKWARD:
            tl.store(overlap + row, tl.sum(products, 1), real)


# fmt: off
@triton.jit
def leave_tile(
    row, first_column, x, inside, gains, out, origin, origin_rest, unit, matrix, batch, width, rank, training_sigma,
    SUBSPACE: tl.constexpr, MEASURE: tl.constexpr, BACKWARD: tl.constexpr, COLUMNS: tl.constexpr, STEP: tl.constexpr,
):
    # fmt: on
    """out = `inside` taken out of the frame, plus the share `gains` of x, in the rows [R, 1].

    With MEASURE it returns the energy of x − out. With BACKWARD, x and out are gradients, and `matrix` is the encoder.
    """
    real = row < batch
    column = (first_column + tl.arange(0, COLUMNS))[None, :]
    place = row * width + column
    wanted = real & (column < width)
    if SUBSPACE:
        values = tl.zeros([row.shape[0], COLUMNS], tl.float32)
        for first in range(0, rank, STEP):
            axis = first + tl.arange(0, STEP)
            part = tl.load(inside + row * rank + axis[None, :], real & (axis[None, :] < rank), other=0)
            used = (axis[:, None] < rank) & (column < width)
            vectors = tl.load(matrix + axis[:, None].to(tl.int64) * width + column, used, other=0)
            values = tl.dot(part, vectors, values, input_precision="ieee")
    else:
        values = tl.load(inside + place, wanted, other=0)

    gain = tl.load(gains + row, real, other=0)
    read = wanted if MEASURE else wanted & (gain > (0 if BACKWARD else _NEGLIGIBLE))
    given = tl.load(x + place, read, other=0)
    units = tl.load(unit + column, column < width, other=1)
    if BACKWARD:
        result = values / (units / training_sigma) + gain * given
    else:
        near = tl.load(origin + column, column < width, other=0)
        rest = tl.load(origin_rest + column, column < width, other=0)
        result = near + (rest + (units * values + gain * tl.where(read, (given - near) - rest, 0)))
    result = tl.where(gain == UNCHANGED, given, result)
    tl.store(out + place, result, wanted)
    step = tl.where(wanted, (given - result) / training_sigma, 0)
    return tl.sum(step * step, 1)


# fmt: off
@triton.jit(do_not_specialize=["batch", "rank"])
def leave_kernel(
    x, inside, gains, out, origin, origin_rest, unit, matrix, batch, width, rank, training_sigma,
    SUBSPACE: tl.constexpr, BACKWARD: tl.constexpr, ROWS: tl.constexpr, OUT_COLUMNS: tl.constexpr, STEP: tl.constexpr,
):
    row = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]
    leave_tile(
        row, tl.program_id(1) * OUT_COLUMNS, x, inside, gains, out, origin, origin_rest, unit, matrix,
        batch, width, rank, training_sigma, SUBSPACE, False, BACKWARD, OUT_COLUMNS, STEP,
    )
