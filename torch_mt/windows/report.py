"""What is told of a fit of windows: in words, by a progress bar, and to TensorBoard."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from .. import plots
from ..errors import progress_bar, warn
from ..files.records import Path
from ..inference.call import decode
from ..inputs.arguments import noisy_and_clean
from ..inputs.recordings import SLIDING, Recording
from ..model import Model
from ..monitor import Monitor
from ..noise.report import NoiseReport
from .choice import Candidate
from .cleaning import SectionCleaner
from .curves import ALONG_THE_WAY, AT_THE_END, Crop, crops_of, errors_on, linear_filter
from .excerpts import Excerpts
from .geometry import slices, whole
from .noise import rician
from .noise.covariance import WindowNoise
from .plan import Plan
from .whole_samples import FitRecordings, FittedModel

_EXAMPLE = 1 << 16  # places of the picture for TensorBoard
_POINTS, _SHARES = 20, (1 / 512, 1 / 2)  # of a learning curve, and of the windows behind its first and last


def _with_gain(
    report: NoiseReport, noise: WindowNoise | None, sigma: float, units: Tensor | float = 1.0
) -> NoiseReport:
    if noise is None or report.kind != "counts":
        return report
    gains = noise.law[1].double() * (sigma * noise.scales().double()).square() * units
    return replace(report, gain=float(gains.mean()))


def _level_by_place(plan: Plan, scale: Tensor) -> Tensor:
    """The map of the level, given the `scale` [C, *window] of the noise."""
    extent = plan.extent or (1,) * len(plan.stride)
    level = scale.flatten(1).square().mean(1).sqrt().float().view(1, -1, *[1] * len(extent))
    if plan.given_level is not None:
        level = level * plan.given_level.scale
    if plan.measured_level is not None:
        level = level * plan.measured_level.by_place(extent)
    level, letters = level[0, : plan.given_channels].expand(-1, *extent), plan.axes.replace("N", "")
    order = [letter for letter in "C" + SLIDING if letter in letters]
    return (level if "C" in letters else level[0]).permute([*map(order.index, letters)]) if letters else level


def noise_report(model: Model, plan: Plan) -> NoiseReport:
    report, each = NoiseReport.of(model), (-1, *[1] * len(plan.stride))
    if plan.reduction is not None:
        scales = report.scale.new_ones(plan.channels) if plan.noise is None else plan.noise.scales().double()
        report = replace(
            report, scale=(plan.sigma * scales).view(each).expand(-1, *report.scale.shape[1:]), _whitener=None
        )
    level, tails = plan.standardiser or (None, None)
    report = replace(
        report,
        kind=rician.NAME if plan.rician else report.kind,
        bursts=plan.noise is not None and plan.noise.bursts,
        guessed=plan.guessed,
        varies=level is not None or plan.given_level is not None,
        _level=None if plan.whole and plan.given_level is None else partial(_level_by_place, plan),
        heavy_tails=bool(tails),
        hum=plan.hum.lines if plan.hum else [],
    )
    if (units := plan.units) is None:
        return _with_gain(report, plan.noise, plan.sigma)
    even = report.kind == "white" and not units.uneven
    scale = report.scale.new_zeros(len(units.scales), *report.scale.shape[1:])
    scale[units.scales > 0] = report.scale if even else report.scale * units.used.view(each)
    kind = "diagonal" if report.kind == "white" and units.uneven else report.kind
    report = replace(
        report, kind=kind, scale=scale, kept_channels=units.kept, _whitener=None if units.kept else report._whitener
    )
    return _with_gain(report, plan.noise, plan.sigma, units.used)


def words_for(model: Model, plan: Plan) -> str:
    kept, *window = model.facts.shape
    size = " × ".join(map(str, window))
    words = [
        f"whole samples of {size}"
        if plan.whole
        else f"windows of {size} at a stride of {' × '.join(map(str, plan.stride))}"
    ]
    if kept < plan.channels:
        words.append(f"{plan.channels} channels reduced to {kept}")
    words.append(f"{model.mixture.size} landmarks")
    if plan.rounds:
        words.append(f"a second pass in {len(plan.rounds)} round{'s' if len(plan.rounds) > 1 else ''}")
    return ", ".join(words)


@dataclass
class TrialReporter:
    """Reports each candidate that it is called with, to the progress bar and to TensorBoard."""

    bar: tqdm
    monitor: Monitor | None
    data: FitRecordings
    validation: tuple[Any, Any] | None  # noisy, and clean or None

    def _crops(self, values: int, whole_samples: bool) -> list[Crop]:
        assert self.validation is not None
        noisy, clean = (self.data.alike(own, "the validation data") for own in self.validation)
        return list(crops_of(noisy, None if clean.data is None else clean, values, whole_samples))

    def check_against(self, excerpts: Excerpts) -> None:
        """Raise ValueError unless the validation data is like these of training, so that it shows before the fit."""
        if self.validation is None:
            return
        batches = [excerpts[0], *(crop.noisy for crop in self._crops(ALONG_THE_WAY, False))]
        expected, *found = (f"{batch.shape[1]} channels and {batch.ndim - 2} axes" for batch in batches)
        if (other := next((own for own in found or ["no recording"] if own != expected), None)) is not None:
            raise ValueError(f"the validation data has {other}, but the training data {expected}")

    def __call__(self, candidate: Candidate) -> None:
        self.bar.set_postfix_str(" × ".join(map(str, candidate.window)), refresh=False)
        self.bar.update()
        self._log(candidate.model, candidate.plan, {"window/estimated_mse": candidate.plan.estimated_mse})

    def _log(self, model: Model, plan: Plan, errors: dict[str, float | None]) -> None:
        if self.monitor is not None:
            values = {"window/size": math.prod(model.facts.shape[1:]), "graph/landmarks": model.mixture.size}
            known = {tag: error for tag, error in errors.items() if error is not None}
            self.monitor.trial(model.facts.samples, values | known, words_for(model, plan))

    def _draw_curves(self, fitted: FittedModel, excerpts: Excerpts) -> None:
        """The learning curve of the plan that was chosen: its error with models from more and more windows."""
        model, plan, from_share = fitted
        if self.validation is None:  # the excerpts have lost their hum
            tag, plan = "mse/estimated", replace(plan, hum=None)
            few = many = list(crops_of(map(Recording.of, excerpts), None, ALONG_THE_WAY, plan.whole))
        else:
            tag, (few, many) = "mse/validation", (self._crops(n, plan.whole) for n in (ALONG_THE_WAY, AT_THE_END))
        plan = replace(plan, given_level=None)  # which fits one recording alone
        linear, noisy = errors_on(few, *linear_filter(model, plan))
        for share in np.geomspace(*_SHARES, _POINTS) if from_share else ():
            assert from_share is not None
            if not (smaller := from_share(share)).facts.noise.noiseless:
                self._log(
                    smaller, plan, {tag: errors_on(few, smaller, plan)[0], "mse/linear": linear, "mse/noisy": noisy}
                )
        linear, noisy = (linear, noisy) if many is few else errors_on(many, *linear_filter(model, plan))
        last = {} if self.validation is None else {tag: errors_on(many, model, plan)[0]}
        self._log(model, plan, last | {"mse/estimated": plan.estimated_mse, "mse/linear": linear, "mse/noisy": noisy})

    def conclude(self, fitted: FittedModel, excerpts: Excerpts) -> None:
        """The last point of each curve is that of the model which was chosen."""
        if self.monitor is None:
            return
        model, plan = fitted.model, fitted.plan
        if model.facts.noise.noiseless:
            self._log(model, plan, {})
        else:
            self._draw_curves(fitted, excerpts)
        report, figures = noise_report(model, plan), {}
        if find_spec("matplotlib") and not model.facts.noise.noiseless:
            extent = tuple(excerpts[0].shape[2:])
            box = whole(extent if plan.whole else plots.sides_shown(extent, _EXAMPLE))
            noisy = excerpts[0][(slice(1), slice(None), *slices(box))]
            plan = replace(plan, given_level=None)  # by which the excerpts have been divided
            denoised = SectionCleaner(model, plan, decode(model, None), tuple(noisy.shape[2:]), noisy, None)(
                lambda _: noisy, box
            )
            figures = {"signal": plots.recording(noisy[0], denoised[0]), "noise": report.plot()}
        self.monitor.show(report.describe(), figures)


@contextmanager
def watching(log_dir: Path | None, progress: bool, data: FitRecordings, validation: Any) -> Iterator[TrialReporter]:
    monitor = None if log_dir is None else Monitor(os.fspath(log_dir))
    if monitor is not None:
        monitor.charts = {"MSE": ["mse/validation", "mse/estimated", "mse/linear"]}
        monitor.charts["MSE and the noisy input"] = [*monitor.charts["MSE"], "mse/noisy"]
    elif validation is not None:
        warn("validation data is only scored for TensorBoard, so it has no effect without log_dir (--log-dir)")
    try:
        with progress_bar("choosing windows", "trials", progress) as bar:
            yield TrialReporter(
                bar, monitor, data, None if validation is None or not monitor else noisy_and_clean(validation)
            )
    finally:
        if monitor is not None:
            monitor.close()
