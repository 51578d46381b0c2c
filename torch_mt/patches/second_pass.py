"""The second pass: a local model for every small neighbourhood, taken from the result of the first.

Around each reference patch, the most similar patches of the first result give a mean and a covariance, and
the noisy patches at those places are filtered by them (as in the second step of Lebrun, Buades and Morel's NL-Bayes).
That is done twice: small patches mend the edges that the landmarks missed, and larger ones then find the texture.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.dispatch import is_host
from ..inference.levels import clamped_variance
from ..inference.operator import runs_eagerly
from ..native.modes import plain_torch, tensor_cache
from .geometry import overlay, patch_rows, tiles, window
from .noise import ImageNoise
from .roots import inverse_roots

_REFERENCES = 4  # along one side of a block, whose patches are all compared in one matrix product


class Round(NamedTuple):
    size: int  # the side of a patch
    group: int  # patches that make a Gaussian
    reach: int  # pixels that are searched around a block
    noisy_share: float  # of the noisy image in the comparison: it still has the detail that the guide lost
    corrects_mean: bool  # whether the mean of the noisy patches has a say beside that of the guide
    trust: float  # in the guide's covariance. A guide that was filtered by groups has their noise in it.


def rounds_for(channels: int, count: int) -> tuple[Round, ...]:
    """Two, or the one by which models that were learned before format 4 keep their answers."""

    def size(values: int) -> int:
        return max(round(math.sqrt(values / channels)), 1)

    if count == 2:  # A round that takes its mean from the noisy patches must not choose them by their noise.
        return Round(size(48), 36, 6, 0.0, True, 1.0), Round(size(108), 40, 6, 0.5, False, 0.6)
    side = min(size(75), 7)
    group = min(round(1.2 * max(channels * side**2, 50)), (_REFERENCES * side + 20) ** 2)
    return (Round(side, group, 10, 0.25, True, 1.0),)


def _blocks_at_once(x: Tensor) -> int:
    """What the cache of a CPU holds, or a whole tile of the default size, at half a gigabyte a tensor."""
    return 8 if is_host(x) else 2048


@tensor_cache(16)
def _blocks(rows: int, columns: int, size: int, reach: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The flat indices [blocks, n] of the patches around each block, and which of the n are its references."""
    block = _REFERENCES * size
    side = block + 2 * reach
    with plain_torch():
        places = torch.arange(rows * columns).view(rows, columns).unfold(0, side, block).unfold(1, side, block)
        grid = torch.arange(reach, reach + block, size)
        return places.reshape(-1, side * side).to(device), (grid[:, None] * side + grid).flatten().to(device)


