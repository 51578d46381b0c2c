"""From recordings to a model and its plan: the noise, and then windows or whole samples, whichever has less risk."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from numpy import ndarray

from ..denoiser import ManifoldDenoiser
from ..errors import warn
from ..inputs.arrays import Shape, chunk_rows
from ..inputs.recordings import Recording, Recordings, check_values
from ..inputs.scalars import positive, whole
from ..model import Model, Settings, flat
from ..model.traits import UNKNOWN
from ..noise import advice, kinds
from ..storage.state_dict import from_state_dict
from .choice import Candidate, Search
from .excerpts import LARGEST_SAMPLE, Excerpts, drawn, excerpts_of, near_gaps_filled, usual_extent
from .learning import settings_of
from .noise_search import Found, NoiseSample, as_clean, beside_signal
from .plan import Plan

_FEWEST_SAMPLES = 64  # to be learned whole
_CLEARLY = 0.05  # share of the risk by which windows must beat that
_LARGEST_WINDOW = 1 << 12  # values


@dataclass
class Options:
    window: tuple[int, ...] | None  # one number stands for all axes
    sigma: float | None
    noise: str
    allow_missing: bool
    seed: int
    tile: int | None

    def __post_init__(self) -> None:
        if self.window is not None:
            sizes: Any = self.window if isinstance(self.window, tuple | list) else [self.window]
            self.window = tuple(whole("each side of window", size) for size in sizes)
        self.sigma = None if self.sigma is None else positive("sigma", self.sigma, zero=True)
        self.tile = None if self.tile is None else whole("tile", self.tile)
        self.allow_missing = bool(self.allow_missing)
        self.seed = whole("seed", self.seed, 0)
        kinds.check_name(self.noise)
        Settings(sigma=self.sigma, noise=self.noise)  # it knows which kinds go with a sigma

    def window_for(self, extent: Shape) -> Shape | None:
        if self.window is None:
            return None
        if len(self.window) not in (1, len(extent)):
            raise ValueError(f"window has {len(self.window)} sides, but the data has {len(extent)} axes to slide along")
        wanted = self.window * (len(extent) // len(self.window))
        window = tuple(map(min, wanted, extent))
        if window != wanted:
            warn(f"the data has the extent {list(extent)}, so the window {list(wanted)} becomes {list(window)}")
        if math.prod(window) > _LARGEST_WINDOW:
            raise ValueError(f"the window {list(window)} has over {_LARGEST_WINDOW} places: choose a smaller one")
        return window


@dataclass
class Described:
    """A sample of the noise alone."""

    excerpts: list[torch.Tensor]
    found: Found


class Fitted(NamedTuple):
    settings: Settings
    model: Model
    plan: Plan


class _Data:
    """The recordings of a fit. Once they have been gone through, it reads as batches of their whole samples."""

    def __init__(self, data: Recordings) -> None:
        self._data = data
        self.rereadable = data.rereadable
        self.forms: set[tuple[Shape, bool]] = set()  # extents, and whether the values are complex

    def recordings(self) -> Iterator[Recording]:
        for recording in self._data:
            self.forms.add((recording.extent, recording.is_complex))
            yield recording

    def __iter__(self) -> Iterator[ndarray]:
        for recording in self._data:
            step = chunk_rows(math.prod(recording.shape[1:]))
            yield from (recording[first : first + step] for first in range(0, recording.count, step))


def checked(excerpts: Excerpts, gaps: bool, name: str = "the data") -> Excerpts:
    if not excerpts:
        raise ValueError(f"{name} holds no recording")
    for batch in excerpts:
        check_values(batch, gaps, name)
    if all(batch.isnan().all() for batch in excerpts):
        raise ValueError(f"{name} holds nothing but gaps")
    return excerpts


class _Whole(NamedTuple):
    fitted: Fitted
    said: list[warnings.WarningMessage]

    def taken(self) -> Fitted:
        for message in self.said:
            warnings.warn(message.message, stacklevel=2)
        return self.fitted


def _of_whole_samples(data: _Data, excerpts: Excerpts, options: Options, alone: Excerpts | None) -> _Whole | None:
    """`ManifoldDenoiser`'s own model, if the data are many samples of one size. Its warnings are held back."""
    count, channels, *sizes = excerpts[0].shape
    extent = tuple(sizes)
    alike = {own for own, _ in data.forms} == {extent} and excerpts[0][0].numel() <= LARGEST_SAMPLE
    if options.window is not None or not alike or count < _FEWEST_SAMPLES:
        return None
    sample = alone and torch.cat(list(drawn(alone, extent, 1 << 14, 0, extent))).view(-1, channels, *extent)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            told = {"noise": options.noise, "noise_sample": sample, "allow_missing": options.allow_missing}
            denoiser = ManifoldDenoiser(None, options.sigma, seed=options.seed, **told)  # type: ignore[arg-type]
            denoiser.fit(data if data.rereadable else excerpts[0])
        except (
            ValueError
        ):  # such as too short a sample of the noise, or a kind that rows cannot be: windows go on alone
            return None
    model = flat.joined(denoiser.graph_buffers.model())
    error = denoiser.estimated_mse and denoiser.estimated_mse / model.frame.size
    plan = Plan(
        channels, tuple(max(size // 2, 1) for size in extent), sigma=model.rules.sigma, whole=True, estimated_mse=error
    )
    return _Whole(Fitted(from_state_dict(denoiser.state_dict())[0], model, plan), said)


def _noise_of(excerpts: Excerpts, options: Options, described: Found | None, rows: Model | None) -> Found:
    """`rows` is the model of whole samples, which sees a floor in more directions than a window has."""
    sigma, name = options.sigma, options.noise
    if described is not None:
        return described._replace(sigma=sigma or described.sigma)
    if sigma == 0:
        return as_clean(excerpts, "white")
    if sigma and name in ("auto", "white"):
        return Found("white", sigma)
    found = NoiseSample(excerpts, options.seed).as_named(name)
    if sigma:
        return Found("white", sigma) if found.kind == UNKNOWN else found._replace(sigma=sigma)
    found = beside_signal(found, excerpts) if name == "auto" else found
    if rows is not None and rows.facts.noise.kind == "white" and found.kind in ("white", UNKNOWN):
        return Found("white", min(rows.rules.sigma, found.sigma or math.inf), doubt=found.doubt)
    return as_clean(excerpts, UNKNOWN) if found.kind == UNKNOWN else found


def _refilled(excerpts: Excerpts, found: Found, seed: int) -> Excerpts:
    """With the gaps next to measured values filled, and given noise like theirs."""
    generator = torch.Generator().manual_seed(seed)
    scales = torch.ones(1) if found.noise is None else found.noise.scales()

    def refilled(batch: torch.Tensor) -> torch.Tensor:
        noise = torch.randn(batch.shape, generator=generator, dtype=batch.dtype)
        noise *= found.sigma * scales.view(-1, *[1] * (batch.ndim - 2))
        return near_gaps_filled(batch).addcmul(batch.isnan(), noise)

    return [refilled(batch) if batch.isnan().any() else batch for batch in excerpts]


def _chosen(
    data: _Data, excerpts: Excerpts, options: Options, noise: Described | None, watch: Callable[[Candidate], None]
) -> Fitted:
    window = options.window_for(usual_extent(excerpts))
    rows = _of_whole_samples(data, excerpts, options, noise.excerpts if noise else None)
    found = _noise_of(excerpts, options, noise.found if noise else None, rows and rows.fitted.model)
    if rows is not None and noise is None:
        traits = rows.fitted.model.facts.noise
        beyond = traits.kind != found.kind or traits.levels_differ or traits.spike_odds or traits.kept
        if beyond and traits.kind != UNKNOWN:  # the noise has a form that windows cannot take
            return rows.taken()
    search = Search(_refilled(excerpts, found, options.seed), found, options.allow_missing, options.seed, watch)
    if found.noiseless:
        if rows is not None and rows.fitted.model.mixture.size > 1:
            return rows.taken()
        if found.kind == UNKNOWN:
            warn(advice.nothing_shown_in_recordings())
        plan, model = search.unjudged(window)
    else:
        best = search.best(window)
        if rows is not None and not rows.fitted.model.facts.noise.noiseless:
            _, model, plan = rows.fitted
            # The judge counts more fitted numbers than pooled local models have. Its own estimate holds rows out.
            risk = search.judge.risks(plan, model, model.facts.samples).of(plan.shares)
            watch(other := Candidate(plan, model, min(risk, (plan.estimated_mse or math.inf) / found.sigma**2)))
            if not best.beats(other, _CLEARLY):
                return rows.taken()
        if not found.shown:
            warn(advice.guess(found.sigma))
        plan, model = best.plan, best.model
    traits = model.facts.noise._replace(gaps=options.allow_missing)
    model = replace(model, facts=replace(model.facts, noise=traits))
    return Fitted(settings_of(model, options.seed), model, plan)


def fit(
    data: Recordings, options: Options, noise: Described | None, watch: Callable[[Candidate], None]
) -> tuple[Fitted, Excerpts]:
    """And what it was learned from."""
    source = _Data(data)
    excerpts = checked(excerpts_of(source.recordings(), options.seed), options.allow_missing)
    if len({is_complex for _, is_complex in source.forms}) > 1:
        raise ValueError("some of the recordings are complex, and some are real")
    if noise is not None:
        found, expected = (
            f"{own[0].shape[1]} channels and {own[0].ndim - 2} axes" for own in (noise.excerpts, excerpts)
        )
        if found != expected:
            raise ValueError(f"noise_sample has {found}, but the data has {expected}")
    fitted = _chosen(source, excerpts, options, noise, watch)
    return fitted._replace(plan=replace(fitted.plan, is_complex=next(iter(source.forms))[1])), excerpts
