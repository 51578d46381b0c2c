"""A model as a distribution of clean signals: x = origin + z·basis + e.

z follows the mixture. e is the floor, independent Gaussian values that stand for all that the subspace misses.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inference.cache import cached
from ..inference.kept import kept_columns
from ..model import Mixture, Model, flat

_KEPT_VALUES = 1 << 22  # the precisions of a mixture are kept from call to call, if they are no more
_LEAST_SHARE = 1e-3  # of a variance, which the floor leaves to its Gaussian
_LEAST_VARIANCE = 1e-9  # in units of the training noise. The paper's recipe has none off its tangent planes.


class Gaussians(NamedTuple):
    """A range of the mixture's components, by their log weights, means and precisions."""

    heights: Tensor  # [c]: the log of each weight, less half the log-determinant of its covariance
    centres: Tensor  # [c, r]
    precisions: Tensor  # [c, r, r]


def random(kind: str, shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Call `torch.rand` or `torch.randn` for the device of `like`. The generator may be on another."""
    device = like.device if generator is None else generator.device
    dtype = torch.float32 if device.type == "mps" else like.dtype
    values = getattr(torch, kind)(shape, generator=generator, dtype=dtype, device=device)
    return values.to(like.device, non_blocking=values.is_cpu).to(like.dtype)


@dataclass
class Prior:
    """The prior of a model in float64, on the model's device if that has it."""

    origin: Tensor  # [D]
    basis: Tensor  # [r, D]
    floor: Tensor  # [D]: variances
    spreads: Tensor  # [D]: the standard deviations of the columns that keep their values, and else 0
    unit: Tensor  # [D]: those of the training noise
    lowest: Tensor | None  # [D]: for counts 0, except in those columns
    mixture: Mixture  # whose variances include that of the floor
    linear_share: float
    shared_variance: float  # the floor's, in graph coordinates

    @classmethod
    def of(cls, model: Model) -> "Prior":
        def derive() -> Prior:
            device = torch.device("cpu") if model.mixture.landmarks.is_mps else model.mixture.landmarks.device
            frame = flat.joined_frame(model.frame)
            origin, unit = frame.scaling
            basis = frame.expand(torch.eye(model.mixture.rank, dtype=torch.float64)) * unit
            outside = model.rules.outside_variance * (frame.subspace is not None)
            floor, spreads = outside * unit.square(), torch.zeros_like(unit)
            if (columns := kept_columns(model, origin)) is not None:
                origin, basis, spreads = origin + columns.mean, basis * ~columns.mask, columns.spread
                floor = spreads.square().where(columns.mask, floor)
            lowest = None
            if model.facts.noise.nonnegative:
                lowest = torch.zeros_like(unit)
                lowest = (lowest if columns is None else lowest.masked_fill(columns.mask, -torch.inf)).to(device)
            origin, basis, floor, spreads, unit = (
                tensor.to(device, copy=True) for tensor in (origin, basis, floor, spreads, unit)
            )
            mixture = Mixture._make(tensor.to(device, copy=True) for tensor in model.mixture)
            return cls(origin, basis, floor, spreads, unit, lowest, mixture, model.rules.linear_share, outside)

        return cached(model, "prior", derive)

    @property
    def size(self) -> int:
        """The number of components. The linear model is the last, if it has a share."""
        return self.mixture.size + (self.linear_share > 0)

    def bounded(self, signals: Tensor) -> Tensor:
        """An expected count is never negative, though a Gaussian can be."""
        return signals if self.lowest is None else signals.clamp(min=self.lowest)

    @cached_property
    def _log_weights(self) -> Tensor:
        landmarks, linear = self.mixture.log_weights(self.linear_share)
        return pad(landmarks, (0, 1), value=linear)[: self.size]

    def _beside_floor(self, variances: Tensor) -> Tensor:
        variances = variances.double()
        return (variances - self.shared_variance).maximum(_LEAST_SHARE * variances).clamp(min=_LEAST_VARIANCE)

    def shapes(self, which: slice | Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bases [c, k, r] of these landmarks, their variances along them [c, k], and normal variances [c, 1]."""
        mixture = self.mixture
        used = torch.arange(mixture.bases.shape[1], device=mixture.bases.device) < mixture.ranks[which, None]
        normal = self._beside_floor(mixture.normal_variance[which, None])
        along = self._beside_floor(mixture.variances[which]).where(used, normal)
        return mixture.bases[which].double() * used[..., None], along, normal

    def _gaussians(self, first: int, stop: int) -> Gaussians:
        rank = self.mixture.rank
        bases, along, normal = self.shapes(slice(first, stop))
        bases = torch.baddbmm(bases, bases @ bases.mT, bases, beta=1.5, alpha=-0.5)  # orthonormal to double precision
        precisions = (bases.mT * (1 / along - 1 / normal)[:, None]) @ bases
        precisions.diagonal(0, 1, 2).add_(1 / normal)
        volumes = (along / normal).log().sum(1) + rank * normal[:, 0].log()
        centres = self.mixture.landmarks[first:stop].double()
        if min(stop, self.size) > self.mixture.size:
            spectrum = self._beside_floor(self.mixture.spectrum)[None]
            precisions = torch.cat([precisions, (1 / spectrum).diag_embed()])
            volumes, centres = torch.cat([volumes, spectrum.log().sum(1)]), pad(centres, (0, 0, 0, 1))
        return Gaussians(self._log_weights[first:stop] - volumes / 2, centres, precisions)

    @cached_property
    def _all(self) -> Gaussians:
        with torch.inference_mode(False):
            return self._gaussians(0, self.size)

    def gaussians(self, first: int, stop: int) -> Gaussians:
        if self.size * self.mixture.rank**2 > _KEPT_VALUES:
            return self._gaussians(first, stop)
        return Gaussians(*(part[first:stop] for part in self._all))

    def draws(self, count: int, step: int, generator: torch.Generator | None) -> Iterator[Tensor]:
        """Yield `count` signals from the prior, in parts [≤ step, D].

        They lack the floor, except in columns of their own, and the variance that is normal to a landmark's basis.
        Both stand for the error of a learned basis, and would only add speckle.
        """
        mixture, bounds = self.mixture, self._log_weights.exp().cumsum(0)[:-1]
        for first in range(0, max(count, 1), step):
            n = min(step, count - first)
            chosen = torch.searchsorted(bounds, random("rand", (n,), bounds, generator))
            at, noise = chosen.clamp(max=mixture.size - 1), random("randn", (n, mixture.rank), bounds, generator)
            bases, along, _ = self.shapes(at)
            local = mixture.landmarks[at] + ((noise[:, : along.shape[1]] * along.sqrt())[:, None] @ bases)[:, 0]
            z = local.where((chosen == at)[:, None], noise * self._beside_floor(mixture.spectrum).sqrt())
            yield self.signals(z, generator)

    def signals(self, z: Tensor, generator: torch.Generator | None) -> Tensor:
        """The signals [n, D] of graph coordinates, with a draw of each column that keeps its values."""
        isotropic = self.spreads * random("randn", (len(z), len(self.spreads)), z, generator)
        return self.bounded(self.origin + z @ self.basis + isotropic)
