"""The posterior under the landmarks' Gaussians and the linear model, with its derivatives, in plain torch.

Component i has the covariance Σᵢ with the noise vI, and the mean mᵢ = qᵢ + Sᵢ(z − qᵢ) for its Wiener gain
Sᵢ = I − vΣᵢ⁻¹. What is averaged is mᵢ under heavy noise, where z is large, and mᵢ − z under light noise, where that is
small. So float32 serves at any level.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model import Mixture, Model
from ...model.graph import neighbours

LIGHT_NOISE = 1e4  # a variance; for a hundredfold to either side of it both forms keep their digits


def _times_each(rows: Tensor, matrices: Tensor) -> Tensor:
    """Rows [B, C, m] times the matrices [B or 1, C, m, n] of their components."""
    if len(matrices) == 1:
        return (rows.transpose(0, 1) @ matrices[0]).transpose(0, 1)
    return (rows[:, :, None] @ matrices)[:, :, 0]


class Posterior:
    """The posterior of rows z [B, r] at noise v [B], over the landmarks `at` [B] and their neighbours, or over all."""

    def __init__(self, model: Model, z: Tensor, v: Tensor, at: Tensor | None, degree: int) -> None:
        mixture = model.mixture
        prior, linear_prior = mixture.log_weights(model.rules.linear_share, z.dtype)
        pick: Tensor | None = None  # indexing by None gives all landmarks one axis to broadcast along
        if at is None:
            prior = prior[None]
        else:
            listed, _, real = neighbours(model.graph.edge_spans, model.graph.edges, at, degree)
            pick = torch.cat([at[:, None], listed], 1)
            prior = prior[pick].masked_fill(~torch.cat([real.new_ones(len(z), 1), real], 1), -torch.inf)
        self.z = z
        self.v = v[:, None]
        self._all_bases, self._pick = mixture.bases, pick
        self._bases = mixture.bases[pick].to(z.dtype)
        self._normal = mixture.normal_variance[pick][..., None]
        used = torch.arange(mixture.bases.shape[1], device=z.device) < mixture.ranks[pick][..., None]
        self._along = torch.where(used, mixture.variances[pick], self._normal)
        self._linear = mixture.spectrum[None, None]
        v = self._v = v[:, None, None]
        self._light = v < LIGHT_NOISE
        centres = pad(mixture.landmarks[pick], (0, 0, 0, 1))
        offsets = z[:, None] - centres
        self._a, gained = self._times(offsets, lambda variance: 1 / (variance + v), self._gain)
        self._means = gained + centres * ~self._light
        prior = torch.cat([prior, prior.new_full((len(prior), 1), linear_prior)], 1)
        volumes = self._trace(lambda variance: torch.log((variance + v) / (1 + v)))
        self._misfits = (offsets * self._a).sum(-1)
        self._evidence = prior - 0.5 * (self._misfits + volumes)
        self.weights = self._evidence.softmax(1)
        self._mean = self._average(self._means)

    def _gain(self, variance: Tensor) -> Tensor:
        """The Wiener gain of a direction, less 1 under light noise."""
        return torch.where(self._light, -self._v, variance) / (variance + self._v)

    def _wiener(self, variance: Tensor) -> Tensor:
        return variance / (variance + self._v)

    def _times(self, y: Tensor, *functions: Callable[[Tensor], Tensor]) -> Iterator[Tensor]:
        """Compute f(Cᵢ)yᵢ for y [B, C + 1, r], where Cᵢ is the covariance without the noise.

        The linear model comes last.
        """
        local = y[:, :-1]
        c = _times_each(local, self._bases.mT)
        for f in functions:
            normal = f(self._normal)
            within = local * normal + _times_each(c * (f(self._along) - normal), self._bases)
            yield torch.cat([within, y[:, -1:] * f(self._linear)], 1)

    def _trace(self, f: Callable[[Tensor], Tensor]) -> Tensor:
        """The trace of f(Cᵢ), [B, C + 1]."""
        rest = (self.z.shape[1] - self._along.shape[2]) * f(self._normal)[..., 0]
        return torch.cat([f(self._along).sum(-1) + rest, f(self._linear).sum(-1)], 1)

    def _average(self, y: Tensor) -> Tensor:
        return (self.weights[..., None] * y).sum(1)

    def mean(self) -> Tensor:
        return self._mean + self.z * self._light[:, 0]

    def log_density(self) -> Tensor:
        return self._evidence.logsumexp(1) - 0.5 * self.z.shape[1] * torch.log(2 * math.pi * (1 + self.v[:, 0]))

    def among_landmarks(self) -> Tensor:
        """The weights [B, C] of the landmarks alone. The linear model has no say, as it fits any signal."""
        return self._evidence[:, :-1].softmax(1)

    def misfit(self) -> Tensor:
        """The expected Mahalanobis distance² [B] of each row from its landmark."""
        return (self.among_landmarks() * self._misfits[:, :-1]).sum(1)

    def total_variance(self, metric: Tensor) -> Tensor:
        """The expected squared distance [B] of the signal from the mean, in a metric [r, r] or its diagonal [r]."""
        diagonal = metric if metric.ndim == 1 else metric.diagonal()

        def squared_length(y: Tensor) -> Tensor:
            return (y * (y * metric if metric.ndim == 1 else y @ metric)).sum(-1)

        # Within component i the variance is v·Sᵢ.
        normal = self._wiener(self._normal)
        fewer = self._all_bases.numel() < self._bases.numel()  # than the rows have picked
        lengths = squared_length(self._all_bases.to(metric.dtype))[self._pick] if fewer else squared_length(self._bases)
        along = (self._wiener(self._along) - normal) * lengths
        local = normal[..., 0] * diagonal.sum() + along.sum(-1)
        within = self.v * torch.cat([local, (self._wiener(self._linear) * diagonal).sum(-1)], 1)
        return (self.weights * (within + squared_length(self._means - self._mean[:, None]))).sum(1)

    def divergence(self) -> Tensor:
        """The divergence of the mean as a function of z, [B]. By Tweedie's formula it is the total variance over v."""
        return self.total_variance(self.z.new_ones(self.z.shape[1])) / self.v[:, 0]

    def pull_back(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of ⟨g, mean⟩ in z [B, r] and in v [B]."""
        spread = self._means - self._mean[:, None]
        (gained,) = self._times(g[:, None].expand_as(spread), self._wiener)
        along = (spread * g[:, None]).sum(-1)
        in_z = self._average(gained + along[..., None] / self._v * spread)
        # Of the log evidence, in v.
        slope = 0.5 * (self._a.square().sum(-1) - self._trace(lambda variance: 1 / (variance + self._v)))
        slope = slope - (self.weights * slope).sum(1, keepdim=True)
        return in_z, (self.weights * (slope * along - (gained * self._a).sum(-1))).sum(1)


def values_per_row(mixture: Mixture, degree: int | None) -> int:
    """The memory that a row of `Posterior` takes, roughly: among `degree` neighbours, or with None among all."""
    size, k, rank = mixture.bases.shape
    return 6 * size * rank if degree is None else (degree + 2) * rank * (k + 6)
