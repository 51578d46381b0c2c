"""WindowDenoiser, the module for series, cubes, volumes and films."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import NotFittedError, expect
from ..files.records import Path
from ..inference.cache import cached
from ..inference.call import CallOptions, decode
from ..inputs import arguments
from ..inputs.arrays import Shape
from ..inputs.columns import ColumnNames, ColumnRequest
from ..inputs.dataframes import FrameValues, choose_columns, is_dataframe
from ..inputs.recordings import SLIDING, Recording, Recordings, check_not_infinite, check_output, has_channels
from ..inverse.solution import Solution
from ..model import Model, flat
from ..native.modes import plain_torch
from ..noise.given import check_description
from ..noise.imputation import allowing_gaps
from ..noise.report import NoiseReport
from ..storage.base import Denoiser, RecordPurpose, check_model
from . import fitting
from .cleaning import SectionCleaner, for_white_noise, needs
from .excerpts import Excerpts
from .geometry import Box, Piece, Tile, by_kernel, by_tiles, sections_of, tiles_in
from .levels import at_each_level, call_on, of_samples
from .options import WindowOptions
from .plan import Plan
from .report import TrialReporter, noise_report, watching, words_for
from .solving import WindowPrior, solve
from .whole_samples import FitRecordings, FittedModel


@dataclass
class WindowRecord:
    """The stored state of a `WindowDenoiser`. A state dict has no options, and leaves those of its module."""

    options: WindowOptions | None = None
    plan: Plan | None = None
    model: Model | None = None

    def check(self, max_bytes: int | None) -> None:
        expect((self.plan is None) == (self.model is None), "it holds a plan or a model without the other")
        if self.plan is not None and self.model is not None:
            expect(self.model.frame.subspace is not None, "its model has no subspace")
            check_model(self.model, max_bytes, scatter_matrices=False)
            self.plan.check(self.model)

    def with_gaps_filled(self) -> Self:
        options = self.options and replace(self.options, allow_missing=True)
        return replace(self, options=options, model=self.model and allowing_gaps(self.model))


def _checked(batch: Tensor) -> Tensor:
    """Where that takes no wait. Elsewhere infinity spoils the windows that hold it."""
    if by_kernel(batch.detach()) and not math.isfinite(batch.detach().sum()):
        check_not_infinite(batch, "the input")
    return batch


class WindowDenoiser(Denoiser):
    """Denoises recordings by a model of their windows, learned from the noisy recordings themselves.

    Windows slide along the one to four axes of [N, C, *axes], and hold all C channels.

    Args:
        window: its length along each axis, or one length for all. By default that with the least estimated error,
            which for many samples of one size may be the whole sample. It is shortened to an axis that is shorter.
        sigma: the standard deviation of the noise, in the data's units, and of each part of a complex value.
            Estimated if None, and 0 for clean data.
        noise: the kind to learn: "white", "diagonal" (a level for each channel), "stationary", "counts", "speckle",
            "rounding" or "rician" (magnitude MRI). "auto" removes only what the data shows to be noise, and is white
            if sigma is given.
        noise_sample: a recording of the noise alone, of any lengths. It has the `axes` that `fit` is given, with or
            without N, or else is [N, C, *axes].
        noise_scale: the standard deviation of the noise in each value of one recording, such as a column of errors. It
            is shaped like a `mask`, and a value at which it is 0 or NaN stays as it is. With `sigma`, only its ratios
            count. The model keeps it, and then serves recordings that it fits.
        allow_missing: whether a call fills the gaps that a window reaches across. They are NaN, or masked in a masked
            array. By default they come back as NaN.
        seed: fixes every random choice of learning.
        tile: the number of values whose windows are worked on at once. A smaller one saves memory, and changes no
            result. By default it is from 2¹⁹ for one axis to 2²⁴ for four.
        hum: the frequency of the mains in hertz, or "auto" for 50 or 60. Its hum and the harmonics are then removed
            from a series, where they stand out. By default they stay, as a sine may be the signal.
        rate: the samples a second of the series, which `hum` needs.
    """

    __module__ = "torch_mt"  # by which pickles name it
    _KIND = "WindowDenoiser"
    _RECORD: ClassVar[type[WindowRecord]] = WindowRecord
    _RESTORED = ("_options", "_plan")

    def __init__(
        self,
        window: int | Sequence[int] | None = None,
        sigma: float | None = None,
        *,
        noise: str = "auto",
        noise_sample: Any = None,
        noise_scale: Any = None,
        allow_missing: bool = False,
        seed: int = 0,
        tile: int | None = None,
        hum: float | str | None = None,
        rate: float | None = None,
    ) -> None:
        super().__init__()
        self._options = WindowOptions(window, sigma, noise, allow_missing, seed, tile, hum, rate)  # type: ignore[arg-type]
        self._plan: Plan | None = None
        self._noise_sample = list(noise_sample) if isinstance(noise_sample, Iterator) else noise_sample
        self._noise_scale = noise_scale
        check_description(noise, sigma, noise_scale, noise_sample)

    def fit(
        self,
        noisy: Any,
        *,
        axes: str | None = None,
        mask: Any = None,
        log_dir: Path | None = None,
        progress: bool = False,
        validation: Any = None,
    ) -> Self:
        """Learn afresh from [N, C, *axes], or from an iterable of [C, *axes] of any lengths.

        An array of another layout needs `axes`, a letter for each of its own: N for samples, C for channels, and T, Z,
        Y and X. Of a large memory map or HDF5 dataset, only some blocks are read. `mask` is as in a call, or a list
        with one for each recording. `log_dir` is a folder for a TensorBoard run, and `progress` shows a bar. The run
        shows the error on the `validation` recordings, which are noisy, or a tuple of those and their clean ones.
        """
        data = FitRecordings(Recordings(noisy, axes, mask=mask), self._noise_scale)
        with plain_torch(), watching(log_dir, progress, data, validation) as watcher:
            (model, plan, from_share), excerpts = self._learn(data, watcher)
            is_complex = any(is_complex for _, is_complex in data.forms)
            plan = replace(fitting.with_maps(plan, data), axes=data.axes, is_complex=is_complex, names=data.names)
            watcher.conclude(FittedModel(model, self._plan_for(model, plan, given_sigma=False), from_share), excerpts)
        self._take(WindowRecord(plan=plan, model=model))
        return self

    def _learn(self, data: FitRecordings, watcher: TrialReporter) -> tuple[FittedModel, Excerpts]:
        """Choose the window and fit its mixture. Returns them, and the excerpts that they were learned from."""
        excerpts, alone = fitting.excerpts_for(data, self._options.seed), None
        watcher.check_against(excerpts)
        if self._noise_sample is not None:
            alone = fitting.excerpts_of_noise(data.alike(self._noise_sample, "noise_sample"), excerpts)
        hum = fitting.hum_in(excerpts, self._options)
        if hum is not None:
            excerpts, alone = hum.taken_off(excerpts), alone and hum.taken_off(alone)
            data.enter = lambda batch: batch - hum.in_series(batch)
        fitted = fitting.choose_and_learn(data, excerpts, self._options, alone, watcher)
        return fitted._replace(plan=replace(fitted.plan, hum=hum)), excerpts

    def _plan_for(self, model: Model, plan: Plan, given_sigma: bool) -> Plan:
        """The plan that a call follows, given the one that was learned. A preset puts its own settings into it."""
        return plan

    def _learned(self, given_sigma: bool = False) -> tuple[Model, Plan]:
        """The model, and the plan for a call under the training noise or under a given σ."""
        if (plan := self._plan) is None:
            raise NotFittedError("the denoiser has learned nothing yet: call fit")
        model = self.graph_buffers.model()
        # Much is cached by the id of a plan, so this one must last. So must those in the key, or others get their ids.
        key = ("plan for calls", id(plan), id(self._options), given_sigma)
        return model, cached(model, key, lambda: (plan, self._options, self._plan_for(model, plan, given_sigma)))[2]

    def forward(
        self,
        x: Any,
        sigma: Any = None,
        *,
        axes: str | None = None,
        mask: Any = None,
        out: Any = None,
        share: tuple[int, int] = (0, 1),
    ) -> Any:
        """Denoise recordings of any lengths. The result is a tensor, or else `out`.

        Args:
            x: [..., C, *axes], or any array that can be sliced, with `axes`. The columns of a DataFrame are matched to
                the channels by name, and the result has its columns of values in its own order.
            sigma: one level, or one for each recording, of white noise or of that of the `noise_sample`. By default
                the noise is that of training, and 0 returns x. Only by default are values without noise kept, and
                is what does not look like noise given back.
            axes: a letter for each axis of x, as in `fit`. By default they are those of `fit`, if x can have them.
            mask: false or 0 where x holds no data. Those values take no part, and come back as they are. It has the
                shape of x, and may lack its axes N, C and T.
            out: an array like x that can be written by slices. The result goes there a tile at a time.
            share: (k, n), to write only every n-th tile from the k-th on. So n processes can fill one `out`.
        """
        if torch.compiler.is_compiling():  # its tiles and grids are no graph, so it runs between those of its caller
            return torch.compiler.disable(self.forward)(x, sigma, axes=axes, mask=mask, out=out, share=share)
        expect(0 <= share[0] < share[1], f"share must be (k, n) with 0 ≤ k < n, found {share}")
        expect(out is not None or share[1] == 1, "share needs out, as it leaves the other tiles unwritten")
        model, plan = self._learned()
        count = len(model.facts.shape)  # of the axes of one recording, with its channels
        if is_dataframe(x) and out is None and (axes or plan.axes).upper()[1:] == "C":
            places = choose_columns(x, ColumnRequest(plan.names, labels=[], by_position_too=True)).places
            result = self.forward(FrameValues(x, places)[:], sigma, axes=axes or plan.axes, mask=mask)
            return result[:, np.argsort(places).tolist()]
        x = x if hasattr(x, "shape") and not hasattr(x, "iloc") else np.asarray(x)
        if axes is None and has_channels(tuple(x.shape), plan.axes, plan.given_channels):
            axes = plan.axes
        if axes is None and len(x.shape) > count + 1 and out is None:
            levels = None if sigma is None else arguments.noise_levels(sigma, x.shape[:-count])
            if mask is not None and len(mask.shape) > count:
                mask = torch.as_tensor(mask).expand(x.shape).reshape(-1, *x.shape[-count:])
            batch = x.reshape(-1, *x.shape[-count:])
            return self.forward(batch, levels, axes=self._batch_axes(), mask=mask).reshape(x.shape)
        if axes is None and len(x.shape) not in (count, count + 1):
            raise self._misfit(x.shape)
        if isinstance(x, Tensor) and not x.numel():
            return x.clone()
        recording = Recording(x, axes or self._batch_axes()[-len(x.shape) :], "the input", mask)
        if isinstance(x, Tensor) and out is None:
            return self._of_tensor(recording, sigma)
        check_output(x, out)
        for index, values in denoised_tiles(self, recording, sigma, share):
            out = values.new_empty(tuple(x.shape)) if out is None else out
            out[index] = values if isinstance(out, Tensor) else values.numpy()
        return out

    def solve(self, y: Any, operator: Any, sigma: Any, *, shape: Sequence[int] | None = None) -> Solution:
        """The recordings x behind y = operator(x) + white noise, as the `mean` of the result.

        It has error bars, draws and an evidence only if the windows are whole samples.

        Args:
            y: the measurements, with any leading axes for a batch.
            operator: as in `ManifoldDenoiser.solve`.
            sigma: the standard deviation of the noise in y: one number, one for each row, or one for each value.
            shape: that of one x, (C, *axes). It is needed where neither y nor the operator tells it.
        """
        model, plan = for_white_noise(*self._learned(given_sigma=True))
        kept = tuple(plan.units.kept) if plan.units else ()
        denoise = partial(self, axes=self._batch_axes())
        prior = WindowPrior(
            model, denoise, plan.stride, plan.all_channels, plan.is_complex, plan.reduction, plan.whole, kept
        )
        return solve(prior, y, operator, sigma, shape)

    def _batch_axes(self) -> str:
        """The letters of a batch [N, C, *axes]."""
        return "NC" + SLIDING[-len(self._learned()[1].stride) :]

    def _misfit(self, shape: Iterable[int]) -> ValueError:
        model, plan = self._learned()
        values = f"{plan.given_channels} {'complex' if plan.is_complex else 'real'}"
        return ValueError(
            f"the input has shape {list(shape)}, expected {values} channels and {len(model.facts.shape) - 1} axes to "
            "slide along, as in training"
        )

    def _call(self, recording: Recording, sigma: Any) -> CallOptions:
        model, plan = self._learned()
        form = (recording.channels, len(recording.extent) + 1, recording.is_complex)
        if form != (plan.all_channels, len(model.facts.shape), plan.is_complex):
            raise self._misfit(recording.array.shape)
        return call_on(model, sigma, (recording.count,), model.mixture.landmarks)

    def _of_tensor(self, recording: Recording, sigma: Any) -> Tensor:
        model, plan = self._learned()
        call = self._call(recording, sigma)
        arguments.check_device(recording.array, model.mixture.landmarks)
        given = recording.array if recording.is_complex else arguments.floating(recording.array)
        everywhere = (slice(None),) * len(recording.axes)
        batch = _checked(arguments.working(recording.arranged(recording.masked(given, everywhere))))
        if (hum := plan.hum) is not None and sigma is None:
            sections = sections_of(tuple(batch.shape), None)
            batch = by_tiles(batch, sections, lambda read, tile: hum.without(recording.extent, read, tile.box))

        def denoise(values: Tensor, call: CallOptions) -> Tensor:
            def of_section(read: Callable[[Box], Tensor], tile: Tile) -> Tensor:
                return self._cleaning(recording, of_samples(call, tile.samples), values)(read, tile.box)

            sections = sections_of(tuple(values.shape), self._options.values_at_once(recording.channels))
            return by_tiles(values, sections, of_section)

        result = recording.laid_out(at_each_level(batch, batch, call, plan.sigma, denoise).to(given.real.dtype))
        return recording.masked(result, everywhere, given)

    def _cleaning(self, recording: Recording, call: CallOptions, like: Tensor) -> SectionCleaner:
        model, plan = self._learned(call.given)
        tile = self._options.values_at_once(recording.channels)
        return SectionCleaner(model, plan, call, recording.extent, like, tile, masked=recording.mask is not None)

    # What was learned

    @property
    def window(self) -> Shape | None:
        """The window's length along each axis. None while it is neither given nor chosen."""
        return self._options.window if self._plan is None else tuple(self._learned()[0].facts.shape[1:])

    @property
    def channels(self) -> int:
        """The number of channels that it learned from."""
        return self._learned()[1].given_channels

    @property
    def axes(self) -> str | None:
        """The axes that `fit` was given, if any."""
        return self._learned()[1].axes or None

    @property
    def rate(self) -> float | None:
        """The samples a second of the series, if they were given."""
        return self._options.rate

    @property
    def allow_missing(self) -> bool:
        """Whether NaN is a gap that is filled."""
        return self._options.allow_missing

    @property
    def sigma(self) -> float | None:
        """The training noise level: 0 if none was found, and None while it is neither given nor estimated."""
        return (
            self._options.sigma
            if self._plan is None
            else self._plan.sigma * (not self._learned()[0].facts.noise.noiseless)
        )

    @property
    def noise(self) -> NoiseReport:
        """What is known of the training noise. Its `scale` is that of a window, at the data's usual brightness."""
        return noise_report(*self._learned())

    @property
    def estimated_mse(self) -> float | None:
        """The mean squared error of a call in one value, estimated from noisy data alone. None if no noise is known."""
        return self._learned()[1].estimated_mse

    @property
    def _names(self) -> ColumnNames | None:
        return None if self._plan is None else self._plan.names

    def _details(self) -> dict[str, Any]:
        errors = {"noisy MSE": (self.sigma or 0.0) ** 2 or None, "estimated MSE": self.estimated_mse}
        return {"recipe": self.extra_repr(), **errors, "MSE of": "a value"}

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}" if self._plan is None else words_for(*self._learned())

    # Storing

    def _record(self, purpose: RecordPurpose) -> WindowRecord:
        """The record for this purpose.

        Only a file holds the model, as nothing is learned that the buffers do not show.
        """
        if purpose is RecordPurpose.STATE_DICT:
            return self._RECORD(plan=self._plan)
        model = flat.joined(self._learned()[0]) if purpose is RecordPurpose.FILE else None
        return self._RECORD(self._options, self._plan, model)

    def _restore(self, record: WindowRecord) -> None:
        if record.options is not None:
            self._options = record.options
        self._plan = record.plan


