"""The targets of a model as a linear function of the signal near each landmark."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import expect
from .checks import Layout, Sizes, check_tensors

SPARE_DIRECTIONS = 2  # beyond the rank of a landmark. Too weak to help in denoising, they still tell of the targets.

LAYOUT: Layout = {
    "slopes": (torch.float32, "MPG"),
    "residual_variances": (torch.float32, "MP"),
    "residuals": (torch.float32, "MRP"),
    "bounds": (torch.float32, "2P"),
}


class Targets(NamedTuple):
    """What the targets are called, and their units. Classes are regressed as one indicator each."""

    names: tuple[str, ...]  # of the parameters, or of the classes
    means: tuple[float, ...]  # for classes their frequencies
    deviations: tuple[float, ...]
    label_type: str = ""  # for classes "int", "bool" or "str", and for numbers empty
    double: bool = False  # the numbers came in double precision


class Regression(NamedTuple):
    """A ridge regression at each landmark, of targets that are standardised or are indicators.

    Its G features are 1, a noisy sample's coordinates along the landmark's basis, and those of the pose.
    """

    targets: Targets
    slopes: Tensor  # [M, P, G]
    residual_variances: Tensor  # [M, P]
    residuals: Tensor  # [M, R, P]: of the nearest samples, each when it was left out. Draws add one of them.
    bounds: Tensor  # [2, P]: the least and the largest targets of training

    def check(self, sizes: Sizes, pose_features: int) -> None:
        """Needs M and k in `sizes`."""
        targets = self.targets
        sizes = {"2": 2, "M": sizes["M"], "P": len(targets.names), "G": 1 + sizes["k"] + pose_features}
        check_tensors(self, LAYOUT, sizes)
        valid = len(targets.means) == len(targets.deviations) == sizes["P"] > 0 and sizes["R"] > 0
        valid = valid and targets.label_type in ("", "int", "bool", "str") and min(targets.deviations) >= 0
        expect(valid and (self.residual_variances >= 0).all(), "its regression is out of range")
