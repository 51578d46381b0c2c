"""The covariance of noise that is not white."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..inputs.arrays import Shape
from ..model import Model, NoiseTraits, Whitening


def root_mean_square(scales: Tensor) -> float:
    """Exact where all scales are equal, and safe from underflow."""
    return float(scales.max() * (scales / scales.max()).square().mean().sqrt())


def kind_of(scale: Tensor, correlated: bool) -> str:
    """The name of the kind of noise that has these scales. Correlated noise may have any covariance."""
    return "full" if correlated else "white" if torch.all(scale == scale[0]) else "diagonal"


def scale_margin(count: int, size: int) -> float:
    """The margin of scales from n rows: each variance is off by √(2/n), and the worst by √(2 ln D) times that."""
    return 1 + 2 * math.sqrt(math.log(2 * size) / count)


@dataclass
class NoiseCovariance:
    """Noise is `scale` times a vector that `whitener` turns white."""

    shape: list[int]
    scale: Tensor  # [D] float64, in the data's units
    whitener: Whitening | None = None
    # An estimated covariance whitens only roughly. This is the largest variance that it may leave in a direction,
    # and so the factor by which an eigenvalue must pass the edge of white noise to count as signal.
    margin: float = 1.0
    traits: NoiseTraits = field(default_factory=NoiseTraits)
    # Of a level that was learned from the first rows, and relative to it: the most that their floor allows, and the
    # plateau of their eigenvalues. The first is 0 where the level is settled.
    ceiling: float = 0.0
    plateau: float = 0.0
    emptied: int = 0  # directions from which aligning the rows has taken most of the noise

    @classmethod
    def white(cls, shape: Shape, sigma: float, traits: NoiseTraits) -> "NoiseCovariance":
        return cls(list(shape), torch.full((math.prod(shape),), sigma, dtype=torch.float64), traits=traits)

    @classmethod
    def described(
        cls, shape: list[int], scale: Tensor, whitener: Whitening | None = None, margin: float = 1.0
    ) -> "NoiseCovariance":
        return cls(shape, scale, whitener, margin, NoiseTraits(kind_of(scale, whitener is not None)))

    @classmethod
    def from_model(cls, model: Model) -> "NoiseCovariance | None":
        """The noise that was described to a model, unless it is white."""
        frame = model.frame
        unit = frame.scaling.unit
        if model.facts.noise.learned or kind_of(unit, frame.whitener is not None) == "white":
            return None
        return cls(
            model.facts.shape, unit, frame.whitener, model.facts.noise_margin, NoiseTraits(model.facts.noise.kind)
        )

    @property
    def level(self) -> float:
        """The σ that stands for this noise: the root mean square of its scales."""
        return root_mean_square(self.scale)

    def level_for(self, plateau: float) -> float:
        """σ, given the plateau of all rows. That is more exact than the floor, but may hold weak signal as well."""
        louder = max(plateau / (self.plateau * self.level), 1) if self.plateau else 1  # than the first rows
        # A scale that was learned too large leaves one direction too quiet, and the plateau sinks towards that one.
        plateau = self.level if self.margin > 1 and plateau < self.level / self.margin else plateau
        return min(plateau, self.ceiling * self.level * louder)

    @property
    def relative_scale(self) -> Tensor:
        """The scales [D] at σ = 1."""
        return self.scale / self.level
