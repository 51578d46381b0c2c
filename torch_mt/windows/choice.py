"""The choice of window, channels, stride and rounds, by the risk that Monte Carlo SURE estimates on a few crops.

It judges the averaged result. The error of a single window knows nothing of the averaging, and chooses wrongly.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..inference.call import decode
from ..inputs.arrays import Shape, cube
from ..inputs.recordings import Recording
from ..model import Model
from .channels import ChannelReduction, reductions
from .exact import continued
from .excerpts import Excerpts, Reservoir, count_complete, count_windows, usual_extent
from .learning import QUICK, THOROUGH, LearningBudget, learn
from .noise.covariance import RecordingNoise
from .plan import Plan, TileDenoiser
from .rounds import rounds_for

# The step of the probe, in units of the noise. It adds its square to the noise variance, which makes the later passes
# seem worse than they are. A smaller one would seldom see a window change its group.
_STEP = 0.1
_GUESS = 0.35  # relative error of a risk that is told by the noise that passes
_CROPS = {1: 16, 2: 8, 3: 4, 4: 2}  # by the number of axes. Their borders count for more with each.
_UNSURE = 0.02  # share of the risk, from which on the crops tell two plans apart
_STRATA = 8  # blocks that are looked at for each crop


def _fitted_values(model: Model) -> float:
    """The numbers that were fitted to the noise of the very windows that the model learned from."""
    mixture = model.mixture
    ranks = mixture.ranks.double()
    return float(((mixture.rank - ranks) * (ranks + 1)).sum()) + (model.frame.size - mixture.rank) * mixture.rank


class PassRisks(NamedTuple):
    """The risks of the first pass and each round of the second, for one value and in units of σ²."""

    removed: Tensor  # [S, S]: the products of what they remove
    passed: Tensor  # [S]: the covariance of their results with the noise
    response: float | None  # the mean square of the first pass's response to it, unless it is correlated
    noise: float  # its variance
    doubt: float  # the standard error of that, which is the error of SURE too
    results: list[Tensor]  # [S, N, C, *axes] for each crop

    def _weights(self, shares: tuple[float, ...]) -> Tensor:
        return pad(self.passed.new_tensor(shares), (0, len(self.passed) - len(shares)))

    def of(self, shares: tuple[float, ...]) -> float:
        """SURE for this mean of the first stages."""
        weights = self._weights(shares)
        return float(weights @ self.removed @ weights + 2 * weights @ self.passed) - self.noise

    def estimates(self, shares: tuple[float, ...]) -> list[Tensor]:
        """The crops as this mean of the first stages denoises them."""
        return [torch.tensordot(self._weights(shares).to(stages.dtype), stages, 1) for stages in self.results]

    def best_shares(self, stages: int) -> tuple[float, ...]:
        """The weights of the stages with the least risk, in quarters, as the risk is flat around its minimum.

        A mean must clearly beat the last stage alone, whose groups find fewer similar windows in a crop than in a call.
        """
        quarters = (weights for weights in product(range(5), repeat=stages) if sum(weights) == 4 and weights[-1])
        last, *means = (tuple(n / 4 for n in weights) for weights in quarters)
        best = min(means, key=self.of, default=last)
        return best if self.of(best) < self.of(last) - _UNSURE * abs(self.of(last)) else last

    def reported(self, shares: tuple[float, ...]) -> float:
        """SURE is a small difference that rests on the level of the noise. What passes of the noise does not.

        The error of a posterior mean is its covariance with the noise, and no error is less than the response to the
        noise. Their geometric mean and SURE are weighed by their own errors. The ratio of the two is taken from the
        first pass, as a window that changes its group makes a jump, which would pass for a large response.
        """
        passed = max(float(self.passed @ self._weights(shares)), 1e-9)
        guess = passed
        if self.response is not None:
            guess *= math.sqrt(max(self.response, 1e-9) / max(float(self.passed[0]), 1e-9))
        trust = 1 / (1 + (self.doubt / (_GUESS * guess)) ** 2)
        return max(guess + trust * (self.of(shares) - guess), (1 - _GUESS) * guess)


class RiskEstimator:
    """Monte Carlo SURE on about so many `places` of some excerpts. All plans get the same crops and probes."""

    def __init__(self, excerpts: Excerpts, found: RecordingNoise, places: int, seed: int) -> None:
        self._excerpts, self._found = excerpts, found
        channels, axes = excerpts[0].shape[1], excerpts[0].ndim - 2
        crops = [batch for batch in excerpts if not batch.isnan().all()]
        if sum(batch.numel() for batch in excerpts) > 1.25 * places * channels:
            reservoir = Reservoir(_STRATA * places * channels, places // _CROPS[axes], seed)
            for batch in excerpts:
                reservoir.add(Recording.of(batch))
            crops = reservoir.stratified(places * channels)
        generator = torch.Generator().manual_seed(seed)
        self._measured = [~crop.isnan() for crop in crops]
        self.crops = [continued(crop, crop.isnan()) if crop.isnan().any() else crop for crop in crops]
        self._levels: dict[int, Tensor] = {}  # of bursts, by the crop
        signs = (2 * torch.randint(2, crop.shape, generator=generator).to(crop.dtype) - 1 for crop in crops)
        self._probes = list(map(torch.mul, signs, self._measured))

    def measured_crops(self) -> list[Tensor]:
        """The crops with NaN in their gaps again."""
        return [crop.where(measured, torch.nan) for crop, measured in zip(self.crops, self._measured, strict=True)]

    def _of_crop(self, plan: Plan, model: Model, crop: Tensor, probe: Tensor, measured: Tensor) -> tuple[Tensor, ...]:
        """The results of the stages, and the sums behind `PassRisks`. For a probe b, bᵀJΣb has the mean tr(JΣ)."""
        sigma, noise = self._found.sigma, self._found.noise
        push = probe if noise is None else noise.times(probe)
        size = _STEP * sigma / float((push.square().sum() / measured.sum()).sqrt())
        call = decode(model, None)
        call = call._replace(traits=call.traits._replace(gaps=False))
        denoising = TileDenoiser(model, plan, call, tuple(crop.shape[2:]), crop)
        results, moved = torch.stack(list(denoising.stages(torch.cat([crop, crop + size * push])))).chunk(2, 1)
        variances = relative = torch.ones_like(crop)
        if noise is not None:  # the variance is linear in the signal, so a noisy estimate of that does not bias it
            relative = noise.amplitude(results[0].movedim(1, -1)).movedim(-1, 1).square()
            if noise.bursts:  # the first model to see a crop settles its levels for all
                relative = self._levels.setdefault(id(crop), denoising.variances(crop)).expand_as(crop)
            variances = relative * noise.scales().square().view(-1, *[1] * (crop.ndim - 2))
        removed = ((crop - results) * measured / sigma).flatten(1).double()
        passed = ((moved - results) / size * probe * relative).flatten(1).double().sum(1)
        response = (((moved[0] - results[0]) / size).square() * relative * measured).double().sum()
        return results, removed @ removed.T, passed, response, (variances * measured).double().sum()

    def risks(self, plan: Plan, model: Model, samples: int | None = None) -> PassRisks:
        """Estimate the risks of a plan.

        `samples` are those that a model of whole samples has learned from, which the excerpts may not all hold.
        """
        crops = zip(self.crops, self._probes, self._measured, strict=True)
        results, *sums = zip(*(self._of_crop(plan, model, *crop) for crop in crops), strict=True)
        size = sum(int(mask.count_nonzero()) for mask in self._measured)
        removed, passed, response, noise = (torch.stack(parts).sum(0) / size for parts in sums)
        window = tuple(model.facts.shape[1:])
        values = (samples or count_windows(self._excerpts, window)) * plan.channels * math.prod(window)
        passed[0] += _fitted_values(model) / values  # the groups owe next to nothing to those
        independent = self._found.noise is None or self._found.noise.independent
        doubt = math.sqrt(2 / size + self._found.doubt**2)
        return PassRisks(removed, passed, float(response) if independent else None, float(noise), doubt, list(results))


_FIRST_VALUES = 64  # of the first window that is tried
_MOST_VALUES = 768
_LARGEST = 1 << 13  # values of a window that is given
_GROWTH = 2.25  # of a window's places from one trial to the next; the risk is flat around its minimum
_OVERLAP = 10  # windows that hold each place, at most
_FINE_OVERLAP = 32
_PLACES_A_WINDOW = 16  # of the excerpts, for each window of a quick model
_INDEPENDENT = 0.5  # share of all windows that count for the final model, as neighbours share most of their noise
_FEWEST_COMPLETE = 1 / 16  # windows without gaps, for each place that was measured
_FAVOUR = 0.01  # share of the risk, for each doubling of a window and each of the windows that are still to be learned
_JUDGED = 1 << 16  # values of the crops on which plans are compared
_WORTH_A_STEP = 0.005  # share of the risk that other channels, another round or a finer stride must gain


class Candidate(NamedTuple):
    """A plan and its model, with their estimated risk."""

    plan: Plan
    model: Model
    risk: float  # of one value, in units of σ²
    judged: PassRisks  # on the crops

    @classmethod
    def of(cls, plan: Plan, model: Model, risks: PassRisks, stages: int = 1) -> "Candidate":
        """The candidate that takes the best weighted mean of the first `stages` of a plan."""
        shares = risks.best_shares(stages)
        error = risks.reported(shares) * plan.sigma**2
        return cls(
            replace(plan, rounds=plan.rounds[: stages - 1], shares=shares, estimated_mse=error),
            model,
            risks.of(shares),
            risks,
        )

    def beats(self, other: "Candidate", margin: float) -> bool:
        return self.risk < other.risk - margin * abs(other.risk)

    @property
    def window(self) -> Shape:
        return tuple(self.model.facts.shape[1:])


class _WindowLayout(NamedTuple):
    """What a model is learned of."""

    window: Shape
    reduction: ChannelReduction | None
    centred: bool = False  # windows without their means, which suits a baseline that drifts far


def _bounds(excerpts: Excerpts) -> Tensor:
    values = [batch.transpose(0, 1).flatten(1).numpy() for batch in excerpts]
    ends = (end.reduce([end.reduce(batch, 1) for batch in values]) for end in (np.fmin, np.fmax))
    return torch.tensor(np.stack(list(ends)), dtype=torch.float64).nan_to_num(0)


def _stride(window: Shape, overlap: int) -> Shape:
    """The finest at which no more windows overlap."""
    stride = [1] * len(window)
    while math.prod(window) > overlap * math.prod(stride):
        stride[max(range(len(window)), key=lambda axis: window[axis] / stride[axis])] += 1
    return tuple(stride)


class _Descent:
    """The layout with the least risk so far, and the steps from it. No side of its window exceeds `most`."""

    def __init__(
        self,
        form: _WindowLayout,
        judged: Callable[[_WindowLayout], Candidate],
        may_try: Callable[[Shape, _WindowLayout], bool],
        most: Shape,
    ) -> None:
        self._judged, self._may_try, self._most = judged, may_try, most
        self.form, self._best = form, judged(form)
        self._risks = {form.window: self._best.risk}

    def improves(self, other: _WindowLayout, margin: float) -> bool:
        """Go on from another layout if it lowers the risk by this share."""
        candidate = self._judged(other)
        self._risks[other.window] = candidate.risk
        if better := candidate.beats(self._best, margin):
            self.form, self._best = other, candidate
        return better

    def _scaled(self, axes: tuple[int, ...], direction: int) -> Shape:
        window, factor = self.form.window, min(_GROWTH ** (1 / len(axes)), 2) ** direction
        sizes = (round(size * factor) if round(size * factor) != size else size + direction for size in window)
        limited = (min(max(size, 1), most) for size, most in zip(sizes, self._most, strict=True))
        return tuple(new if axis in axes else old for axis, (new, old) in enumerate(zip(limited, window, strict=True)))

    def _steps_to(self, shape: Shape, favour: float) -> bool:
        """Go on from this window if it is new, and pays."""
        if shape in self._risks or not self._may_try(shape, self.form):
            return False
        doublings = math.log2(math.prod(shape) / math.prod(self.form.window))
        other = self.form._replace(window=shape, centred=self.form.centred and math.prod(shape) > 1)
        # A step down must also gain a standard error of SURE, which matters where the risk is small.
        doubt = (doublings < 0) / math.sqrt(max(abs(self._best.risk) * _JUDGED, 1))
        return self.improves(other, -doublings * max(favour, doubt))

    def _moves(self, axes: tuple[int, ...], direction: int, favour: float) -> bool:
        """Step in this direction while that pays, and return whether any step did."""
        before = self.form
        while self._steps_to(self._scaled(axes, direction), favour):
            pass
        return self.form is not before

    def _along_single_axes(self, favour: float) -> None:
        """Shorten each axis, as shorter windows are the quicker to try.

        If that makes no clear difference, the lines along the other axes may be unrelated, and gain only by being
        taken singly. The axis that loses most is the likeliest to gain by being lengthened. If not, no other is tried.
        """
        losses = {}
        for axis, most in enumerate(self._most):
            window, shorter = self.form.window, self._scaled((axis,), -1)
            if self._moves((axis,), -1, favour):
                continue
            tried = shorter != window and shorter in self._risks
            loss = self._risks[shorter] - self._best.risk if tried else math.inf
            single = (*window[:axis], 1, *window[axis + 1 :])
            if not (loss < _UNSURE * abs(self._best.risk) and self._steps_to(single, favour)) and window[axis] < most:
                losses[axis] = loss
        for axis in sorted(losses, key=losses.__getitem__, reverse=True):
            if axis in losses and self._moves((axis,), 1, favour):  # and now the others may spare some length
                losses = {n: loss for n, loss in losses.items() if n != axis and not self._moves((n,), -1, favour)}
            elif losses.get(axis, math.inf) < math.inf:
                break

    def resize(self, favour: float) -> None:
        """Scale the window as a whole, and then along each axis. A doubling may cost the share `favour` of the risk."""
        axes = tuple(range(len(self._most)))
        if not self._moves(axes, 1, favour):
            self._moves(axes, -1, favour)
        if len(axes) > 1:
            self._along_single_axes(favour)


class PlanSearch:
    """A coordinate search for the plan with the least risk.

    The gaps of its excerpts are filled where that can be done, and `watch` sees every candidate.
    """

    def __init__(
        self, excerpts: Excerpts, found: RecordingNoise, gaps: bool, seed: int, watch: Callable[[Candidate], None]
    ) -> None:
        self._excerpts, self._found, self._seed, self._watch = excerpts, found, seed, watch
        self._reductions = reductions(excerpts, found, gaps, seed)
        self._reduced: dict[int, tuple[Excerpts, Tensor]] = {}  # with their bounds, by the id of each of those
        self._most = usual_extent(excerpts)
        self._places = count_windows(excerpts, (1,) * len(self._most))
        self._measured = count_complete(excerpts, (1,) * len(self._most))
        if found.noise is not None and max(found.noise.correlation.shape[2:]) > 1:
            self._most = tuple(
                min(n, side // 2 + 1) if side > 1 else n
                for n, side in zip(self._most, found.noise.correlation.shape[2:], strict=True)
            )
        self._kept = self._channels(self._reductions[0])
        self.judge = RiskEstimator(excerpts, found, _JUDGED // self._kept, seed)

    def _channels(self, reduction: ChannelReduction | None) -> int:
        return self._excerpts[0].shape[1] if reduction is None else len(reduction.basis)

    def _learned(self, form: _WindowLayout, effort: LearningBudget) -> tuple[Plan, Model]:
        found, (window, reduction, centred) = self._found, form
        if id(reduction) not in self._reduced:
            reduced = [reduction.to(x).reduced(x) if reduction else x for x in self._excerpts]
            self._reduced[id(reduction)] = reduced, _bounds(reduced)
        excerpts, bounds = self._reduced[id(reduction)]
        plan = Plan(self._excerpts[0].shape[1], _stride(window, _OVERLAP), noise=found.noise, sigma=found.sigma)
        plan = replace(plan, reduction=reduction, bounds=bounds * (not centred))
        noise, sigma = plan.reduced_noise
        return plan, learn(excerpts, window, found._replace(noise=noise, sigma=sigma), effort, self._seed, centred)

    def _judged(self, plan: Plan, model: Model) -> Candidate:
        """Estimate the risk of a plan, and keep as many of its rounds as pay."""
        risks = self.judge.risks(plan, model)
        stages = [Candidate.of(plan, model, risks, n + 1) for n in range(len(risks.passed))]
        best = stages[0]
        for stage in stages[1:]:
            # Where one round pays the next nearly always does, though by less than these crops can tell.
            best = stage if stage.beats(best, -_UNSURE if best.plan.rounds else _WORTH_A_STEP) else best
        self._watch(best)
        return best

    def _first_window(self, channels: int) -> Shape:
        places = max(_FIRST_VALUES // channels, 2 ** len(self._most))
        window = cube(self._most, places if channels < _FIRST_VALUES else 1)
        while not self._fits_between_gaps(window):
            window = cube(self._most, math.prod(window) // 2)
        return window

    def _along_independent_axis(self, window: Shape) -> Shape:
        """A window of as many places, which is long where the noise is independent and so averages out fastest.

        Steps along one axis at a time do not lead there. It is `window` itself unless just one axis is such.
        """
        sides = () if self._found.noise is None else self._found.noise.correlation.shape[2:]
        if len(sides) < 3 or sides.count(1) != 1:
            return window
        length = max(math.prod(window) // 2 ** (len(sides) - 1), 1)
        long = tuple(min(length if side == 1 else 2, most) for side, most in zip(sides, self._most, strict=True))
        return long if self._fits_between_gaps(long) else window

    def _fits_between_gaps(self, window: Shape) -> bool:
        """Whether a good share of what was measured lies in windows without gaps, which alone are learned from."""
        if self._measured == self._places or math.prod(window) == 1:
            return True
        share = count_complete(self._excerpts, window) / count_windows(self._excerpts, window)
        return share >= _FEWEST_COMPLETE * self._measured / self._places

    def _best_form(self, window: Shape | None) -> _WindowLayout:
        """Choose the window and the channels by quick models, along one direction at a time while the risk falls."""
        quick = QUICK._replace(windows=min(max(self._places // _PLACES_A_WINDOW, QUICK.windows), 4 * QUICK.windows))
        # A larger window gains more from the further windows that the final model learns from.
        favour = _FAVOUR * max(math.log2(min(_INDEPENDENT * self._places, THOROUGH.windows) / quick.windows), 0)
        first = window or self._along_independent_axis(self._first_window(self._kept))
        # Sparse counts are so skewed that filtering their means would lose some of them. Groups would too.
        form = _WindowLayout(first, self._reductions[0], self._found.sparse and math.prod(first) > 1)
        descent = _Descent(form, lambda other: self._judged(*self._learned(other, quick)), self._may_try, self._most)
        for reduction in self._reductions[1:]:
            descent.improves(descent.form._replace(reduction=reduction), _WORTH_A_STEP)
        if math.prod(first) > 1 and not form.centred:  # which spares a quick model more than the final one
            descent.improves(descent.form._replace(centred=True), _UNSURE)
        if window is None:
            descent.resize(favour)
        return descent.form

    def _may_try(self, window: Shape, form: _WindowLayout) -> bool:
        return math.prod(window) * self._channels(form.reduction) <= _MOST_VALUES and self._fits_between_gaps(window)

    def _thorough(self) -> LearningBudget:
        """The budget of the final model: up to twice the passes for more values, as a call then takes longer too."""
        passes = THOROUGH.passes * self._kept * self._places / min(self._places, THOROUGH.windows)
        return THOROUGH._replace(passes=min(round(passes), 2 * THOROUGH.passes), independent=_INDEPENDENT)

    def best(self, window: Shape | None) -> Candidate:
        """The best candidate with this window, or with any if it is None."""
        if window is not None and math.prod(window) * self._kept > _LARGEST:
            raise ValueError(f"the window {list(window)} has over {_LARGEST} values in {self._kept} channels")
        self._form = self._best_form(window)
        plan, model = self._learned(self._form, self._thorough())
        self._windows = model.facts.samples
        channels, *sizes = model.facts.shape
        bursts = self._found.noise is not None and self._found.noise.bursts  # a group has one level for all its windows
        largest, extent = tuple(map(min, (2 * size for size in sizes), self._most)), usual_extent(self._excerpts)
        rounds = () if bursts or self._found.sparse else rounds_for(channels, largest, self._found.noise is None)
        rounds = tuple(how for how in rounds if how.on(extent).group == how.group)
        best = self._judged(replace(plan, rounds=rounds), model)
        finer = _stride(tuple(sizes), _FINE_OVERLAP)
        if not best.plan.rounds and finer != plan.stride:
            other = self._judged(replace(plan, stride=finer), model)
            best = other if other.beats(best, _WORTH_A_STEP) else best
        return best

    def from_share(self, share: float) -> Model:
        """A model like the `best`, from this share of its windows."""
        return self._learned(self._form, self._thorough().for_share(share, self._windows))[1]

    def unjudged(self, window: Shape | None, effort: LearningBudget) -> tuple[Plan, Model]:
        """A candidate for data without noise, which has no risk to go by. All its channels are kept."""
        return self._learned(_WindowLayout(window or self._first_window(self._channels(None)), None), effort)
