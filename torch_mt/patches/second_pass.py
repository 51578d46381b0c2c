"""The second pass: a local model for every small neighbourhood, taken from the result of the first.

Around each reference patch, the most similar patches of the first result give a mean and a covariance, and
the noisy patches at those places are filtered by them (as in the second step of Lebrun, Buades and Morel's NL-Bayes).
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.dispatch import is_host
from ..inference.levels import clamped_variance
from ..native.modes import plain_torch
from .geometry import overlay, patches_of, tiles, window
from .noise import ImageNoise

_REFERENCES = 4  # along one side of a block, whose patches are all compared in one matrix product
_REACH = 10  # pixels that are searched around a block
_NOISY_SHARE = 0.25  # of the noisy image in the comparison: it still has the detail that the first pass lost
_SAMPLES_PER_DIMENSION = 1.2  # in a group


def _patch_size(channels: int) -> int:
    """About 75 values, which a neighbourhood has enough similar patches for."""
    return min(max(round(math.sqrt(75 / channels)), 1), 7)


def _blocks_at_once(x: Tensor) -> int:
    """What the cache of a CPU holds, or a whole tile of the default size, at half a gigabyte a tensor."""
    return 8 if is_host(x) else 1024


@lru_cache(maxsize=16)
def _blocks(rows: int, columns: int, size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The flat indices [blocks, n] of the patches around each block, and which of the n are its references."""
    block = _REFERENCES * size
    side = block + 2 * _REACH
    with plain_torch():
        places = torch.arange(rows * columns).view(rows, columns).unfold(0, side, block).unfold(1, side, block)
        grid = torch.arange(_REACH, _REACH + block, size)
        return places.reshape(-1, side * side).to(device), (grid[:, None] * side + grid).flatten().to(device)


def _groups(guide: Tensor, size: int, count: int) -> Iterator[Tensor]:
    """For patches [rows, columns, D], the flat indices [groups, count] of those most like each reference."""
    places, references = _blocks(*guide.shape[:2], size, guide.device)
    for part in places.split(_blocks_at_once(guide)):
        near = guide.flatten(0, 1).index_select(0, part.flatten()).view(*part.shape, -1)
        near -= near[:, None, part.shape[1] // 2].nan_to_num(0, 0, 0)
        distances = torch.baddbmm(near.square().sum(2)[:, None], near[:, references], near.mT, alpha=-2)
        distances.scatter_(2, references[None, :, None].expand(len(part), -1, 1), -torch.inf)
        nearest = distances.topk(count, largest=False, sorted=False).indices
        yield part.gather(1, nearest.flatten(1)).view(-1, count)


def _removed(noisy: Tensor, pilot: Tensor, variance: float | Tensor, shape: Tensor | None) -> Tensor:
    """The noise in groups of patches [G, n, D], by the Gaussian of the same groups in the first result.

    It is white with this `variance`, or has the covariances `shape` [G, D, D].
    """
    centre = pilot.mean(1, keepdim=True)
    pilot = pilot - centre
    noisy = noisy - centre
    covariance = pilot.mT @ pilot / pilot.shape[1]
    diagonal = covariance.diagonal(dim1=1, dim2=2)
    diagonal += 1e-6 * diagonal.sum(1, keepdim=True)  # keeps float32 definite as σ goes to 0
    if shape is None:
        diagonal += variance
    root = torch.linalg.cholesky_ex(covariance if shape is None else covariance + shape).L
    # The two means are averaged at the training noise level. More noise leans on the first result.
    noisy = noisy - noisy.mean(1, keepdim=True) / (1 + variance)
    solved = torch.cholesky_solve(noisy.mT, root).mT
    return variance * solved if shape is None else solved @ shape


class Shape(NamedTuple):
    """Noise that is not white, on the device of the image and in its precision."""

    noise: ImageNoise
    covariance: Tensor  # [D, D], of a patch of this pass

    @classmethod
    def of(cls, noise: ImageNoise, like: Tensor) -> "Shape":
        covariance = noise.covariance(_patch_size(len(noise.correlation)))
        moved = [tensor.to(like.dtype).to(like.device) for tensor in (*noise, covariance)]
        return cls(ImageNoise(*moved[:2]), moved[2])

    def covariances(self, pilot: Tensor, unit: float) -> Tensor:
        """For groups [G, n, D] in units of σ, each at its own brightness."""
        by_channel = pilot.unflatten(2, (len(self.noise.correlation), -1))
        amplitude = (
            self.noise.amplitude(by_channel.mean((1, 3)) * unit)[..., None].expand_as(by_channel[:, 0]).flatten(1)
        )
        return self.covariance * amplitude[:, None] * amplitude[..., None]


def second_pass(
    image: Tensor, pilot: Tensor, sigma: float | Tensor, unit: float, shape: Shape | None, tile: int
) -> Tensor:
    """Denoise image [C, H, W] again, guided by `pilot`. `unit` is the training noise level."""
    channels, height, width = image.shape
    size = _patch_size(len(image))
    block = _REFERENCES * size
    variance = clamped_variance(sigma / unit)
    count = min(round(_SAMPLES_PER_DIMENSION * max(channels * size**2, 50)), (block + 2 * _REACH) ** 2)
    border = 2 * _REACH + size - 1
    sums = image.new_zeros(channels + 1, *(block * math.ceil(n / block) + border for n in (height, width)))
    for top, left, *extent in tiles(height, width, block * math.ceil(tile / block)):
        rows, columns = (block * math.ceil(n / block) + border for n in extent)
        noisy, first = (
            patches_of(window(x, top - _REACH, left - _REACH, rows, columns) / unit, size).flatten(2)
            for x in (image, pilot)
        )
        guide = first.detach().lerp(noisy.detach(), _NOISY_SHARE)
        removed = torch.zeros_like(noisy).flatten(0, 1)
        uses = removed.new_zeros(len(removed))
        for groups in _groups(guide if shape is None else guide * shape.covariance.diagonal().rsqrt(), size, count):
            members = groups.flatten()
            y, near = (x.flatten(0, 1).index_select(0, members).view(*groups.shape, -1) for x in (noisy, first))
            own = None if shape is None else shape.covariances(near, unit)
            removed.index_add_(0, members, _removed(y, near, variance, own).flatten(0, 1))
            uses.index_add_(0, members, uses.new_ones(len(members)))
        both = torch.cat([removed, uses[:, None].expand(-1, size**2)], 1)
        sums[:, top : top + rows, left : left + columns].add_(overlay(both.view(*noisy.shape[:2], -1, size, size)))
    sums = sums[:, _REACH : _REACH + height, _REACH : _REACH + width]
    return torch.addcdiv(image, sums[:channels], sums[channels], value=-unit)
