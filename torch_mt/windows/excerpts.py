"""What is learned from: the recordings themselves, or if they are too large blocks that are drawn from all of them."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from ..inputs.arrays import Shape, cube
from ..inputs.recordings import Recording
from .blocks import eroded, neighbour_sums
from .geometry import Piece, corner, cut, whole

Excerpts = list[Tensor]  # batches [n, C, *axes], of any extents. NaN is a gap.
LARGEST_SAMPLE = 1 << 16  # values of a sample that is never cut into blocks, and may be learned whole
_VALUES = 1 << 22
_PLACES = 1 << 15  # that are kept even if they have so many channels that they hold more
_MOST_VALUES = 1 << 25
_FEWEST_BLOCKS = 32
_BLOCK = {1: 1 << 13, 2: 1 << 13}  # places, by the number of axes. More axes need more, to hold windows.
_CUT_AT_ONCE = 1 << 20  # values


class Reservoir:
    """Blocks with about `most` values in all. Every block draws a key, and the lowest stay."""

    def __init__(self, most: int, places: int, seed: int) -> None:
        self._most, self._places = most, places
        self._generator = np.random.default_rng(seed)
        self._kept: list[tuple[float, Tensor]] = []
        self._bar = 1.0  # no higher key can stay

    def add(self, recording: Recording) -> None:
        extent = recording.extent
        small = recording.count > 1 and math.prod(recording.shape[1:]) <= LARGEST_SAMPLE
        sides = extent if small else cube(extent, self._places)
        lengths = (recording.count, *extent)
        wanted = (max(self._places // math.prod(sides) // 8, 1), *sides)
        counts = [max(round(length / side), 1) for length, side in zip(lengths, wanted, strict=True)]
        sizes = [length // count for length, count in zip(lengths, counts, strict=True)]
        keys = self._generator.random(math.prod(counts))
        wanted_blocks = math.ceil(self._most / (recording.channels * math.prod(sizes)))
        for n in keys.argsort():
            if not wanted_blocks or keys[n] >= self._bar:
                break
            starts = (int(at) * size for at, size in zip(np.unravel_index(n, counts), sizes, strict=True))
            samples, *box = (range(start, start + size) for start, size in zip(starts, sizes, strict=True))
            if not (block := recording.read(samples, tuple(box))).isnan().all():
                self._kept.append((float(keys[n]), block.clone()))
                wanted_blocks -= 1
        self._kept.sort(key=lambda entry: entry[0])
        enough = int(np.searchsorted(np.cumsum([block.numel() for _, block in self._kept]), self._most))
        if enough < len(self._kept):
            self._bar = self._kept[enough][0]
            del self._kept[enough + 1 :]

    def excerpts(self) -> Excerpts:
        return in_batches(block for _, block in self._kept)

    def stratified(self, most: int) -> Excerpts:
        """Blocks with about `most` values, at evenly spaced quantiles of their variance. A few stand for all."""
        blocks = sorted((block for _, block in self._kept), key=_variance)
        count = min(math.ceil(most * len(blocks) / sum(map(Tensor.numel, blocks))), len(blocks))
        return in_batches(blocks[(2 * n + 1) * len(blocks) // (2 * count)] for n in range(count))


def _variance(block: Tensor) -> float:
    """The mean over its channels."""
    values = block.flatten(2).double()
    return float((values - values.nanmean(2, keepdim=True)).square().nanmean())


def in_batches(parts: Iterable[Tensor]) -> Excerpts:
    """Join the parts of one extent into batches."""
    ordered = sorted(parts, key=lambda part: part.shape[1:])
    return [torch.cat(list(alike)) for _, alike in groupby(ordered, lambda part: part.shape[1:])]


def excerpts_of(recordings: Iterable[Recording], seed: int) -> Excerpts:
    """Draw the excerpts to learn from.

    Recordings are seen one at a time, and of a large one only the drawn blocks are read.
    """
    held: list[Tensor] = []
    reservoir, first, seen = None, None, 0
    for recording in recordings:
        first = first or recording
        if (recording.channels, len(recording.extent)) != (first.channels, len(first.extent)):
            found, expected = (f"{item.channels} channels and {len(item.extent)} axes" for item in (recording, first))
            raise ValueError(f"{recording.name} has {found}, but those before it have {expected}")
        most = min(max(_VALUES, _PLACES * first.channels), _MOST_VALUES)
        seen += math.prod(recording.shape)
        if seen <= most:
            held.append(recording.read(range(recording.count), whole(recording.extent)).clone())
            continue
        if reservoir is None:
            places = min(_BLOCK.get(len(first.extent), _PLACES), most // first.channels // _FEWEST_BLOCKS)
            reservoir = Reservoir(most, max(places, 1), seed)
            for batch in in_batches(held):
                reservoir.add(Recording.of(batch))
        reservoir.add(recording)
    return in_batches(held) if reservoir is None else reservoir.excerpts()


def usual_extent(excerpts: Excerpts) -> Shape:
    """The extent of the batch with the most values."""
    return tuple(max(excerpts, key=Tensor.numel).shape[2:])


def _grid(batch: Tensor, shape: Shape, stride: Shape) -> list[int]:
    return [
        len(batch),
        *(max(n - size, 0) // step + 1 for n, size, step in zip(batch.shape[2:], shape, stride, strict=True)),
    ]


def count_windows(excerpts: Excerpts, shape: Shape, stride: Shape | None = None) -> int:
    return sum(math.prod(_grid(batch, shape, stride or (1,) * len(shape))) for batch in excerpts)


def drawn(excerpts: Excerpts, shape: Shape, count: int, seed: int, stride: Shape | None = None) -> Iterator[Tensor]:
    """Draw about `count` windows [n, D] in chunks, or all if there are fewer. None is drawn twice.

    An excerpt that is smaller than a window is mirrored.
    """
    stride = stride or (1,) * len(shape)
    share = min(count / max(count_windows(excerpts, shape, stride), 1), 1)
    generator = np.random.default_rng(seed)
    for batch in excerpts:
        grid = _grid(batch, shape, stride)
        batch = Piece.of(batch).over(whole(tuple(map(max, batch.shape[2:], shape)))).contiguous()
        number = math.ceil(share * math.prod(grid))
        runs = np.arange(number + 1) * math.prod(grid) // number  # one window from each of as many equal runs
        places = np.unravel_index(runs[:-1] + (generator.random(number) * np.diff(runs)).astype(int), grid)
        at = (places[0], 0, *(line * step for line, step in zip(places[1:], stride, strict=True)))
        elements = corner((batch.shape[1], *shape), batch.shape[1:], batch.device)
        starts = torch.from_numpy(np.ravel_multi_index(at, batch.shape))
        yield from (cut(batch, some, elements) for some in starts.split(max(_CUT_AT_ONCE // len(elements), 256)))


def near_gaps_filled(batch: Tensor) -> Tensor:
    """Fill each gap with the mean of the values next to it, diagonals included. One that has none stays NaN."""
    gaps = batch.isnan()
    if not gaps.any():
        return batch
    sums, counts = neighbour_sums(torch.cat([batch.nan_to_num(0), ~gaps])).chunk(2)
    return torch.where(gaps, sums / counts, batch)


def count_complete(excerpts: Excerpts, shape: Shape) -> int:
    """The windows that have no gap."""
    measured = ((~batch.isnan().any(1, keepdim=True), map(min, shape, batch.shape[2:])) for batch in excerpts)
    return sum(int(eroded(flags, list(sides)).count_nonzero()) for flags, sides in measured)
