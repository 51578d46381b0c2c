"""What every back end provides, and the words that they share."""

from typing import NamedTuple, Protocol

from numpy import ndarray
from torch import Tensor

from ..model import Model, Rules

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


class Backend(Protocol):
    """Rows x are [B, D], contiguous, float32 or float64, and on the model's device."""

    def denoise(self, model: Model, x: Tensor, sigma: Sigma, search: int) -> tuple[Tensor, Ends]:
        """The estimates [B, D], and the landmarks. Given no σ, a guarded model gives back what is no noise."""

    def gradients(
        self, model: Model, x: Tensor, sigma: Sigma, search: int, ends: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients of ⟨grad, denoise⟩ in x [B, D] and in each row's σ [B], given the landmarks `ends`."""

    def locate(self, model: Model, x: Tensor, search: int) -> Tensor:
        """Each row's landmark, and the steps and multiplications of its search, [B, 3]."""

    def walk(self, model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
        """The same for finite graph coordinates z [B, r] with the noise `variance` [B]."""

    def unfamiliar(self, model: Model, x: Tensor, suspects: Tensor) -> Tensor:
        """Which of the rows that the mask `suspects` names have a residual with structure, or fit no landmark, [B]."""

    def restored_shares(self, model: Model, x: Tensor, energies: Tensor) -> Tensor:
        """The shares [B] of the rows' residuals that go back, given their `energies`. See `EnergyLimits`."""


def task_for(rules: Rules, sigma: Sigma) -> int:
    return PROJECT if sigma is None and rules.projection else POSTERIOR


def with_shares(landmarks: Tensor, shares: Tensor) -> Tensor:
    """As `Ends`."""
    return landmarks + (shares * WHOLE_SHARE).long() * (1 << SHARE_SHIFT)


def landmarks_and_shares(ends: Tensor) -> tuple[Tensor, Tensor]:
    """The reverse of `with_shares`."""
    upper = (ends + (1 << SHARE_SHIFT - 1)) // (1 << SHARE_SHIFT)
    return ends - upper * (1 << SHARE_SHIFT), upper / WHOLE_SHARE
