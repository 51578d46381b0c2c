"""The interface of the back ends, and the noise variances in graph coordinates that they are called with."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inputs.arguments import check_levels
from ..model import InferenceRules, Model

MIXED, FIRST, ZERO, EXHAUSTIVE, UNCHECKED = range(5)  # the last is MIXED without the check of its end
SEARCHES = {"mixed": MIXED, "first": FIRST, "zero": ZERO, "exhaustive": EXHAUSTIVE}
PROJECT, POSTERIOR, LOCATE = range(3)  # what a pass does with a row
NOT_FINITE, NO_WALK = -1, -2  # what stands in the place of a row's landmark
SHARE_SHIFT, WHOLE_SHARE = 32, 1 << 24  # see `Ends`

# The noise level of a call: the training level, one number, or values [1] or [B] on any device.
Sigma = float | Tensor | None
# All that the backward pass needs of each row [B], in int64. The lower half is its landmark. The upper half is the
# share of its residual that was given back, in units of 1 / WHOLE_SHARE. Most calls drop them, so a back end need
# not make a tensor of them.
Ends = Tensor | ndarray


class Location(NamedTuple):
    """What `locate` gives: one value for each sample."""

    landmark: Tensor
    """The index of the landmark at which its search ended, or −1 if the sample is not finite."""
    steps: Tensor
    """The steps of its walk."""
    multiplications: Tensor
    """Those of the search, counted as in the paper."""


class Weighed(NamedTuple):
    """What the weights of the landmarks tell of each row besides its signal, in units of the training noise."""

    log_density: Tensor  # [B]: within the subspace
    misfit: Tensor  # [B]: the expected Mahalanobis distance² from its landmark
    outside: Tensor  # [B]: the energy outside the subspace, with each value in units of its noise
    means: Tensor  # [B, P]: of the targets. P is 0 unless they are asked for.
    variances: Tensor  # [B, P]
    z: Tensor  # [B, r]: the graph coordinates


class Backend(Protocol):
    """Rows x are [B, D], contiguous, float32 or float64, and on the model's device."""

    def denoise(self, model: Model, x: Tensor, sigma: Sigma, search: int) -> tuple[Tensor, Ends]:
        """The estimates [B, D], and the landmarks. Given no σ, a guarded model gives back what is no noise."""

    def gradients(
        self, model: Model, x: Tensor, sigma: Sigma, search: int, ends: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients of ⟨grad, denoise⟩ in x [B, D] and in each row's σ [B], given the landmarks `ends`."""

    def weigh(self, model: Model, x: Tensor, variance: Tensor, features: Tensor | None) -> Weighed:
        """Weigh the landmarks at the noise `variance` [1] or [B]. The targets need the `features` of the poses."""

    def locate(self, model: Model, x: Tensor, search: int) -> Tensor:
        """Find each row's landmark, and count the steps and multiplications of its search, [B, 3]."""

    def walk(self, model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
        """Do as `locate`, for finite graph coordinates z [B, r] with the noise `variance` [B]."""

    def unfamiliar(self, model: Model, x: Tensor, suspects: Tensor) -> Tensor:
        """Which of the rows that the mask `suspects` names have a residual with structure, or fit no landmark, [B]."""

    def restored_shares(self, model: Model, x: Tensor, energies: Tensor) -> Tensor:
        """The shares [B] of the rows' residuals that go back, given their `energies`. See `EnergyLimits`."""


def task_for(rules: InferenceRules, sigma: Sigma) -> int:
    return PROJECT if sigma is None and rules.projection else POSTERIOR


def with_shares(landmarks: Tensor, shares: Tensor) -> Tensor:
    """Pack each row's landmark and the share of its residual that went back into one integer. See `Ends`."""
    return landmarks + (shares * WHOLE_SHARE).long() * (1 << SHARE_SHIFT)


def landmarks_and_shares(ends: Tensor) -> tuple[Tensor, Tensor]:
    """Unpack `Ends` into the landmarks and the shares."""
    upper = (ends + (1 << SHARE_SHIFT - 1)) // (1 << SHARE_SHIFT)
    return ends - upper * (1 << SHARE_SHIFT), upper / WHOLE_SHARE


# Noise variances are held to what float32 can square. The estimate has long stopped changing at either end.
LOWEST_VARIANCE = 1e-12
HIGHEST_VARIANCE = 1e18
TRAINING_VARIANCE = np.ones(1)


def clamped_variance(ratio: Any) -> Any:
    """The variance of noise that is `ratio` times that of training, within the range that the kernels take."""
    if isinstance(ratio, float):
        return min(max(ratio * ratio, LOWEST_VARIANCE), HIGHEST_VARIANCE)
    return (ratio**2).clip(LOWEST_VARIANCE, HIGHEST_VARIANCE)


def variance_of(rules: InferenceRules, sigma: Any) -> Any:
    """σ² in units of the training noise, for an array or a tensor. Rows with σ = 0 get 1: see `keep_noiseless`."""
    return clamped_variance(sigma / rules.sigma) * (sigma != 0) + (sigma == 0)


def variances_on_host(rules: InferenceRules, sigma: Sigma) -> tuple[np.ndarray, bool]:
    """The variances [1] or [B], and whether any σ is 0."""
    if sigma is None:
        return TRAINING_VARIANCE, False
    if isinstance(sigma, float) or len(sigma) == 1:  # the common case, in a tenth of the time
        level = sigma if isinstance(sigma, float) else sigma.item()
        if 0 < level < math.inf:
            return np.array([clamped_variance(level / rules.sigma)]), False
    # A list can be had even of a tensor that `torch.func` is differentiating.
    levels = np.array([sigma]) if isinstance(sigma, float) else np.array(sigma.tolist())
    check_levels(levels)
    return variance_of(rules, levels), not levels.all()


def keep_noiseless(x: Tensor, sigma: Sigma, out: Tensor, ends: Ends) -> Tensor:
    """Return `out`, with x itself in the finite rows whose σ is 0."""
    noiseless = (sigma == 0).to(x.device) if isinstance(sigma, Tensor) else sigma == 0
    return torch.where(((torch.as_tensor(ends, device=x.device) != NOT_FINITE) & noiseless)[:, None], x, out)


_FEWEST_FREE = 4  # directions; a level from fewer is off by half


def free_directions(model: Model) -> int:
    """The directions outside the subspace that hold noise, or 0 if they are too few to go by."""
    size, rank = model.sizes()
    free = size - rank - model.rules.quiet_directions
    return free if free >= max(_FEWEST_FREE, size / 8) else 0


def outside(model: Model, scaled: Tensor, z: Tensor) -> Tensor:
    """The whitened part [B, D] of scaled rows that their graph coordinates z leave."""
    return model.frame.whiten(scaled - model.frame.expand(z))
