"""A model's error from noisy samples alone, by Stein's unbiased risk estimate (SURE)."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference.assessment import error_outside, posterior_summary
from ..inference.cpu.neighbours import add_mean, candidate, find_landmark, normalise, weigh
from ..inference.cpu.packed import MAX_DEGREE, Packed
from ..inference.interface import MIXED
from ..model import Model
from ..native.jit import kernel
from ..native.linear import add_scaled, squared_distance
from ..native.simd import LANES
from .assignment import pack_unframed

SCORED_AT_ONCE = 256  # rows that tell a stream's error to about a tenth
_RECENT = 2048  # scored rows that a stream's error looks back on


@kernel
def _under_landmarks(model: Packed, z: ndarray) -> tuple:
    """Each row's log evidence, posterior mean and its divergence, with no linear model beside the landmarks."""
    width = model.mixture.landmarks.shape[1]
    row = np.zeros(width, np.float32)
    own = np.zeros(width, np.float32)
    means = np.zeros((len(z), width), np.float32)
    scratch = np.empty(model.graph.edge_embeddings.shape[1] + 2 * LANES, np.float32)
    weights = np.empty(int(model.numbers[MAX_DEGREE]) + 1)
    evidence = np.empty(len(z))
    divergence = np.zeros(len(z))
    for n in range(len(z)):
        for j in range(z.shape[1]):
            row[j] = z[n, j]
        i = find_landmark(model, row, 1.0, MIXED, scratch)[0]
        count = weigh(model, i, row, 1.0, weights)
        evidence[n] = normalise(weights[:count])
        for c in range(count):
            if weights[c] > 0:
                own[:] = 0
                # The divergence of a mixture's mean: that of its parts, plus their variance.
                part = add_mean(model, candidate(model, i, c), row, 1.0, 1.0, own)
                divergence[n] += weights[c] * (part + squared_distance(own, row))
                add_scaled(means[n], weights[c], own)
        divergence[n] -= squared_distance(means[n], row)
    return evidence, means, divergence


def held_out(model: Model, z: ndarray, share: float | None = None) -> tuple[float, ndarray]:
    """From rows that the model has not seen: the share of the linear model, and each row's SURE.

    The share is the likeliest one, or, given the one in use, a single step of EM away from it.
    """
    evidence, means, divergence = _under_landmarks(pack_unframed(model), z)
    spread = model.mixture.spectrum.double().numpy() + 1
    means = means[:, : z.shape[1]]
    log_odds = (-0.5 * (z**2 / spread + np.log(spread)).sum(1) - evidence).clip(-50, 50)

    def chance(share: float) -> ndarray:
        return 1 / (1 + np.exp(-log_odds) * (1 - share) / share)

    if share is None:
        share = 0.5
        for _ in range(30):  # EM for one weight, with half a sample on either side as the prior
            share = float(chance(share).sum() + 0.5) / (len(z) + 1)
        p = chance(share)
    else:
        p = chance(max(share, 1e-12))
        share = float(p.mean())
    step = (1 - 1 / spread) * z - means
    divergence = (1 - p) * divergence + p * (1 - 1 / spread).sum() + p * (1 - p) * np.square(step).sum(1)
    risks = np.square(means + p[:, None] * step - z).sum(1) + 2 * divergence - z.shape[1]
    return share, risks


def linear_risk(variances: Tensor, z: ndarray) -> ndarray:
    """Each row's SURE under the Wiener filter for these signal variances."""
    gain = (variances / (variances + 1)).double().numpy()
    return np.square((1 - gain) * z).sum(1) + (2 * gain - 1).sum()


def reported_risk(model: Model, z: ndarray, sure: ndarray) -> float:
    """The error inside the subspace, in units of σ², for rows like z whose SURE is known.

    SURE measures in graph coordinates, and presumes noise of one level. Under any other than white noise of one
    level, the model's own posterior variance is taken, in the data's metric.
    """
    traits = model.facts.noise
    if traits.kind == "white" and not traits.levels_differ:
        return float(sure.mean())
    rows = torch.from_numpy(z[: 4 * SCORED_AT_ONCE])
    return float(posterior_summary(model, rows, torch.ones(len(rows)))[0].mean())


def with_estimated_mse(model: Model, risk: float) -> Model:
    """With the error inside the subspace, `risk`, and that outside. Clean data has no error to speak of."""
    error = (max(risk, 0) + error_outside(model, 1.0)) * model.rules.sigma**2
    return replace(model, facts=replace(model.facts, estimated_mse=None if model.facts.noise.noiseless else error))


@dataclass
class RunningRisk:
    """The mean SURE of the rows that a stream has lately scored."""

    count: int = 0
    mean: float = 0.0

    def score(self, model: Model, z: ndarray) -> Model:
        """The model with its error and its linear share updated by rows that it has not learned from."""
        samples = model.facts.samples
        before = model.rules.linear_share
        likelier, risks = held_out(model, z, before)
        self.count = min(self.count + len(z), _RECENT, max(samples // 4, len(z)))
        self.mean += len(z) / self.count * (reported_risk(model, z, risks) - self.mean)
        share = before + len(z) / (len(z) + SCORED_AT_ONCE) * (likelier - before)
        model = replace(model, rules=model.rules._replace(linear_share=min(max(share, 1 / samples), 0.999)))
        return model if self.count < SCORED_AT_ONCE else with_estimated_mse(model, self.mean)
