"""The formulas that both ways of weighing share. `reference/posterior.py` derives them.

Component i has the mean mᵢ = qᵢ + Sᵢ(z − qᵢ), where Sᵢ is its Wiener gain. The gradient of g·mean in z is the average of
Sᵢg, plus the covariance of tᵢ = g·mᵢ with mᵢ, over v. Where the noise is `weak` beside the signal, mᵢ − z stands in
for mᵢ, as the smaller of the two. So float32 serves at any level.

A row z is a tile [1, COLUMNS], with zeros beyond the rank. `v` is its noise variance.
"""

import triton
import triton.language as tl

from ..coarse import RUNG_OFFSET, RUNGS_PER_OCTAVE
from ..interface import NOT_FINITE, UNFAMILIAR
from ..levels import HIGHEST_VARIANCE, LOWEST_VARIANCE
from .frame import UNCHANGED

_LOWEST, _HIGHEST = tl.constexpr(LOWEST_VARIANCE), tl.constexpr(HIGHEST_VARIANCE)
_OFFSET, _PER_OCTAVE = tl.constexpr(RUNG_OFFSET), tl.constexpr(RUNGS_PER_OCTAVE)
_NOT_FINITE, _UNFAMILIAR = tl.constexpr(NOT_FINITE), tl.constexpr(UNFAMILIAR)

# The places of a model's numbers in `tables.Mixtures.numbers`. The spectrum follows them, from SPECTRUM on.
SIGMA, LINEAR_PRIOR, OUTSIDE, WEAK, WALK_LIMIT, MISS_LIMIT = (tl.constexpr(n) for n in range(6))
SPECTRUM = tl.constexpr(16)


@triton.jit
def load_vectors(table, index, width, COLUMNS: tl.constexpr):
    """The rows `index` of a table [N, width]. An index [L, 1] gives [L, COLUMNS], and a single one [1, COLUMNS]."""
    column = tl.arange(0, COLUMNS)[None, :]
    return tl.load(table + index.to(tl.int64) * width + column, column < width, other=0)


@triton.jit
def store_vector(table, index, width, values):
    column = tl.arange(0, values.shape[1])[None, :]
    tl.store(table + index.to(tl.int64) * width + column, values, column < width)


@triton.jit
def inner(a, b):
    """Along the columns, [L, 1]."""
    return tl.sum(a * b, 1)[:, None]


@triton.jit
def level_of(sigma, row, stride, variance, numbers, LEVELS: tl.constexpr):
    """A row's σ² in units of the training noise. It is 0 only where σ is, and NaN where σ is no level."""
    if LEVELS:
        level = tl.load(sigma + row * stride)
        ratio = tl.minimum(level / tl.load(numbers + SIGMA), _HIGHEST)
        variance = tl.where(level == 0, 0.0, tl.minimum(tl.maximum(ratio * ratio, _LOWEST), _HIGHEST))
        variance = tl.where((level >= 0) & (level < float("inf")), variance, float("nan"))
    return variance + tl.zeros([], tl.float32)


@triton.jit
def mixture_at(rungs, v, heavy):
    """Where the mixture for this noise starts in the tables, its size, and its number of directions."""
    rung = tl.floor(tl.log2(tl.maximum(v, 1)) * _PER_OCTAVE + _OFFSET).to(tl.int32)
    entry = rungs + 3 * tl.where(heavy, rung + 1, 0)
    return tl.load(entry), tl.load(entry + 1), tl.load(entry + 2)


@triton.jit
def gain(variance, v, weak):
    """The Wiener gain of a direction, less 1 under weak noise."""
    return tl.where(weak, -v, variance) / (variance + v)


@triton.jit
def linear_model(z, g, v, weak, numbers, rank):
    """Its log evidence, its mean and S·g, and the slopes in v of its log evidence and of g·mean."""
    column = tl.arange(0, z.shape[1])[None, :]
    variance = tl.load(numbers + SPECTRUM + column, column < rank, other=1)
    precision = tl.where(column < rank, 1 / (variance + v), 0)
    a = z * precision
    cost = tl.sum(z * a + tl.where(column < rank, tl.log((variance + v) / (1 + v)), 0))
    evidence = tl.load(numbers + LINEAR_PRIOR) - 0.5 * cost
    pulled = g * (variance * precision)
    return evidence, z * gain(variance, v, weak), pulled, 0.5 * tl.sum(a * a - precision), -tl.sum(pulled * a)


@triton.jit
def isotropic(distance, g_offset, normal, v, rank):
    """Of components with the variance `normal` in every direction, given ‖z − q‖² and g·(z − q).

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
def gain_outside(numbers, v):
    """That of the directions outside the subspace."""
    return tl.load(numbers + OUTSIDE) / (tl.load(numbers + OUTSIDE) + v)


@triton.jit
def conclude(row, level, v, finite, at, in_v, gains, ends, in_sigma, numbers, g_z, BACKWARD: tl.constexpr):
    """Stores what is one number for each row. Its `level` is as `level_of` gave it.

    `in_sigma` [B, 2] gets the gradient in σ that the subspace gives, and the factor of g·x for all the rest.
    """
    outside = gain_outside(numbers, v)
    if BACKWARD:
        rate = -outside / (tl.load(numbers + OUTSIDE) + v)
        tl.store(in_sigma + 2 * row, 2 * tl.sqrt(level) * (in_v - rate * g_z))
        tl.store(in_sigma + 2 * row + 1, 2 * tl.sqrt(level) * rate)
        valid, unchanged = level >= 0, (level == 0) | (tl.load(ends + row) == _UNFAMILIAR)
    else:
        valid, unchanged = (level >= 0) & finite, level == 0
        tl.store(ends + row, tl.where(valid, at, _NOT_FINITE).to(tl.int64))
    tl.store(gains + row, tl.where(valid, tl.where(unchanged, UNCHANGED, outside), float("nan")))
