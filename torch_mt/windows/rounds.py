"""The settings of one round of the second pass, and where its groups are sought."""

import math
from dataclasses import dataclass, replace

from ..errors import expect
from ..inputs.arrays import Shape
from .geometry import AxisWindows

_VALUES = (48, 192)  # of a window, in the two rounds
_GROUPS = (32, 48)  # windows. The larger is for many channels, and for noise that is not white.
# By the number of axes: the places that are searched, with whole vectors along the last, and the references of a block.
_SEARCH = {1: ((1024,), (4,)), 2: ((32, 32), (3, 3)), 3: ((7, 7, 16), (1, 1, 2)), 4: ((3, 5, 5, 16), (1, 1, 1, 2))}
_LARGEST = 1 << 16  # places of any part of a stored round
_UNSOUND = "a round of its second pass is out of range"


@dataclass(frozen=True)
class Round:
    """The settings of one round of non-local Bayes: the window, the search for its group, and the shrinkage."""

    shape: Shape  # of a window
    step: Shape  # between the references, each of which gathers a group
    block: Shape  # references that search the same places
    span: Shape  # those places
    group: int  # windows that make a Gaussian
    noisy_share: float = 0.0  # of the noisy data in the comparison: it still has the detail that the guide lost
    corrects_mean: bool = True  # whether the mean of the noisy windows has a say beside that of the guide
    trust: float = 1.0  # in the guide's covariance. A guide that was filtered by groups has their noise in it.

    def on(self, extent: Shape) -> "Round":
        """Cut the round down to what a recording of this extent has room for."""
        shape = tuple(map(min, self.shape, extent))
        places = [length - size + 1 for length, size in zip(extent, shape, strict=True)]
        block = tuple(
            min(side, math.ceil((n - 1) / step) + 1)
            for side, n, step in zip(self.block, places, self.step, strict=True)
        )
        span = tuple(map(min, self.span, places))
        return replace(self, shape=shape, block=block, span=span, group=min(self.group, math.prod(span)))

    def runs(self, extent: Shape) -> tuple[list[AxisWindows], list[AxisWindows]]:
        """The reference windows along each axis, and for each block of them the region that its candidates hold."""
        references, searches = [], []
        for length, size, step, block, span in zip(extent, self.shape, self.step, self.block, self.span, strict=True):
            reach = span + size - 1
            run = AxisWindows.inside(length, size, step)
            count = math.ceil(run.count / block)
            references.append(replace(run, count=count * block))
            first = -((span - (block - 1) * step - 1) // 2)
            searches.append(AxisWindows(count, block * step, reach, first, length - reach))
        return references, searches

    def check(self, axes: int) -> None:
        """The kernel tests no bounds."""
        shapes = (self.shape, self.step, self.block, self.span)
        expect(
            all(len(sides) == axes and min(sides) > 0 and math.prod(sides) <= _LARGEST for sides in shapes), _UNSOUND
        )
        along = zip(*shapes, strict=True)
        expect(all(step <= size and (block - 1) * step < span for size, step, block, span in along), _UNSOUND)
        expect(0 < self.group <= _LARGEST**0.5 and self.trust > 0, _UNSOUND)


def _shrunk(window: Shape, places: float) -> Shape:
    """A window of about these proportions and so many places, but no larger."""
    shape = list(window)
    while math.prod(shape) > max(places, 1):
        axis = max(range(len(shape)), key=lambda axis: (shape[axis] - 1) / window[axis])
        shape[axis] -= 1
    return tuple(shape)


def rounds_for(channels: int, window: Shape, white: bool) -> tuple[Round, ...]:
    """Small windows restore the edges that the mixture missed, and larger ones then find the texture.

    A round that takes its mean from the noisy windows must not choose them by their noise. Noise that is not `white` is
    known less exactly, so the guide holds some of it, and is trusted less.
    """
    span, block = _SEARCH[len(window)]
    small, large = (_shrunk(window, max(values / channels, 2 ** len(window))) for values in _VALUES)
    group = _GROUPS[not white or channels * math.prod(small) > 2 * _VALUES[0]]
    trust = 1.0 if white else 0.6

    def blocks(step: Shape) -> Shape:  # whose references leave half of the places to search around them
        return tuple(
            min(most, places // 2 // stride + 1) for most, places, stride in zip(block, span, step, strict=True)
        )

    first = Round(small, small, blocks(small), span, group, trust=trust)
    return first, Round(large, large, blocks(large), span, group, 0.5, False, 0.7 * trust)
