"""Pixels that tell nothing of their neighbours: those without data, and stuck ones and cosmic rays.

They are filled from their surroundings for as long as an image is worked on, and then put back.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..inference.dispatch import is_host
from ..inference.operator import runs_eagerly
from .geometry import Box, Piece

_FILL_REACHES = (8, 2)  # pixels. A gap deeper than the first is beyond the patches of any pixel that has data.
_MEDIAN_REACH = 2
# Times the spread of its surroundings. Gaussian noise never gets there, and an edge raises that spread with it.
_STUCK = 20.0
_SUMMED = 1 << 22  # values at once, as counting them takes eight bytes for each


def _median_of_five(image: Tensor, axis: int) -> Tensor:
    """Of two pairs, the least and the greatest value cannot be the median. `median` is slow on runs so short."""
    length = image.shape[axis] - 4
    first, second = image.narrow(axis, 0, length + 2), image.narrow(axis, 1, length + 2)
    lows, highs = first.minimum(second), first.maximum(second)
    low = lows.narrow(axis, 0, length).maximum(lows.narrow(axis, 2, length))
    high = highs.narrow(axis, 0, length).minimum(highs.narrow(axis, 2, length))
    return image.narrow(axis, 4, length).clamp(low.minimum(high), low.maximum(high))


def _median(image: Tensor) -> Tensor:
    """Along the rows and then the columns. It is smaller by the reach on every side."""
    return _median_of_five(_median_of_five(image, 2), 1)


def _inner(image: Tensor, margin: int) -> Tensor:
    return image[:, margin:-margin, margin:-margin]


def _without_stuck(image: Tensor, least_spread: Tensor | float) -> Tensor:
    """Smaller by twice the median's reach."""
    median = _median(image.detach())
    distance = (_inner(image.detach(), _MEDIAN_REACH) - median).abs()
    stuck = _inner(distance, _MEDIAN_REACH) > _STUCK * _median(distance).clamp(min=least_spread)
    return torch.where(stuck, _inner(median, _MEDIAN_REACH), _inner(image, 2 * _MEDIAN_REACH))


def _filled(image: Tensor, tone: Tensor) -> Tensor:
    """Smaller by the first reach. A gap gets the mean of the nearest values, or failing any the `tone`."""
    margin = _FILL_REACHES[0]
    if is_host(image) and runs_eagerly(image) and not image.isnan().any():
        return _inner(image, margin)
    gaps = image.isnan()
    both = torch.stack([(image.detach() - tone).nan_to_num(0), ~gaps])
    fill: Tensor | float = 0.0
    for reach in _FILL_REACHES:
        skip = margin - reach
        sums, shares = avg_pool2d(both[..., skip : -skip or None, skip : -skip or None], 2 * reach + 1, 1)
        fill = torch.where(shares > 0, sums / shares, fill)
    return torch.where(_inner(gaps, margin), tone + fill, _inner(image, margin))


def tone_of(image: Tensor) -> Tensor:
    """The mean [C, 1, 1] of image [C, H, W]."""
    strips = image.detach().split(max(_SUMMED // image[:, 0].numel(), 1), 1)
    if len(strips) == 1:
        return strips[0].nanmean((1, 2), keepdim=True).nan_to_num(0, 0, 0)
    sums, counts = sum(torch.stack([own.nansum((1, 2)), (own == own).sum((1, 2))]) for own in strips)  # type: ignore[misc]
    return (sums / counts).nan_to_num(0, 0, 0)[:, None, None]


def without_defects(image: Tensor, box: Box, sigma: Tensor | float, tone: Tensor) -> Tensor:
    """A box of image [C, H, W], whose noise is about `sigma`."""
    margin = 2 * _MEDIAN_REACH + _FILL_REACHES[0]
    around = Piece.of(image[None]).over(tuple(range(own.start - margin, own.stop + margin) for own in box))[0]
    return _without_stuck(_filled(around, tone), sigma / 2)


def usual_step(image: Tensor) -> float:
    """The median difference of neighbours that differ, which stands in for σ before that is known."""
    some = image[:, :: max(image.shape[1] // 256, 1)]
    steps = some.diff().abs()
    steps = steps[steps > 0]
    return float(steps.median()) if len(steps) else 0.0
