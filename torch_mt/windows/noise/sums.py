"""The variance of sums of a recording's noise, by which a test of its residual knows what to expect."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...native.batched import outer
from ...native.modes import plain_torch
from ..geometry import sine_taper
from .covariance import WindowNoise

_LEAST_POWER = 0.05  # of correlated noise at any frequency, over its mean. Less cannot be measured beside the rest.


class NoiseSums:
    """For noise with unit variance in each channel. Its answers are on the device of `like`, and in its precision."""

    def __init__(self, noise: WindowNoise | None, like: Tensor) -> None:
        self._dtype, self._device = like.dtype, like.device
        self._known: dict[object, Tensor] = {}
        self._correlation: Tensor | None = None  # [C, *lags]: of each channel with itself
        # The degrees of freedom that one value adds to an energy: among the places, and among the channels.
        self.of_a_place = self.of_a_channel = 1.0
        if noise is not None and not noise.independent:
            scales, own = noise.scales().double(), noise.correlation.double().diagonal().movedim(-1, 0)
            self._correlation = own / scales.square().view(-1, *[1] * (own.ndim - 1))
            self.of_a_place = len(scales) / float(self._correlation.square().sum())
            self.of_a_channel = len(scales) / float((noise.at_one_place() / scales / scales[:, None]).square().sum())

    def _weighted(self, kernels: Sequence[ndarray]) -> Tensor:
        """The correlation times that of a separable kernel with itself."""
        assert self._correlation is not None
        lines = []
        for kernel, side in zip(kernels, self._correlation.shape[1:], strict=True):
            wider = np.pad(kernel, (0, side // 2))
            half = np.array([wider[lag : lag + len(kernel)] @ kernel for lag in range(side // 2 + 1)])
            lines.append(torch.from_numpy(np.r_[half[:0:-1], half]))
        return self._correlation * outer(lines)

    def variance(self, kernels: Sequence[ndarray]) -> Tensor | float:
        """[C, 1, ...]: of the sum with these weights along each axis."""
        white = math.prod(float(kernel @ kernel) for kernel in kernels)
        if self._correlation is None:
            return white
        if (key := tuple(kernel.tobytes() for kernel in kernels)) not in self._known:
            with plain_torch():
                variances = self._weighted(kernels).flatten(1).sum(1).clamp(min=_LEAST_POWER * white)
                self._known[key] = variances.view(-1, *[1] * len(kernels)).to(self._dtype).to(self._device)
        return self._known[key]

    def spectrum(self, size: int) -> Tensor | float:
        """[C, 1, bins]: the power in frames of a series of this size, under `sine_taper`."""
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
