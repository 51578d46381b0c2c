"""Many channels, reduced to the few mixtures of them that stand above the noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs.arrays import Shape, cube
from ..model.checks import check_tensors
from ..native.eigen import eigenpairs
from ..noise import marchenko_pastur
from .blocks import along_channels
from .excerpts import Excerpts, count_windows, drawn, usual_extent
from .first_pass import within_noise
from .noise.covariance import Found, WindowNoise

_FEWEST = 5  # channels
_PLACES = 1 << 16  # from which their covariance is taken
_NEIGHBOURS = 9  # places
_GAP_ROUNDS = 8


def _mix(matrix: Tensor, values: Tensor) -> Tensor:
    return (matrix @ values.flatten(2)).unflatten(2, values.shape[2:])


class Reduction(NamedTuple):
    mean: Tensor  # [C]
    basis: Tensor  # [k, C]: orthonormal, and so also the way in under white noise
    encoder: Tensor  # [k, C]: the way in under the training noise, by weighted least squares

    @classmethod
    def of(cls, mean: Tensor, signals: Tensor, precision: Tensor) -> "Reduction":
        basis = torch.linalg.qr(signals.T).Q.T.contiguous()
        return cls(mean, basis, torch.linalg.solve(basis @ precision @ basis.T, basis @ precision).contiguous())

    def to(self, like: Tensor) -> "Reduction":
        return Reduction(*(part.to(like.dtype).to(like.device) for part in self))

    @property
    def predicts(self) -> bool:
        """Whether channels can stand in for one that is missing. They cannot where most hold a signal of their own."""
        return 4 * len(self.basis) <= len(self.mean)

    def filled(self, values: Tensor) -> Tensor:
        """With the gaps of each place filled from its other channels, unless they are most of them."""
        gaps = values.isnan()
        mean = along_channels(self.mean, values)
        filled = torch.where(gaps, mean, values)
        for _ in range(_GAP_ROUNDS):
            filled = torch.where(gaps, mean + _mix(self.basis.T, self.reduced(filled)), values)
        return filled.masked_fill(2 * gaps.sum(1, keepdim=True) > values.shape[1], torch.nan)

    def reduced(self, values: Tensor) -> Tensor:
        return _mix(self.encoder, values - along_channels(self.mean, values))

    def expanded(self, estimate: Tensor) -> Tensor:
        return _mix(self.basis.T, estimate).add_(along_channels(self.mean, estimate))

    def restored(self, estimate: Tensor, values: Tensor, sigma: float | Tensor, noise: WindowNoise | None) -> Tensor:
        """The estimate in all channels, with whatever else the `values` hold that is too strong to be noise."""
        centred = values - along_channels(self.mean, values)
        rest = (centred - _mix(self.basis.T, _mix(self.encoder, centred))).nan_to_num(0)
        standard = rest / sigma
        if noise is not None:
            variance = noise.amplitude(values.nan_to_num(0).movedim(1, -1)).square().mean(-1)[:, None]
            standard = standard / along_channels(noise.scales(), values) / variance.clamp(min=1).sqrt()
        return self.expanded(estimate) + (rest - within_noise(rest, standard))

    def check(self, channels: int, kept: int) -> None:
        layout = {name: (torch.float64, "C" if name == "mean" else "kC") for name in self._fields}
        check_tensors(self, layout, {"C": channels, "k": kept})


def _of_means(excerpts: Excerpts, found: Found, shape: Shape, seed: int) -> Reduction:
    """All that stands above the noise in the means of windows of this shape, if the noise of places is independent."""
    channels, places = excerpts[0].shape[1], math.prod(shape)
    rows = torch.cat([own.view(-1, channels, places).mean(2) for own in drawn(excerpts, shape, _PLACES, seed)])
    mean = rows.double().nanmean(0).nan_to_num(0)
    centred, present = ((rows - mean) * (math.sqrt(places) / found.sigma)).nan_to_num(0), rows.isfinite().double()
    pairs = (present.T @ present).clamp(min=1) if rows.isnan().any() else len(rows)
    noise = (
        torch.eye(channels, dtype=torch.float64) if found.noise is None else found.noise.covariance((1,) * len(shape))
    )
    root = torch.linalg.cholesky(noise)
    inverse = root.inverse()
    variances, directions = eigenpairs(inverse @ (centred.T @ centred / pairs) @ inverse.T, None)
    # Overlapping means share their noise, by the sum of their squared correlations.
    shared = math.prod((2 * size**2 + 1) / (3 * size) for size in shape)
    count = present.sum(0).mean() / (1 + (shared - 1) * len(rows) / count_windows(excerpts, shape))
    kept = max(int((variances > marchenko_pastur.edge(channels, count.clamp(min=1))).sum()), 1)
    return Reduction.of(mean, directions[:kept] @ root.T, inverse.T @ inverse)


def reductions(excerpts: Excerpts, found: Found, gaps: bool, seed: int) -> list[Reduction | None]:
    """Those worth a trial: by single places, and by the means of neighbours, which show weak, smooth signals."""
    channels, extent, noise = excerpts[0].shape[1], usual_extent(excerpts), found.noise
    if channels < _FEWEST:
        return [None]
    smooth = noise is None or max(noise.correlation.shape[2:]) == 1
    shapes = dict.fromkeys(cube(extent, places) for places in (1, _NEIGHBOURS if smooth else 1))
    tried = [_of_means(excerpts, found, shape, seed) for shape in shapes]
    return [None] if gaps and not tried[0].predicts else [*tried]
