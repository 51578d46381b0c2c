"""The way into learning: picks the recipe, and whether it reads the data once or several times."""

from dataclasses import dataclass, replace

from ..errors import warn
from ..inference.dispatch import learning
from ..inputs.arrays import is_complex
from ..inputs.columns import Wanted, listing
from ..inputs.samples import Samples
from ..model import Model, Settings
from ..monitor import Monitor
from ..native.modes import plain_torch
from ..noise.covariance import Noise
from .fit import fit_in_passes
from .learner import Learner, Memory
from .paper import PaperLearner
from .run import Position, Run
from .stream import StreamLearner


def learner_for(
    settings: Settings, noise: Noise | None = None, model: Model | None = None, memory: Memory | None = None
) -> Learner:
    """A learner that goes on from this model, if there is one. The noise defaults to the model's own."""
    if noise is None and model is not None:
        noise = Noise.from_model(model)
    kind = StreamLearner if settings.radius is None else PaperLearner
    return kind(settings, noise, model, memory or Memory())


def _remember_names(learner: Learner, samples: Samples, wanted: Wanted) -> None:
    learner.settings = replace(learner.settings, names=samples.names)
    if samples.labels and wanted.columns is None and wanted.labels is None:
        warn(f"the columns {listing(samples.labels)} are taken for labels; pass labels= or columns= to settle it")


def _in_order_of_noise(wanted: Wanted, settings: Settings, noise: Noise | None) -> Wanted:
    """Noise that was described for named columns must meet the same columns of the data."""
    return wanted._replace(order=settings.names.columns) if noise and settings.names else wanted


def _say_if_linear(model: Model, settings: Settings) -> None:
    if model.mixture.size == 1 and settings.radius is None and 1 not in (settings.landmarks, settings.max_landmarks):
        warn(
            f"the model is one Gaussian: no mixture did better on rows held out of these {model.facts.samples:,}. "
            "It is a linear filter, and its draws and its solutions are Gaussian. If the data is not, learn from more "
            "samples or from their windows (WindowDenoiser), or ask for a mixture by landmarks= (--landmarks)"
        )


def fit(data: object, settings: Settings, noise: Noise | None, run: Run, wanted: Wanted) -> Learner:
    """Learn afresh from an array or an iterable of batches. The run's monitor is closed at the end."""
    wanted = _in_order_of_noise(wanted, settings, noise)
    if noise and noise.whitener is None and is_complex(data) and list(getattr(data, "shape", ()))[1:] == noise.shape:
        noise = replace(noise, shape=[*noise.shape, 2], scale=noise.scale.repeat_interleave(2))  # one for both parts
    samples = Samples(data, tuple(noise.shape) if noise else None, gaps=settings.allow_missing, wanted=wanted)
    try:
        with plain_torch(), learning():
            if settings.radius is None and samples.rereadable:
                learner = learner_for(settings, noise, fit_in_passes(samples, settings, noise, run))
            else:
                learner = _fit_in_one_pass(samples, settings, noise, run)
            model = learner.model()
            if model is None:
                raise ValueError("the data has no rows to learn from")
            if run.team.rank == 0:
                _say_if_linear(model, settings)
            if run.monitor is not None and run.team.rank == 0:
                run.monitor.conclude(model)
    finally:
        if run.monitor is not None:
            run.monitor.close()
    _remember_names(learner, samples, wanted)
    return learner


@dataclass
class _Progress:
    """All that the checkpoint of one pass holds."""

    position: Position
    model: Model | None
    memory: Memory


def _fit_in_one_pass(samples: Samples, settings: Settings, noise: Noise | None, run: Run) -> Learner:
    if run.team.size > 1:
        raise ValueError("a given radius grows its graph in the order of the samples: train it in one process")
    start = run.restored(_Progress) or _Progress(Position(), None, Memory())
    learner = learner_for(settings, noise, start.model, start.memory)

    def state() -> _Progress:
        return _Progress(start.position, learner.model(), learner.memory())

    for rows, clean in run.sweep("growing", samples, start.position, state, run.clean):
        assert samples.shape is not None
        learner.check(rows)
        learner.add(rows, samples.shape, clean, run.monitor)
    return learner


def partial_fit(learner: Learner, batch: object, clean: object, monitor: Monitor | None, wanted: Wanted) -> None:
    """Learn from one more batch. All of it is checked before any of it is learned."""
    if learner.noise and not learner.has_learned:
        wanted = _in_order_of_noise(wanted, learner.settings, learner.noise)
    else:
        wanted = wanted._replace(names=learner.settings.names)
    samples = Samples(batch, learner.shape, gaps=learner.settings.allow_missing, wanted=wanted)
    chunks = list(samples.beside(clean))
    with plain_torch(), learning():
        for rows, _ in chunks:
            learner.check(rows)
        if chunks and wanted.names is None and samples.names != learner.settings.names:
            _remember_names(learner, samples, wanted)
        for rows, partner in chunks:
            learner.add(rows, samples.shape or (), partner, monitor)
        if monitor is not None and (model := learner.model()) is not None:
            monitor.conclude(model)
