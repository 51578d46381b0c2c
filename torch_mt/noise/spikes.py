"""Spikes and gaps in the rows that the noise is learned from. Both are drawn anew from what the others predict.

A spike is a value that lies `SPIKE` standard deviations from its prediction while the values beside it do not, and
that does not recur in its coordinate.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .innovations import BlockRegression

SPIKE = 5.0  # standard deviations, which Gaussian noise passes in under one value of a million
MEDIAN_SIZE = 0.6745  # of standard normal values
MOST_SPIKES = 1 / 8  # share of the values, or of the coordinates in which they recur
_FEWEST = 8
_LIFT = 1.5  # mean square of the values beside spikes, over the usual one. Signal that was missed lifts them too.
_ROUNDS = 12
_SETTLED = 0.02  # change of the log scales in a round


class FilledRows(NamedTuple):
    """Rows whose gaps and spikes were drawn anew, with the regression that predicted them."""

    rows: Tensor  # [n, D], complete
    regression: BlockRegression
    innovations: Tensor  # [n, D]
    drawn: Tensor | None = None  # [n, D]: which values were gaps or spikes
    spike_odds: float = 0.0  # see `Traits`
    recurring: Tensor | None = None  # [D]: where values stand out too often to be spikes


def _standard_deviations(sizes: Tensor, trusted: Tensor) -> tuple[Tensor, Tensor]:
    """The standard deviations of the Gaussian bulk of residuals: by column [D], and relative to that by row [n, 1]."""
    some = sizes[:512].where(trusted[:512], torch.nan)
    scales = (some.nanmedian(0).values / MEDIAN_SIZE).maximum(some.nanmean(0) / 100)
    scales = scales.nan_to_num(float(scales.nanmedian())).clamp(min=torch.finfo(sizes.dtype).tiny)
    standard = (sizes / scales).where(trusted, 0)
    counts = trusted.sum(1, keepdim=True).clamp(min=1)
    standard = standard.minimum(SPIKE * standard.sum(1, keepdim=True) / counts)
    return scales, standard.sum(1, keepdim=True) / counts * math.sqrt(math.pi / 2)


def _are_few(sizes: Tensor, values: int) -> bool:
    """Whether chance, or a rare signal, could give spikes of these sizes. A huge one counts for three."""
    return bool((sizes / SPIKE).square().clamp(max=3).sum() < max(_FEWEST, 1e-5 * values))


def _recurring(spikes: Tensor, standard: Tensor) -> Tensor:
    """The columns with far more spikes than most, and so strong that losing them would cost more than their noise."""
    counts = spikes.sum(0).double()
    usual = float(counts.quantile(0.75))
    strong = standard.where(spikes, 0).square().mean(0) > 1 / 4
    return (counts >= max(_FEWEST, 1.5 * usual + 4 * math.sqrt(usual))) & strong


def _stand_alone(spikes: Tensor, standard: Tensor) -> bool:
    squares = standard.square().clamp(max=SPIKE**2).where(~spikes, torch.nan)
    beside = torch.cat([squares[:, 1:][spikes[:, :-1]], squares[:, :-1][spikes[:, 1:]]])
    count = int(beside.isfinite().sum())
    return count > len(beside) / 2 and bool(beside.nanmean() < (_LIFT + 2 * math.sqrt(2 / count)) * squares.nanmean())


def _judged(filled: FilledRows, spikes: Tensor, standard: Tensor, regardless: bool) -> FilledRows | None:
    """Record the odds of these spikes, or return None if they are signal."""
    recurring = _recurring(spikes, standard) & (not regardless)
    scattered = spikes & ~recurring
    count = int(scattered.sum())
    few = _are_few(standard[scattered], spikes.numel())
    signal = recurring.sum() > MOST_SPIKES * len(recurring) or count > MOST_SPIKES * spikes.numel()
    if not regardless and (signal or (not recurring.any() if few else not _stand_alone(scattered, standard))):
        return None
    odds = SPIKE**2 / 2 * regardless
    if not few:  # At zero, the density of the noise against that of spikes, which are spread thinly over their size.
        share = count / spikes.numel()
        odds = min(math.log((1 - share) / share * float(standard[scattered].median()) / MEDIAN_SIZE), SPIKE**2 / 2)
    return filled._replace(spike_odds=odds, recurring=recurring)


def _rounds(
    x: Tensor, start: FilledRows, flagged: Tensor | None, regardless: bool
) -> tuple[FilledRows, Tensor, Tensor]:
    """Stochastic EM. With values `flagged` so far it seeks spikes. Returns those, and the standard residuals' sizes."""
    gaps = x.isnan()
    rows, regression, innovations = start[:3]
    spikes = torch.zeros_like(gaps) if flagged is None else flagged
    generator = Generator().manual_seed(0)
    before = None
    for left in reversed(range(_ROUNDS)):
        drawn = gaps | spikes
        prediction = rows - innovations
        sizes = (x - prediction).abs_()
        scales, levels = _standard_deviations(sizes, ~drawn)
        standard = sizes.div_(scales).div_(levels.clamp(min=1))
        settled = before is not None and bool((scales / before).log().mean().abs() < _SETTLED)
        if flagged is not None:
            # A spike spoils the predictions of its row, so each round takes only the largest of a row's new ones.
            largest = standard.masked_fill(drawn, 0).amax(1, keepdim=True)
            spikes = (standard > SPIKE) & (spikes | (standard > largest / 2))
            nothing = before is None and not regardless and _are_few(standard[spikes], x.numel())
            settled = nothing or (settled and bool(standard[spikes & ~drawn].square().sum() < x.numel() / 100))
        if settled or not left:
            break
        before = scales
        places = (gaps | spikes).nonzero(as_tuple=True)
        noise = torch.randn(len(places[0]), generator=generator, dtype=x.dtype)
        # Several huge values in one row would go on predicting each other, were they not held to their columns' range.
        low, high = (end[places[1]] for end in x.masked_fill(gaps | spikes, 0).aminmax(dim=0))
        noise *= regression.optimism * scales[places[1]] * levels[places[0], 0]
        rows = x.index_put(places, (prediction[places] + noise).clamp(low, high))
        regression = BlockRegression.of(rows)
        innovations = regression.innovations(rows)
    return FilledRows(rows, regression, innovations, drawn), spikes, standard


