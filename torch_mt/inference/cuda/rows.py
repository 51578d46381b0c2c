"""Weighing row by row. A program holds its row in registers, and reads each landmark that it weighs once.

Under light noise it walks, and weighs the end and its neighbours. Under heavy noise it weighs a whole mixture, which
pays only where `shares.py` would not.
"""

import triton
import triton.language as tl

from . import constants as const
from .gaussians import (
    conclude,
    direction,
    gain,
    gain_outside,
    inner,
    isotropic,
    level_of,
    linear_model,
    share_given_back,
)
from .layout import graph_of, load_vectors, mixture_at, store_vector
from .walk import walk


@triton.jit
def summed(z, row, rows, parts, width, COLUMNS: tl.constexpr, ROWS: tl.constexpr):
    """Load one row of z [parts, rows, width], added up over its parts."""
    total = tl.zeros([ROWS, COLUMNS], tl.float32)
    for first in range(0, parts, ROWS):
        part = (first + tl.arange(0, ROWS))[:, None]
        values = load_vectors(z, tl.minimum(part, parts - 1).to(tl.int64) * rows + row, width, COLUMNS)
        total += tl.where(part < parts, values, 0)
    return tl.sum(total, 0)[None, :]


@triton.jit
def _total(values):
    return tl.sum(tl.sum(values, 0), 0)


@triton.jit
def _projected(offset, at, vectors, size, width, TANGENTS: tl.constexpr):
    result = tl.zeros_like(offset)
    for j in range(0, TANGENTS):
        u = load_vectors(vectors, (j + 1) * size + at, width, offset.shape[1])
        result += tl.sum(offset * u) * u
    return result


# fmt: off
@triton.jit
def _posterior(
    z, g, v, at, targets, count, vectors, variances, constants, reals, size, k, rank, width,
    BACKWARD: tl.constexpr, ROWS: tl.constexpr,
):
    # fmt: on
    """The mean, or with BACKWARD the gradient of g·mean in z; and that in v.

    It weighs `count` landmarks: `at` and then the `targets`, or the first ones if `at` is negative.
    """
    weak = v < tl.load(reals + const.WEAK)
    # Each slot sums its own components, by the weights exp(evidence − top). The linear model is in the first.
    top, mean, pulled, slope, drift = linear_model(z, g, v, weak, reals, rank)
    total = (tl.arange(0, ROWS)[:, None] == 0).to(tl.float32)
    # Each g·mean counts from that of the likeliest component so far, or the covariances would cancel under weak noise.
    base = tl.sum(g * mean)
    means, pulls = total * mean, total * pulled
    values, slopes, drifts = tl.zeros_like(total), total * slope, total * drift

    for first in range(0, count, ROWS):
        slot = (first + tl.arange(0, ROWS))[:, None]
        near = tl.minimum(slot, count - 1)
        target = tl.load(targets + near - 1, (at >= 0) & (near > 0), other=0)
        near = tl.where(at < 0, near, tl.where(near > 0, target, at))
        q = load_vectors(vectors, near, width, z.shape[1])
        offset, normal = z - q, tl.load(variances + near)
        evidence, own_slope, own_drift = isotropic(inner(offset, offset), inner(g, offset), normal, v, rank)
        own_mean = gain(normal, v, weak) * offset + tl.where(weak, 0.0, q)
        own_pull = normal / (normal + v) * g
        for j in range(1, k + 1):
            u = load_vectors(vectors, j * size + near, width, z.shape[1])
            c, g_u = inner(offset, u), inner(g, u)
            more, more_slope, more_drift, extra = direction(c, g_u, tl.load(variances + j * size + near), normal, v)
            evidence += more
            own_mean += (extra * c) * u
            if BACKWARD:
                own_slope += more_slope
                own_drift += more_drift
                own_pull += (extra * g_u) * u

        evidence = tl.where(slot < count, evidence + tl.load(constants + near), float("-inf"))
        higher = tl.maximum(top, tl.max(tl.max(evidence, 0), 0))
        fade, weight = tl.exp(top - higher), tl.exp(evidence - higher)
        if BACKWARD:
            own_value = inner(g, own_mean)
            leading = tl.max(tl.max(tl.where(evidence == higher, own_value, float("-inf")), 0), 0)
            leading = tl.where(higher > top, leading, base)
            shift, own_value, base = base - leading, own_value - leading, leading
            pulls = (pulls + shift / v * means) * fade + weight * (own_pull + own_value / v * own_mean)
            values = (values + shift * total) * fade + weight * own_value
            drifts = (drifts + shift * slopes) * fade + weight * (own_drift + own_value * own_slope)
            slopes = slopes * fade + weight * own_slope
        top = higher
        total = total * fade + weight
        means = means * fade + weight * own_mean

    norm = 1 / _total(total)
    mean, value = tl.sum(means, 0)[None, :] * norm, _total(values) * norm
    result = tl.sum(pulls, 0)[None, :] * norm - value / v * mean if BACKWARD else mean + tl.where(weak, z, 0)
    return result, (_total(drifts) - value * _total(slopes)) * norm


