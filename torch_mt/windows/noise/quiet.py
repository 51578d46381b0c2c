"""White noise in recordings that have no flat window: the floor of the quiet parts of their short-time spectra.

A chirp leaves most frequencies of every frame empty, and print the frames between its lines. A recording that is too
short for frames may have channels enough to predict each other.
"""

import math

import torch
from torch import Tensor

from ...noise.floor import find_floor
from ...noise.level import RESOLUTION
from ..blocks import near, padded

_FRAME, _LINE = 64, 32  # places of a frame in a series, and along one axis of anything else
_VALUES = 1 << 18  # that are looked at
_SHARES = (1, 1 / 2, 1 / 8)  # of the cells of the spectra, which may be the quiet ones
_APART = range(3, 9)  # bins from a cell to those that judge it. Under Hann's window, nearer ones share its noise.
_TONE = 12.0  # times the median of its frame, which one cell of noise in 4,000 passes
_BANDS = 4
_OVERLAP = 2.0  # cells for each independent one, under that window
_EVEN = 0.15  # difference of the log powers of quieter and louder cells, which is still one level
_LEVEL, _EXCLUDED = 0.3, 1.25  # powers of the frequency: by which a floor may fall, and by which it surely does not
_STANDS_OUT = 8.0  # variance of the recording over the floor. That of a short stretch of 1/f noise is half of this.
_FEWEST_CELLS, _FEWEST_CHANNELS = 32, 16


def frame_powers(batch: Tensor, axis: int) -> Tensor:
    """The power spectra [n, bins] of the complete frames along an axis, scaled so that white noise has its variance."""
    size = min(_FRAME if batch.ndim == 3 else _LINE, batch.shape[axis])
    size = batch.shape[axis] if batch.ndim == 3 and batch.shape[axis] < 2 * _FRAME else size
    frames = batch.unfold(axis, size, max(size // 2, 1)).flatten(0, -2)
    frames = frames[:: frames.numel() // _VALUES + 1].double()
    frames = frames[frames.diff().abs().amax(1) > 0]  # which also leaves out those with gaps
    if not len(frames):
        return frames
    taper = torch.hann_window(size, dtype=frames.dtype)
    spectra = torch.fft.rfft((frames - frames.mean(1, keepdim=True)) * taper)
    return spectra[:, 1 : (size + 1) // 2].abs().square() / taper.square().sum()


def _neighbour_means(powers: Tensor) -> Tensor:
    def sums(values: Tensor) -> Tensor:
        wider, bins = padded(values, 1, _APART.stop, _APART.stop), values.shape[1]
        offsets = (_APART.stop + side * apart for apart in _APART for side in (-1, 1))
        return torch.stack([wider.narrow(1, offset, bins) for offset in offsets]).sum(0)

    return sums(powers) / sums(torch.ones_like(powers[:1]))


def _floor_of(powers: Tensor, share: float) -> float | None:
    """The mean of the quietest cells of all bands, if it depends neither on their quietness nor on the frequency."""
    bins = powers.shape[1]
    first = max(bins // 8, 2)
    frequencies = (torch.arange(1, bins + 1) * (math.pi / 2 / (bins + 1))).sin().log().expand_as(powers)
    tones = near((powers > _TONE * powers.median(1, keepdim=True).values)[None], [2])[0]
    cells = torch.stack([powers, _neighbour_means(powers), frequencies]).masked_fill(tones, torch.nan)[..., first:]
    bands = [band[:, ~band[0].isnan()] for band in cells.tensor_split(_BANDS, 2)]
    chosen = [band[:, band[1].numpy().argsort()[: round(share * band.shape[1])]] for band in bands]
    power, _, frequency = torch.cat(chosen, 1)
    if len(power) < _FEWEST_CELLS or not (level := float(power.mean())) > 0:
        return None
    error = math.sqrt(_OVERLAP / len(power))
    quieter, louder = (
        torch.cat(halves).mean() for halves in zip(*(part[0].tensor_split(2) for part in chosen), strict=True)
    )
    even = float(louder / quieter) < math.exp(_EVEN + 4 * error)
    # The powers of noise follow an exponential law. A peak among them would raise their mean above it.
    exponential = abs(math.log(level * math.log(2) / max(float(power.median()), 1e-300))) < _EVEN + 2 * error
    offsets = frequency - frequency.mean()
    fall, doubt = -float(offsets @ power / level / offsets.square().sum()), error / float(offsets.std())
    is_level = abs(fall) < _LEVEL + doubt and fall + 1.5 * doubt < _EXCLUDED
    return level if even and exponential and is_level else None


def _across_channels(batch: Tensor) -> float | None:
    """The floor that places show as samples of the channels, if their steps along the last axis show it as well."""
    parts = (part.movedim(1, -1).flatten(0, -2).double() for part in (batch, batch.diff() / math.sqrt(2)))
    rows, steps = (part[~part.isnan().any(1)] for part in parts)
    if batch.shape[1] < _FEWEST_CHANNELS or len(steps) < 2 or not (unit := float(rows.std(0).mean())) > 0:
        return None
    floor = find_floor(rows / unit)
    white = floor.shown and find_floor(steps / unit).plateau > floor.variance / 2
    return floor.variance * unit**2 if white else None


def quiet_level(batch: Tensor, step: float) -> float | None:
    """The σ of white noise that stands well below the signal in [N, C, *axes], and above the `step` of its lattice."""
    variance = float((batch - batch.nanmean(list(range(2, batch.ndim)), keepdim=True)).square().nanmean())
    spectra = [frame_powers(batch, axis) for axis in range(2, batch.ndim) if batch.shape[axis] >= _LINE]
    floors = [next(filter(None, (_floor_of(part, share) for share in _SHARES)), None) for part in spectra if len(part)]
    if batch[0, 0].numel() < 2 * _FRAME:
        floors.append(_across_channels(batch))
    floor = min(filter(None, floors), default=0.0)
    return math.sqrt(floor) if max(step**2 / 4, RESOLUTION**2 * variance) < floor < variance / _STANDS_OUT else None
