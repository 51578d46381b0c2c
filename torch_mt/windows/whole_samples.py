"""Whole samples as the window: a candidate wherever the data are many samples of one size."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..denoiser import ManifoldDenoiser
from ..inputs.arrays import Shape, chunk_rows
from ..inputs.columns import ColumnNames
from ..inputs.dataframes import is_dataframe
from ..inputs.recordings import Box, Recording, Recordings, check_not_infinite, has_channels
from ..model import Model, flat
from ..noise.imputation import with_traits
from .exact import exact_values
from .excerpts import LARGEST_SAMPLE, Excerpts, drawn
from .noise.maps import GivenLevel
from .options import WindowOptions
from .plan import Plan

_FEWEST_SAMPLES = 64  # to be learned whole


class FittedModel(NamedTuple):
    """A model with its plan."""

    model: Model
    plan: Plan
    from_share: Callable[[float], Model] | None = None  # learns one like it from this share of its windows


class _Levelled(Recording):
    """A recording that reads with one level of noise in each channel, and with NaN for the values without any."""

    def __init__(self, recording: Recording, level: GivenLevel) -> None:
        level.check_fits(recording.extent)
        vars(self).update(vars(recording), _level=level)

    _level: GivenLevel

    def read(self, samples: range, box: Box) -> Tensor:
        values = super().read(samples, box)
        check_not_infinite(values, self.name)
        exact = exact_values(values)
        return self._level.standardised(values if exact is None else values.masked_fill(exact, torch.nan), box).values


class FitRecordings:
    """The recordings of a fit. Once they have been gone through, it reads as batches of their whole samples."""

    def __init__(self, data: Recordings, noise_scale: Any = None) -> None:
        self._data, self._noise_scale = data, noise_scale
        self.first: Recording | None = None
        self.given_level: GivenLevel | None = None  # by which they are divided as they are read
        self.given_sigmas: Tensor | None = None  # [C]: the root mean square of the noise that it describes
        self.rereadable = data.rereadable
        self.enter: Callable[[Tensor], Tensor] = lambda batch: batch  # what was done to the excerpts
        self.forms: set[tuple[Shape, bool]] = set()  # extents, and whether the values are complex
        self.axes = data.axes.upper() if isinstance(data.axes, str) else ""
        self.names: ColumnNames | None = None  # of the channels of the first recording
        self._channels = 0  # of that, with one for each complex channel

    def recordings(self) -> Iterator[Recording]:
        for recording in self._data:
            if not self.forms:
                self.first = recording
                if self._noise_scale is not None:
                    self.given_level, self.given_sigmas = GivenLevel.of(self._noise_scale, recording)
                self.names, self._channels = recording.names, recording.channels // (1 + recording.is_complex)
            self.forms.add((recording.extent, recording.is_complex))
            yield self._levelled(recording)

    def _levelled(self, recording: Recording) -> Recording:
        return recording if self.given_level is None else _Levelled(recording, self.given_level)

    def alike(self, other: Any, name: str) -> Recordings:
        """Other recordings, which have the same axes, or those without N, or else are laid out as by default."""
        first = other[0] if isinstance(other, list | tuple) and other and hasattr(other[0], "shape") else other
        shape = tuple(getattr(first, "shape", ()))
        layouts = [axes for axes in (self.axes, self.axes.replace("N", "")) if axes and len(axes) == len(shape)]
        fitting = (axes for axes in layouts if has_channels(shape, axes, self._channels) or is_dataframe(first))
        return Recordings(other, next(fitting, None), name, names=self.names)

    def are_samples(self, excerpts: Excerpts) -> bool:
        """Whether it is many small samples of one size, of which these excerpts are some."""
        batch = excerpts[0]
        alike = {extent for extent, _ in self.forms} == {tuple(batch.shape[2:])}
        return alike and len(batch) >= _FEWEST_SAMPLES and batch[0].numel() <= LARGEST_SAMPLE

    def __iter__(self) -> Iterator[ndarray]:
        for recording in map(self._levelled, self._data):
            step = chunk_rows(math.prod(recording.shape[1:]))
            for first in range(0, recording.count, step):
                yield self.enter(torch.from_numpy(recording[first : first + step])).numpy()


class WholeSampleTrial(NamedTuple):
    """The model of whole samples, the warnings that were held back while it was learned, and whether it was taken."""

    fitted: FittedModel
    said: list[warnings.WarningMessage]

    def taken(self) -> FittedModel:
        for message in self.said:
            warnings.warn(message.message, stacklevel=2)
        return self.fitted


def of_whole_samples(
    data: FitRecordings, excerpts: Excerpts, options: WindowOptions, alone: Excerpts | None
) -> WholeSampleTrial | None:
    """Learn a `ManifoldDenoiser`'s model, if the data are many samples of one size. Its warnings are held back."""
    if options.window is not None or not data.are_samples(excerpts):
        return None
    channels, extent = excerpts[0].shape[1], tuple(excerpts[0].shape[2:])
    sample = alone and torch.cat(list(drawn(alone, extent, 1 << 14, 0, extent))).view(-1, channels, *extent)
    gaps = options.allow_missing or bool(excerpts[0].isnan().any())
    told: dict[str, Any] = {"sigma": options.sigma, "seed": options.seed, "noise": options.noise, "align": None}
    told |= {"noise_sample": sample, "allow_missing": gaps}

    def learned(samples: Any, **more: Any) -> tuple[ManifoldDenoiser, Model]:
        denoiser = ManifoldDenoiser(**told | more).fit(samples)
        model = flat.joined(denoiser.graph_buffers.model())
        return denoiser, with_traits(model, model.facts.noise._replace(gaps=options.allow_missing))

    def from_share(share: float) -> Model:
        """Under the level that all samples have shown, if the noise is white."""
        known = {"sigma": denoiser.sigma} if model.facts.noise.kind == "white" and sample is None else {}
        with warnings.catch_warnings(action="ignore"):
            return learned(excerpts[0][: max(round(share * model.facts.samples), _FEWEST_SAMPLES // 4)], **known)[1]

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "the model is one Gaussian")  # which advises windows, and those are tried
        try:
            denoiser, model = learned(data if data.rereadable else excerpts[0])
        except ValueError:  # such as too short a sample of the noise: windows go on alone
            return None
    error = denoiser.estimated_mse and denoiser.estimated_mse / model.frame.size
    plan = Plan(
        channels, tuple(max(size // 2, 1) for size in extent), sigma=model.rules.sigma, whole=True, estimated_mse=error
    )
    return WholeSampleTrial(FittedModel(model, plan, from_share), said)
