"""The inverse Cholesky roots of many small matrices. torch gives them to LAPACK one by one, on one thread."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.dispatch import is_host
from ..inference.operator import runs_eagerly
from ..native.linear import add_scaled
from ..native.simd import LANES, item, padded, take_ticket
from ..native.threads import scratch, share, shared, take_seat, threads_for


@shared
def _eliminate(counter: ndarray, matrices: ndarray, roots: ndarray, room: ndarray) -> None:
    """Gaussian elimination. The columns that it has cleared keep what it would have made of an identity beside them."""
    size = matrices.shape[1]
    width = size + -size % LANES
    rows = room[take_seat(counter)]
    while True:
        n = take_ticket(counter)
        if n >= len(matrices):
            return
        for i in range(size):
            for j in range(size):
                rows[i * width + j] = matrices[n, i, j]
        for k in range(size):
            pivot = item(rows, k * width + k)
            for i in range(k + 1, size):
                factor = -item(rows, k * width + i) / pivot
                add_scaled(rows[i * width : (i + 1) * width], factor, rows[k * width :])
                rows[i * width + k] = factor
            roots[n, k, k] = scale = 1 / math.sqrt(pivot)
            for j in range(k):
                roots[n, k, j] = scale * item(rows, k * width + j)


def inverse_roots(matrices: Tensor) -> Tensor:
    """L⁻¹ for each positive definite LLᵀ in [n, size, size]."""
    count, size, _ = matrices.shape
    if matrices.requires_grad or not (is_host(matrices) and runs_eagerly(matrices)):
        identity = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrices).L, identity, upper=False)
    values = matrices.contiguous().numpy()
    roots = np.zeros_like(values)
    threads = threads_for(count * size**3)
    share(_eliminate, threads, values, roots, scratch(threads, size * padded(size), values.dtype.type))
    return torch.from_numpy(roots)
