"""Linear algebra on many small matrices at once."""

from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor


def trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2).sum(1)


def outer(lines: Iterable[Tensor]) -> Tensor:
    """The outer product of vectors, with one axis for each."""
    return reduce(lambda grid, line: grid[..., None] * line, lines)


def descending(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, largest first, and eigenvectors as rows."""
    values, vectors = torch.linalg.eigh(symmetric)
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
