"""PatchDenoiser, the module for images."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..denoiser import ManifoldDenoiser
from ..errors import expect, warn
from ..files import records
from ..files.records import MAX_BYTES, Path
from ..inference.dispatch import is_host
from ..inputs import arguments
from ..inputs.scalars import positive, whole
from ..learning.learner import Memory
from ..model import flat
from ..native.modes import exact_products, plain_torch
from ..storage.content import Saved
from ..storage.model_file import read_saved
from ..storage.state_dict import from_state_dict, to_state_dict
from .first_pass import first_pass
from .learning import learn, sample_patches
from .noise import estimate_sigma
from .second_pass import second_pass

KIND = "PatchDenoiser"  # of its model files
_DEVICE_TILES = 4  # along each side are taken at once, as a launch costs a GPU more than memory does
_LEAST_NOISE = 1e-4  # of the images' contrast, where none is found


@dataclass
class _Options:
    sigma: float | None
    patch_size: int | None
    stride: int
    guided: bool
    tile: int
    seed: int

    def __post_init__(self) -> None:
        self.sigma = None if self.sigma is None else positive("sigma", self.sigma)
        self.patch_size = None if self.patch_size is None else whole("patch_size", self.patch_size, 2)
        self.stride = whole("stride", self.stride)
        self.tile = whole("tile", self.tile)
        self.guided = bool(self.guided)
        self.seed = whole("seed", self.seed, 0)


@dataclass
class _Saved:
    options: _Options
    patches: Saved


def _read(version: int, tree: Any, max_bytes: int) -> _Saved:
    expect(isinstance(tree, dict), "its state is no table")
    patches = read_saved(version, tree["patches"], max_bytes)
    shape = patches.model.facts.shape
    expect(len(shape) == 3 and shape[1] == shape[2], "its samples are no square patches")
    return _Saved(records.from_tree(_Options, tree["options"]), patches)


class PatchDenoiser(nn.Module):
    """Denoises images by a `ManifoldDenoiser` of their patches, learned from the noisy images themselves.

    Args:
        sigma: the standard deviation of the noise, in the images' units. Estimated if None.
        patch_size: the side of a patch. By default 8 in colour and 10 in grey.
        stride: pixels between the patches of the first pass.
        guided: whether a second pass, guided by the first, follows. It takes most of the time of a call.
        tile: the side of the pieces in which an image is worked on. It bounds memory, and changes no result.
        seed: fixes every random choice of learning.
    """

    def __init__(
        self,
        sigma: float | None = None,
        *,
        patch_size: int | None = None,
        stride: int = 2,
        guided: bool = True,
        tile: int = 160,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._options = _Options(sigma, patch_size, stride, guided, tile, seed)
        self.patches = ManifoldDenoiser(sigma=sigma)

    @property
    def sigma(self) -> float | None:
        """The training noise level. None while it is neither given nor estimated."""
        return self.patches.sigma

    def fit(self, images: Any) -> Self:
        """Learn afresh from [N, C, H, W], an iterable of [C, H, W] of any sizes, or an image file or folder."""
        options = self._options
        with plain_torch():
            patches = sample_patches(images, options.patch_size, options.seed)
            sigma = options.sigma or estimate_sigma(patches)
            least = _LEAST_NOISE * float(patches.max() - patches.min() or patches.abs().max() or 1)
            if options.sigma is None and sigma < least:
                sigma = least
                warn(f"no noise was found in the images, so sigma is set to {least:.3g}: pass sigma (--sigma)")
            self.patches.load_state_dict(to_state_dict(*learn(patches, sigma, options.seed)))
        return self

    def forward(self, images: Tensor, sigma: Any = None) -> Tensor:
        """Denoise [..., C, H, W] at `sigma`: one number or one per image, by default the training noise."""
        model = self.patches.graph_buffers.model()
        images = arguments.floating(images)
        channels = model.facts.shape[0]
        if images.ndim < 3 or images.shape[-3] != channels:
            raise ValueError(
                f"the input has shape {list(images.shape)}, expected [..., {channels}, H, W] as in training"
            )
        arguments.check_device(images, model.mixture.landmarks)
        levels = arguments.noise_levels(model.rules.sigma if sigma is None else sigma, images.shape[:-3])
        on_device = isinstance(levels, Tensor) and levels.device == images.device and not is_host(images)
        if not on_device:
            arguments.check_levels(np.array(levels.tolist() if isinstance(levels, Tensor) else [levels]))
        if not images.numel():
            return images.clone()
        batch = arguments.working(images.reshape(-1, *images.shape[-3:]))
        each: Any = levels.to(batch.dtype).expand(len(batch)) if isinstance(levels, Tensor) else [levels] * len(batch)
        results = []
        with exact_products(images):
            for image, level in zip(batch, each, strict=True):
                if on_device:  # a look at the level would wait for it
                    results.append(image.where(level == 0, self._passes(image, level.where(level != 0, 1))))
                else:
                    results.append(self._passes(image, level) if level > 0 else image)
        return torch.stack(results).reshape(images.shape).to(images.dtype)

    def _passes(self, image: Tensor, level: float | Tensor) -> Tensor:
        model = self.patches.graph_buffers.model()
        options = self._options
        size = model.facts.shape[1]
        tile = options.tile * (1 if is_host(image) else _DEVICE_TILES)
        result = first_pass(self.patches, size, image, level, min(options.stride, size), tile)
        return second_pass(image, result, level, model.rules.sigma, tile) if options.guided else result

    def save(self, path: Path) -> None:
        """Write one safetensors file, atomically."""
        model = flat.joined(self.patches.sync().graph_buffers.model())
        settings, _ = from_state_dict(self.patches.state_dict())
        records.save(path, KIND, _Saved(self._options, Saved(settings, model, Memory())))

    @classmethod
    def load(cls, path: Path, *, max_bytes: int = MAX_BYTES) -> Self:
        """Read a saved model onto the CPU. It is checked, and refused if it needs more than `max_bytes`."""
        with plain_torch():
            saved = records.load(path, KIND, lambda version, tree: _read(version, tree, max_bytes), max_bytes)
            denoiser = cls(**vars(saved.options))
            denoiser.patches.load_state_dict(to_state_dict(saved.patches.settings, saved.patches.model))
        return denoiser
