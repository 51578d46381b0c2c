"""PatchDenoiser, the module for images."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..denoiser import ManifoldDenoiser
from ..errors import expect, warn
from ..files import records
from ..files.records import MAX_BYTES, Path
from ..inference.cache import cached
from ..inference.call import Call, decode
from ..inference.dispatch import is_host, is_readable
from ..inference.estimate import nonnegative
from ..inputs import arguments
from ..inputs.scalars import positive, whole
from ..learning.learner import Memory
from ..model import Model, Settings, flat
from ..model.traits import UNKNOWN
from ..native.modes import exact_products, plain_torch
from ..native.torch_private import ResizedOnLoad
from ..noise import advice, kinds
from ..noise.level import resolution_of_clean
from ..noise.report import NoiseReport
from ..storage.content import Saved
from ..storage.model_file import read_saved
from ..storage.state_dict import EXTRA_KEY, from_state_dict, holds_denoiser, to_state_dict
from .defects import mended
from .first_pass import first_pass
from .learning import learn, sample
from .noise import ImageNoise
from .noise_search import Found, NoiseSample, find_noise
from .second_pass import Shape, rounds_for, second_pass

KIND = "PatchDenoiser"  # of its model files
_DEVICE_TILES = 4  # along each side are taken at once, as a launch costs a GPU more than memory does
_ROUNDS = 2  # of the second pass


@dataclass
class _Options:
    sigma: float | None
    patch_size: int | None
    stride: int
    guided: bool
    tile: int
    seed: int
    noise: str = "auto"
    allow_missing: bool = False

    ADDED = ("noise", "allow_missing")

    def __post_init__(self) -> None:
        self.sigma = None if self.sigma is None else positive("sigma", self.sigma)
        self.patch_size = None if self.patch_size is None else whole("patch_size", self.patch_size, 2)
        self.stride = whole("stride", self.stride)
        self.tile = whole("tile", self.tile)
        self.guided = bool(self.guided)
        self.allow_missing = bool(self.allow_missing)
        self.seed = whole("seed", self.seed, 0)
        kinds.check_name(self.noise)
        Settings(sigma=self.sigma, noise=self.noise)  # it knows which kinds go with a sigma


@dataclass
class _Saved:
    options: _Options
    patches: Saved
    noise: ImageNoise | None
    rounds: int


def _checked_rounds(rounds: object) -> int:
    expect(rounds in (1, _ROUNDS), "the rounds of its second pass are out of range")
    return 1 if rounds == 1 else _ROUNDS


def _read_extra_state(values: Tensor) -> tuple[int, Tensor | None]:
    """The rounds, which lead with a minus sign since format 4, and the flattened noise unless that is white."""
    values = values.detach().cpu().flatten()
    rounds = 1
    if len(values) and values[0] < 0:
        rounds, values = _checked_rounds(float(-values[0].round())), values[1:]
    return rounds, ImageNoise.unflattened(values).flattened() if len(values) else None


def _read(version: int, tree: Any, max_bytes: int) -> _Saved:
    expect(isinstance(tree, dict), "its state is no table")
    patches = read_saved(version, tree["patches"], max_bytes)
    shape = patches.model.facts.shape
    expect(len(shape) == 3 and shape[1] == shape[2], "its samples are no square patches")
    options = records.from_tree(_Options, tree["options"])
    noise = records.from_tree(ImageNoise | None, tree.get("noise"))
    if noise is not None:
        noise.check(shape[0])
    return _Saved(options, patches, noise, _checked_rounds(tree.get("rounds", 1)))


def _noise_for(options: _Options, patches: Tensor, windows: NoiseSample) -> Found:
    if options.sigma is not None and options.noise in ("auto", "white"):
        return Found("white", options.sigma)
    found = find_noise(windows, options.noise)
    if options.noise not in ("auto", "white", found.kind):
        found = find_noise(windows, "white")
        warn(f"the images are too small or too flat to learn {options.noise} noise from, so it is taken to be white")
    if options.sigma is not None:
        return Found("white", options.sigma) if found.kind == UNKNOWN else found._replace(sigma=options.sigma)
    if found.kind == UNKNOWN:
        warn(advice.nothing_shown_in_images())
        return found._replace(sigma=resolution_of_clean(patches.flatten(1)[:8192].numpy()))
    if not found.shown and options.noise == "white":
        warn(advice.guess(found.sigma))
    return found


class PatchDenoiser(ResizedOnLoad):
    """Denoises images by a `ManifoldDenoiser` of their patches, learned from the noisy images themselves.

    Args:
        sigma: the standard deviation of the noise, in the images' units. Estimated if None.
        patch_size: the side of a patch. By default 8 in colour and 10 in grey.
        stride: pixels between the patches of the first pass.
        guided: whether a second pass, guided by the first, follows. It takes most of the time of a call.
        tile: the side of the pieces in which an image is worked on. It bounds memory, and changes no result.
        seed: fixes every random choice of learning.
        noise: the kind to learn: "white", "diagonal" (a level for each channel), "stationary" or "counts". "auto" finds
            it, unless sigma is given.
        allow_missing: whether NaN, and the mask of a masked array, may stand for no data in the images to learn from.
    """

    _noise: Tensor | None = None  # an `ImageNoise`, flattened. It stays on the CPU, and older pickles lack it.
    _rounds = 1  # likewise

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
        self._options = _Options(sigma, patch_size, stride, guided, tile, seed, noise, allow_missing)
        self.patches = ManifoldDenoiser(sigma=sigma)
        self._rounds = _ROUNDS

    @property
    def sigma(self) -> float | None:
        """The training noise level. None while it is neither given nor estimated."""
        return self.patches.sigma

    @property
    def noise(self) -> NoiseReport:
        """What is known of the training noise. Its `scale` is that of a patch, at the images' usual brightness."""
        report = self.patches.noise
        if self._noise is None or report.kind != "counts":
            return report
        slopes = ImageNoise.unflattened(self._noise).law[1]
        return replace(report, gain=float((slopes * report.scale[:, 0, 0].square()).mean()))

    def fit(self, images: Any) -> Self:
        """Learn afresh from [N, C, H, W], an iterable of [C, H, W] of any sizes, or an image file or folder."""
        options = self._options
        with plain_torch():
            patches, windows = sample(images, options.patch_size, options.seed, options.allow_missing)
            found = _noise_for(options, patches, windows)
            self.patches.load_state_dict(to_state_dict(*learn(patches, found, options.seed)))
            self._noise = None if found.noise is None else found.noise.flattened()
            self._rounds = _ROUNDS
        return self

    def forward(self, images: Tensor, sigma: Any = None) -> Tensor:
        """Denoise [..., C, H, W] under the training noise, or under white noise of `sigma`, one or one per image.

        NaN stands for no data, and stays where it is. So do stuck pixels.
        """
        model = self.patches.graph_buffers.model()
        images = arguments.floating(images)
        channels = model.facts.shape[0]
        if images.ndim < 3 or images.shape[-3] != channels:
            raise ValueError(
                f"the input has shape {list(images.shape)}, expected [..., {channels}, H, W] as in training"
            )
        arguments.check_device(images, model.mixture.landmarks)
        call = decode(model, None if sigma is None else arguments.noise_levels(sigma, images.shape[:-3]))
        levels = model.rules.sigma if call.sigma is None else call.sigma
        on_device = isinstance(levels, Tensor) and not is_readable(levels, images)
        if not on_device:
            arguments.check_levels(np.array(levels.tolist() if isinstance(levels, Tensor) else [levels]))
        if not images.numel():
            return images.clone()
        batch = arguments.working(images.reshape(-1, *images.shape[-3:]))
        each: Any = [levels] * len(batch)
        if isinstance(levels, Tensor):
            each = levels.to(batch.device if on_device else levels.device, batch.dtype).expand(len(batch))
        shape = None if call.given else self._shape(model, batch)
        results = []
        with exact_products(images):
            for image, level in zip(batch, each, strict=True):
                if on_device:  # a look at the level would wait for it
                    results.append(image.where(level == 0, self._passes(image, level.where(level != 0, 1), call, None)))
                else:
                    results.append(self._passes(image, level, call, shape) if level > 0 else image)
        return torch.stack(results).reshape(images.shape).to(images.dtype)

    def _shape(self, model: Model, like: Tensor) -> Shape | None:
        values = self._noise
        if values is None:
            return None

        def derive() -> tuple[Tensor, Shape]:  # with the values, so that no others can come to have their id
            noise = ImageNoise.unflattened(values)
            noise.check(model.facts.shape[0])
            return values, Shape.of(noise, rounds_for(model.facts.shape[0], self._rounds), like)

        return cached(model, ("image noise", id(values), like.dtype), derive)[1]

    def _passes(self, image: Tensor, level: float | Tensor, call: Call, shape: Shape | None) -> Tensor:
        model = self.patches.graph_buffers.model()
        options = self._options
        tile = options.tile * (1 if is_host(image) else _DEVICE_TILES)
        whole = mended(image, level, tile)
        stride = min(options.stride, model.facts.shape[1])
        first = partial(
            first_pass, model, whole, level, call.white, None if shape is None else shape.noise, stride, tile
        )
        rounds = rounds_for(len(image), self._rounds) if options.guided else ()
        result = second_pass(whole, first(), level, model.rules.sigma, shape, tile, rounds)  # which frees its guide
        result = nonnegative(result.flatten(1)).view_as(result) if call.traits.nonnegative else result
        return result if whole is image else result.where(whole == image, image)

    def save(self, path: Path) -> None:
        """Write one safetensors file, atomically."""
        model = flat.joined(self.patches.sync().graph_buffers.model())
        settings, _ = from_state_dict(self.patches.state_dict())
        noise = None if self._noise is None else ImageNoise.unflattened(self._noise)
        records.save(path, KIND, _Saved(self._options, Saved(settings, model, Memory()), noise, self._rounds))

    @classmethod
    def load(cls, path: Path, *, max_bytes: int = MAX_BYTES) -> Self:
        """Read a saved model onto the CPU. It is checked, and refused if it needs more than `max_bytes`."""
        with plain_torch():
            saved = records.load(path, KIND, lambda version, tree: _read(version, tree, max_bytes), max_bytes)
            denoiser = cls(**vars(saved.options))
            denoiser.patches.load_state_dict(to_state_dict(saved.patches.settings, saved.patches.model))
            denoiser._noise = None if saved.noise is None else saved.noise.flattened()
            denoiser._rounds = saved.rounds
        return denoiser

    def get_extra_state(self) -> Tensor:
        rounds = torch.tensor([-self._rounds], dtype=torch.float32, device="cpu")
        return rounds if self._noise is None else torch.cat([rounds, self._noise])

    def set_extra_state(self, state: Tensor) -> None:
        self._rounds, self._noise = _read_extra_state(state)

    def _prepare_for(self, state: dict[str, Any], prefix: str) -> None:
        """Both parts are checked before either changes. A state dict of format 1 or 2 has white noise."""
        if holds_denoiser(state, prefix + "patches."):
            _read_extra_state(state.setdefault(prefix + EXTRA_KEY, torch.empty(0, dtype=torch.float32, device="cpu")))
            self.patches._prepare_for(state, prefix + "patches.")
