"""The way into learning: picks the recipe, and whether it reads the data once or several times."""

import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..errors import warn
from ..inference.dispatch import learning
from ..inputs.arrays import is_complex
from ..inputs.columns import ColumnRequest, listing
from ..inputs.samples import Chunk, Samples
from ..inputs.targets import without_targets
from ..model import Model, Settings
from ..native.modes import plain_torch
from ..native.team import team_for
from ..noise.covariance import NoiseCovariance
from .alignment import with_alignment
from .callback import Callback
from .curves import TensorBoardCallback, Validation
from .fit import fit_in_passes
from .forgetting import ForgettingLearner
from .learner import Learner, LearnerMemory
from .paper import PaperLearner
from .regression import labelled_data, with_targets
from .run import Checkpoint, CheckpointFile, Position, Run
from .stream import StreamLearner


def learner_for(
    settings: Settings,
    noise: NoiseCovariance | None = None,
    model: Model | None = None,
    memory: LearnerMemory | None = None,
) -> Learner:
    """A learner that goes on from this model, if there is one. The noise defaults to the model's own."""
    if noise is None and model is not None:
        noise = NoiseCovariance.from_model(model)
    kind = PaperLearner if settings.radius else ForgettingLearner if settings.half_life else StreamLearner
    return kind(settings, noise, model, memory or LearnerMemory())


def _remember_names(learner: Learner, samples: Samples, wanted: ColumnRequest) -> None:
    learner.settings = replace(learner.settings, names=samples.names)
    if samples.labels and wanted.columns is None and wanted.labels is None:
        warn(f"the columns {listing(samples.labels)} are taken for labels; pass labels= or columns= to settle it")


def _in_order_of_noise(wanted: ColumnRequest, settings: Settings, noise: NoiseCovariance | None) -> ColumnRequest:
    """Noise that was described for named columns must meet the same columns of the data."""
    return wanted._replace(order=settings.names.columns) if noise and settings.names else wanted


def _say_if_linear(model: Model, settings: Settings) -> None:
    if (
        model.mixture.size == 1
        and model.aligned is None
        and settings.radius is None
        and 1 not in (settings.landmarks, settings.max_landmarks)
    ):
        warn(
            f"the model is one Gaussian: no mixture did better on rows held out of these {model.facts.samples:,}. "
            "It is a linear filter, and its draws and its solutions are Gaussian. If the data is not, learn from more "
            "samples or from their windows (WindowDenoiser), or ask for a mixture by landmarks= (--landmarks)"
        )


class FitOptions(NamedTuple):
    """The keywords of `fit` that change no denoised value."""

    clean: Any
    validation: Any
    log_dir: Any
    progress: bool
    checkpoint: Any
    distributed: Any
    targets: Any


def _run_for(samples: Samples, settings: Settings, noise: NoiseCovariance | None, given: FitOptions) -> Run:
    run = Run(given.clean, progress=given.progress, team=team_for(given.distributed))
    if given.log_dir is not None:
        validates = given.validation is not None and run.team.rank == 0
        validation = Validation(given.validation, samples) if validates else None
        run.callback = TensorBoardCallback(os.fspath(given.log_dir), validation=validation, total=samples.count)
    elif given.validation is not None:
        warn("validation data is only scored for TensorBoard, so it has no effect without log_dir (--log-dir)")
    if given.checkpoint is not None:
        options = given.checkpoint if isinstance(given.checkpoint, Checkpoint) else Checkpoint(given.checkpoint)
        described = noise and zlib.crc32(noise.scale.numpy().tobytes())
        identity = (samples.fingerprint(), settings, described, given.log_dir is None, given.clean is None)
        run.checkpoint = CheckpointFile(options, run.team, identity)
    return run


