"""The posterior mean of a tile of rows and its gradient, over tiles of landmarks with a running softmax.

Component i has the mean mᵢ = qᵢ + Sᵢ(z − qᵢ), where Sᵢ is its Wiener gain. What is averaged is mᵢ under heavy noise,
where z is large, and mᵢ − z under light noise, where that is small. So float32 serves at any level.

A program holds one run of columns in registers, its own. If these are not all, STEP is over 0, and inner products
read their operands again, so many columns at a time.
`rows`, `slopes`, `pivot`, `q` and `u` point to whole vectors, and `own_…` are the values in its own columns.
"""

import triton
import triton.language as tl

from ..reference.posterior import LIGHT_NOISE

_LIGHT = tl.constexpr(LIGHT_NOISE)
_MATRIX = tl.constexpr(16)  # the least side that `tl.dot` takes


@triton.jit
def load_columns(vectors, real, first, rank, COLUMNS: tl.constexpr):
    column = first + tl.arange(0, COLUMNS)
    return tl.load(vectors[:, None] + column[None, :], real[:, None] & (column[None, :] < rank), other=0)


@triton.jit
def _load_vector(vector, first, rank, COLUMNS: tl.constexpr):
    column = first + tl.arange(0, COLUMNS)
    return tl.load(vector + column, column < rank, other=0)[None, :]


@triton.jit
def _inner(rows, vectors):
    """[R, C] and [N, C] give [R, N]."""
    if rows.shape[0] >= _MATRIX:
        products = tl.dot(rows, tl.trans(vectors), input_precision="ieee")
    else:
        products = tl.sum(rows * vectors, 1)[None, :]
    return products


@triton.jit
def _add_weighted(total, weights, vectors):
    """total [R, C] + weights [R, N] · vectors [N, C]."""
    if total.shape[0] >= _MATRIX:
        total = tl.dot(weights, vectors, total, input_precision="ieee")
    else:
        total += tl.sum(tl.trans(weights) * vectors, 0)[None, :]
    return total


@triton.jit
def _offset_products(z, g, q, pivot, BACKWARD: tl.constexpr):
    """‖z − q‖², g·z, g·q and g·pivot. Both z and q are taken from the pivot, so that little cancels."""
    distance = tl.sum(z * z, 1)[:, None] - 2 * _inner(z, q) + tl.sum(q * q, 1)[None, :]
    g_q = _inner(g, q) if BACKWARD else distance
    return distance, tl.sum(g * z, 1)[:, None], g_q, tl.sum(g * pivot, 1)[:, None]


@triton.jit
def _axis_products(z, g, q, u, BACKWARD: tl.constexpr):
    """u·(z − q) and u·g."""
    c = _inner(z, u) - tl.sum(q * u, 1)[None, :]
    g_u = _inner(g, u) if BACKWARD else c
    return c, g_u


@triton.jit
def _run(rows, slopes, live, q, real, pivot, first, rank, BACKWARD: tl.constexpr, COLUMNS: tl.constexpr):
    """z, g, q and the pivot in the columns from `first`."""
    centre = _load_vector(pivot, first, rank, COLUMNS)
    z = load_columns(rows, live, first, rank, COLUMNS) - centre
    g = load_columns(slopes, live, first, rank, COLUMNS) if BACKWARD else z
    return z, g, load_columns(q, real, first, rank, COLUMNS) - centre, centre


# fmt: off
@triton.jit
def _direction(
    own_z, own_g, own_q, rows, slopes, live, q, pivot, bases, variances, place, has, normal, own, rank,
    BACKWARD: tl.constexpr, STEP: tl.constexpr,
):
    # fmt: on
    """One direction u of each landmark, its variance, u·(z − q) and u·g. Where it `has` none, u is zero."""
    u = bases + place * rank
    own_u = load_columns(u, has, own, rank, own_z.shape[1])
    if STEP:
        c = tl.zeros([rows.shape[0], q.shape[0]], tl.float32)
        g_u = tl.zeros_like(c)
        for first in range(0, rank, STEP):
            z, g, there, _centre = _run(rows, slopes, live, q, has, pivot, first, rank, BACKWARD, STEP)
            more_c, more_g = _axis_products(z, g, there, load_columns(u, has, first, rank, STEP), BACKWARD)
            c += more_c
            g_u += more_g
    else:
        c, g_u = _axis_products(own_z, own_g, own_q, own_u, BACKWARD)
    return own_u, tl.where(has[None, :], tl.load(variances + place)[None, :], normal), c, g_u