# fmt: off
@triton.jit(do_not_specialize=["parts", "stride", "rank", "moves"], do_not_specialize_on_alignment=["sigma", "ends"])
def rows_kernel(
    z, grad_z, inside, gains, in_sigma, ends, sigma, stride, variance, parts, reals, indices, rank, moves,
    width: tl.constexpr, DOES: tl.constexpr, LEVELS: tl.constexpr, BACKWARD: tl.constexpr,
    COLUMNS: tl.constexpr, ROWS: tl.constexpr, TANGENTS: tl.constexpr,
    DIGEST: tl.constexpr,
):
    # fmt: on
    """Weigh row by row.

    `inside` [B, width] gets the estimates or the gradients, less the share that `gains` passes anyway.

    With BACKWARD the `ends` are given, and nothing walks.
    """
    row, batch = tl.program_id(0).to(tl.int64), tl.num_programs(0)
    level = level_of(sigma, row, stride, variance, reals, LEVELS)
    v = tl.where(level > 0, level, 1.0)
    # One level for the batch was told apart on the host, where float32 cannot round it across the limit.
    heavy = level > (tl.load(reals + const.WALK_LIMIT) if LEVELS else 0.0 if DOES == const.HEAVY else float("inf"))
    if DOES == const.LIGHT and heavy:
        return
    row_z = summed(z, row, batch, parts, width, COLUMNS, ROWS)
    finite = tl.sum(row_z * row_z) < float("inf")
    row_z = tl.where(finite, row_z, 0)
    g = summed(grad_z, row, batch, parts, width, COLUMNS, ROWS) if BACKWARD else row_z
    vectors, variances, constants, _start, size, k = mixture_at(reals, indices, v, heavy, width)
    spans, links, _embeddings = graph_of(reals, indices, width)

    at, targets, count = tl.full([], const.NO_WALK, tl.int32), links, size
    if DOES != const.HEAVY and heavy == 0:
        if BACKWARD:
            at = tl.maximum(tl.load(ends + row).to(tl.int32), 0)
        else:
            at, _steps, _cost, _checked = walk(row_z, v, reals, indices, rank, width, moves, ROWS, TANGENTS)
        targets, count = links + tl.load(spans + 4 * at), 1 + tl.load(spans + 4 * at + 1)
    if DOES == const.PROJECT:
        q = tl.zeros_like(g) if BACKWARD else load_vectors(vectors, at, width, COLUMNS)
        result, in_v = q + _projected(g - q, at, vectors, size, width, TANGENTS), 0.0
    else:
        result, in_v = _posterior(
            row_z, g, v, at, targets, count, vectors, variances, constants, reals, size, k, rank, width,
            BACKWARD, ROWS if DOES == const.HEAVY or ROWS < const.NEIGHBOURS else const.NEIGHBOURS,
        )  # fmt: skip
    result -= gain_outside(reals, v) * g
    store_vector(inside, row, width, result * (1 - share_given_back(ends, row)) if BACKWARD else result)
    conclude(row, level, v, finite, at, in_v, gains, ends, in_sigma, reals, tl.sum(g * row_z), BACKWARD)
