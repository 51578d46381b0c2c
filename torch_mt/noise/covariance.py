"""The covariance of noise that is not white."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model import Model, Whitener


def root_mean_square(scales: Tensor) -> float:
    """Exact where all scales are equal, and safe from underflow."""
    return float(scales.max() * (scales / scales.max()).square().mean().sqrt())


@dataclass
class Noise:
    """Noise is `scale` times a vector that `whitener` turns white."""

    shape: list[int]
    scale: Tensor  # [D] float64, in the data's units
    whitener: Whitener | None = None
    # An estimated covariance whitens only roughly. This is the largest variance that it may leave in a direction,
    # and so the factor by which an eigenvalue must pass the edge of white noise to count as signal.
    margin: float = 1.0

    @classmethod
    def from_model(cls, model: Model) -> "Noise | None":
        """The noise that a model was learned under, unless it is white."""
        frame = model.frame
        unit = frame.scaling.unit
        if frame.whitener is None and torch.all(unit == unit[0]):
            return None
        return cls(model.facts.shape, unit, frame.whitener, model.facts.noise_margin)

    @property
    def level(self) -> float:
        """The σ that stands for this noise: the root mean square of its scales."""
        return root_mean_square(self.scale)

    @property
    def relative_scale(self) -> Tensor:
        """The scales [D] at σ = 1."""
        return self.scale / self.level
