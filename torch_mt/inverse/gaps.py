"""What gaps add to the error of a call."""

import torch
from torch import Tensor

from ..inference.call import CallOptions
from ..inference.estimate import denoise, deviations, prepare
from ..model import Model
from .prior import Prior
from .solution import solve

_WIDE = 2.0  # the factor on the error, beyond which gaps may hide which landmark a sample lies at
_AT_ONCE = 1 << 22  # values


def _linear_error_ratios(prior: Prior, measured: Tensor, noise: Tensor) -> Tensor:
    """The factor [B] by which gaps raise the error of the linear model, under noise of these deviations [B, D]."""
    rank = prior.mixture.rank
    basis = prior.basis * prior.mixture.spectrum.double().sqrt()[:, None]
    metric, identity = basis @ basis.T, torch.eye(rank, dtype=basis.dtype, device=basis.device)

    def error(precisions: Tensor) -> Tensor:
        root = torch.linalg.cholesky_ex(identity + (basis * precisions[:, None]) @ basis.T).L
        return (torch.cholesky_inverse(root) * metric).sum((1, 2))

    precisions = 1 / (noise.to(basis).square() + prior.floor)
    step = max(_AT_ONCE // basis.numel(), 1)
    parts = zip(precisions.split(step), measured.to(basis.device).split(step), strict=True)
    return torch.cat([error(precision * mask) / error(precision) for precision, mask in parts]).nan_to_num(1)


@torch.no_grad()
def error_with_gaps(model: Model, x: Tensor, call: CallOptions, mse: Tensor) -> Tensor:
    """The expected error of rows x [B, D] with gaps, from the error [B] that they would have if they were complete.

    Small gaps raise it as they do that of the linear model. For larger ones it comes from the exact posterior, and
    includes how far the call's filling lies from the mean of that.
    """
    rows = (x.isnan().any(1) & mse.isfinite()).nonzero()[:, 0]
    if not len(rows):
        return mse
    if isinstance(call.sigma, Tensor) and len(call.sigma) > 1:
        call = call._replace(sigma=call.sigma[rows.to(call.sigma.device)])
    x, measured = x[rows], ~x[rows].isnan()
    prepared = prepare(model, x, call, "mixed")
    noise = deviations(model, call, prepared).expand_as(x)
    ratios = _linear_error_ratios(Prior.of(model), measured, noise.clamp(min=model.rules.sigma / 1000)).to(mse)
    errors = mse[rows] * ratios.clamp(1, _WIDE)
    if (wide := ratios > _WIDE).any():
        y, mask, sigma = (tensor[wide].view(-1, *model.facts.shape) for tensor in (prepared.rows, measured, noise))
        posterior = solve(model, y, mask, sigma)
        missed = posterior.mean.flatten(1) - denoise(model, x, call, "mixed")[wide]
        exact = missed.to(mse).square().sum(1) + posterior.std.flatten(1).to(mse).square().sum(1)
        errors[wide] = exact.maximum(mse[rows][wide])
    return mse.index_copy(0, rows, errors)
