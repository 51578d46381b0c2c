"""Both passes on one tile. They work on grids of the whole recording, so the tiles change no result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from ..inference.levels import clamped_variance
from ..inputs.arrays import Shape
from .first_pass import Removal, first_pass
from .geometry import Box, Piece, Windows, covering, within
from .rounds import Round
from .second_pass import GroupNoise, second_pass


def needs(windows: Windows, rounds: Sequence[Round], extent: Shape, box: Box) -> list[Box]:
    """For a result in this box: what is read, and then what each stage must give."""
    boxes = [box]
    for runs in (*(how.runs(extent)[1] for how in reversed(rounds)), windows.runs(extent)):
        boxes.append(within(covering(runs, boxes[-1]), extent))
    return boxes[::-1]


@dataclass
class Passes:
    """For recordings of this `extent`, at one level of noise."""

    extent: Shape
    windows: Windows
    removal: Removal
    rounds: list[Round]
    sigma: float | Tensor
    unit: float  # the level of training
    noise: GroupNoise | None
    gaps: bool = False
    shares: Sequence[float] = ()  # of the stages in the result. By default it is the last.

    def stages(self, noisy: Piece, box: Box) -> Iterator[Piece]:
        """The result of the first pass, and then of each round of the second."""
        first, *later = needs(self.windows, self.rounds, self.extent, box)[1:]
        measured = noisy.over(first)
        removed = first_pass(noisy, first, self.windows, self.removal, self.gaps)
        guide = Piece((measured.nan_to_num(0) if self.gaps else measured) - removed, first, self.extent)
        del removed
        if self.gaps:
            noisy = guide._replace(values=torch.where(measured.isnan(), guide.values, measured))
        yield guide
        variance = clamped_variance(self.sigma / self.unit)
        for how, own in zip(self.rounds, later, strict=True):
            if how.group > 1:  # or the recording has room for one window only
                guide = Piece(second_pass(noisy, guide, own, how, variance, self.unit, self.noise), own, self.extent)
            yield guide

    def __call__(self, noisy: Piece, box: Box) -> Tensor:
        shares = self.shares or (*[0.0] * len(self.rounds), 1.0)
        result, before = None, 0.0
        for stage, share in zip(self.stages(noisy, box), accumulate(shares), strict=True):
            if share:  # a running mean, which keeps the digits of a large offset
                result = stage.over(box) if result is None else stage.over(box).lerp(result, before / share)
            before = share
        assert result is not None
        return result
