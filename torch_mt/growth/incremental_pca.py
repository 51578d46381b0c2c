"""The paper's IncrPCA: a rank-one update of a tangent basis."""

import math

from numpy import ndarray

from ..native.jit import inline, routine
from ..native.products import add_scaled, along, assign, clear

_ROUNDING = 1e-10  # a squared residual below this share of the sample is float32's own error


@routine
def _diagonalise(a: ndarray, vectors: ndarray) -> None:
    """Cyclic Jacobi on a small symmetric matrix. Row j of `vectors` comes to belong to a[j, j]."""
    n = len(a)
    for p in range(n):
        for q in range(n):
            vectors[p, q] = p == q
    for _ in range(30):
        rotated = False
        for p in range(n):
            for q in range(p + 1, n):
                if abs(a[p, q]) <= 1e-9 * (abs(a[p, p]) + abs(a[q, q])):
                    continue
                rotated = True
                theta = (a[q, q] - a[p, p]) / (2 * a[p, q])
                t = math.copysign(1 / (abs(theta) + math.sqrt(theta * theta + 1)), theta)
                cos = 1 / math.sqrt(t * t + 1)
                sin = t * cos
                for j in range(n):
                    a[j, p], a[j, q] = cos * a[j, p] - sin * a[j, q], sin * a[j, p] + cos * a[j, q]
                for j in range(n):
                    a[p, j], a[q, j] = cos * a[p, j] - sin * a[q, j], sin * a[p, j] + cos * a[q, j]
                    u = vectors[p, j]
                    w = vectors[q, j]
                    vectors[p, j] = cos * u - sin * w
                    vectors[q, j] = sin * u + cos * w
        if not rotated:
            return


@inline
def _sort(a: ndarray, vectors: ndarray) -> None:
    """Largest eigenvalue first. Ties keep their order, so a zero residual stays last."""
    for p in range(1, len(a)):
        for q in range(p, 0, -1):
            if a[q, q] <= max(a[q - 1, q - 1], 0.0):
                break
            a[q, q], a[q - 1, q - 1] = a[q - 1, q - 1], a[q, q]
            for j in range(len(a)):
                vectors[q, j], vectors[q - 1, j] = vectors[q - 1, j], vectors[q, j]


@routine
def update_basis(
    basis: ndarray, energy: ndarray, x: ndarray, q: ndarray, weight: float, rows: ndarray, small: ndarray
) -> None:
    """Add weight·(x − q)(x − q)ᵀ to the scatter Uᵀ diag(energy) U, and keep its d largest directions.

    `rows` [d + 2, r] is scratch whose last row is zero. `small` [3, d + 1, d + 1] is left with the rotation
    of the basis in small[1], and the old coordinates of x − q in small[2, 0].
    """
    d = len(basis)
    k = small[0]
    rotation = small[1]
    c = small[2, 0]
    residual = rows[d]
    zero = rows[d + 1]
    assign(residual, x)
    add_scaled(residual, -1.0, q)
    whole = along(residual, residual, zero)
    for a in range(d):
        c[a] = along(basis[a], residual, zero)
        add_scaled(residual, -c[a], basis[a])
        assign(rows[a], basis[a])
    left = along(residual, residual, zero)
    c[d] = math.sqrt(left) if left > _ROUNDING * whole else 0.0
    for a in range(d + 1):
        for b in range(d + 1):
            k[a, b] = weight * c[a] * c[b] + (energy[a] if a == b < d else 0.0)
    _diagonalise(k, rotation)
    _sort(k, rotation)
    for a in range(d):
        energy[a] = max(k[a, a], 0.0)
        clear(basis[a])
        for b in range(d):
            add_scaled(basis[a], rotation[a, b], rows[b])
        if c[d] > 0:
            add_scaled(basis[a], rotation[a, d] / c[d], residual)


@routine
def orthonormalise(basis: ndarray, zero: ndarray) -> None:
    for a in range(len(basis)):
        for b in range(a):
            add_scaled(basis[a], -along(basis[b], basis[a], zero), basis[b])
        scale = 1 / math.sqrt(along(basis[a], basis[a], zero))
        for j in range(len(zero)):
            basis[a, j] *= scale
