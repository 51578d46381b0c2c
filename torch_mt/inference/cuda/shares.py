"""Weighing whole mixtures by two matrix products, and the kernel that stands between them.

The first product gives each row's inner products with all landmarks and directions. The kernel replaces these by the
share of each vector in the row's estimate, or in its gradient. The second product adds the vectors up.
"""

import triton
import triton.language as tl

from . import constants as const
from .gaussians import conclude, direction, gain, gain_outside, isotropic, level_of, linear_model, share_given_back
from .layout import load_vectors, mixture_at, store_vector


# fmt: off
@triton.jit
def _directions(
    products, pulls, variances, constants, first, landmark, real, normal, size, k,
    BACKWARD: tl.constexpr, DIRECTIONS: tl.constexpr,
):
    # fmt: on
    """Load a tile of directions of each `landmark` [1, L]: their places, u·(z − q), g·u, and their variances."""
    j = (first + tl.arange(0, DIRECTIONS))[:, None]
    place, used = j * size + landmark, (j <= k) & real
    c = tl.load(products + place, used, other=0) - tl.load(constants + place, used, other=0)
    g_u = tl.load(pulls + place, used, other=0) if BACKWARD else c
    return place, used, c, g_u, tl.where(used, tl.load(variances + place, used, other=0), normal)


