"""The test of whether the level of the noise varies over a recording, and in which channels by itself."""

import math

import torch
from torch import Tensor

from .along_axis import LEVEL, has_light_tails, long_axes
from .covariance import WindowNoise
from .details import TOP, details_along
from .level import LevelMap, block_means

_VARIES = 3.0  # ratio of the variances of loud and quiet places. Their errors alone make half of that.
_RARE = 0.05  # share of the blocks that are called loud, and that are called quiet
_FEWEST_BLOCKS = 16
_GLANCE = 1 << 16  # details that tell how smooth an axis is


def smoothest_axis(batch: Tensor) -> int | None:
    """The axis whose finest details hold the least."""

    def roughness(axis: int) -> float:
        details = details_along(batch, axis + 2)[TOP].flatten()
        return float(details[:: len(details) // _GLANCE | 1].square().nanmedian())

    axes = long_axes(tuple(batch.shape[2:]))
    return axes[0] if len(axes) == 1 else min(axes, key=roughness, default=None)


def _ends(maps: Tensor) -> Tensor:
    """The quiet and the loud end [2, maps] of the values in [N, maps, *blocks]."""
    return maps.transpose(0, 1).flatten(1).quantile(maps.new_tensor([_RARE, 1 - _RARE]), 1)


class _BlockVariances:
    """The variance of the details in each block of some recordings, beyond what a `law` of the brightness explains."""

    def __init__(self, batch: Tensor, level: LevelMap, law: WindowNoise | None) -> None:
        self._batch, self._level = batch, level
        self._middle, self._top = level.energies(batch)
        expected: Tensor | float = 1.0
        if law is not None and law.law[1].any():
            brightness = block_means(batch, level.block_sides(batch.shape[2:])).movedim(1, -1)
            expected = level.by_map(law.amplitude(brightness).square().movedim(-1, 1))
        self.variances = level.smoothed((self._middle + self._top) / 2 / expected)
        self._quiet = _ends(level.smoothed(self._top / expected))[0]  # a texture is quiet only in its finest details
        self._loud = _ends(self.variances)[1]
        enough = self._top[:, 0].numel() >= _FEWEST_BLOCKS
        self.vary = (self._loud > _VARIES * self._quiet) & (self._quiet > 0) & enough  # [maps]

    def are_noise(self, which: int) -> bool:
        """Whether the loud blocks of one map hold a floor too, with the tails of noise."""
        level, middle, top = self._level, self._middle[:, which], self._top[:, which]
        assert level.axis is not None
        loud = self.variances[:, which] > (self._quiet[which] * self._loud[which]).sqrt()
        shares = (middle / (middle + top))[loud & (middle + top > 0)]
        share = shares.mean() - 2 * shares.std() / math.sqrt(len(shares))
        if not share / (1 - share) < LEVEL:
            return False
        batch = self._batch[:, level.channels_of(which, self._batch.shape[1])]
        return has_light_tails(details_along(batch / level._replace(own=()).of(batch), level.axis + 2)[TOP])


def _with_own_levels(batch: Tensor, level: LevelMap, law: WindowNoise | None) -> tuple[int, ...]:
    """The channels whose noise is at times far louder or quieter than that of the usual channel."""
    if batch.shape[1] == 1 or level.steady:
        return ()
    each = _BlockVariances(batch, level._replace(own=tuple(range(batch.shape[1]))), law)
    if not each.vary.any():
        return ()
    relative = each.variances / each.variances.transpose(0, 1).flatten(1).median(1).values.view(
        -1, *[1] * (batch.ndim - 2)
    )
    least, most = _ends((relative / relative.median(1, keepdim=True).values).nan_to_num(1, 1))
    apart = torch.nonzero((most > _VARIES * least) & each.vary)[:, 0].tolist()
    return tuple(channel for channel in apart if each.are_noise(channel))


def level_along(batch: Tensor, level: LevelMap, law: WindowNoise | None = None) -> LevelMap | None:
    """This map if the level varies by more than its error, with the channels that need their own. Otherwise None.

    Noise that follows the signal by a `law` needs a map only if it varies beyond that.
    """
    if own := _with_own_levels(batch, level, law):
        return level._replace(own=own)
    shared = _BlockVariances(batch, level, law)
    return level if shared.vary[0] and shared.are_noise(0) else None