# fmt: off
@triton.jit
def _offsets(
    own_z, own_g, own_q, own_pivot, rows, slopes, live, q, real, pivot, rank,
    BACKWARD: tl.constexpr, STEP: tl.constexpr,
):
    # fmt: on
    if STEP:
        distance = tl.zeros([rows.shape[0], q.shape[0]], tl.float32)
        g_q = tl.zeros_like(distance)
        g_z = tl.zeros([rows.shape[0], 1], tl.float32)
        g_pivot = tl.zeros_like(g_z)
        for first in range(0, rank, STEP):
            z, g, there, centre = _run(rows, slopes, live, q, real, pivot, first, rank, BACKWARD, STEP)
            more, more_z, more_q, more_pivot = _offset_products(z, g, there, centre, BACKWARD)
            distance += more
            g_z += more_z
            g_q += more_q
            g_pivot += more_pivot
    else:
        distance, g_z, g_q, g_pivot = _offset_products(own_z, own_g, own_q, own_pivot, BACKWARD)
    return distance, g_z, g_q, g_pivot


@triton.jit
def _gain(variance, v):
    """The Wiener gain of a direction, less 1 under light noise."""
    return tl.where(v < _LIGHT, -v, variance) / (variance + v)


@triton.jit
def _linear(rows, slopes, live, v, spectrum, rank, BACKWARD: tl.constexpr, COLUMNS: tl.constexpr):
    """For the linear model: the log evidence and its slope in v; g·mean and its slope in v."""
    evidence = tl.zeros_like(v)
    slope = tl.zeros_like(v)
    value = tl.zeros_like(v)
    drift = tl.zeros_like(v)
    for first in range(0, rank, COLUMNS):
        z = load_columns(rows, live, first, rank, COLUMNS)
        variance = _load_vector(spectrum, first, rank, COLUMNS)
        counts = (first + tl.arange(0, COLUMNS) < rank)[None, :]
        precision = 1 / (variance + v)
        a = z * precision
        evidence -= 0.5 * tl.sum(tl.where(counts, z * a + tl.log((variance + v) / (1 + v)), 0), 1)[:, None]
        if BACKWARD:
            g = load_columns(slopes, live, first, rank, COLUMNS)
            slope += 0.5 * tl.sum(tl.where(counts, a * a - precision, 0), 1)[:, None]
            value += tl.sum(g * z * _gain(variance, v), 1)[:, None]
            drift -= tl.sum(g * a * (variance * precision), 1)[:, None]
    return evidence, slope, value, drift


