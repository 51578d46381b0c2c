"""PatchDenoiser, the preset for images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..denoiser import ManifoldDenoiser
from ..errors import expect, warn
from ..files import records
from ..files.records import MAX_BYTES, Path
from ..inference.cache import cached
from ..inference.call import Call
from ..inputs import arguments
from ..inputs.scalars import positive, whole
from ..inverse.solution import Solution
from ..learning.learner import Memory
from ..model import Model, Settings, flat
from ..model.traits import UNKNOWN
from ..native.modes import plain_torch
from ..native.torch_private import ResizedOnLoad
from ..noise import advice, kinds
from ..noise.report import NoiseReport
from ..storage.content import Saved
from ..storage.model_file import read_saved
from ..storage.state_dict import EXTRA_KEY, from_state_dict, holds_denoiser, to_state_dict
from .excerpts import Excerpts, near_gaps_filled
from .learning import Effort, learn, settings_of
from .levels import at_each_level, call_on
from .noise.covariance import Found, WindowNoise
from .noise.search import NoiseSample
from .noise.signal import as_clean
from .pictures import default_patch_size, denoise_picture, picture_excerpts
from .report import summary_of_windows, with_gain
from .rounds import Round, earlier_rounds, rounds_for
from .second_pass import GroupNoise
from .solving import WindowPrior, solve

KIND = "PatchDenoiser"  # of its model files
_TILES = 5  # along each side are taken at once, as each piece is read with a margin
_ROUNDS = 3  # names the rounds of the second pass. Earlier formats have 1 or 2, see `earlier_rounds`.
_EFFORT = Effort(1 << 16, 4)
_MANY_CHANNELS = 8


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
    noise: WindowNoise | None
    rounds: int


def _checked_rounds(rounds: Any) -> int:
    expect(rounds in range(1, _ROUNDS + 1), "the rounds of its second pass are out of range")
    return int(rounds)


def _flattened(noise: WindowNoise) -> Tensor:
    """For a state dict."""
    return torch.cat(
        [noise.law.new_tensor(noise.correlation.shape[1:3]), noise.law.flatten(), noise.correlation.flatten()]
    )


def _unflattened(values: Tensor) -> WindowNoise:
    values = values.detach().to("cpu", torch.float32, copy=True)
    expect(values.ndim == 1 and len(values) > 2 and values[:2].isfinite().all(), "the noise of the images is cut short")
    channels, side = (round(float(n)) for n in values[:2])
    complete = min(channels, side) > 0 and len(values) == 2 + 4 * channels + (channels * side) ** 2
    expect(complete, "the noise of the images is cut short")
    law, correlation = values[2:].split([4 * channels, (channels * side) ** 2])
    noise = WindowNoise(correlation.view(channels, channels, side, side), law.view(4, channels))
    noise.check(channels, 2)
    return noise


def _read_extra_state(values: Tensor) -> tuple[int, Tensor | None]:
    """The rounds, which lead with a minus sign since format 4, and the flattened noise unless that is white."""
    values = values.detach().cpu().flatten()
    rounds = 1
    if len(values) and values[0] < 0:
        rounds, values = _checked_rounds(float(-values[0].round())), values[1:]
    return rounds, _flattened(_unflattened(values)) if len(values) else None


def _read(version: int, tree: Any, max_bytes: int) -> _Saved:
    expect(isinstance(tree, dict), "its state is not a JSON object")
    patches = read_saved(version, tree["patches"], max_bytes)
    shape = patches.model.facts.shape
    expect(len(shape) == 3 and shape[1] == shape[2], "its samples are not square patches")
    options = records.from_tree(_Options, tree["options"])
    noise = records.from_tree(WindowNoise | None, tree.get("noise"))
    if noise is not None:
        noise.check(shape[0], 2)
    return _Saved(options, patches, noise, _checked_rounds(tree.get("rounds", 1)))


def _noise_for(options: _Options, excerpts: Excerpts) -> Found:
    if options.sigma is not None and options.noise in ("auto", "white"):
        return Found("white", options.sigma)
    found = NoiseSample(excerpts, options.seed).as_named(options.noise)
    if options.sigma is not None:
        return Found("white", options.sigma) if found.kind == UNKNOWN else found._replace(sigma=options.sigma)
    if found.kind == UNKNOWN:
        warn(advice.nothing_shown_in_images())
        return as_clean(excerpts, UNKNOWN)
    if not found.shown and options.noise == "white":
        warn(advice.guess(found.sigma))
    return found


class FoundNoise(NamedTuple):
    """What `PatchDenoiser.find_noise` gives."""

    kind: str
    """As `noise=` takes it, or "none" if the images show no noise."""
    sigma: float
    """Its standard deviation. With the kind "none" it is 0, or for `noise="white"` a guess."""


class PatchDenoiser(ResizedOnLoad):
    """Denoises images by a `ManifoldDenoiser` of their patches, learned from the noisy images themselves.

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
    """

    _noise: Tensor | None = None  # a `WindowNoise`, flattened. It stays on the CPU, and older pickles lack it.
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
        noise = None if self._noise is None else _unflattened(self._noise)
        return with_gain(self.patches.noise, noise, self.sigma or 0.0)

    def find_noise(self, images: Any) -> FoundNoise:
        """The noise that `fit` would find in these images under this denoiser's `noise`, with no model learned."""
        options = self._options
        with plain_torch():
            excerpts = picture_excerpts(images, options.seed, options.allow_missing)
            found = NoiseSample(excerpts, options.seed).find(options.noise)
        return FoundNoise(found.kind if found.shown else UNKNOWN, found.sigma)

    def summary(self) -> dict[str, Any]:
        """What was learned, by name, as `torch-mt inspect` prints it. The entries are for reading, and may change."""
        return summary_of_windows(self.patches) | {"kind": KIND, "noise": self.noise.describe()}

    def fit(self, images: Any) -> Self:
        """Learn afresh from [N, C, H, W], an iterable of [C, H, W] of any sizes, or an image file or folder."""
        options = self._options
        with plain_torch():
            excerpts = picture_excerpts(images, options.seed, options.allow_missing)
            found, channels = _noise_for(options, excerpts), excerpts[0].shape[1]
            size = options.patch_size or default_patch_size(channels)
            model = learn(
                list(map(near_gaps_filled, excerpts)),
                (size, size),
                found,
                _EFFORT,
                options.seed,
                centred=True,
                by_amplitude=True,
            )
            model = replace(model, facts=replace(model.facts, many_channels=channels >= _MANY_CHANNELS))
            self.patches.load_state_dict(to_state_dict(settings_of(model, options.seed), model))
            self._noise = found.noise and _flattened(found.noise)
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
        call = call_on(model, sigma, images.shape[:-3], images)
        if not images.numel():
            return images.clone()
        batch = arguments.working(images.reshape(-1, *images.shape[-3:]))
        options, extent = self._options, tuple(batch.shape[2:])
        rounds = [how.on(extent) for how in self._second_pass(model, call.given or self._noise is None)]
        noise = None if call.given else self._group_noise(model, rounds, batch)

        def denoise(some: Tensor, call: Call) -> Tensor:
            each = [denoise_picture(model, x, call, options.stride, rounds, noise, _TILES * options.tile) for x in some]
            return each[0][None] if len(each) == 1 else torch.stack(each)

        return at_each_level(batch, batch, call, model.rules.sigma, denoise).reshape(images.shape).to(images.dtype)

    def solve(self, y: Any, operator: Any, sigma: Any, *, shape: Sequence[int] | None = None) -> Solution:
        """The images x behind y = operator(x) + white noise, as the `mean` of the result. It has no error bars.

        Args:
            y: the measurements, with any leading axes for a batch.
            operator: as in `ManifoldDenoiser.solve`.
            sigma: the standard deviation of the noise in y: one number, one for each row, or one for each value.
            shape: that of one x, (C, H, W). It is needed where neither y nor the operator tells it.
        """
        model = self.patches.graph_buffers.model()
        prior = WindowPrior(model, self, (self._options.stride,) * 2, model.facts.shape[0])
        return solve(prior, y, operator, sigma, shape)

    def _second_pass(self, model: Model, white: bool) -> tuple[Round, ...]:
        channels = model.facts.shape[0]
        rounds = (
            rounds_for(channels, (10, 10), white) if self._rounds == _ROUNDS else earlier_rounds(channels, self._rounds)
        )
        return rounds if self._options.guided else ()

    def _group_noise(self, model: Model, rounds: list[Round], like: Tensor) -> GroupNoise | None:
        values, shapes = self._noise, [how.shape for how in rounds]
        if values is None:
            return None

        def derive() -> tuple[Tensor, GroupNoise]:  # with the values, so that no others can come to have their id
            noise = _unflattened(values)
            noise.check(model.facts.shape[0], 2)
            return values, GroupNoise.of(noise, shapes, like)

        return cached(model, ("image noise", id(values), like.dtype, *shapes), derive)[1]

    def save(self, path: Path) -> None:
        """Write one safetensors file, atomically."""
        model = flat.joined(self.patches.sync().graph_buffers.model())
        settings, _ = from_state_dict(self.patches.state_dict())
        noise = None if self._noise is None else _unflattened(self._noise)
        records.save(path, KIND, _Saved(self._options, Saved(settings, model, Memory()), noise, self._rounds))

    @classmethod
    def load(cls, path: Path, *, max_bytes: int = MAX_BYTES) -> Self:
        """Read a saved model onto the CPU. It is checked, and refused if it needs more than `max_bytes`."""
        with plain_torch():
            saved = records.load(path, KIND, lambda version, tree: _read(version, tree, max_bytes), max_bytes)
            denoiser = cls(**vars(saved.options))
            denoiser.patches.load_state_dict(to_state_dict(saved.patches.settings, saved.patches.model))
            denoiser._noise = None if saved.noise is None else _flattened(saved.noise)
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