def fit(
    data: object, settings: Settings, noise: NoiseCovariance | None, wanted: ColumnRequest, given: FitOptions
) -> Learner:
    """Learn afresh from an array or an iterable of batches."""
    wanted = _in_order_of_noise(wanted, settings, noise)
    data, targets = without_targets(data, given.targets)
    if noise and noise.whitener is None and is_complex(data) and list(getattr(data, "shape", ()))[1:] == noise.shape:
        noise = replace(noise, shape=[*noise.shape, 2], scale=noise.scale.repeat_interleave(2))  # one for both parts
    samples = Samples(data, tuple(noise.shape) if noise else None, gaps=settings.allow_missing, wanted=wanted)
    with plain_torch(), learning(), closing((run := _run_for(samples, settings, noise, given)).callback):
        scored: Iterable[Chunk] = []
        labelled = None if targets is None else labelled_data(targets, samples, run.team)
        if settings.radius is None and samples.rereadable:
            unaligned = fit_in_passes(samples, settings, noise, run)
            learner = learner_for(settings, noise, with_alignment(unaligned, samples, settings, run))
        else:
            learner, scored = _fit_in_one_pass(samples, settings, noise, run)
        model = learner.model()
        if model is None:
            raise ValueError("the data has no rows to learn from")
        if labelled is not None:
            learner.take_regression(model := with_targets(model, samples, labelled, settings.seed, run.team))
        if run.team.rank == 0:
            _say_if_linear(model, settings)
        if samples.rereadable:
            scored = samples.beside(None if isinstance(run.clean, Iterator) else run.clean)
        run.callback.fit_ended(model, scored, run.team)
    if run.checkpoint is not None:
        run.checkpoint.finish()
    _remember_names(learner, samples, wanted)
    return learner


@dataclass
class _StreamProgress:
    """The state of a fit in one pass, which is all that its checkpoint holds."""

    position: Position
    model: Model | None
    memory: LearnerMemory


def _fit_in_one_pass(
    samples: Samples, settings: Settings, noise: NoiseCovariance | None, run: Run
) -> tuple[Learner, list[Chunk]]:
    """Fit by streaming. Returns the learner and the last chunk, as an iterator cannot be read again."""
    if run.team.size > 1 and settings.radius is not None:
        raise ValueError("a given radius grows its graph in the order of the samples: train it in one process")
    if run.team.size > 1:
        raise ValueError("a distributed fit reads its data several times: pass an array or a loader, not an iterator")
    start = run.restored(_StreamProgress) or _StreamProgress(Position(), None, LearnerMemory())
    learner = learner_for(settings, noise, start.model, start.memory)

    def state() -> _StreamProgress:
        return _StreamProgress(start.position, learner.model(), learner.memory())

    last: list[Chunk] = []
    for rows, clean in run.sweep("growing", samples, start.position, state, run.clean):
        assert samples.shape is not None
        learner.check(rows)
        learner.add(rows, samples.shape, clean, run.callback)
        last = [(rows, clean)]
    return learner, last


def partial_fit(
    learner: Learner,
    batch: object,
    clean: object,
    wanted: ColumnRequest,
    curves: TensorBoardCallback | None,
    validation: object,
) -> None:
    """Learn from one more batch. All of it is checked before any of it is learned."""
    if learner.noise and not learner.has_learned:
        wanted = _in_order_of_noise(wanted, learner.settings, learner.noise)
    else:
        wanted = wanted._replace(names=learner.settings.names)
    samples = Samples(batch, learner.shape, gaps=learner.settings.allow_missing, wanted=wanted)
    chunks, callback = list(samples.beside(clean)), curves or Callback()
    if curves is not None:
        curves.validate_on(None if validation is None else Validation(validation, samples))
    with plain_torch(), learning():
        for rows, _ in chunks:
            learner.check(rows)
        if chunks and wanted.names is None and samples.names != learner.settings.names:
            _remember_names(learner, samples, wanted)
        for rows, partner in chunks:
            learner.add(rows, samples.shape or (), partner, callback)
        if callback.listens and (model := learner.model()) is not None:
            callback.call_ended(model)