# fmt: off
@triton.jit
def posterior(
    own_z, own_g, rows, slopes, live, v, own, at, targets, count, linear_prior,
    spectrum, landmarks, bases, variances, normal_variance, ranks, counts, rank, k,
    ALL: tl.constexpr, BACKWARD: tl.constexpr, LANDMARKS: tl.constexpr, COLUMNS: tl.constexpr, STEP: tl.constexpr,
):
    # fmt: on
    """The mean in the columns from `own`, at noise v [R, 1]; or with BACKWARD the gradients of g·mean in z and in v.

    It weighs `count` landmarks: with ALL the first ones, or else `at` and then the `targets`.
    """
    # Sums over the components so far, by the weights exp(evidence − top). The linear model comes first.
    top, slope, centre, drift = _linear(rows, slopes, live, v, spectrum, rank, BACKWARD, COLUMNS)
    top += linear_prior
    total = tl.zeros_like(v) + 1
    own_spectrum = _load_vector(spectrum, own, rank, COLUMNS)
    mean = own_z * _gain(own_spectrum, v)
    pulled = own_g * (own_spectrum / (own_spectrum + v))
    # The gradient in z is the average of Sᵢg + tᵢmᵢ/v, where tᵢ is g·mᵢ less its average, `centre`. The one in v is
    # that of g·∂mᵢ/∂v (drifts) + tᵢ·∂evidence/∂v (slopes). `excess` sums the tᵢ, and so is the rounding of `centre`.
    excess = tl.zeros_like(v)

    for start in range(0, count, LANDMARKS):
        slot = start + tl.arange(0, LANDMARKS)
        real = slot < count
        if ALL:  # landmarks are numbered by place, so the first of a tile is near the others
            listed = tl.where(real, slot, 0).to(tl.int64)
            pivot = landmarks + tl.max(tl.where(slot == start, listed, 0), 0) * rank
        else:
            listed = tl.where(slot > 0, tl.load(targets + slot - 1, real & (slot > 0), other=0), at).to(tl.int64)
            pivot = landmarks + at.to(tl.int64) * rank
        q = landmarks + listed * rank
        own_pivot = _load_vector(pivot, own, rank, COLUMNS)
        near_z = own_z - own_pivot
        own_q = load_columns(q, real, own, rank, COLUMNS) - own_pivot
        across, g_z, g_q, g_pivot = _offsets(
            near_z, own_g, own_q, own_pivot, rows, slopes, live, q, real, pivot, rank, BACKWARD, STEP
        )

        # Each component as if it were isotropic, and then direction by direction.
        used = tl.load(ranks + listed, real, other=0)
        most = tl.max(used, 0)
        normal = tl.load(normal_variance + listed)[None, :]
        precision = 1 / (normal + v)
        noise_share = v * precision
        z_share = _gain(normal, v)
        pivot_share = tl.where(v < _LIGHT, 0.0, 1.0)
        cost = rank * tl.log((normal + v) / (1 + v))
        values = z_share * g_z + noise_share * g_q + pivot_share * g_pivot
        drifts = -(normal * precision) * precision * (g_z - g_q)
        slopes_in_v = -(rank - used[None, :]) * precision
        for j in range(0, most):
            own_u, along, c, g_u = _direction(
                near_z, own_g, own_q, rows, slopes, live, q, pivot, bases, variances, listed * k + j, j < used, normal,
                own, rank, BACKWARD, STEP,
            )  # fmt: skip
            inverse = 1 / (along + v)
            across -= c * c
            cost += c * c * inverse + tl.log((along + v) * precision)
            if BACKWARD:
                values += (along - normal) * inverse * noise_share * c * g_u
                drifts += (normal * precision * precision - along * inverse * inverse) * c * g_u
                slopes_in_v += tl.where((j < used)[None, :], (c * inverse) * (c * inverse) - inverse, 0)
        across = tl.maximum(across, 0) * precision
        prior = tl.log(tl.load(counts + listed).to(tl.float32))[None, :]
        evidence = tl.where(real[None, :], prior - 0.5 * (cost + across), float("-inf"))

        higher = tl.maximum(top, tl.max(evidence, 1)[:, None])
        fade = tl.exp(top - higher)
        weights = tl.exp(evidence - higher)
        top = higher
        before = total * fade
        total = before + tl.sum(weights, 1)[:, None]
        mean *= fade
        if BACKWARD:
            moved = (before * centre + tl.sum(weights * values, 1)[:, None]) / total
            shift = centre - moved
            centre = moved
            tilts = weights * (values - centre)
            slopes_in_v = 0.5 * (slopes_in_v + across * precision)
            excess = excess * fade + shift * before + tl.sum(tilts, 1)[:, None]
            drift = (drift + shift * slope) * fade + tl.sum(weights * drifts + tilts * slopes_in_v, 1)[:, None]
            slope = slope * fade + tl.sum(weights * slopes_in_v, 1)[:, None]
            tilts /= v
            pulled = pulled * fade + shift / v * mean + tl.sum(weights * normal * precision, 1)[:, None] * own_g
            pulled += tl.sum(tilts * z_share, 1)[:, None] * near_z
            pulled += pivot_share * tl.sum(tilts, 1)[:, None] * own_pivot
            pulled = _add_weighted(pulled, tilts * noise_share, own_q)
        mean += tl.sum(weights * z_share, 1)[:, None] * near_z + pivot_share * tl.sum(weights, 1)[:, None] * own_pivot
        mean = _add_weighted(mean, weights * noise_share, own_q)

        # The coordinates along each direction are found again, as there is no room to keep them.
        for j in range(0, most):
            own_u, along, c, g_u = _direction(
                near_z, own_g, own_q, rows, slopes, live, q, pivot, bases, variances, listed * k + j, j < used, normal,
                own, rank, BACKWARD, STEP,
            )  # fmt: skip
            extra_gain = (along - normal) / (along + v) * noise_share
            mean = _add_weighted(mean, weights * extra_gain * c, own_u)
            if BACKWARD:
                pulled = _add_weighted(pulled, extra_gain * (weights * g_u + tilts * c), own_u)

    mean /= total
    result = (pulled - excess / v * mean) / total if BACKWARD else mean + tl.where(v < _LIGHT, own_z, 0)
    return result, (drift - excess * slope / total) / total
