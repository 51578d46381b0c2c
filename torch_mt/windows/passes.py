"""The first pass, which denoises each window by the mixture and averages the overlaps, and the order of all passes.

The passes work on grids of the whole recording, so the tiles change no result.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference import operator
from ..inference.call import CallOptions
from ..inference.imputation import own_level, with_imputation
from ..inference.interface import clamped_variance
from ..inputs.arrays import Shape
from ..model import Model
from ..model.mixture import miss_limit
from ..model.traits import NoiseTraits
from ..native.linalg import outer
from .geometry import Box, Piece, Windows, added, by_kernel, corner, covering, cut, offsets, remembered, within
from .levels import Level, of_windows
from .noise.covariance import WindowNoise
from .rounds import Round
from .second_pass import GroupNoise, second_pass

# The noise in windows [n, D], given the index [n] of the recording that each is from. A gap counts as a measured 0.
Removal = Callable[[Tensor, Tensor], Tensor]
_EMPTY = 1e-4  # the weight of a window in which nothing was measured
_CACHED = 1 << 19  # values that are cut out at once on the CPU
_LAUNCHED = 1 << 25  # and elsewhere


class _WindowIndices(NamedTuple):
    """The indices of the windows that touch a box, in the flattened region [N, C, *axes] that they cover."""

    starts: Tensor  # [n]
    elements: Tensor  # [D]
    taper: Tensor  # [D]
    weights: Tensor  # [*axes]: the sum of the tapers


@remembered
def _layout(
    windows: Windows, extent: Shape, box: Box, shape: Shape, dtype: torch.dtype, device: torch.device
) -> _WindowIndices:
    like, runs = torch.empty(0, dtype=dtype, device=device), windows.runs(extent)
    tapers = [windows.taper(size, like) for size in windows.shape]
    lines, weights = [], []
    for run, places, covered, taper in zip(runs, box, covering(runs, box), tapers, strict=True):
        lines.append(line := run.starts(run.touching(places), device) - covered.start)
        ones = like.new_ones(len(line), len(taper))
        weights.append(added(like.new_zeros(len(covered)), line, torch.arange(len(taper), device=device), ones, taper))
    starts = offsets([*(torch.arange(n, device=device) for n in (shape[0], 1)), *lines], shape).flatten()
    elements = corner((shape[1], *windows.shape), shape[1:], device)
    return _WindowIndices(starts, elements, outer(tapers).flatten().repeat(shape[1]), outer(weights))


def first_pass(piece: Piece, box: Box, windows: Windows, removal: Removal, gaps: bool = False) -> Tensor:
    """The mean of what the `removal` gives for the windows that hold each value of the box.

    With `gaps`, a window counts by the square of its measured share.
    """
    region = covering(windows.runs(piece.extent), box)
    values = piece.over(region).contiguous()
    starts, elements, taper, weights = _layout(windows, piece.extent, box, values.shape, values.dtype, values.device)
    sums, totals = values.new_zeros(values.numel()), values.new_zeros(values.numel()) if gaps else None
    for some in starts.split(max((_CACHED if by_kernel(values) else _LAUNCHED) // len(elements), 64)):
        rows = cut(values, some, elements)
        removed = removal(rows, some // values[0].numel())
        if totals is not None:
            shares = (1 - rows.isnan().to(rows.dtype).mean(1, keepdim=True)).square() + _EMPTY
            removed, totals = removed * shares, added(totals, some, elements, shares.expand_as(rows), taper)
        sums = added(sums, some, elements, removed, taper)
    weights = weights if totals is None else totals.view_as(values)
    return Piece(sums.view_as(values) / weights, region, piece.extent).over(box)


def within_noise(removed: Tensor, standard: Tensor) -> Tensor:
    """What is too strong to be noise is detail that the model never saw, and goes back in (James–Stein).

    `standard` is what was `removed` [n, D, ...], in units of the noise.
    """
    return removed / ((standard * standard).sum(1, keepdim=True) / miss_limit(standard.shape[1])).clamp(min=1)


def noise_in(model: Model, rows: Tensor, sigma: float | Tensor, white: bool) -> Tensor:
    """Estimate the noise in complete rows [n, D], at one level or at one for each."""
    levels = sigma.reshape(-1) if isinstance(sigma, Tensor) else sigma
    removed = rows - operator.denoise(model, rows, levels, "mixed", white)
    standard = removed / (levels[:, None].to(rows.dtype) if isinstance(levels, Tensor) else levels)
    if not white and model.facts.noise.kind != "white":
        relative = model.frame.scaling.to(rows.dtype).unit / model.rules.sigma
        standard = model.frame.whiten(standard / relative)
    return within_noise(removed, standard)


def levels_in(model: Model, noise: WindowNoise | None, rows: Tensor) -> Tensor | None:
    """The noise [n] of windows in units of the training noise, where that differs among them."""
    if noise is not None and noise.bursts:
        measured = 1 - rows.isnan().to(rows.dtype).mean(1)
        filled = torch.where(rows.isnan(), model.frame.scaling.to(rows.dtype).origin, rows)
        return own_level(model, filled, measured.clamp(min=1 / rows.shape[1]))
    return None if noise is None else noise.level_of(rows)


def recentred(model: Model, bounds: Tensor, rows: Tensor) -> Tensor:
    """Windows [n, D] whose mean in a channel is not within its `bounds` [2, C] are moved to the usual mean there."""
    planes = rows.unflatten(1, (bounds.shape[1], -1))
    means = planes.nanmean(2) if model.facts.noise.gaps else planes.mean(2)
    usual = model.frame.scaling.to(rows.dtype).origin.view(bounds.shape[1], -1).mean(1)
    shifts = torch.where((means <= bounds[0]) | (means >= bounds[1]), means - usual, 0)
    return rows if by_kernel(rows) and not shifts.any() else (planes - shifts[..., None]).flatten(1)


def window_removal(
    model: Model,
    call: CallOptions,
    sigma: Level,
    noise: WindowNoise | None,
    bounds: Tensor | None,
    given: Tensor,
    recordings: Tensor,
) -> Tensor:
    """A `Removal` for windows with their means and their gaps."""
    rows = given if bounds is None else recentred(model, bounds, given)
    levels = levels_in(model, noise, rows if noise is not None and noise.bursts else given)
    sigma = of_windows(sigma, recordings)
    sigma = sigma if levels is None else sigma * levels
    if not call.traits.gaps:
        return noise_in(model, rows, sigma, call.white)
    relative = rows.new_ones(len(rows)) * (sigma / model.rules.sigma)
    filled = with_imputation(model, rows, relative, call._replace(traits=NoiseTraits(gaps=True)), "mixed").rows
    filled = torch.where(filled.isnan(), model.frame.scaling.to(rows.dtype).origin, filled)  # nothing was measured
    shifts = (given - rows).unflatten(1, (model.facts.shape[0], -1)).nanmean(2, keepdim=True).nan_to_num(0)
    restored = (filled.view(*shifts.shape[:2], -1) + shifts).flatten(1)
    return noise_in(model, filled, sigma, call.white) - restored.where(given.isnan(), 0)


def needs(windows: Windows, rounds: Sequence[Round], extent: Shape, box: Box) -> list[Box]:
    """The boxes that a result in this box needs: that which is read, and then that which each stage must give."""
    boxes = [box]
    for runs in (*(how.runs(extent)[1] for how in reversed(rounds)), windows.runs(extent)):
        boxes.append(within(covering(runs, boxes[-1]), extent))
    return boxes[::-1]


@dataclass
class Passes:
    """The first pass and the rounds of the second, for recordings of this `extent`."""

    extent: Shape
    windows: Windows
    removal: Removal
    rounds: list[Round]
    sigma: Level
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
        for how, stage_box in zip(self.rounds, later, strict=True):
            if how.group > 1:  # or the recording has room for one window only
                guide = Piece(
                    second_pass(noisy, guide, stage_box, how, variance, self.unit, self.noise), stage_box, self.extent
                )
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
