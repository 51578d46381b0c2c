"""PatchDenoiser: the preset of `WindowDenoiser` for photographs, which has a fixed plan in place of the trials."""

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..errors import warn
from ..files import records
from ..files.images import images_in, read_frames
from ..inputs.arguments import noisy_and_clean, whole
from ..inputs.arrays import refuse_dict
from ..inputs.recordings import Recording, Recordings
from ..model import Model
from ..model.traits import UNKNOWN
from ..native.modes import plain_torch
from ..noise import advice
from ..noise.kinds.stationary import Stationary
from . import fitting
from .centred_patches import without_defects
from .denoiser import WindowDenoiser, WindowRecord
from .exact import continued
from .excerpts import Excerpts, count_complete, near_gaps_filled
from .finding_noise import NoisyPart, noisy_part
from .learning import LearningBudget, learn
from .noise.each_channel import as_clean
from .options import WindowOptions
from .plan import Plan
from .report import TrialReporter
from .rounds import rounds_for
from .whole_samples import FitRecordings, FittedModel

_PATCH_VALUES = 192  # by default, which are 8 × 8 in colour
_LARGEST_SIDE = 10  # of a patch by default, and of the windows of the second pass
_TILE_SIDES = 5  # times the option `tile`: the side of what is taken at once, as each piece is read with a margin
# Even the flattest windows of a photograph hold texture, which passes for correlated noise. Leaving a tenth of what
# the passes find costs under 1 % of the input's error where all of it is noise, and saves a fifth of the rest.
_OF_CORRELATED_NOISE = 0.9
_EFFORT = LearningBudget(1 << 16, 4)
_UNDER_NOISE = _EFFORT._replace(per_dimension=32)  # noise hides what more Gaussians would tell apart


@dataclass
class PatchOptions(WindowOptions):
    """The arguments of a `PatchDenoiser`. Its `tile` is a side in pixels."""

    stride: int = 2
    guided: bool = True
    learns_from_nan: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.stride = whole("stride", self.stride)
        self.guided, self.learns_from_nan = bool(self.guided), bool(self.learns_from_nan)

    def values_at_once(self, channels: int) -> int | None:
        return self.tile and channels * (_TILE_SIDES * self.tile) ** 2


@dataclass
class PatchRecord(WindowRecord):
    """The stored state of a `PatchDenoiser`."""

    options: PatchOptions | None = None


class FoundNoise(NamedTuple):
    """What `PatchDenoiser.find_noise` gives."""

    kind: str
    """As `noise=` takes it, or "none" if the images show no noise."""
    sigma: float
    """Its standard deviation. With the kind "none" it is 0, or for `noise="white"` a guess."""


def _each_image(images: Any) -> Iterator[tuple[str, Any]]:
    """Images [C, H, W], one at a time, from a batch, an image, a path, or an iterable of any of these.

    Each comes with the name of its file, which is empty if it has none.
    """
    refuse_dict(images, "the data")
    if isinstance(images, str | os.PathLike):
        for path in images_in(Path(images)):
            yield from ((str(path), frame.planes()) for frame in read_frames(path).frames)
    elif hasattr(images, "shape"):
        if len(images.shape) not in (3, 4) or 0 in images.shape[-3:]:
            raise ValueError(f"images must have shape [N, C, H, W] or [C, H, W], found {list(images.shape)}")
        yield from (("", image) for image in (images if len(images.shape) == 4 else [images]))
    elif isinstance(images, Iterable):
        for item in images:
            labelled = isinstance(item, tuple | list) and item and getattr(item[0], "ndim", 0) == 4
            yield from _each_image(item[0] if labelled else item)
    else:
        raise ValueError(f"images must be arrays or paths, found {type(images).__name__}")


def _checked_images(images: Any, takes_nan: bool) -> Iterator[Any]:
    """Yield each image as [C, H, W]. A file says for itself which pixels have no data, and so may always hold NaN."""
    for number, (file, image) in enumerate(_each_image(images)):
        name, (channels, height, width) = file or f"image {number}", image.shape
        if width <= 4 and min(channels, height) > 4 * width:
            raise ValueError(
                f"{name} has shape {list(image.shape)}, which looks like [H, W, C]: put the channels first"
            )
        if not (takes_nan or file) and Recording.of(image, batch=False).holds_nan():
            raise ValueError(f"{name} holds NaN; if that stands for no data, pass allow_missing=True")
        yield image


