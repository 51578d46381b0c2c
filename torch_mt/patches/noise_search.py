"""The noise of images, by the windows that `noise.choice` looks at."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.traits import UNKNOWN
from ..noise.choice import choose, refusal
from ..noise.sources.windows import Windows
from .clipping import clipping
from .noise import ImageNoise
from .sampling import Sample

_WINDOW = 16  # pixels along a side, for correlated noise
_PIECES = (8, 4)  # and for independent noise
_SIDE_BY_SIDE = 6  # of them that an image should hold
_SAMPLED = 1 << 20  # pixels, in either
_MOST_VALUES = 4096  # of either
_FEWEST = 2  # pieces
_CLIPPED = 0.05  # share of the values of a window, below which its variance is within a tenth


class Found(NamedTuple):
    kind: str
    sigma: float
    noise: ImageNoise | None = None  # None where all values have the same white noise
    shown: bool = True
    nonnegative: bool = False


class NoiseSample:
    """The windows that `Windows` takes, in sizes that suit a first image of this shape."""

    def __init__(self, shape: torch.Size, seed: int) -> None:
        side = next((side for side in _PIECES if self._suits(side, shape)), _PIECES[-1])
        self.pieces = Sample(side, min(_SAMPLED, 16 * _SAMPLED // shape[0]) // side**2, seed, side)
        self.larger = Sample(_WINDOW, _SAMPLED // _WINDOW**2, seed)

    def _suits(self, side: int, shape: torch.Size) -> bool:
        return _SIDE_BY_SIDE * side <= min(shape[1:]) and shape[0] * side**2 <= _MOST_VALUES

    def add(self, image: Tensor, gaps: Tensor) -> None:
        self.pieces.add(image, gaps)
        if self._suits(_WINDOW, image.shape):
            self.larger.add(image, gaps)


def _with_noise(windows: Tensor) -> Tensor:
    """Less those that are constant, and as far as possible those that are clipped."""
    if not len(windows):
        return windows
    darkest, brightest = clipping(windows)
    windows = windows[(windows.amax((2, 3)) > windows.amin((2, 3))).any(1)]
    varying = windows.amax((0, 2, 3)) > windows.amin((0, 2, 3)) if len(windows) else slice(None)
    clipped = ((windows == darkest) | (windows == brightest))[:, varying].float().mean((2, 3))
    if not clipped.numel():
        return windows
    clipped = clipped.amax(1)
    return windows[clipped <= max(_CLIPPED, float(clipped.quantile(0.1)))]


def find_noise(sample: NoiseSample, name: str) -> Found:
    """For "auto" or the name of a kind."""
    pieces = _with_noise(sample.pieces.kept)
    if len(pieces) < _FEWEST:
        return Found(UNKNOWN, 0.0)
    source = Windows(pieces, _with_noise(sample.larger.kept))
    finding = choose(source, name)
    if finding is None and name != "auto":
        raise refusal(name)
    if finding is None or not finding.floor.variance > 0 or (name == "auto" and not finding.floor.shown):
        return Found(UNKNOWN, 0.0)
    kind, floor = finding
    noise, variance = ImageNoise.of(kind, source.brightness, source.unit)
    even = kind.variance(source.brightness).numel() == 1
    nonnegative = kind.traits(1.0, 1.0).follows_signal and bool(sample.pieces.kept.min() >= 0)
    sigma = source.unit * math.sqrt(variance * floor.variance)
    return Found(kind.name(), sigma, None if even else noise, floor.shown, nonnegative)
