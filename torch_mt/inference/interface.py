"""What every back end provides, and the words that they share."""

from typing import NamedTuple, Protocol

from numpy import ndarray
from torch import Tensor

from ..model import Model, Rules

MIXED, FIRST, ZERO, EXHAUSTIVE, UNCHECKED = range(5)  # the last is MIXED without the check of its end
SEARCHES = {"mixed": MIXED, "first": FIRST, "zero": ZERO, "exhaustive": EXHAUSTIVE}
PROJECT, POSTERIOR, LOCATE = range(3)  # what a pass does with a row
NOT_FINITE, NO_WALK, UNFAMILIAR = -1, -2, -3  # what stands in the place of a row's landmark
# An estimate that is farther from its row than this many times the noise's energy may err more than the row does.
BREAK_EVEN = 2.0

# The noise level of a call: the training level, one number, or values [1] or [B] on any device.
Sigma = float | Tensor | None
# Each row's landmark [B]. Most calls drop them, so a back end need not make a tensor of them.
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
        """The estimates [B, D], and the landmarks. Given no σ, a guarded model leaves unfamiliar rows as they are."""

    def gradients(
        self, model: Model, x: Tensor, sigma: Sigma, search: int, ends: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gradients of ⟨grad, denoise⟩ in x [B, D] and in each row's σ [B], given the landmarks `ends`."""

    def locate(self, model: Model, x: Tensor, search: int) -> Tensor:
        """Each row's landmark, and the steps and multiplications of its search, [B, 3]."""

    def walk(self, model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
        """The same for finite graph coordinates z [B, r] with the noise `variance` [B]."""

    def unfamiliar(self, model: Model, x: Tensor, suspects: Tensor) -> Tensor:
        """Which of the rows that the mask `suspects` names are unlike any in training, [B]."""


def task_for(rules: Rules, sigma: Sigma) -> int:
    return PROJECT if sigma is None and rules.projection else POSTERIOR
