"""The first pass of `PatchDenoiser`, whose square windows have lost their means, so one model serves any brightness.

The means are filtered by themselves, and so are the blotches of colour that a camera's correlated noise leaves.
Pixels that tell nothing of their neighbours, which are those without data, stuck ones and cosmic rays, are filled from
their surroundings for as long as an image is worked on.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ..inference.cache import cached
from ..model import Model
from ..noise.marchenko_pastur import edge
from .blocks import cropped, running_median, with_margin
from .geometry import Box, Piece, by_kernel
from .levels import of_windows
from .noise.covariance import WindowNoise
from .passes import noise_in
from .plan import TileDenoiser

_FILL_REACHES = (8, 2)  # pixels. A gap deeper than the first is beyond the patches of any pixel that has data.
_MEDIAN_REACH = 2
# Times the spread of its surroundings. Gaussian noise never gets there, and an edge raises that spread with it.
_STUCK = 20.0
_MANY_CHANNELS = 8  # from which on patches are so small that their means hold much of the noise
# Blotches are sought in the means of blocks of half a colour patch, among so many blocks to each side. That spans
# the scales from one patch to two and a half, which the passes hardly see.
_BLOCK, _BLOCKS_AROUND = 4, 2


def _inner(images: Tensor, margin: int) -> Tensor:
    return images[..., margin : -margin or None, margin : -margin or None]


def _filled(images: Tensor) -> Tensor:
    """Fill each NaN with the mean of the nearest values, or failing any with that of its channel."""
    if by_kernel(images.detach()) and not images.detach().sum().isnan():
        return images
    gaps, margin = images.isnan(), _FILL_REACHES[0]
    values_and_flags = torch.cat([images.detach().nan_to_num(0, 0, 0), ~gaps])
    fill = torch.div(*values_and_flags.mean((2, 3), keepdim=True).chunk(2)).nan_to_num(0)
    values_and_flags = with_margin(values_and_flags, margin)
    for reach in _FILL_REACHES:
        columns = avg_pool2d(_inner(values_and_flags, margin - reach), (2 * reach + 1, 1), 1)
        sums, shares = avg_pool2d(columns, (1, 2 * reach + 1), 1).chunk(2)
        fill = torch.where(shares > 0, sums / shares, fill)
    return torch.where(gaps, fill, images)


def without_defects(images: Tensor, sigma: Tensor | float) -> Tensor:
    """Images [N, C, H, W] with noise of about `sigma`, with their gaps filled and local medians for stuck pixels."""
    images = _filled(images)
    wider = with_margin(images.detach(), 2 * _MEDIAN_REACH)
    median = running_median(wider)
    distance = (_inner(wider, _MEDIAN_REACH) - median).abs()
    if by_kernel(distance, sigma) and (distance.amax() <= _STUCK * sigma / 2).all():
        return images
    stuck = _inner(distance, _MEDIAN_REACH) > _STUCK * running_median(distance).clamp(min=sigma / 2)
    return torch.where(stuck, _inner(median, _MEDIAN_REACH), images)


def _noise_of_blocks(noise: WindowNoise) -> Tensor:
    """The covariance [C, C] of the noise in the mean of a block."""
    channels = noise.law.shape[1]
    return noise.covariance((_BLOCK, _BLOCK)).view(channels, _BLOCK**2, channels, _BLOCK**2).mean((1, 3))


def _blotches(images: Tensor, sigma: Tensor | float, noise: WindowNoise, of_blocks: Tensor) -> Tensor:
    """The coarse noise in the colours of images, by a Wiener filter of the means of blocks (Lee's filter).

    The colours of a small neighbourhood lie near a line or a plane, and what departs from that is noise. The
    brightness is left alone, as texture cannot be told from noise there.
    """
    means, side = avg_pool2d(images, _BLOCK, ceil_mode=True), 2 * _BLOCKS_AROUND + 1
    around = with_margin(means, _BLOCKS_AROUND).unfold(2, side, 1).unfold(3, side, 1).movedim(1, 3).flatten(4)
    centre = around.mean(4, keepdim=True)
    unit = sigma * noise.amplitude(centre[..., 0])[..., None]
    around = (around - centre) / unit
    # The spread holds noise too. Half of it stands for the signal, which is exact where the two are equally strong.
    covariance = around @ around.mT / (2 * side**2) + of_blocks
    diagonal = covariance.diagonal(dim1=3, dim2=4)
    diagonal += 1e-6 * diagonal.sum(3, keepdim=True)  # keeps float32 definite beside a strong edge
    root = torch.linalg.cholesky_ex(covariance).L
    solved = torch.linalg.solve_triangular(root, around[..., side**2 // 2, None], upper=False)
    solved = torch.linalg.solve_triangular(root.mT, solved, upper=True)
    found = ((of_blocks * solved.mT).sum(4) * unit[..., 0]).movedim(3, 1)
    finer = interpolate(found - found.mean(1, keepdim=True), scale_factor=_BLOCK, mode="bilinear")
    return cropped(finer, (0, 0), images.shape[2:])


class _MeansFilter(NamedTuple):
    """A Wiener filter for the means of the patches of each image. It acts where the noise rivals their contrast."""

    tones: Tensor  # [N, C]: the mean of each image
    to_noise: Tensor  # [N, C] or, across many channels, [N, C, C]: from a mean less the tone to its noise

    @classmethod
    def of(cls, images: Tensor, size: int, sigma: float | Tensor, noise: WindowNoise | None) -> "_MeansFilter":
        """Estimated from the patches of this `size` that tile the images."""
        means = avg_pool2d(images, [min(size, length) for length in images.shape[2:]]).nan_to_num(0, 0, 0).flatten(2)
        sigma = sigma.reshape(-1, 1, 1) if isinstance(sigma, Tensor) else sigma
        tones = means.mean(2)
        centred, (_, channels, count) = means - tones[..., None], means.shape
        if channels < _MANY_CHANNELS:
            return cls(tones, (centred / (sigma / size)).square().mean(2).clamp(min=1).reciprocal())
        scales = ((tones.new_ones(channels) if noise is None else noise.scales())[:, None] * (sigma / size)).detach()
        white = centred.detach() / scales
        variances, axes = torch.linalg.eigh(white @ white.mT / count)
        signal = variances > edge(channels, count)
        return cls(tones, (axes / torch.where(signal, variances, 1)[:, None]) @ axes.mT * (scales.mT / scales))

    def noise_in(self, means: Tensor, images: Tensor) -> Tensor:
        """The noise in the means [n, C] of patches, which come from these `images` [n] in rising order."""
        centred = means - self.tones[images]
        if self.to_noise.ndim == 2:
            return centred * self.to_noise[images]
        # All images have equally many patches, but the first and the last may be here only in part.
        first, counts = int(images[0]), images.unique_consecutive(return_counts=True)[1].tolist()
        before, after = max(counts) - counts[0], max(counts) - counts[-1]
        by_image = pad(centred, (0, 0, before, after)).view(len(counts), max(counts), -1)
        return (by_image @ self.to_noise[first : first + len(counts)]).flatten(0, 1)[before : before + len(means)]


def _noise_in_patches(
    model: Model,
    sigma: float | Tensor,
    white: bool,
    noise: WindowNoise | None,
    means_filter: _MeansFilter,
    rows: Tensor,
    images: Tensor,
) -> Tensor:
    """A `Removal` for a model of centred patches, each channel of which was divided by the amplitude of its noise."""
    planes = rows.unflatten(1, (model.facts.shape[0], -1))
    means = planes.mean(2)
    centred, sigma = planes - means[..., None], of_windows(sigma, images)
    if noise is None:
        removed = noise_in(model, centred.flatten(1), sigma, white).view_as(planes)
    else:
        amplitude = noise.amplitude(means)[..., None]
        removed = noise_in(model, (centred / amplitude).flatten(1), sigma, white).view_as(planes) * amplitude
    return (removed + means_filter.noise_in(means, images)[..., None]).flatten(1)


class PatchTileDenoiser(TileDenoiser):
    """The tile denoiser for a plan of `centred_patches`. Stuck pixels keep their values."""

    def _without_blotches(self, piece: Piece, noise: WindowNoise) -> Piece:
        images, plan = piece.values, self._plan
        key = ("blocks", id(plan), images.dtype)  # the plan lives as long as this entry, see `TileDenoiser`
        of_blocks = cached(self._model, key, lambda: _noise_of_blocks(noise).to(images.dtype).to(images.device))
        return piece._replace(values=images - _blotches(images, self._passes.sigma, noise, of_blocks))

    def estimate(self, values: Piece, box: Box, tile: int | None) -> Tensor:
        model, sigma = self._model, self._passes.sigma
        sound = values._replace(values=without_defects(values.values, sigma))
        noise = None if self._call.given else self._noise
        noisy = sound if noise is None or not self._plan.blotches else self._without_blotches(sound, noise)
        means_filter = _MeansFilter.of(noisy.values, model.facts.shape[1], sigma, noise)
        removal = partial(_noise_in_patches, model, sigma, self._call.white, noise, means_filter)
        estimate = self._by_tiles(replace(self._passes, removal=removal, gaps=False), noisy, box, tile)
        if sound.values is values.values:
            return estimate
        given = values.over(box)
        denoised = sound.over(box) == given
        return estimate.where(denoised | given.isnan() if self._call.traits.gaps else denoised, given)
