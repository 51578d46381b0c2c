"""The window, the channels, the stride and the rounds that have the least estimated risk."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs.arrays import Shape, cube
from ..model import Model
from .channels import Reduction, reductions
from .excerpts import Excerpts, count_complete, count_windows, usual_extent
from .learning import QUICK, THOROUGH, Effort, learn
from .noise.covariance import Found
from .plan import Plan
from .risk import Judge, Risks
from .rounds import rounds_for

_FIRST_VALUES = 64  # of the first window that is tried
_MOST_VALUES = 768
_LARGEST = 1 << 13  # values of a window that is given
_GROWTH = 2.25  # of a window's places from one trial to the next; the risk is flat around its minimum
_OVERLAP = 10  # windows that hold each place, at most
_FINE_OVERLAP = 32
_PLACES_A_WINDOW = 16  # of the excerpts, for each window of a quick model
_FEWEST_COMPLETE = 1 / 16  # windows without gaps, for each place that was measured
_FAVOUR = 0.01  # share of the risk, for each doubling of a window and each of the windows that are still to be learned
_SEARCHED = 1 << 16  # values of the crops on which windows are compared. They tell risks apart that differ by 2 %.
_JUDGED = 1 << 17  # and on which the rest is chosen
_WORTH_A_STEP = 0.005  # share of the risk that another window or another round must gain
_WORTH_THE_TIME = 0.01  # and a finer stride, which takes several times as long
_UNSURE = 0.015  # the error of a round's risk, as a share of it


class Candidate(NamedTuple):
    plan: Plan
    model: Model
    risk: float  # of one value, in units of σ²

    @classmethod
    def of(cls, plan: Plan, model: Model, risks: Risks, stages: int = 1) -> "Candidate":
        """With the best mean of so many of its stages."""
        shares = risks.best_shares(stages)
        error = risks.reported(shares) * plan.sigma**2
        return cls(
            replace(plan, rounds=plan.rounds[: stages - 1], shares=shares, estimated_mse=error), model, risks.of(shares)
        )

    def beats(self, other: "Candidate", margin: float) -> bool:
        return self.risk < other.risk - margin * abs(other.risk)

    @property
    def window(self) -> Shape:
        return tuple(self.model.facts.shape[1:])


class _Form(NamedTuple):
    """What a model is learned of."""

    window: Shape
    reduction: Reduction | None
    centred: bool = False  # windows without their means, which suits a baseline that drifts far


def _bounds(excerpts: Excerpts) -> Tensor:
    values = [batch.transpose(0, 1).flatten(1).numpy() for batch in excerpts]
    ends = (end.reduce([end.reduce(own, 1) for own in values]) for end in (np.fmin, np.fmax))
    return torch.tensor(np.stack(list(ends)), dtype=torch.float64).nan_to_num(0)


def _stride(window: Shape, overlap: int) -> Shape:
    """The finest at which no more windows overlap."""
    stride = [1] * len(window)
    while math.prod(window) > overlap * math.prod(stride):
        stride[max(range(len(window)), key=lambda axis: window[axis] / stride[axis])] += 1
    return tuple(stride)


class Search:
    """Of excerpts whose gaps are filled where that can be done. `watch` sees every candidate."""

    def __init__(
        self, excerpts: Excerpts, found: Found, gaps: bool, seed: int, watch: Callable[[Candidate], None]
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
        self.judge = Judge(excerpts, found, _JUDGED // self._kept, seed)

    def _channels(self, reduction: Reduction | None) -> int:
        return self._excerpts[0].shape[1] if reduction is None else len(reduction.basis)

    def _learned(self, form: _Form, effort: Effort) -> tuple[Plan, Model]:
        found, (window, reduction, centred) = self._found, form
        if id(reduction) not in self._reduced:
            reduced = [reduction.to(x).reduced(x) if reduction else x for x in self._excerpts]
            self._reduced[id(reduction)] = reduced, _bounds(reduced)
        excerpts, bounds = self._reduced[id(reduction)]
        plan = Plan(self._excerpts[0].shape[1], _stride(window, _OVERLAP), noise=found.noise, sigma=found.sigma)
        plan = replace(plan, reduction=reduction, bounds=bounds * (not centred))
        noise, sigma = plan.reduced_noise
        return plan, learn(excerpts, window, found._replace(noise=noise, sigma=sigma), effort, self._seed, centred)

    def _judged(self, plan: Plan, model: Model, judge: Judge) -> Candidate:
        """With as many of its rounds as pay."""
        risks = judge.risks(plan, model)
        stages = [Candidate.of(plan, model, risks, n + 1) for n in range(len(risks.passed))]
        best = stages[0]
        for stage in stages[1:]:
            # Where one round pays the next nearly always does, though by less than these crops can tell.
            best = stage if stage.beats(best, -_UNSURE if best.plan.rounds else _WORTH_A_STEP) else best
        self._watch(best)
        return best

    def _scaled(self, window: Shape, axes: tuple[int, ...], direction: int) -> Shape:
        factor = min(_GROWTH ** (1 / len(axes)), 2) ** direction
        sizes = (round(size * factor) if round(size * factor) != size else size + direction for size in window)
        limited = (min(max(size, 1), most) for size, most in zip(sizes, self._most, strict=True))
        return tuple(new if axis in axes else old for axis, (new, old) in enumerate(zip(limited, window, strict=True)))

    def _moves(self) -> Iterator[tuple[int, ...]]:
        """All axes together, and then each alone."""
        axes = tuple(range(len(self._most)))
        yield axes
        yield from ((axis,) for axis in axes if len(axes) > 1)

    def _first_window(self, channels: int) -> Shape:
        places = max(_FIRST_VALUES // channels, 2 ** len(self._most))
        window = cube(self._most, places if channels < _FIRST_VALUES else 1)
        while not self._fits_between_gaps(window):
            window = cube(self._most, math.prod(window) // 2)
        return window

    def _fits_between_gaps(self, window: Shape) -> bool:
        """Whether a good share of what was measured lies in windows without gaps, which alone are learned from."""
        if self._measured == self._places or math.prod(window) == 1:
            return True
        share = count_complete(self._excerpts, window) / count_windows(self._excerpts, window)
        return share >= _FEWEST_COMPLETE * self._measured / self._places

    def _best_form(self, window: Shape | None) -> _Form:
        """By quick models, along one direction after another for as long as the risk falls."""
        judge = Judge(self._excerpts, self._found, _SEARCHED // self._kept, self._seed)
        quick = QUICK._replace(windows=min(max(self._places // _PLACES_A_WINDOW, QUICK.windows), 4 * QUICK.windows))
        # A larger window gains more from the further windows that the final model learns from.
        favour = _FAVOUR * max(math.log2(min(self._places, THOROUGH.windows) / quick.windows), 0)
        first = window or self._first_window(self._kept)
        # Sparse counts are so skewed that filtering their means would lose some of them. Groups would too.
        form = _Form(first, self._reductions[0], self._found.sparse and math.prod(first) > 1)
        best, tried = self._judged(*self._learned(form, quick), judge), {form.window}

        def improves(other: _Form) -> bool:
            nonlocal form, best
            candidate = self._judged(*self._learned(other, quick), judge)
            doublings = math.log2(math.prod(other.window) / math.prod(form.window))
            if better := candidate.beats(best, _WORTH_A_STEP - favour * doublings):
                form, best = other, candidate
            return better

        def steps(axes: tuple[int, ...], direction: int) -> bool:
            shape = self._scaled(form.window, axes, direction)
            if shape in tried or math.prod(shape) * self._channels(form.reduction) > _MOST_VALUES:
                return False
            if not self._fits_between_gaps(shape):
                return False
            tried.add(shape)
            return improves(form._replace(window=shape, centred=form.centred and math.prod(shape) > 1))

        for reduction in self._reductions[1:]:
            improves(form._replace(reduction=reduction))
        if math.prod(form.window) > 1 and not form.centred:
            improves(form._replace(centred=True))
        for axes in self._moves() if window is None else ():
            before = form
            for direction in (1, -1):
                while steps(axes, direction):
                    pass
                if form is not before:
                    break
        return form

    def _thorough(self) -> Effort:
        """Up to twice the passes where each has to serve more values, as a call then takes longer too."""
        passes = THOROUGH.passes * self._kept * self._places / min(self._places, THOROUGH.windows)
        return THOROUGH._replace(passes=min(round(passes), 2 * THOROUGH.passes))

    def best(self, window: Shape | None) -> Candidate:
        """With this window, or with the best."""
        if window is not None and math.prod(window) * self._kept > _LARGEST:
            raise ValueError(f"the window {list(window)} has over {_LARGEST} values in {self._kept} channels")
        plan, model = self._learned(self._best_form(window), self._thorough())
        channels, *sizes = model.facts.shape
        bursts = self._found.noise is not None and self._found.noise.bursts  # a group has one level for all its windows
        largest, extent = tuple(map(min, (2 * size for size in sizes), self._most)), usual_extent(self._excerpts)
        rounds = () if bursts or self._found.sparse else rounds_for(channels, largest, self._found.noise is None)
        rounds = tuple(how for how in rounds if how.on(extent).group == how.group)
        best = self._judged(replace(plan, rounds=rounds), model, self.judge)
        finer = _stride(tuple(sizes), _FINE_OVERLAP)
        if not best.plan.rounds and finer != plan.stride:
            other = self._judged(replace(plan, stride=finer), model, self.judge)
            best = other if other.beats(best, _WORTH_THE_TIME) else best
        return best

    def unjudged(self, window: Shape | None) -> tuple[Plan, Model]:
        """For data without noise, which has no risk to go by. All its channels are kept."""
        return self._learned(_Form(window or self._first_window(self._channels(None)), None), THOROUGH)
