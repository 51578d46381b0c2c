"""What the posterior weights of the landmarks tell of a row besides its signal: its density, and its targets."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...model import Model
from ...native.modes import exact_products
from ..interface import Weighed
from .posterior import Posterior, values_per_row
from .walk import rows_within_budget

LEAST_VARIANCE = 0.5  # share of its residual variance that a target keeps under any noise weaker than that of training


def regression_gains(variances: Tensor, noise: Tensor | float) -> Tensor:
    """What a coordinate under this noise lets one expect of it under the noise of training, as a factor.

    A direction weaker than that noise counts as equal to it, or the error of its slope would be blown up.
    """
    variances = variances.clamp(min=1)
    return (variances + 1) / (variances + noise)


class LocalTargets(NamedTuple):
    """The law of the targets of some rows under each landmark."""

    posterior: Posterior
    means: Tensor  # [B, M, P]
    added: Tensor  # [B, M, P]: the variance that the noise adds to the residuals', beyond that of training


def _local_targets(model: Model, z: Tensor, v: Tensor, features: Tensor | None) -> LocalTargets:
    posterior, mixture, regression = Posterior(model, z, v, None, 0), model.mixture, model.regression
    if features is None or regression is None:
        return LocalTargets(posterior, *[z.new_zeros(len(z), mixture.size, 0)] * 2)
    k = mixture.bases.shape[1]
    constant, along, of_pose = regression.slopes.to(z.dtype).tensor_split([1, 1 + k], 2)
    gains = regression_gains(mixture.variances, v[:, None, None]).transpose(0, 1)
    coordinates = (z - mixture.landmarks[:, None]) @ mixture.bases.to(z.dtype).mT
    means = constant.mT + (gains * coordinates) @ along.mT + features[:, 0] @ of_pose.mT
    added = (gains * (v[:, None] - 1)) @ along.square().mT + features[:, 1] @ of_pose.square().mT
    return LocalTargets(posterior, means.clamp(*regression.bounds.to(z.dtype)).transpose(0, 1), added.transpose(0, 1))


def local_targets(model: Model, z: Tensor, v: Tensor, features: Tensor | None) -> Iterator[LocalTargets]:
    """Yield those of finite rows z [B, r] at the noise variances v [B], some rows at a time.

    `features` [B, 2, Q] are those of the poses, and the variances that the noise adds to them. Without, P is 0.
    """
    targets = 0 if features is None or model.regression is None else model.regression.slopes.shape[1]
    step = rows_within_budget(values_per_row(model.mixture, None) + 4 * model.mixture.size * targets)
    for first in range(0, max(len(z), 1), step):
        rows = slice(first, first + step)
        yield _local_targets(model, z[rows], v[rows], None if features is None else features[rows])


def weigh_all(model: Model, x: Tensor, v: Tensor, features: Tensor | None) -> Weighed:
    """Weigh all landmarks for rows x [B, D]. Everything is NaN for a row that is not finite."""
    parts = []
    with exact_products(x):
        scaled = model.frame.scaling.encode(x)
        z = model.frame.reduce(scaled)
        outside = (scaled - model.frame.expand(z)).square().sum(1)
        for posterior, means, added in local_targets(model, z, v.expand(len(z)), features):
            weights = posterior.among_landmarks()[..., None]
            mean = (weights * means).sum(1)
            if features is not None and model.regression is not None:
                own = model.regression.residual_variances
                added = (own + added).maximum(LEAST_VARIANCE * own)
            variance = (weights * (added + (means - mean[:, None]).square())).sum(1)
            parts.append((posterior.log_density(), posterior.misfit(), mean, variance))
    log_density, misfit, means, variances = map(torch.cat, zip(*parts, strict=True))
    return Weighed(log_density, misfit, outside, means, variances, z)
