"""WindowDenoiser, the module for series, cubes, volumes and films."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..denoiser import ManifoldDenoiser
from ..errors import NotFittedError, expect
from ..files import records
from ..files.records import MAX_BYTES, Path
from ..inference.call import Call
from ..inputs import arguments
from ..inputs.arrays import Shape
from ..inputs.recordings import SLIDING, Recording, Recordings, check_not_infinite, check_output
from ..inverse.solution import Solution
from ..learning.learner import Memory
from ..model import Model, flat
from ..native.modes import plain_torch
from ..native.torch_private import ResizedOnLoad
from ..noise.imputation import allowing_gaps
from ..noise.report import NoiseReport
from ..storage.content import Saved
from ..storage.model_file import read_saved
from ..storage.state_dict import EXTRA_KEY, from_state_dict, holds_denoiser, to_state_dict
from . import fitting
from .cleaning import Cleaning, for_white_noise, needs
from .excerpts import excerpts_of
from .geometry import Box, Piece, by_kernel
from .levels import at_each_level, call_on
from .noise.described import measured_noise
from .options import Described, WindowOptions
from .plan import Plan
from .report import noise_report, summary_of_windows, watching, words_for
from .solving import WindowPrior, solve
from .tiling import by_tiles, sections_of, tiles_in

KIND = "WindowDenoiser"  # of its model files


@dataclass
class _State:
    """What a pickle holds beside the model."""

    options: WindowOptions
    plan: Plan | None
    noise: Described | None


@dataclass
class _Saved:
    options: WindowOptions
    plan: Plan
    windows: Saved


def _read(version: int, tree: Any, max_bytes: int) -> _Saved:
    expect(isinstance(tree, dict), "its state is not a JSON object")
    windows, plan = read_saved(version, tree["windows"], max_bytes), records.from_tree(Plan, tree["plan"])
    plan.check(windows.model)
    return _Saved(records.from_tree(WindowOptions, tree["options"]), plan, windows)


def _checked(batch: Tensor) -> Tensor:
    """Where that takes no wait. Elsewhere infinity spoils the windows that hold it."""
    if by_kernel(batch.detach()) and not math.isfinite(batch.detach().sum()):
        check_not_infinite(batch, "the input")
    return batch


class WindowDenoiser(ResizedOnLoad):
    """Denoises recordings by a model of their windows, learned from the noisy recordings themselves.

    Windows slide along the one to four axes of [N, C, *axes], and hold all C channels.

    Args:
        window: its length along each axis, or one length for all. By default that with the least estimated error,
            which for many samples of one size may be the whole sample. It is shortened to an axis that is shorter.
        sigma: the standard deviation of the noise, in the data's units, and of each part of a complex value.
            Estimated if None, and 0 for clean data.
        noise: the kind to learn: "white", "diagonal" (a level for each channel), "stationary", "counts", "speckle" or
            "rounding". "auto" removes only what the data shows to be noise, and is white if sigma is given.
        noise_sample: a recording of the noise alone, [N, C, *axes] of any lengths.
        allow_missing: whether a call fills the gaps that a window reaches across. They are NaN, or masked in a masked
            array. By default they come back as NaN.
        seed: fixes every random choice of learning.
        tile: the number of values whose windows are worked on at once. A smaller one saves memory, and changes no
            result. By default it is from 2¹⁹ for one axis to 2²⁴ for four.
    """

    def __init__(
        self,
        window: int | Sequence[int] | None = None,
        sigma: float | None = None,
        *,
        noise: str = "auto",
        noise_sample: Any = None,
        allow_missing: bool = False,
        seed: int = 0,
        tile: int | None = None,
    ) -> None:
        super().__init__()
        self._options = WindowOptions(window, sigma, noise, allow_missing, seed, tile)  # type: ignore[arg-type]
        self._plan: Plan | None = None
        self._noise: Described | None = None
        self.windows = ManifoldDenoiser()
        if noise_sample is not None:
            expect(
                noise == "auto", f"noise_sample describes the noise, so no kind is left to learn: leave out {noise=}"
            )
            expect(sigma != 0, "sigma = 0 says that the data is clean, and noise_sample describes its noise")
            with plain_torch():
                excerpts = excerpts_of(Recordings(noise_sample, name="noise_sample"), 0)
                expect(not any(own.isnan().any() for own in excerpts), "noise_sample holds NaN: cut it out")
                self._noise = Described(excerpts, measured_noise(fitting.checked(excerpts, "noise_sample")))

    def fit(
        self,
        noisy: Any,
        *,
        axes: str | None = None,
        mask: Any = None,
        log_dir: Path | None = None,
        progress: bool = False,
    ) -> Self:
        """Learn afresh from [N, C, *axes], or from an iterable of [C, *axes] of any lengths.

        An array of another layout needs `axes`, a letter for each of its own: N for samples, C for channels, and T, Z,
        Y and X. Of a large memory map or HDF5 dataset, only some blocks are read. `mask` is as in a call, or a list
        with one for each recording. `log_dir` is a folder for a TensorBoard run, and `progress` shows a bar.
        """
        with plain_torch(), watching(log_dir, progress) as watcher:
            (settings, model, plan), excerpts = fitting.fit(
                Recordings(noisy, axes, mask=mask), self._options, self._noise, watcher
            )
            watcher.conclude(model, plan, excerpts)
            self.windows.load_state_dict(to_state_dict(settings, model))
            self._plan = replace(plan, axes=(axes or "").upper())
        return self

    def _learned(self) -> tuple[Model, Plan]:
        if self._plan is None:
            raise NotFittedError("the denoiser has learned nothing yet: call fit")
        return self.windows.graph_buffers.model(), self._plan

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
            x: [..., C, *axes], or any array that can be sliced, with `axes`.
            sigma: one level, or one for each recording, of white noise or of that of the `noise_sample`. By default
                the noise is that of training, and 0 returns x. Only by default are values without noise kept, and
                is what does not look like noise given back.
            axes: a letter for each axis of x, as in `fit`.
            mask: false or 0 where x holds no data. Those values take no part, and come back as they are. It has the
                shape of x, and may lack its axes N, C and T.
            out: an array like x that can be written by slices. The result goes there a tile at a time.
            share: (k, n), to write only every n-th tile from the k-th on. So n processes can fill one `out`.
        """
        if torch.compiler.is_compiling():  # its tiles and grids are no graph, so it runs between those of its caller
            return torch.compiler.disable(self.forward)(x, sigma, axes=axes, mask=mask, out=out, share=share)
        expect(0 <= share[0] < share[1], f"share must be (k, n) with 0 ≤ k < n, found {share}")
        expect(out is not None or share[1] == 1, "share needs out, as it leaves the other tiles unwritten")
        model, _ = self._learned()
        count = len(model.facts.shape)  # of the axes of one recording, with its channels
        x = x if hasattr(x, "shape") else np.asarray(x)
        if axes is None and len(x.shape) > count + 1 and out is None:
            levels = None if sigma is None else arguments.noise_levels(sigma, x.shape[:-count])
            if mask is not None and len(mask.shape) > count:
                mask = torch.as_tensor(mask).expand(x.shape).reshape(-1, *x.shape[-count:])
            return self.forward(x.reshape(-1, *x.shape[-count:]), levels, mask=mask).reshape(x.shape)
        if axes is None and len(x.shape) not in (count, count + 1):
            raise self._misfit(x.shape)
        if isinstance(x, Tensor) and not x.numel():
            return x.clone()
        recording = Recording(x, axes or ("NC" + SLIDING[1 - count :])[-len(x.shape) :], "the input", mask)
        if isinstance(x, Tensor) and out is None:
            return self._of_tensor(recording, sigma)
        check_output(x, out)
        for index, values in self._tiles(recording, sigma, *share):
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
        model, plan = for_white_noise(*self._learned())
        kept = tuple(plan.units.kept) if plan.units else ()
        prior = WindowPrior(
            model, self, plan.stride, plan.all_channels, plan.is_complex, plan.reduction, plan.whole, kept
        )
        return solve(prior, y, operator, sigma, shape)

    def _misfit(self, shape: Iterable[int]) -> ValueError:
        model, plan = self._learned()
        values = f"{plan.all_channels // 2} complex" if plan.is_complex else f"{plan.all_channels} real"
        return ValueError(
            f"the input has shape {list(shape)}, expected {values} channels and {len(model.facts.shape) - 1} axes to "
            "slide along, as in training"
        )

    def _call(self, recording: Recording, sigma: Any) -> Call:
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

        def denoise(values: Tensor, call: Call) -> Tensor:
            sections = sections_of(tuple(values.shape), self._options.tile)
            return by_tiles(values, sections, self._cleaning(recording, call, values))

        result = recording.laid_out(at_each_level(batch, batch, call, plan.sigma, denoise).to(given.real.dtype))
        return recording.masked(result, everywhere, given)

    def _cleaning(self, recording: Recording, call: Call, like: Tensor) -> Cleaning:
        return Cleaning(*self._learned(), call, recording.extent, like, self._options.tile, recording.mask is not None)

    @torch.no_grad()
    def _tiles(self, recording: Recording, sigma: Any, first: int, step: int) -> Iterator[tuple[tuple, Tensor]]:
        """For this share of the tiles: the index of each into the recording's array, and its result, on the CPU."""
        model, plan = self._learned()
        call, tile = self._call(recording, sigma), self._options.tile
        sections, turns = sections_of(recording.shape, tile), itertools.count()

        def denoise(box: Box, values: Tensor, call: Call) -> Tensor:
            return self._cleaning(recording, call, values)(lambda _: values, box)

        for samples, box in sections:
            # A section is computed whole, so its tiles are dealt out only if the sections are too few.
            tiles = tiles_in(box, recording.channels, tile if len(sections) < step else None)
            if not (tiles := [own for own in tiles if next(turns) % step == first]):
                continue
            needed = needs(model, plan, call, recording.extent, box)
            values = _checked(recording.read(samples, needed)).to(model.mixture.landmarks.device)
            own, levels = Piece(values, needed, recording.extent).over(box), call.sigma
            levels = levels[samples.start : samples.stop] if isinstance(levels, Tensor) and len(levels) > 1 else levels
            result = at_each_level(values, own, call._replace(sigma=levels), plan.sigma, partial(denoise, box)).cpu()
            for part in tiles:
                index = recording.index(samples, part)
                values = recording.laid_out(Piece(result, box, recording.extent).over(part))
                yield (
                    index,
                    values if recording.mask is None else recording.masked(values, index, recording.given(index)),
                )

    # What was learned

    @property
    def window(self) -> Shape | None:
        """The window's length along each axis. None while it is neither given nor chosen."""
        return self._options.window if self._plan is None else tuple(self._learned()[0].facts.shape[1:])

    @property
    def axes(self) -> str | None:
        """The axes that `fit` was given, if any."""
        return self._learned()[1].axes or None

    @property
    def allow_missing(self) -> bool:
        """Whether NaN is a gap that is filled."""
        return self._options.allow_missing

    @property
    def sigma(self) -> float | None:
        """The training noise level: 0 if none was found, and None while it is neither given nor estimated."""
        return self._options.sigma if self._plan is None else self._plan.sigma * bool(self.windows.sigma)

    @property
    def noise(self) -> NoiseReport:
        """What is known of the training noise. Its `scale` is that of a window, at the data's usual brightness."""
        return noise_report(*self._learned())

    @property
    def estimated_mse(self) -> float | None:
        """The mean squared error of a call in one value, estimated from noisy data alone. None if no noise is known."""
        return self._learned()[1].estimated_mse

    def summary(self) -> dict[str, Any]:
        """What was learned, by name, as `torch-mt inspect` prints it. The entries are for reading, and may change."""
        entries, sigma = summary_of_windows(self.windows), self.sigma or 0.0
        entries |= {"kind": KIND, "recipe": self.extra_repr(), "sigma": sigma, "noise": self.noise.describe()}
        return entries | {"noisy MSE": sigma**2 or None, "estimated MSE": self.estimated_mse, "MSE of": "a value"}

    def extra_repr(self) -> str:
        return f"sigma={self.sigma}" if self._plan is None else words_for(*self._learned())

    # Storing

    def save(self, path: Path) -> None:
        """Write one safetensors file, atomically."""
        model, plan = self._learned()
        settings, _ = from_state_dict(self.windows.state_dict())
        records.save(path, KIND, _Saved(self._options, plan, Saved(settings, flat.joined(model), Memory())))

    @classmethod
    def load(cls, path: Path, *, max_bytes: int = MAX_BYTES, allow_missing: bool = False) -> Self:
        """Read a saved model onto the CPU. It is checked, and refused if it needs more than `max_bytes`.

        With `allow_missing` it fills gaps, even if it was learned without that setting.
        """
        with plain_torch():
            saved = records.load(path, KIND, partial(_read, max_bytes=max_bytes), max_bytes)
            options, settings, model = saved.options, saved.windows.settings, saved.windows.model
            if allow_missing:
                options, settings = replace(options, allow_missing=True), replace(settings, allow_missing=True)
                model = allowing_gaps(model)
            denoiser = cls(**vars(options))
            denoiser.windows.load_state_dict(to_state_dict(settings, model))
            denoiser._plan = saved.plan
        return denoiser

    def get_extra_state(self) -> Tensor:
        return records.packed(self._plan)

    def set_extra_state(self, state: Tensor) -> None:
        self._plan = records.unpacked(Plan | None, state)

    def _prepare_for(self, state: dict[str, Any], prefix: str) -> None:
        """Both parts are checked before either changes."""
        if not holds_denoiser(state, prefix + "windows."):
            return
        try:
            plan = records.unpacked(Plan | None, state[prefix + EXTRA_KEY])
            _, model = from_state_dict(state, prefix + "windows.")
            expect((plan is None) == (model is None), "it holds a plan or a model without the other")
            if model is not None:
                plan.check(model)
        except (KeyError, ValueError) as error:
            raise RuntimeError(f"the state dict holds no valid WindowDenoiser: {error}") from error
        self.windows._prepare_for(state, prefix + "windows.")

    def __getstate__(self) -> dict[str, Any]:
        """Its own records go in as bytes, so that none of their classes is named."""
        state = super().__getstate__()
        return state | {
            "_options": None,
            "_noise": None,
            "_plan": records.packed(_State(self._options, self._plan, self._noise)),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = records.unpacked(_State, state["_plan"])
        super().__setstate__(state | {"_options": own.options, "_noise": own.noise, "_plan": own.plan})