# fmt: off
@triton.jit(do_not_specialize=["stride", "skipped", "rank"], do_not_specialize_on_alignment=["sigma", "ends"])
def shares_kernel(
    table, pulls, z, grad_z, inside, gains, in_sigma, ends, sigma, stride, variance, skipped, reals, indices, length,
    rank, width: tl.constexpr, LEVELS: tl.constexpr, BACKWARD: tl.constexpr, COLUMNS: tl.constexpr,
    DIRECTIONS: tl.constexpr, DIGEST: tl.constexpr,
):
    # fmt: on
    """Rewrites the first product `table` [B, length], and stores in `inside` what the second is added to.

    With BACKWARD, `pulls` is that product of the gradient. Both begin after the `skipped` rows of the other arrays.
    Light rows are left alone.
    """
    line = tl.program_id(0).to(tl.int64)
    row = skipped + line
    level = level_of(sigma, row, stride, variance, reals, LEVELS)
    if LEVELS and (level > tl.load(reals + const.WALK_LIMIT)) == 0:
        return
    v = level
    weak = v < tl.load(reals + const.WEAK)
    own_z = load_vectors(z, row, width, COLUMNS)
    g = load_vectors(grad_z, row, width, COLUMNS) if BACKWARD else own_z
    energy, g_z = tl.sum(own_z * own_z), tl.sum(g * own_z)
    _vectors, variances, constants, start, size, k = mixture_at(reals, indices, v, True, width)
    table += line * length
    products, pulls = table + start, pulls + line * length + start
    squares = constants + length

    # The landmarks' own places take their log evidence, and with BACKWARD g·mean. The sums are by exp(evidence − top).
    linear, mean, pulled, slope, drift = linear_model(own_z, g, v, weak, reals, rank)
    top, value = linear, tl.sum(g * mean)
    total = (tl.arange(0, const.LANDMARKS)[None, :] == 0).to(tl.float32)
    values, slopes, drifts = total * value, total * slope, total * (drift + value * slope)
    for block in range(0, size, const.LANDMARKS):
        landmark = (block + tl.arange(0, const.LANDMARKS))[None, :]
        real = landmark < size
        normal = tl.load(variances + landmark, real, other=1)
        distance = energy + tl.load(squares + landmark, real, other=0) - 2 * tl.load(products + landmark, real, other=0)
        g_q = tl.load(pulls + landmark, real, other=0) if BACKWARD else distance
        evidence, own_slope, own_drift = isotropic(distance, g_z - g_q, normal, v, rank)
        own_value = gain(normal, v, weak) * (g_z - g_q) + tl.where(weak, 0.0, g_q)
        more = tl.zeros([DIRECTIONS, const.LANDMARKS], tl.float32)
        more_value, more_slope, more_drift = more, more, more
        for first in range(1, k + 1, DIRECTIONS):
            _place, _used, c, g_u, along = _directions(
                products, pulls, variances, constants, first, landmark, real, normal, size, k, BACKWARD, DIRECTIONS
            )
            one, one_slope, one_drift, extra = direction(c, g_u, along, normal, v)
            more += one
            if BACKWARD:
                more_value += extra * c * g_u
                more_slope += one_slope
                more_drift += one_drift
        evidence += tl.sum(more, 0)[None, :] + tl.load(constants + landmark, real, other=float("-inf"))
        higher = tl.maximum(top, tl.max(tl.max(evidence, 1), 0))
        fade, weight = tl.exp(top - higher), tl.exp(evidence - higher)
        top = higher
        total = total * fade + weight
        tl.debug_barrier()
        tl.store(products + landmark, evidence, real)
        if BACKWARD:
            own_value += tl.sum(more_value, 0)[None, :]
            own_slope += tl.sum(more_slope, 0)[None, :]
            values = values * fade + weight * own_value
            slopes = slopes * fade + weight * own_slope
            drifts = drifts * fade + weight * (own_drift + tl.sum(more_drift, 0)[None, :] + own_value * own_slope)
            tl.store(pulls + landmark, own_value, real)
    norm = 1 / tl.sum(total)
    centre = tl.sum(values) * norm
    in_v = (tl.sum(drifts) - centre * tl.sum(slopes)) * norm
    denoised = 1 - share_given_back(ends, row) if BACKWARD else 1.0
    norm *= denoised
    tl.debug_barrier()

    # A mean counts by its `tilt`: its weight, or with BACKWARD that times its g·mean less the average, over v.
    of_z = tl.zeros([1, const.LANDMARKS], tl.float32)
    of_g = of_z
    for block in range(0, size, const.LANDMARKS):
        landmark = (block + tl.arange(0, const.LANDMARKS))[None, :]
        real = landmark < size
        normal = tl.load(variances + landmark, real, other=1)
        weight = tl.exp(tl.load(products + landmark, real, other=float("-inf")) - top) * norm
        tilt = weight * (tl.load(pulls + landmark, real, other=0) - centre) / v if BACKWARD else weight
        for first in range(1, k + 1, DIRECTIONS):
            place, used, c, g_u, along = _directions(
                products, pulls, variances, constants, first, landmark, real, normal, size, k, BACKWARD, DIRECTIONS
            )
            _one, _slope, _drift, extra = direction(c, g_u, along, normal, v)
            tl.store(products + place, extra * (tilt * c + weight * g_u if BACKWARD else tilt * c), used)
        tl.debug_barrier()
        tl.store(products + landmark, tilt * (v / (normal + v)), real)
        of_z += tilt * gain(normal, v, weak)
        of_g += weight * (normal / (normal + v))
    if LEVELS:  # the mixtures for other levels have no share
        stop = start + size * (k + 1)
        for first in range(0, length - (stop - start), DIRECTIONS * const.LANDMARKS):
            place = first + tl.arange(0, DIRECTIONS * const.LANDMARKS)
            place = tl.where(place < start, place, place + (stop - start))
            tl.store(table + place, 0.0, place < length)

    weight = tl.exp(linear - top) * norm
    if BACKWARD:
        result = weight * (pulled + (value - centre) / v * mean) + tl.sum(of_g) * g
    else:
        result = weight * mean + tl.where(weak, own_z, 0)
    store_vector(inside, row, width, result + tl.sum(of_z) * own_z - denoised * gain_outside(reals, v) * g)
    conclude(row, level, v, energy < float("inf"), const.NO_WALK, in_v, gains, ends, in_sigma, reals, g_z, BACKWARD)
