"""Correlated noise as each block of coordinates sees it."""

import torch
from torch import Tensor

from ..model import Whitener, Whitening


def without_traces(rows: Tensor) -> Tensor:
    """Zero the far tails that inverting a filter leaves, as subnormal numbers make products slow."""
    return rows.masked_fill(rows.abs() < 1e-15 * rows.abs().max(), 0)


def covariance_within(whitener: Whitening, members: Tensor, size: int) -> Tensor:
    """The covariance [b, B, B] of scaled noise within each block. A spare place gets unit noise of its own."""
    real = members < size
    if isinstance(whitener, Whitener):
        roots = whitener.decode_adjoint(torch.eye(size + 1, size, dtype=torch.float64))[members]
    else:  # stationary noise is the same in all blocks, so a full one far from the edges stands for them
        full = members[real.sum(1) == real.sum(1).max()]
        ones = torch.zeros(members.shape[1], size + 1, dtype=torch.float64)
        ones[torch.arange(members.shape[1]), full[len(full) // 2].long()] = 1
        roots = whitener.decode_adjoint(ones[:, :size])[None]
    roots = without_traces(roots)
    return (roots @ roots.mT) * (real[:, :, None] & real[:, None]) + torch.diag_embed(~real)


def root_within(whitener: Whitening | None, members: Tensor, size: int) -> Tensor | None:
    """The Cholesky factors of `covariance_within`. None for white noise."""
    if whitener is None:
        return None
    covariance = covariance_within(whitener, members, size)
    ridge = torch.finfo(torch.float32).eps * torch.diag_embed(covariance.diagonal(dim1=1, dim2=2))
    return torch.linalg.cholesky(covariance + ridge)
