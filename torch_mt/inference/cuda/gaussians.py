"""The formulas that both ways of weighing share. `reference/posterior.py` derives them.

Component i has the mean mᵢ = qᵢ + Sᵢ(z − qᵢ), where Sᵢ is its Wiener gain. The gradient of g·mean in z is the average
of Sᵢg, plus the covariance of g·mᵢ with mᵢ, over v. Where the noise is `weak` beside the signal, mᵢ − z stands in for
mᵢ, as the smaller of the two. So float32 serves at any level.

A row z is a tile [1, COLUMNS], with zeros beyond the rank. `v` is its noise variance.
"""

import triton
import triton.language as tl

from . import constants as const


@triton.jit
def inner(a, b):
    """The inner products of the rows of a and b, [L, 1]."""
    return tl.sum(a * b, 1)[:, None]


@triton.jit
def level_of(sigma, row, stride, variance, reals, LEVELS: tl.constexpr):
    """A row's σ² in units of the training noise. It is 0 only where σ is, and NaN where σ is no level."""
    if LEVELS:
        level = tl.load(sigma + row * stride)
        ratio = tl.minimum(level / tl.load(reals + const.SIGMA), const.HIGHEST_VARIANCE)
        variance = tl.minimum(tl.maximum(ratio * ratio, const.LOWEST_VARIANCE), const.HIGHEST_VARIANCE)
        variance = tl.where(level == 0, 0.0, variance)
        variance = tl.where((level >= 0) & (level < float("inf")), variance, float("nan"))
    return variance + tl.zeros([], tl.float32)


@triton.jit
def gain(variance, v, weak):
    """The Wiener gain of a direction, less 1 under weak noise."""
    return tl.where(weak, -v, variance) / (variance + v)


@triton.jit
def linear_model(z, g, v, weak, reals, rank):
    """The linear model's log evidence, its mean and S·g, and the slopes in v of its log evidence and of g·mean."""
    column = tl.arange(0, z.shape[1])[None, :]
    variance = tl.load(reals + const.SPECTRUM + column, column < rank, other=1)
    precision = tl.where(column < rank, 1 / (variance + v), 0)
    a = z * precision
    cost = tl.sum(z * a + tl.where(column < rank, tl.log((variance + v) / (1 + v)), 0))
    evidence = tl.load(reals + const.LINEAR_PRIOR) - 0.5 * cost
    pulled = g * (variance * precision)
    return evidence, z * gain(variance, v, weak), pulled, 0.5 * tl.sum(a * a - precision), -tl.sum(pulled * a)


@triton.jit
def isotropic(distance, g_offset, normal, v, rank):
    """The terms of components with the variance `normal` in every direction, given ‖z − q‖² and g·(z − q).

    The log evidence, and the slopes in v of that and of g·mean.
    """
    precision = 1 / (normal + v)
    evidence = -0.5 * (distance * precision + rank * tl.log((normal + v) / (1 + v)))
    return evidence, 0.5 * (distance * precision - rank) * precision, -(normal * precision) * precision * g_offset


@triton.jit
def direction(c, g_u, along, normal, v):
    """What a direction u with the variance `along` adds to those three, given u·(z − q) and g·u, and to the gain."""
    precision, inverse = 1 / (normal + v), 1 / (along + v)
    fall = (along - normal) * inverse * precision
    evidence = 0.5 * (c * c * fall - tl.log((along + v) * precision))
    slope = 0.5 * (fall - (c * fall) * (c * (precision + inverse)))
    return evidence, slope, ((normal * precision) * precision - (along * inverse) * inverse) * c * g_u, v * fall


@triton.jit
def gain_outside(reals, v):
    """The Wiener gain of the directions outside the subspace."""
    return tl.load(reals + const.OUTSIDE) / (tl.load(reals + const.OUTSIDE) + v)


@triton.jit
def share_given_back(ends, row):
    """The share of a row's residual that the forward pass gave back. See `interface.Ends`."""
    end = tl.load(ends + row)
    return ((end - end.to(tl.int32)) >> const.SHARE_SHIFT).to(tl.float32) / const.WHOLE_SHARE


@triton.jit
def conclude(row, level, v, finite, at, in_v, gains, ends, in_sigma, reals, g_z, BACKWARD: tl.constexpr):
    """Stores what is one number for each row. Its `level` is as `level_of` gave it.

    `in_sigma` [B, 2] gets the gradient in σ that the subspace gives, and the factor of g·x for all the rest.
    """
    outside = gain_outside(reals, v)
    if BACKWARD:
        rate = -outside / (tl.load(reals + const.OUTSIDE) + v)
        tl.store(in_sigma + 2 * row, 2 * tl.sqrt(level) * (in_v - rate * g_z))
        tl.store(in_sigma + 2 * row + 1, 2 * tl.sqrt(level) * rate)
        share = share_given_back(ends, row)
        valid, unchanged = level >= 0, (level == 0) | (share == 1)
        outside += share * (1 - outside)
    else:
        valid, unchanged = (level >= 0) & finite, level == 0
        tl.store(ends + row, tl.where(valid, at, const.NOT_FINITE).to(tl.int64))
    tl.store(gains + row, tl.where(valid, tl.where(unchanged, const.UNCHANGED, outside), float("nan")))
