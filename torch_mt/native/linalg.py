"""Eigenpairs of scatter matrices, and linear algebra on many small matrices at once.

Eigenvalues come largest first, and eigenvectors as rows.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .threads import mapped, threads_for

_DEPTH = 12  # a signal 3 % above the edge of the noise then stands out by exp(4·12·√0.03) ≈ 4,000
_EIGH_WORK = 64  # for each entry of a small matrix, such that a thread gets about a millisecond
_AT_ONCE = 1 << 21  # values that are converted to float64


def left_singular(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The squared singular values of a wide matrix [n, D], and its left singular vectors as rows [n, n]."""
    parts = (part.double() for part in rows.split(_AT_ONCE // max(len(rows), 1), 1))
    energy, mixing = torch.linalg.eigh(sum(part @ part.T for part in parts))
    return energy.flip(0).clamp(min=0), mixing.flip(1).T


def combined(mixing: Tensor, rows: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Compute mixing @ rows in float64, with no whole copy of the rows."""
    out, step = torch.empty(len(mixing), rows.shape[1], dtype=dtype), _AT_ONCE // max(len(rows), 1)
    for result, part in zip(out.split(step, 1), rows.split(step, 1), strict=True):
        result.copy_(mixing @ part.double())
    return out


def principal_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The squared singular values of a wide matrix, and the rows that carry each of them."""
    energy, mixing = left_singular(rows)
    return energy, combined(mixing, rows)


def principal_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """The variances and the unit axes [m, D] of as many directions as these centred rows [n, D] span."""
    count, size = centred.shape
    if size < count:
        energy, axes = eigenpairs(centred.double().T @ centred.double(), None)
        return energy / count, axes
    energy, rows = (part[:-1] for part in principal_rows(centred))
    energy = energy.clamp(min=1e-14 * float(energy[0]) + 1e-300)
    return energy / count, rows / energy.sqrt()[:, None]


def eigenpairs(lower: Tensor, leading: int | None) -> tuple[Tensor, Tensor]:
    """The eigenpairs of the symmetric matrix with this lower triangle: all, or at least the `leading` ones.

    A few are sought by a block Krylov method, which is far cheaper for a large matrix.
    """
    if leading is None or 3 * leading * _DEPTH > len(lower):
        energy, vectors = torch.linalg.eigh(lower)
        return energy.flip(0).clamp(min=0), vectors.flip(1).T
    scatter = lower.tril() + lower.tril(-1).T
    block = torch.from_numpy(np.random.default_rng(0).standard_normal((len(lower), leading)))
    basis = block[:, :0]
    images = []
    for _ in range(_DEPTH):
        for _ in range(2):  # twice is enough, for Gram–Schmidt
            block = torch.linalg.qr(block - basis @ (basis.T @ block)).Q
        basis = torch.cat([basis, block], 1)
        block = scatter @ block
        images.append(block)
    energy, mixing = torch.linalg.eigh(basis.T @ torch.cat(images, 1))
    return energy.flip(0)[:leading].clamp(min=0), (basis @ mixing.flip(1)[:, :leading]).T


def trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2).sum(1)


def outer(lines: Iterable[Tensor]) -> Tensor:
    """The outer product of vectors, with one axis for each."""
    return reduce(lambda grid, line: grid[..., None] * line, lines)


def descending(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, largest first, and eigenvectors as rows. Torch would solve the whole batch on one thread."""
    parts = symmetric.tensor_split(max(min(threads_for(symmetric.numel() * _EIGH_WORK), len(symmetric)), 1))
    values, vectors = map(torch.cat, zip(*mapped(torch.linalg.eigh, parts), strict=True))
    return values.flip(1), vectors.flip(2).mT


def orthonormal(columns: Tensor) -> Tensor:
    """Columns in float64 with the same span, by Cholesky QR, which here is ten times as fast as `qr`.

    Directions weaker than a millionth of the strongest come out short, and gain on it with each repeat.
    """
    gram = columns.mT @ columns
    identity = torch.eye(columns.shape[-1], dtype=columns.dtype)
    shift = (1e-13 * trace(gram)).clamp(min=torch.finfo(columns.dtype).tiny)
    root = torch.linalg.cholesky(gram + shift[:, None, None] * identity)
    return columns @ torch.linalg.solve_triangular(root, identity, upper=False).mT