def without_gaps(x: Tensor) -> FilledRows:
    """Fill the gaps of centred rows [n, D] by regression."""
    has_gaps = bool(x.sum().isnan())
    rows = x.nan_to_num(0) if has_gaps else x
    regression = BlockRegression.of(rows)
    start = FilledRows(rows, regression, regression.innovations(rows))
    return _rounds(x, start, None, False)[0] if has_gaps else start


def without_spikes(x: Tensor, filled: FilledRows, outliers: Tensor, regardless: bool) -> FilledRows | None:
    """Find and redraw the spikes in what `without_gaps` made of x.

    None unless it has spikes or recurring values, or they count `regardless`.

    `outliers` are rows that were kept out of x. Those that only a few values put there show spikes too.
    """
    low, high = filled.rows.aminmax(dim=0) if len(outliers) else (0, 0)
    far = (outliers < 2 * low - high) | (outliers > 2 * high - low)
    spiked = far.any(1) & (far.sum(1) <= MOST_SPIKES * x.shape[1])
    flagged = torch.zeros(x.shape, dtype=torch.bool)
    if spiked.any():
        x, flagged = torch.cat([x, outliers[spiked]]), torch.cat([flagged, far[spiked]])
        rows = torch.cat([filled.rows, outliers[spiked].nan_to_num(0).masked_fill(far[spiked], 0)])
        filled = FilledRows(rows, filled.regression, filled.regression.innovations(rows))
    return _judged(*_rounds(x, filled, flagged, regardless), regardless)
