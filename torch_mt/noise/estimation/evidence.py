"""What residuals [n, D] say about the noise. Each test asks for more than chance gives, and for enough to matter."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...inputs.arrays import Shape

# What white noise may be off by before it counts as another kind. The subspace takes up less at little cost.
_UNEVEN = 0.15  # standard deviation of the log variances of the coordinates
_LONE = 2.0  # variance of a single coordinate over the median
_CORRELATED = 0.1  # which tilts the spectrum by ±20 %
_LEVELS = 1.5  # variance of the loudest or quietest rows over the median, beyond chance

SPIKE = 5.0  # standard deviations, which Gaussian noise passes in under one value of a million
_FEWEST_SPIKES = 8
_LIFT = 0.5  # standard deviations, by which the values beside spikes may lean their way on average
_MEDIAN_SIZE = 0.6745  # of standard normal values
# Quantiles that divide values by their estimates. A signal is often strong in a few of them only.
_GROUPS = (0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.94, 0.97)


def sums_of_squares(rows: Tensor, axis: int) -> Tensor:
    """With no temporary as large as the rows."""
    return torch.from_numpy(np.einsum("ij,ij->" + "ji"[axis], rows.numpy(), rows.numpy()))


def count_by_row(flags: ndarray) -> Tensor:
    return torch.from_numpy(np.bitwise_count(np.packbits(flags, 1)).sum(1, np.int64))


def is_uneven(variances: Tensor, count: int) -> bool:
    """Whether variances that are each from `count` rows differ."""
    logs = (variances / variances.median()).log()
    chance = 2 / count  # the variance of each
    scattered = len(logs) > 1 and logs.var() > _UNEVEN**2 + chance * (1 + 6 / math.sqrt(len(logs)))
    return bool(scattered or logs.abs().max() > math.log(_LONE) + 5 * math.sqrt(chance))


def neighbour_products(rows: Tensor, shape: Shape) -> Tensor:
    """The sums of products of values one and two places apart, along each axis."""
    sums = []
    for axis, length in enumerate(shape):
        lines = rows.numpy().reshape(-1, length, math.prod(shape[axis + 1 :]))
        sums += [np.einsum("ijk,ijk->i", lines[:, lag:], lines[:, :-lag]).sum() for lag in (1, 2) if lag < length]
    return rows.new_tensor(sums or [0.0])


def is_correlated(correlations: Tensor, values: int) -> bool:
    return bool(correlations.abs().max() > _CORRELATED + 5 / math.sqrt(values))


def levels_differ(energies: Tensor, freedom: float) -> bool:
    """Whether these rows' energies, each of `freedom` directions, are spread wider than χ² is."""
    low, middle, high = (energies ** (1 / 3)).quantile(energies.new_tensor([0.02, 0.5, 0.98])).tolist()
    # The cube root of χ² is normal (Wilson–Hilferty). Those quantiles lie 2.05 deviations out, give or take.
    reach = min((2.05 + 8 / math.sqrt(len(energies))) * math.sqrt(2 / (9 * freedom)), 1.0)
    return high**3 > _LEVELS * (middle * (1 + reach)) ** 3 or _LEVELS * low**3 < (middle * (1 - reach)) ** 3


