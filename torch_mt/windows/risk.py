"""The error of a plan from noisy data alone, by Monte Carlo SURE on a few crops.

It judges the averaged result. The error of a single window knows nothing of the averaging, and chooses wrongly.
"""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inference.call import decode
from ..inputs.recordings import Recording
from ..model import Model
from .exact import continued
from .excerpts import Excerpts, Reservoir, count_windows
from .noise.covariance import Found
from .plan import Denoising, Plan

_STEP = 0.2  # of the probe, in units of the noise. A smaller one would seldom see a window change its group.
_GUESS = 0.35  # relative error of a risk that is told by the noise that passes
_CROPS = {1: 16, 2: 8, 3: 4, 4: 2}  # by the number of axes. Their borders count for more with each.


def _fitted_values(model: Model) -> float:
    """The numbers that were fitted to the noise of the very windows that the model learned from."""
    mixture = model.mixture
    ranks = mixture.ranks.double()
    return float(((mixture.rank - ranks) * (ranks + 1)).sum()) + (model.frame.size - mixture.rank) * mixture.rank


class Risks(NamedTuple):
    """Of the first pass and each round of the second, for one value and in units of σ²."""

    removed: Tensor  # [S, S]: the products of what they remove
    passed: Tensor  # [S]: the covariance of their results with the noise
    response: Tensor | None  # [S, S]: the products of their responses to it, unless it is correlated
    noise: float  # its variance
    doubt: float  # the standard error of that, which is the error of SURE too

    def _weights(self, shares: tuple[float, ...]) -> Tensor:
        return pad(self.passed.new_tensor(shares), (0, len(self.passed) - len(shares)))

    def of(self, shares: tuple[float, ...]) -> float:
        """SURE for this mean of the first stages."""
        weights = self._weights(shares)
        return float(weights @ self.removed @ weights + 2 * weights @ self.passed) - self.noise

    def best_shares(self, stages: int) -> tuple[float, ...]:
        """In quarters, as the risk is flat around its minimum."""
        quarters = (own for own in product(range(5), repeat=stages) if sum(own) == 4 and own[-1])
        return min((tuple(n / 4 for n in own) for own in quarters), key=self.of)

    def reported(self, shares: tuple[float, ...]) -> float:
        """SURE is a small difference that rests on the level of the noise. What passes of the noise does not.

        The error of a posterior mean is its covariance with the noise, and no error is less than the response to the
        noise. Their geometric mean and SURE are weighed by their own errors.
        """
        weights = self._weights(shares)
        passed = max(float(self.passed @ weights), 1e-9)
        guess = (
            passed if self.response is None else math.sqrt(passed * float(weights @ self.response @ weights) + 1e-18)
        )
        trust = 1 / (1 + (self.doubt / (_GUESS * guess)) ** 2)
        return max(guess + trust * (self.of(shares) - guess), (1 - _GUESS) * guess)


class Judge:
    """On about so many `places` of these excerpts. All plans get the same crops and probes."""

    def __init__(self, excerpts: Excerpts, found: Found, places: int, seed: int) -> None:
        self._excerpts, self._found = excerpts, found
        channels, axes = excerpts[0].shape[1], excerpts[0].ndim - 2
        crops = [batch for batch in excerpts if not batch.isnan().all()]
        if sum(batch.numel() for batch in excerpts) > 1.25 * places * channels:
            reservoir = Reservoir(places * channels, places // _CROPS[axes], seed)
            for batch in excerpts:
                reservoir.add(Recording.of(batch))
            crops = reservoir.excerpts()
        generator = torch.Generator().manual_seed(seed)
        self._measured = [~crop.isnan() for crop in crops]
        self.crops = [continued(crop, crop.isnan()) if crop.isnan().any() else crop for crop in crops]
        self._levels: dict[int, Tensor] = {}  # of bursts, by the crop
        signs = (2 * torch.randint(2, crop.shape, generator=generator).to(crop.dtype) - 1 for crop in crops)
        self._probes = list(map(torch.mul, signs, self._measured))

    def measured_crops(self) -> list[Tensor]:
        """With NaN in their gaps again."""
        return [crop.where(measured, torch.nan) for crop, measured in zip(self.crops, self._measured, strict=True)]

    def _of_crop(self, plan: Plan, model: Model, crop: Tensor, probe: Tensor, measured: Tensor) -> tuple[Tensor, ...]:
        """The sums behind `Risks`. For a probe b, bᵀJΣb has the mean tr(JΣ)."""
        sigma, noise = self._found.sigma, self._found.noise
        push = probe if noise is None else noise.times(probe)
        size = _STEP * sigma / float((push.square().sum() / measured.sum()).sqrt())
        call = decode(model, None)
        call = call._replace(traits=call.traits._replace(gaps=False))
        denoising = Denoising(model, plan, call, tuple(crop.shape[2:]), crop)
        results, moved = torch.stack(list(denoising.stages(torch.cat([crop, crop + size * push])))).chunk(2, 1)
        variances = relative = torch.ones_like(crop)
        if noise is not None:  # the variance is linear in the signal, so a noisy estimate of that does not bias it
            relative = noise.amplitude(results[0].movedim(1, -1)).movedim(-1, 1).square()
            if noise.bursts:  # the first model to see a crop settles its levels for all
                relative = self._levels.setdefault(id(crop), denoising.variances(crop)).expand_as(crop)
            variances = relative * noise.scales().square().view(-1, *[1] * (crop.ndim - 2))
        removed = ((crop - results) * measured / sigma).flatten(1).double()
        passed = ((moved - results) / size * probe * relative).flatten(1).double().sum(1)
        response = ((moved - results) / size * (relative * measured).sqrt()).flatten(1).double()
        return removed @ removed.T, passed, response @ response.T, (variances * measured).double().sum()

    def risks(self, plan: Plan, model: Model, samples: int | None = None) -> Risks:
        """`samples` are those that a model of whole samples has learned from, which the excerpts may not all hold."""
        sums = (self._of_crop(plan, model, *own) for own in zip(self.crops, self._probes, self._measured, strict=True))
        size = sum(int(own.count_nonzero()) for own in self._measured)
        removed, passed, response, noise = (torch.stack(parts).sum(0) / size for parts in zip(*sums, strict=True))
        window = tuple(model.facts.shape[1:])
        values = (samples or count_windows(self._excerpts, window)) * plan.channels * math.prod(window)
        passed[0] += _fitted_values(model) / values  # the groups owe next to nothing to those
        independent = self._found.noise is None or self._found.noise.independent
        return Risks(
            removed, passed, response if independent else None, float(noise), math.sqrt(2 / size + self._found.doubt**2)
        )