def _groups(guide: Tensor, how: Round) -> Iterator[Tensor]:
    """For patches [rows, columns, D], the flat indices [groups, n] of those most like each reference."""
    places, references = _blocks(*guide.shape[:2], how.size, how.reach, guide.device)
    for part in places.split(_blocks_at_once(guide)):
        near = guide.flatten(0, 1).index_select(0, part.flatten()).view(*part.shape, -1)
        near -= near[:, None, part.shape[1] // 2].nan_to_num(0, 0, 0)
        distances = torch.baddbmm(near.square().sum(2)[:, None], near[:, references], near.mT, alpha=-2)
        distances.scatter_(2, references[None, :, None].expand(len(part), -1, 1), -torch.inf)
        nearest = distances.topk(how.group, largest=False, sorted=False).indices
        yield part.gather(1, nearest.flatten(1)).view(-1, how.group)


def _removed(pilot: Tensor, excess: Tensor, variance: float | Tensor, precision: Tensor | None) -> Tensor:
    """The noise in groups of patches `pilot + excess` [G, n, D], by the Gaussian of the centred `pilot`.

    The noise is white with this `variance`, or `precision` is the pilot times the inverse of its covariance.
    With P the pilot, E the excess and v the variance, v(P + E)(PᵀP/n + v)⁻¹ = E + (nv − EPᵀ)(PPᵀ + nv)⁻¹P,
    in which no large terms cancel.
    """
    count = pilot.shape[1]
    across = (pilot if precision is None else precision).mT
    gram, overlap = pilot @ across, excess @ across
    diagonal = gram.diagonal(dim1=1, dim2=2)
    ridge = 1e-6 * diagonal.sum(1, keepdim=True) + count * variance  # keeps float32 definite as σ goes to 0
    diagonal += ridge
    overlap.diagonal(dim1=1, dim2=2).sub_(ridge)
    # On matrices this small, products with the root's inverse are faster than `cholesky_solve`.
    inverse = inverse_roots(gram)
    return torch.baddbmm(excess, overlap @ inverse.mT @ inverse, pilot, alpha=-1) * (
        count * variance / ridge[..., None]
    )


class Shape(NamedTuple):
    """Noise that is not white, on the device of the image and in its precision."""

    noise: ImageNoise
    precisions: dict[int, Tensor]  # by the side of a patch, the inverse [D, D] of its covariance

    @classmethod
    def of(cls, noise: ImageNoise, rounds: Iterable[Round], like: Tensor) -> "Shape":
        def moved(tensor: Tensor) -> Tensor:
            return tensor.to(like.dtype).to(like.device)

        precisions = {how.size: moved(noise.covariance(how.size).inverse()) for how in rounds}
        return cls(ImageNoise(*map(moved, noise)), precisions)

    def solved(self, centred: Tensor, centre: Tensor, size: int) -> Tensor:
        """Groups [G, n, D] times the inverse covariance at the brightness of their `centre`, in the image's units."""
        brightness = centre.unflatten(2, (-1, size**2)).mean(3)
        amplitude = self.noise.amplitude(brightness).repeat_interleave(size**2, 2)
        return centred / amplitude @ self.precisions[size] / amplitude


def _round(
    image: Tensor, pilot: Tensor, variance: float | Tensor, unit: float, shape: Shape | None, tile: int, how: Round
) -> Tensor:
    channels, height, width = image.shape
    size, reach = how.size, how.reach
    block = _REFERENCES * size
    border = 2 * reach + size - 1
    sums = image.new_zeros(channels + 1, *(block * math.ceil(n / block) + border for n in (height, width)))
    for top, left, *extent in tiles(height, width, block * math.ceil(tile / block)):
        rows, columns = (block * math.ceil(n / block) + border for n in extent)
        noisy, first = (window(x, top - reach, left - reach, rows, columns) / unit for x in (image, pilot))
        guide = first.detach().lerp(noisy.detach(), how.noisy_share)
        guide = guide if shape is None else guide / shape.noise.scales()[:, None, None]
        guide, pilots, excesses = (patch_rows(x, size) for x in (guide, first, noisy - first))
        removed = torch.zeros_like(pilots).flatten(0, 1)
        uses = removed.new_zeros(len(removed))
        for groups in _groups(guide, how):
            members = groups.flatten()
            near, excess = (
                x.flatten(0, 1).index_select(0, members).view(*groups.shape, -1) for x in (pilots, excesses)
            )
            centre = near.mean(1, keepdim=True)
            near = near - centre
            if how.corrects_mean:  # The two means are averaged at the training level. More noise leans on the guide's.
                excess = excess - excess.mean(1, keepdim=True) / (1 + variance)
            precision = None if shape is None else shape.solved(near, centre * unit, size)
            removed.index_add_(0, members, _removed(near, excess, variance / how.trust, precision).flatten(0, 1))
            uses.index_add_(0, members, uses.new_ones(len(members)))
        both = torch.cat([removed, uses[:, None].expand(-1, size**2)], 1)
        sums[:, top : top + rows, left : left + columns].add_(overlay(both.view(*guide.shape[:2], -1, size, size)))
    sums = sums[:, reach : reach + height, reach : reach + width]
    in_place = None if sums.requires_grad or not runs_eagerly(sums) else sums[:channels]
    return torch.addcdiv(image, sums[:channels], sums[channels], value=-unit, out=in_place)


def second_pass(
    image: Tensor,
    pilot: Tensor,
    sigma: float | Tensor,
    unit: float,
    shape: Shape | None,
    tile: int,
    rounds: Iterable[Round],
) -> Tensor:
    """Denoise image [C, H, W] again, guided by `pilot`. `unit` is the training noise level."""
    variance = clamped_variance(sigma / unit)
    for how in rounds:
        pilot = _round(image, pilot, variance, unit, shape, tile, how)
    return pilot
