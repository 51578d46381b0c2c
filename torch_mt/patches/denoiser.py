"""PatchDenoiser, the module for images."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from .. import arguments, storage
from ..config import positive, whole
from ..denoiser import ManifoldDenoiser, Path
from ..errors import warn
from ..estimate import dispatch
from ..estimate.reference import full_precision, no_autocast
from ..graph import expect
from ..growth.fit import plain_torch
from ..saved import Saved
from .first_pass import first_pass
from .learning import learn, sample_patches
from .noise import estimate_sigma
from .second_pass import second_pass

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
        self.stride, self.tile = whole("stride", self.stride), whole("tile", self.tile)
        self.guided, self.seed = bool(self.guided), whole("seed", self.seed, 0)


@dataclass
class _Saved:
    options: _Options
    patches: Saved

    def check(self, max_bytes: int) -> None:
        self.patches.check(max_bytes)
        shape = self.patches.model.facts.shape
        expect(len(shape) == 3 and shape[1] == shape[2], "its samples are no square patches")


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
            self.patches._adopt(*learn(patches, sigma, options.seed))
        return self

    def forward(self, images: Tensor, sigma: Any = None) -> Tensor:
        """Denoise [..., C, H, W] at `sigma`: one number or one per image, by default the training noise."""
        (rules, facts), options, images = self.patches._fitted(), self._options, arguments.floating(images)
        channels, size, _ = facts.shape
        if images.ndim < 3 or images.shape[-3] != channels:
            raise ValueError(
                f"the input has shape {list(images.shape)}, expected [..., {channels}, H, W] as in training"
            )
        dispatch.check_device(self.patches.graph_buffers.tensors(), images)
        levels = arguments.noise_levels(rules.sigma if sigma is None else sigma, images.shape[:-3])
        levels = torch.as_tensor(levels, dtype=torch.float64).reshape(-1)
        dispatch.check_levels(levels.detach().cpu().numpy())
        if not images.numel():
            return images.clone()
        batch, results = full_precision(arguments.working(images.reshape(-1, *images.shape[-3:]))), []
        with no_autocast(images):
            for image, level in zip(batch, levels.to(batch.dtype).expand(len(batch)), strict=True):
                result = image
                if level > 0:
                    result = first_pass(self.patches, size, image, level, min(options.stride, size), options.tile)
                if level > 0 and options.guided:
                    result = second_pass(image, result, level, rules.sigma, options.tile)
                results.append(result)
        return torch.stack(results).reshape(images.shape).to(images.dtype)

    def save(self, path: Path) -> None:
        """Write one safetensors file, atomically."""
        storage.save(path, "PatchDenoiser", _Saved(self._options, self.patches._saved()))

    @classmethod
    def load(cls, path: Path, *, max_bytes: int = storage.MAX_BYTES) -> Self:
        """Read a saved model onto the CPU. It is checked, and refused if it needs more than `max_bytes`."""
        with plain_torch():
            content = storage.load(path, "PatchDenoiser", _Saved, max_bytes)
            denoiser = cls(**vars(content.options))
            denoiser.patches._adopt(content.patches.settings, content.patches.model)
        return denoiser
