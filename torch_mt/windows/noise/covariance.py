"""The noise of a recording, which may be correlated and follow the signal, and the variance of its sums over boxes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...errors import expect
from ...inputs.arrays import Shape
from ...model.checks import check_tensors
from ...model.traits import UNKNOWN
from ...native.linalg import outer
from ...native.modes import plain_torch
from ...noise.kind import NoiseKind, SearchOrder
from ..geometry import sine_taper

_LOUDEST = 1e6  # times the usual variance, however bright a value is
_LEAST_RESOLVED = 1e-6  # variance of a direction over the mean, in float32
DOUBT = 0.04  # of a variance that was estimated: what signal adds even to flat windows
WIDE_DOUBT = 0.3  # and of one that is correlated, or measured in each window


class WindowNoise(NamedTuple):
    """The noise of a recording in units of σ², its mean variance. White noise of one level needs none of this."""

    correlation: Tensor  # [C, C, *lags]: the covariance of two channels at each offset, with no offset in the middle
    # [4, C]: at the brightness b the variance is 1 + slope·(b − centre) times that, held between least and most.
    law: Tensor
    # The variance of any direction, relative to the mean. A camera leaves next to no noise, and no detail, in the
    # finest colours, and a model that has to resolve those takes several times as long to learn.
    least: float = 0.05
    bursts: bool = False  # its level changes from place to place, so each window's is measured

    @classmethod
    def of(cls, kind: NoiseKind, brightness: Tensor, unit: float, lags: Shape) -> tuple["WindowNoise", float]:
        """Describe a fitted kind for windows of this brightness [n, C, 1].

        Also returns its mean variance, in the kind's `unit`.
        """
        tones = brightness.quantile(brightness.new_tensor([0.01, 0.5, 0.99]), dim=0)
        tones[1] = brightness.mean(0)
        dark, usual, bright = kind.variance(tones).expand_as(tones)[..., 0].double()
        # The law is the line through the usual brightness and the end with more noise, where no floor bends it.
        end = torch.where(bright >= dark, tones[2, :, 0], tones[0, :, 0])
        slope = ((bright.maximum(dark) / usual - 1) / (end - tones[1, :, 0])).nan_to_num(0, 0, 0)
        open_ended = (slope > 0) & (kind.turn is not SearchOrder.CORRELATED)
        most = torch.where(open_ended, _LOUDEST, bright.maximum(dark) / usual)
        law = torch.stack([tones[1, :, 0] * unit * (slope != 0), slope / unit, bright.minimum(dark) / usual, most])
        scales = (usual * usual[:, None]).sqrt()
        noise = cls(kind.correlation(len(usual), lags) * scales.view(*scales.shape, *[1] * len(lags)), law.float())
        variance = noise.at_one_place().diagonal().mean()
        return noise._replace(correlation=(noise.correlation / variance).float().contiguous()), float(variance)

    @classmethod
    def steady(cls, correlation: Tensor) -> "WindowNoise":
        """Noise that does not follow the signal."""
        law = torch.tensor([0.0, 0, 1, 1], dtype=torch.float32)[:, None].repeat(1, len(correlation))
        return cls(correlation.float().contiguous(), law)

    def to(self, like: Tensor) -> "WindowNoise":
        correlation, law = (part.to(like.dtype).to(like.device) for part in self[:2])
        return self._replace(correlation=correlation, law=law)

    def amplitude(self, brightness: Tensor) -> Tensor:
        """The factor on the noise at these values [..., C]."""
        centre, slope, least, most = self.law.to(brightness.dtype)
        return (1 + slope * (brightness - centre)).clamp(least, most).sqrt()

    def level_of(self, rows: Tensor) -> Tensor:
        """The noise level of whole windows [n, D], as the root of the mean variance of their channels."""
        brightness = rows.unflatten(1, (self.law.shape[1], -1)).nanmean(2)
        return self.amplitude(brightness).nan_to_num(1).square().mean(1).sqrt()

    def at_one_place(self) -> Tensor:
        """The covariance [C, C] of the channels."""
        return self.correlation.flatten(2)[..., self.correlation[0, 0].numel() // 2]

    def scales(self) -> Tensor:
        """The standard deviation of each channel's noise, [C]."""
        return self.at_one_place().diagonal().sqrt()

    @property
    def independent(self) -> bool:
        return int(self.correlation.count_nonzero()) == len(self.correlation)

    def mixed(self, encoder: Tensor) -> "WindowNoise":
        """The noise of the channels that this matrix [k, C] makes, at the usual brightness."""
        correlation = torch.einsum("ac,cd...,bd->ab...", encoder.double(), self.correlation.double(), encoder.double())
        # A mixture of loud and quiet channels has directions of little noise, and those are known exactly.
        least = self.least * float((self.scales().min() / self.scales().max()) ** 2)
        return self.steady(correlation)._replace(least=max(least, _LEAST_RESOLVED), bursts=self.bursts)

    def covariance(self, shape: Shape) -> Tensor:
        """The covariance of a flattened window [C, *shape], in float64 on the CPU."""
        correlation = self.correlation.cpu().double()
        sides = torch.tensor(correlation.shape[2:])
        places = torch.cartesian_prod(*map(torch.arange, shape)).view(-1, len(shape))
        lags = places - places[:, None] + sides // 2
        known = ((lags >= 0) & (lags < sides)).all(2)
        steps = torch.tensor(correlation.contiguous().stride()[2:])
        blocks = correlation.flatten(2)[..., (lags * steps).sum(2) * known] * known
        matrix = blocks.transpose(1, 2).reshape(len(correlation) * len(places), -1)
        scales = matrix.diagonal().sqrt()
        variances, axes = torch.linalg.eigh(matrix / scales / scales[:, None])
        axes = axes * scales[:, None]
        return axes * variances.clamp(min=self.least) @ axes.T

    def precision(self, shape: Shape) -> Tensor:
        """The inverse [D, D] of that, or its diagonal [1, D] where it has nothing else."""
        scales = self.scales().cpu().double().repeat_interleave(math.prod(shape))
        if self.independent:
            return scales[None] ** -2
        return (self.covariance(shape) / scales / scales[:, None]).inverse() / scales / scales[:, None]

    def times(self, values: Tensor) -> Tensor:
        """The covariance of whole recordings [N, C, *axes] times these values, at the usual brightness."""
        sides, extent = self.correlation.shape[2:], values.shape[2:]
        if max(sides) == 1:
            return torch.einsum("cd,nd...->nc...", self.at_one_place().to(values.dtype), values)
        sizes = [side + length for side, length in zip(sides, extent, strict=True)]
        kernel = self.correlation.flip(list(range(2, values.ndim))).to(values.dtype)
        spectra = (torch.fft.rfftn(part, sizes) for part in (kernel, values))
        full = torch.fft.irfftn(torch.einsum("cd...,nd...->nc...", *spectra), sizes)
        return full[(..., *(slice(side // 2, side // 2 + length) for side, length in zip(sides, extent, strict=True)))]

    def check(self, channels: int, axes: int) -> None:
        layout = {"correlation": (torch.float32, "CC" + "TZYX"[:axes]), "law": (torch.float32, "4C")}
        check_tensors(self, layout, {"C": channels, "4": 4})
        odd = all(side % 2 for side in self.correlation.shape[2:])
        valid = odd and (self.scales() > 0).all() and (self.law[2:] > 0).all() and self.least > 0
        expect(valid, "the noise of its windows is out of range")


class RecordingNoise(NamedTuple):
    """The noise that a fit found in a recording, or was told of, and how sure it is."""

    kind: str
    sigma: float
    noise: WindowNoise | None = None  # None where all values have the same white noise
    shown: bool = True
    nonnegative: bool = False
    described: bool = False  # by the user
    doubt: float = 0.0  # the relative error of its variance
    noiseless: bool = False  # σ is only the resolution of the model
    sparse: bool = False  # somewhere it is counts of which most are zero
    rician: bool = False  # it is that of magnitudes

    @property
    def follows_signal(self) -> bool:
        return self.noise is not None and bool(self.noise.law[1].any())


NOTHING_SHOWN = RecordingNoise(UNKNOWN, 0.0, shown=False)
_LEAST_POWER = 0.05  # of correlated noise at any frequency, over its mean. Less cannot be measured beside the rest.


class NoiseSums:
    """The variances of sums of noise with unit variance in each channel, in the device and dtype of `like`."""

    def __init__(self, noise: WindowNoise | None, like: Tensor) -> None:
        self._dtype, self._device = like.dtype, like.device
        self._known: dict[object, Tensor] = {}
        self._correlation: Tensor | None = None  # [C, *lags]: of each channel with itself
        # The degrees of freedom that one value adds to an energy: among the places, and among the channels.
        self.of_a_place = self.of_a_channel = 1.0
        if noise is not None and not noise.independent:
            scales, autocorrelation = noise.scales().double(), noise.correlation.double().diagonal().movedim(-1, 0)
            self._correlation = autocorrelation / scales.square().view(-1, *[1] * (autocorrelation.ndim - 1))
            self.of_a_place = len(scales) / float(self._correlation.square().sum())
            self.of_a_channel = len(scales) / float((noise.at_one_place() / scales / scales[:, None]).square().sum())

    def _weighted(self, kernels: Sequence[ndarray]) -> Tensor:
        """The correlation times that of a separable kernel with itself."""
        assert self._correlation is not None
        lines = []
        for kernel, side in zip(kernels, self._correlation.shape[1:], strict=True):
            wider = np.pad(kernel, (0, side // 2))
            half = np.array([(wider[lag : lag + len(kernel)] * kernel).sum() for lag in range(side // 2 + 1)])
            lines.append(torch.from_numpy(np.r_[half[:0:-1], half]))
        return self._correlation * outer(lines)

    def variance(self, kernels: Sequence[ndarray]) -> Tensor | float:
        """The variance [C, 1, ...] of the sum with these weights along each axis."""
        # A long dot product would wake the threads of NumPy's BLAS, which then spin on the cores of torch's.
        white = math.prod(float(np.square(kernel).sum()) for kernel in kernels)
        if self._correlation is None:
            return white
        if (key := tuple(kernel.tobytes() for kernel in kernels)) not in self._known:
            with plain_torch():
                variances = self._weighted(kernels).flatten(1).sum(1).clamp(min=_LEAST_POWER * white)
                self._known[key] = variances.view(-1, *[1] * len(kernels)).to(self._dtype).to(self._device)
        return self._known[key]

    def spectrum(self, size: int) -> Tensor | float:
        """The power [C, 1, bins] in frames of a series of this size, under `sine_taper`."""
        if self._correlation is None:
            return size / 2
        if size not in self._known:
            with plain_torch():
                weighted = self._weighted([sine_taper(size, self._correlation).numpy()])
                lags = torch.arange(weighted.shape[1], dtype=weighted.dtype) - weighted.shape[1] // 2
                waves = torch.cos(2 * math.pi * lags[:, None] * torch.fft.rfftfreq(size, dtype=weighted.dtype))
                power = (weighted @ waves).clamp(min=_LEAST_POWER * size / 2)
                self._known[size] = power[:, None].to(self._dtype).to(self._device)
        return self._known[size]