def bulk_levels(residuals: Tensor, counts: Tensor | int) -> Tensor:
    """Each row's standard deviation [n] without its spikes, from `counts` values beside zeros.

    Spikes must not pass for a loud row, nor a loud row for spikes: the mean size is little moved by either.
    """
    sizes = np.abs(residuals.numpy())
    total = torch.from_numpy(sizes).sum(1)
    mean = total / counts
    for _ in range(2):
        places = np.flatnonzero(sizes > SPIKE * mean.numpy()[:, None])
        rows = torch.from_numpy(places // sizes.shape[1])
        beyond = torch.zeros_like(total).index_add_(0, rows, torch.from_numpy(sizes.take(places)))
        mean = (total - beyond).clamp(min=0) / (counts - rows.bincount(minlength=len(sizes))).clamp(min=1)
    return mean.nan_to_num(0) * math.sqrt(math.pi / 2)


def typical_size(residuals: Tensor) -> float:
    """The standard deviation of the Gaussian bulk."""
    values = residuals.flatten()
    return float(values[:: len(values) // (1 << 16) | 1].abs().median()) / _MEDIAN_SIZE


def outside_runs(flagged: ndarray, length: int) -> ndarray:
    """The flags that are in no run of this length. Signal comes in runs, and spikes do not."""
    starts = max(flagged.shape[1] - length + 1, 0)
    runs = reduce(np.logical_and, (flagged[:, n : n + starts] for n in range(length)))
    lone = flagged.copy()
    for n in range(length):
        lone[:, n : n + starts] &= ~runs
    return lone


def _stand_alone(standard: ndarray, large: ndarray) -> bool:
    """Whether these values are spikes. Signal that a model has missed lifts the values beside it too."""
    count = np.count_nonzero(large)
    rows, columns = large[:, 1:-1].nonzero()
    beside = np.stack([standard[rows, columns], standard[rows, columns + 2]]).clip(-SPIKE / 2, SPIKE / 2)
    lift = float((beside * np.sign(standard[rows, columns + 1])).sum()) / (2 * count)
    lone = np.count_nonzero(large & outside_runs(np.abs(standard) > SPIKE / 2, 2))
    return bool(lone >= count / 4 and lift < _LIFT + 2 / math.sqrt(count))


def spike_odds(standard: Tensor) -> float:
    """`Traits.spike_odds` for residuals in units of their noise: 0 unless they have heavy tails."""
    sizes = np.abs(standard.numpy())
    large = sizes > SPIKE
    count = np.count_nonzero(large)
    if count < max(_FEWEST_SPIKES, 1e-5 * sizes.size) or not _stand_alone(standard.numpy(), large):
        return 0.0
    # At zero, the density of the noise against that of spikes, which are spread thinly over their size.
    share = count / sizes.size
    return min(math.log((1 - share) / share * float(np.median(sizes[large])) / _MEDIAN_SIZE), SPIKE**2 / 2)


def is_bounded(standard: Tensor, variances: Tensor) -> bool:
    """Whether much of these `variances` [D] is in coordinates with lighter tails than noise has: it is then signal."""
    squares = standard.square()
    kurtosis = len(squares) * sums_of_squares(squares, 0) / squares.sum(0).square()
    light = kurtosis < 2.75 - 3 * math.sqrt(24 / len(standard))
    return bool(variances[light].sum() > variances.sum() / 4)


def dependence_on_signal(standard: Tensor, estimates: Tensor) -> float:
    """The ratio of the largest to the smallest size² of these residuals, among groups with like estimates.

    Additive noise gives 1. The estimates are grouped as they are, and again each against its own coordinate's.
    """
    step = standard.numel() // (1 << 18) | 1
    sizes = standard.flatten()[::step].abs().clamp(max=SPIKE)
    measured = ~sizes.isnan()
    relative = estimates - estimates.mean(0)
    relative /= (sums_of_squares(relative, 0) / len(relative)).sqrt().clamp(min=torch.finfo(estimates.dtype).tiny)
    ratios = []
    for signal in (estimates, relative):
        ordered = sizes[measured][signal.flatten()[::step][measured].numpy().argsort()]
        means = torch.stack([group.mean() for group in ordered.tensor_split([int(q * len(ordered)) for q in _GROUPS])])
        ratios.append(float(means.max() / means.min()) ** 2)
    return max(ratios)


class CountLaw(NamedTuple):
    gain: float
    base: float
    zero: Tensor | float = 0.0  # where the signal is none

    def variance(self, signal: Tensor) -> Tensor:
        return self.gain * (signal - self.zero) + self.base


def count_step(rows: ndarray) -> float | None:
    """The size of one count, if the measured values are all small whole multiples of one."""
    values = rows.ravel()[:: rows.size // (1 << 16) | 1]
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) < 2 or distinct[0] < 0:
        return None
    step = float(np.diff(distinct).min())
    multiples = distinct / step
    return step if multiples[-1] < 1 << 16 and np.abs(multiples - multiples.round()).max() < 0.01 else None


def count_law(squares: Tensor, of_gain: Tensor, of_base: Tensor) -> CountLaw:
    """Fit squares ≈ gain·`of_gain` + base·`of_base`, weighing each by the fit's own variance."""
    squares = squares.flatten().double()
    terms = torch.stack([of_gain.flatten(), of_base.flatten()], 1).double()
    sizes = terms.square().mean(0).sqrt()
    terms = terms / sizes
    variances = torch.full_like(squares, float(squares.mean()))
    for _ in range(4):
        weighted = terms / variances[:, None].square()
        line = torch.linalg.lstsq(weighted.T @ terms, weighted.T @ squares[:, None], driver="gelsd").solution[:, 0]
        variances = (terms @ line).clamp(min=squares.mean() / 4)
    return CountLaw(*(line / sizes).tolist())


def grows_with_signal(squares: Tensor, estimates: Tensor) -> bool:
    """Whether within a coordinate, squared residuals grow with the estimate."""
    relative = squares / squares.mean(0).clamp(min=torch.finfo(squares.dtype).tiny) - 1
    signal = estimates - estimates.mean(0)
    signal = signal / signal.square().mean(0).sqrt().clamp(min=torch.finfo(signal.dtype).tiny)
    # The share by which the variance grows over one standard deviation of the signal.
    growth = relative * signal
    return bool(growth.mean() > _UNEVEN + 5 * growth.std() / math.sqrt(growth.numel()))
