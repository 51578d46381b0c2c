"""The channels of a recording: scaled to units of their own noise, and reduced to the mixtures that stand above it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import expect
from ..inputs.arrays import Shape, cube
from ..model import Frame, Model, Scaling, Subspace, flat
from ..model.checks import check_tensors
from ..model.scaling import SplitScaling
from ..native.linalg import eigenpairs
from ..noise import marchenko_pastur
from .blocks import along_channels
from .excerpts import Excerpts, count_windows, drawn, usual_extent
from .noise.covariance import RecordingNoise, WindowNoise
from .passes import within_noise

_FEWEST = 5  # channels
_PLACES = 1 << 16  # from which their covariance is taken
_NEIGHBOURS = 9  # places
_GAP_ROUNDS = 8


def _mix(matrix: Tensor, values: Tensor) -> Tensor:
    return (matrix @ values.flatten(2)).unflatten(2, values.shape[2:])


class ChannelReduction(NamedTuple):
    """A linear map from many channels to the few mixtures of them that hold signal, and back."""

    mean: Tensor  # [C]
    basis: Tensor  # [k, C]: orthonormal, and so also the way in under white noise
    encoder: Tensor  # [k, C]: the way in under the training noise, by weighted least squares

    @classmethod
    def of(cls, mean: Tensor, signals: Tensor, precision: Tensor) -> "ChannelReduction":
        basis = torch.linalg.qr(signals.T).Q.T.contiguous()
        return cls(mean, basis, torch.linalg.solve(basis @ precision @ basis.T, basis @ precision).contiguous())

    def to(self, like: Tensor) -> "ChannelReduction":
        return ChannelReduction(*(part.to(like.dtype).to(like.device) for part in self))

    @property
    def predicts(self) -> bool:
        """Whether channels can stand in for one that is missing. They cannot where most hold a signal of their own."""
        return 4 * len(self.basis) <= len(self.mean)

    def filled(self, values: Tensor) -> Tensor:
        """Fill the gaps of each place from its other channels, unless most of them are gaps."""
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


def _of_means(excerpts: Excerpts, found: RecordingNoise, shape: Shape, seed: int) -> ChannelReduction:
    """Reduce the channels to what stands above the noise in the means of windows. It must be independent by place."""
    channels, places = excerpts[0].shape[1], math.prod(shape)
    rows = torch.cat([chunk.view(-1, channels, places).mean(2) for chunk in drawn(excerpts, shape, _PLACES, seed)])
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
    return ChannelReduction.of(mean, directions[:kept] @ root.T, inverse.T @ inverse)


def reductions(excerpts: Excerpts, found: RecordingNoise, gaps: bool, seed: int) -> list[ChannelReduction | None]:
    """The reductions worth a trial: by single places, and by the means of neighbours, which show weak signals."""
    channels, extent, noise = excerpts[0].shape[1], usual_extent(excerpts), found.noise
    if channels < _FEWEST:
        return [None]
    smooth = noise is None or max(noise.correlation.shape[2:]) == 1
    shapes = dict.fromkeys(cube(extent, places) for places in (1, _NEIGHBOURS if smooth else 1))
    tried = [_of_means(excerpts, found, shape, seed) for shape in shapes]
    return [None] if gaps and not tried[0].predicts else [*tried]


class ChannelUnits(NamedTuple):
    """The scale of each channel, by which the data is divided before a model sees it.

    Channels of scale 0 are left out.
    """

    scales: Tensor  # [C]: what each is divided by, with a mean square of 1; or 0 for one that keeps its values
    uneven: bool = False  # the noise that was learned differs among the channels, beyond the error of their scales

    @classmethod
    def of(cls, scales: Tensor, uneven: bool = False) -> "ChannelUnits | None":
        """Normalise scales of any size. Returns None if they would change nothing."""
        scales = scales.double() / scales.max()
        return None if (scales == 1).all() else cls(scales / scales[scales > 0].square().mean().sqrt(), uneven)

    @property
    def kept(self) -> list[int]:
        return (self.scales == 0).nonzero()[:, 0].tolist()

    @property
    def used(self) -> Tensor:
        """The scales of the other channels."""
        return self.scales[self.scales > 0]

    def entered(self, values: Tensor) -> Tensor:
        """Scale values [N, C, *axes] on the CPU to the channels that the model sees."""
        return values[:, self.scales > 0] / along_channels(self.used.to(values.dtype), values)

    def check(self, channels: int) -> None:
        check_tensors(self, {"scales": (torch.float64, "C")}, {})
        expect((self.scales >= 0).all() and len(self.used) == channels, "the units of its channels are out of range")


def in_data_units(
    model: Model, reduction: ChannelReduction | None, bounds: Tensor | None, scales: Tensor
) -> tuple[Model, ChannelReduction | None, Tensor | None]:
    """Rescale a model for channels that are not divided by their `scales`. It serves calls under white noise.

    With a reduction it serves nothing else, as only its decoder is right.
    """
    device, model = model.mixture.landmarks.device, flat.joined(model)
    frame, count = model.frame, model.facts.shape[0]
    origin, unit = frame.scaling
    if reduction is None:
        turn, factors = scales.diag(), scales.repeat_interleave(frame.size // count)
        frame = frame._replace(scaling=Scaling(origin * factors, unit * factors))
        traits = model.facts.noise
        kept = ((column, float(factors[column.column])) for column in traits.kept)
        traits = traits._replace(
            kept=tuple(column._replace(mean=column.mean * f, spread=column.spread * f) for column, f in kept)
        )
        model = replace(model, facts=replace(model.facts, noise=traits))
    else:
        assert frame.subspace is not None
        basis, turn = torch.linalg.qr((reduction.basis * scales).T)
        reduction = ChannelReduction(reduction.mean * scales, *[basis.T.contiguous()] * 2)
        vectors = (frame.subspace.decoder * (unit / model.rules.sigma)).unflatten(1, (count, -1))
        scaling = Scaling((turn @ origin.view(count, -1)).flatten(), torch.full_like(unit, model.rules.sigma))
        frame = Frame(scaling, None, Subspace(*[(turn @ vectors).flatten(1).float()] * 2))
    if bounds is not None:
        middle, reach = turn @ bounds.mean(0), turn.abs() @ (bounds[1] - bounds[0]) / 2
        bounds = torch.stack([middle - reach, middle + reach])
    frame = frame._replace(scaling=SplitScaling.of(frame.scaling))  # type: ignore[arg-type]
    return flat.on_device(replace(model, frame=frame), device), reduction, bounds