def _without_stuck_pixels(batch: Tensor) -> Tensor:
    """The median step between neighbours stands in for σ, which is not known yet."""
    steps = batch[:, :, :: max(len(batch) * batch.shape[2] // 256, 1)].diff().abs()
    steps = steps[steps > 0]
    repaired = without_defects(batch, float(steps.median()) if len(steps) else 0.0)
    return repaired if repaired is batch else repaired.masked_fill(batch.isnan(), torch.nan)


class PatchDenoiser(WindowDenoiser):
    """Denoises images by a model of their patches, learned from the noisy images themselves.

    It is a `WindowDenoiser` with settings that suit photographs, and so is fitted in a fraction of the time.

    Args:
        sigma: the standard deviation of the noise, in the images' units. Estimated if None.
        patch_size: the side of a patch. By default it holds about 192 values, with 8 in colour and 10 in grey.
        stride: pixels between the patches of the first pass.
        guided: whether a second pass, guided by the first, follows.
        tile: an image is worked on in pieces of five times this side. It bounds memory, and changes no result.
        seed: fixes every random choice of learning.
        noise: the kind to learn: "white", "diagonal" (a level for each channel), "stationary" or "counts". "auto" finds
            it, unless sigma is given.
        allow_missing: whether NaN, and the mask of a masked array, may stand for no data in the images to learn from.
            It is never filled.
    """

    __module__ = "torch_mt"  # by which pickles name it
    _KIND = "PatchDenoiser"
    _RECORD = PatchRecord
    _options: PatchOptions

    def __init__(
        self,
        sigma: float | None = None,
        *,
        patch_size: int | None = None,
        stride: int = 2,
        guided: bool = True,
        tile: int = 160,
        seed: int = 0,
        noise: str = "auto",
        allow_missing: bool = False,
    ) -> None:
        super().__init__()
        window = None if patch_size is None else (whole("patch_size", patch_size, 2),)
        self._options = PatchOptions(
            window, sigma, noise, seed=seed, tile=tile, stride=stride, guided=guided, learns_from_nan=allow_missing
        )

    def fit(
        self,
        images: Any,
        *,
        axes: str | None = None,
        mask: Any = None,
        log_dir: records.Path | None = None,
        progress: bool = False,
        validation: Any = None,
    ) -> Self:
        """Learn afresh from [N, C, H, W], an iterable of [C, H, W] of any sizes, or an image file or folder.

        The keywords are those of `WindowDenoiser.fit`.
        """
        if validation is not None:
            validation = (
                tuple(own if own is None else list(self._arrays(own, None)) for own in noisy_and_clean(validation))
                if axes is None
                else validation
            )
        images = self._arrays(images, axes)
        return super().fit(images, axes=axes, mask=mask, log_dir=log_dir, progress=progress, validation=validation)

    def forward(
        self,
        images: Any,
        sigma: Any = None,
        *,
        axes: str | None = None,
        mask: Any = None,
        out: Any = None,
        share: tuple[int, int] = (0, 1),
    ) -> Any:
        """Denoise [..., C, H, W] under the training noise, or under white noise of `sigma`, one or one per image.

        NaN stands for no data, and stays where it is. So do stuck pixels. The keywords are those of a call of
        `WindowDenoiser`.
        """
        return super().forward(images, sigma, axes=axes, mask=mask, out=out, share=share)

    def find_noise(self, images: Any, *, axes: str | None = None, mask: Any = None) -> FoundNoise:
        """The noise that `fit` would find in these images under this denoiser's `noise`, with no model learned."""
        with plain_torch():
            data = FitRecordings(Recordings(self._arrays(images, axes), axes, mask=mask))
            part = noisy_part(data, self._excerpts(data), replace(self._options, sigma=None))
        if part is None or not part.found.shown:
            return FoundNoise(UNKNOWN, part.found.sigma if part else 0.0)
        uneven = part.found.kind == "white" and part.units is not None and part.units.uneven
        return FoundNoise("diagonal" if uneven else part.found.kind, part.found.sigma)

    def _arrays(self, images: Any, axes: str | None) -> Any:
        return _checked_images(images, self._options.learns_from_nan) if axes is None else images

    def _excerpts(self, data: FitRecordings) -> Excerpts:
        excerpts = fitting.excerpts_for(data, self._options.seed)
        if excerpts[0].ndim != 4:
            raise ValueError(f"images have two axes to slide along, found {excerpts[0].ndim - 2}: use WindowDenoiser")
        return [_without_stuck_pixels(batch) for batch in excerpts]

    def _learn(self, data: FitRecordings, watcher: TrialReporter) -> tuple[FittedModel, Excerpts]:
        options, given = self._options, self._excerpts(data)
        watcher.check_against(given)
        part = noisy_part(data, given, options)
        if part is None or part.found.kind == UNKNOWN:
            if options.sigma != 0:
                warn(advice.nothing_shown())
            part = NoisyPart(given, None, as_clean(given, "white" if options.sigma == 0 else UNKNOWN))
        elif not part.found.shown:
            warn(advice.guess(part.found.sigma))
        channels, found = part.excerpts[0].shape[1], part.found
        size = (
            options.window[0]
            if options.window
            else min(max(round(math.sqrt(_PATCH_VALUES / channels)), 2), _LARGEST_SIDE)
        )
        excerpts = [near_gaps_filled(batch) for batch in part.excerpts]
        if not count_complete(excerpts, (size, size)):
            excerpts = [continued(batch, batch.isnan()) for batch in excerpts]
        learned = partial(learn, excerpts, (size, size), found, seed=options.seed, centred=True, by_amplitude=True)
        model = learned(effort := _EFFORT if found.noiseless else _UNDER_NOISE)
        plan = Plan(
            channels, (1, 1), noise=found.noise, sigma=model.rules.sigma, units=part.units, centred_patches=True
        )
        if found.kind == Stationary.name():
            plan = replace(plan, removed_share=1.0 if options.sigma else _OF_CORRELATED_NOISE, blotches=channels == 3)
        return FittedModel(model, plan, lambda share: learned(effort.for_share(share, model.facts.samples))), given

    def _plan_for(self, model: Model, plan: Plan, given_sigma: bool) -> Plan:
        """The stride and the rounds follow from the options, and so a state dict changes neither."""
        options = self._options
        white = given_sigma or plan.noise is None
        rounds = rounds_for(plan.channels, (_LARGEST_SIDE,) * 2, white) if options.guided else ()
        stride = min(options.stride, model.facts.shape[1])
        return replace(plan, stride=(stride, stride), rounds=rounds, shares=(0.0,) * len(rounds) + (1.0,))
