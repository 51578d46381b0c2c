"""From images to a model of their patches."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..learning.fit import fit_coordinates
from ..model import Facts, Frame, Model, Scaling, Settings, Subspace
from ..model.traits import UNKNOWN, Traits
from ..model.whitening import Whitener
from ..noise.standardise import encode
from ..subspace.moments import Moments
from ..subspace.search import find_subspace
from .defects import mended, usual_step
from .noise import ImageNoise
from .noise_search import Found, NoiseSample
from .sampling import Sample, checked_images

_SAMPLED = 1 << 16  # patches that a model is learned from, however many the images have
# Of the patches in their subspace. Learning takes time by the square of this, and a high rank means little noise.
_COORDINATES = 1 << 22
_MANY_CHANNELS = 8
_TILE = 1024
_PER_DIMENSION = 8  # patches for each landmark and coordinate: enough for its covariance


def default_patch_size(channels: int) -> int:
    """About 192 values, 8 × 8 in colour."""
    return min(max(round(math.sqrt(192 / channels)), 2), 10)


def sample(images: Any, size: int | None, seed: int, allow_missing: bool) -> tuple[Tensor, NoiseSample]:
    """Patches to learn the signal from, and windows to learn the noise from. Their defects are mended."""
    patches = windows = None
    for image in checked_images(images, allow_missing):
        patches = patches or Sample(size or default_patch_size(len(image)), _SAMPLED, seed)
        windows = windows or NoiseSample(image.shape, seed)
        gaps = image.isnan().any(0)
        image = mended(image, usual_step(image), _TILE)
        patches.add(image, gaps)
        windows.add(image, gaps)
    if patches is None or windows is None:
        raise ValueError("there are no images to learn from")
    if not len(patches.kept):
        raise ValueError("the images have so many pixels without data that no patch is left to learn from")
    return patches.kept, windows


def _whitening(noise: ImageNoise, size: int) -> Tensor:
    """A lower triangular matrix for patches without their means, whose channels are each in units of their noise."""
    scales = noise.scales().double().repeat_interleave(size**2)
    means = torch.block_diag(*[torch.full((size**2, size**2), size**-2, dtype=torch.float64)] * len(noise.correlation))
    free = torch.eye(len(means), dtype=torch.float64) - means
    covariance = free @ (noise.covariance(size) / scales / scales[:, None]) @ free + means
    return torch.linalg.inv(torch.linalg.cholesky(covariance)).tril()


def _framed(model: Model, scales: Tensor, whitening: Tensor | None) -> Model:
    """From a model of rows that were scaled and whitened, that of the rows as they were."""
    (origin, unit), subspace = model.frame.scaling, model.frame.subspace
    assert subspace is not None
    whitener = None
    if whitening is not None:
        colouring = torch.linalg.inv(whitening)
        origin = colouring @ origin
        subspace = Subspace(
            (subspace.encoder.double() @ whitening).float(), (subspace.decoder.double() @ colouring.T).float()
        )
        whitener = Whitener(whitening.float().contiguous())
    return replace(model, frame=Frame(Scaling(origin * scales, unit * scales), whitener, subspace))


def learn(patches: Tensor, found: Found, seed: int) -> tuple[Settings, Model]:
    """The default recipe on mean-free patches, unscreened: a rare edge is no outlier, and a flat sky no repeat."""
    kind, sigma, noise = found.kind, found.sigma, found.noise
    size = patches.shape[2]
    means = patches.mean((2, 3), keepdim=True)
    centred = (patches - means).flatten(1)
    if noise is not None:
        scales = noise.scales().double().repeat_interleave(size**2)
        whitening = _whitening(noise, size) if kind == "stationary" else None
        centred = (centred / noise.amplitude(means.flatten(1)).repeat_interleave(size**2, 1)) / scales.to(centred.dtype)
        centred = centred if whitening is None else centred @ whitening.T.to(centred.dtype)
    rows = centred.contiguous().numpy()
    moments = Moments.suiting(rows, None)
    moments.add(rows)
    subspace = find_subspace(moments, sigma)
    rows = rows[: _COORDINATES // max(subspace.rank, 1)]
    landmarks = max(len(rows) // (_PER_DIMENSION * rows.shape[1]), 2)
    settings = Settings(intrinsic_dim=1, sigma=sigma, seed=seed, landmarks=landmarks)
    traits = Traits(kind, learned=noise is not None, noiseless=kind == UNKNOWN, nonnegative=found.nonnegative)
    facts = Facts(list(patches.shape[1:]), len(rows), noise=traits, many_channels=patches.shape[1] >= _MANY_CHANNELS)
    model = fit_coordinates(encode(rows, subspace.frame) * subspace.shrink, subspace, settings, facts, judge=False)
    model = model if noise is None else _framed(model, scales, whitening)
    # These landmarks differ in their directions more than in their places, so all are weighed at any σ.
    return settings, replace(model, rules=model.rules._replace(walk_limit=0.0))
