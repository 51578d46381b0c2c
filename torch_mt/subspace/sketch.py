"""The leading directions of rows in memory, by random projections: far cheaper than their covariance."""

import torch
from torch import Tensor

from ..model import Frame
from ..native import eigen
from ..native.precision import full_precision
from .moments import Moments


def leading_rows(centred: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """About the `count` largest squared singular values of [n, D], and the rows that carry them."""
    centred = full_precision(centred)
    generator = torch.Generator().manual_seed(0)
    block = torch.randn(centred.shape[1], count, generator=generator, dtype=torch.float32).to(centred.dtype)
    for _ in range(2):
        block = torch.linalg.qr(centred.T @ (centred @ block)).Q
    return eigen.principal_rows(torch.linalg.qr(centred @ block).Q.T @ centred)


def sketched(frame: Frame, white: Tensor, count: int) -> Moments:
    """The moments of whitened rows, with all but `count` directions taken as equal."""
    mean = white.mean(0)
    centred = torch.from_numpy(white.numpy() - mean.numpy())
    energy, principal = leading_rows(centred, count)
    rest = float(centred.norm(dim=1).double().square().sum() - energy.sum())
    floor = min(max(rest, 0.0) / (frame.size - count), float(energy[-1])) if count < frame.size else 0.0
    kept = (1 - floor / energy).nan_to_num(0).sqrt()
    return Moments(frame, len(white), mean.double(), kept[:, None] * principal, None, floor)
