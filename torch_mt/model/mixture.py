"""The mixture: a Gaussian at each landmark, and one for all the data. All of it is in graph coordinates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import expect
from .checks import Layout, Sizes, check_tensors

LAYOUT: Layout = {
    "spectrum": (torch.float32, "r"),
    "landmarks": (torch.float32, "Mr"),
    "bases": (torch.float32, "Mkr"),
    "variances": (torch.float32, "Mk"),
    "normal_variance": (torch.float32, "M"),
    "ranks": (torch.int32, "M"),
    "counts": (torch.int64, "M"),
}


class Mixture(NamedTuple):
    """Landmark i stands for a Gaussian with variance `variances[i, j]` along `bases[i, j]` for j < `ranks[i]`.

    The first d rows of `bases[i]` are its tangent basis. The linear model is a Gaussian around the origin.
    """

    spectrum: Tensor  # [r]: the variances of the linear model
    landmarks: Tensor  # [M, r]
    bases: Tensor  # [M, k, r]
    variances: Tensor  # [M, k]
    normal_variance: Tensor  # [M]: along every direction that is normal to the basis
    ranks: Tensor  # [M]
    counts: Tensor  # [M]: the samples behind each landmark, to which its weight is proportional

    @property
    def size(self) -> int:
        """M, the number of landmarks."""
        return self.landmarks.shape[0]

    @property
    def rank(self) -> int:
        """The number r of graph coordinates."""
        return self.spectrum.shape[0]

    def log_weights(self, linear_share: float, dtype: torch.dtype = torch.float64) -> tuple[Tensor, float]:
        """The log prior of each landmark [M], and that of the linear model."""
        counts = self.counts.to(dtype)
        linear = math.log(linear_share) if linear_share else -math.inf
        return torch.log((1 - linear_share) * counts / counts.sum()), linear

    def select(self, index: Tensor) -> "Mixture":
        """The mixture of these landmarks alone."""
        return self._replace(**{name: getattr(self, name)[index] for name in PER_LANDMARK})

    def check(self, sizes: Sizes) -> None:
        """Notes M and k in `sizes`."""
        check_tensors(self, LAYOUT, sizes)
        expect(sizes["M"] > 0, "there are no landmarks")
        expect(sizes["k"] <= sizes["r"], "the bases have more rows than the subspace has directions")
        expect(((self.ranks >= 0) & (self.ranks <= sizes["k"])).all(), "ranks exceed the bases")
        expect((self.counts > 0).all(), "a count is not positive")
        for variances in (self.spectrum, self.variances, self.normal_variance):
            expect((variances >= 0).all(), "a variance is negative")


PER_LANDMARK = tuple(name for name, (_, axes) in LAYOUT.items() if axes.startswith("M"))


def miss_limit(rank: int) -> float:
    """The Mahalanobis distance² that noise alone passes in under 1 of 1,000 samples (Laurent–Massart)."""
    t = math.log(1000)
    return rank + 2 * math.sqrt(rank * t) + 2 * t