def for_its_training_data_alone(denoiser: WindowDenoiser) -> None:
    """Spare an unfitted denoiser the learning if it finds no noise, as it will then give its data back as it is."""
    denoiser._options = replace(denoiser._options, as_prior=False)


@torch.no_grad()
def noise_levels(denoiser: WindowDenoiser, recording: Recording, samples: range, box: Box) -> Tensor:
    """The standard deviation of the noise that a call takes each value of a section [N, C, *axes] to have."""
    model, plan = denoiser._learned()
    values = recording.read(samples, box)
    if model.facts.noise.noiseless:
        return torch.zeros_like(values)
    values = values.to(model.mixture.landmarks.device)
    values = values if plan.hum is None else values - plan.hum.in_series(values)
    return SectionCleaner(model, plan, decode(model, None), recording.extent, values, None).levels(values, box).cpu()


@torch.no_grad()
def denoised_tiles(
    denoiser: WindowDenoiser, recording: Recording, sigma: Any, share: tuple[int, int], tested: bool = False
) -> Iterator[tuple[tuple[slice, ...], Tensor]]:
    """Yield for this `share` of the tiles the index of each into the recording's array, and its result on the CPU.

    With `tested`, what is no noise is kept even under a given σ.
    """
    call = denoiser._call(recording, sigma)
    call = call._replace(tested=call.tested or tested)
    model, plan = denoiser._learned(call.given)
    (first, step), tile = share, denoiser._options.values_at_once(recording.channels)
    sections, turns = sections_of(recording.shape, tile), itertools.count()

    def denoise(box: Box, values: Tensor, call: CallOptions) -> Tensor:
        return denoiser._cleaning(recording, call, values)(lambda _: values, box)

    def read(samples: range, box: Box) -> Tensor:
        return _checked(recording.read(samples, box)).to(model.mixture.landmarks.device)

    for samples, box in sections:
        # A section is computed whole, so its tiles are dealt out only if the sections are too few.
        tiles = tiles_in(box, recording.channels, tile if len(sections) < step else None)
        if not (tiles := [part for part in tiles if next(turns) % step == first]):
            continue
        needed = needs(model, plan, call, recording.extent, box)
        if plan.hum is not None and (sigma is None or tested):
            values = plan.hum.without(recording.extent, partial(read, samples), needed)
        else:
            values = read(samples, needed)
        section = Piece(values, needed, recording.extent).over(box)
        result = at_each_level(values, section, of_samples(call, samples), plan.sigma, partial(denoise, box)).cpu()
        for part in tiles:
            index = recording.index(samples, part)
            values = recording.laid_out(Piece(result, box, recording.extent).over(part))
            yield index, values if recording.mask is None else recording.masked(values, index, recording.given(index))
