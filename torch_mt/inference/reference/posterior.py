"""The posterior under the landmarks' Gaussians and the linear model, with its derivatives, in plain torch.

With Σᵢ the covariance of component i plus the noise vI, and aᵢ = Σᵢ⁻¹(z − qᵢ), the posterior mean is
z − v·ā, where the bar averages by posterior weight (Tweedie's formula).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...model import Mixture, Model
from ...model.graph import neighbours


class Posterior:
    """For rows z [B, r] at noise v [B]: over the landmarks `at` [B] and their neighbours, or over all."""

    def __init__(self, model: Model, z: Tensor, v: Tensor, at: Tensor | None, degree: int) -> None:
        mixture = model.mixture
        prior, linear_prior = mixture.log_weights(model.rules.linear_share)
        pick: Tensor | None = None  # indexing by None gives all landmarks one axis to broadcast along
        if at is None:
            prior = prior[None]
        else:
            listed, _, real = neighbours(model.graph.edge_spans, model.graph.edges, at, degree)
            pick = torch.cat([at[:, None], listed], 1)
            prior = prior[pick].masked_fill(~torch.cat([real.new_ones(len(z), 1), real], 1), -torch.inf)
        self.z = z
        self.v = v[:, None]
        self._bases = mixture.bases[pick].to(z.dtype)
        self._normal = (mixture.normal_variance[pick] + self.v)[..., None]
        used = torch.arange(mixture.bases.shape[1], device=z.device) < mixture.ranks[pick][..., None]
        self._along = torch.where(used, mixture.variances[pick] + self.v[..., None], self._normal)
        self._linear = (mixture.spectrum + self.v)[:, None]
        offsets = torch.cat([z[:, None] - mixture.landmarks[pick], z[:, None]], 1)
        self.a = self._solve(offsets)
        prior = torch.cat([prior, prior.new_full((len(prior), 1), linear_prior)], 1).to(z.dtype)
        self._evidence = prior - 0.5 * ((offsets * self.a).sum(-1) + self._trace(torch.log))
        self.weights = self._evidence.softmax(1)
        self.pull = self._average(self.a)

    def _solve(self, y: Tensor) -> Tensor:
        """Σᵢ⁻¹yᵢ for y [B, C + 1, r]. The linear model comes last."""
        local = y[:, :-1]
        c = torch.einsum("bcr,bckr->bck", local, self._bases) * (1 / self._along - 1 / self._normal)
        solved = local / self._normal + torch.einsum("bck,bckr->bcr", c, self._bases)
        return torch.cat([solved, y[:, -1:] / self._linear], 1)

    def _trace(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """tr f(Σᵢ), [B, C + 1]."""
        rest = (self.z.shape[1] - self._along.shape[2]) * function(self._normal[..., 0])
        return torch.cat([function(self._along).sum(-1) + rest, function(self._linear).sum(-1)], 1)

    def _average(self, y: Tensor) -> Tensor:
        return (self.weights[..., None] * y).sum(1)

    def mean(self) -> Tensor:
        return self.z - self.v * self.pull

    def log_density(self) -> Tensor:
        return self._evidence.logsumexp(1) - 0.5 * self.z.shape[1] * math.log(2 * math.pi)

    def total_variance(self, metric: Tensor) -> Tensor:
        """The expected squared distance [B] of the signal from the mean, in a metric [r, r] or its diagonal [r]."""
        diagonal = metric if metric.ndim == 1 else metric.diagonal()

        def squared_length(y: Tensor) -> Tensor:
            return (y * (y * metric if metric.ndim == 1 else y @ metric)).sum(-1)

        # Within component i the variance is v·(I − vΣᵢ⁻¹), and between them that of their means z − v·aᵢ.
        v = self.v[..., None]
        normal = 1 - v / self._normal
        along = (1 - v / self._along - normal) * squared_length(self._bases)
        local = normal[..., 0] * diagonal.sum() + along.sum(-1)
        within = self.v * torch.cat([local, ((1 - v / self._linear) * diagonal).sum(-1)], 1)
        between = squared_length(v * (self.a - self.pull[:, None]))
        return (self.weights * (within + between)).sum(1)

    def pull_back(self, g: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of ⟨g, mean⟩ in z [B, r] and in v [B]."""
        spread = self.a - self.pull[:, None]
        solved = self._solve(g[:, None].expand_as(self.a))
        along = (spread * g[:, None]).sum(-1)
        in_z = g - self.v * self._average(solved - along[..., None] * spread)
        slope = 0.5 * (self.a.square().sum(-1) - self._trace(torch.reciprocal))  # of the log evidence, in v
        shift = (self.weights * (slope * along - (solved * self.a).sum(-1))).sum(1)
        return in_z, -(self.pull * g).sum(1) - self.v[:, 0] * shift


def values_per_row(mixture: Mixture, degree: int | None) -> int:
    """About the memory of a row of `Posterior`: among `degree` neighbours, or with None among all."""
    size, k, rank = mixture.bases.shape
    return 4 * size * rank if degree is None else (degree + 2) * rank * (k + 4)
