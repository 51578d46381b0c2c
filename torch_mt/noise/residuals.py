"""What every kind of noise is fitted to."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..inputs.arrays import Shape

_MOST_PASSED = 0.9  # share of a coordinate's noise; beyond it the residual tells too little to scale up
# Quantiles that divide values by their signal. A signal is often strong in a few of them only.
_GROUPS = (0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.94, 0.97)
_GROUPED = 1 << 17  # values, which tell the variance of the smallest group to 2 %


@dataclass(frozen=True)
class Residuals:
    """The part of some data that is noise, if any is: n samples of C channels at K places. A row has one channel."""

    values: Tensor  # [n, C, K]
    signal: Tensor  # [n, C, K] or [n, C, 1]: an estimate of what lies beneath, measured from the data's own zero
    shape: Shape  # of the K places
    sliding: bool = False  # the samples are windows of a recording
    even: bool = False  # the noise is known to be the same at all places, as it is in windows
    alone: bool = False  # they are a sample of the noise alone, and hold no signal
    step: float = 0.0  # if all measured values are whole multiples of a step apart
    measured: Tensor | None = None  # [n, C, K]: the data itself, from its own zero
    # For residuals of a denoiser: a draw of noise [m, C, K], and the part of it that the denoiser lets through.
    # The residuals lack that part. Their covariance plus that of these two is the noise's (the E step of EM).
    probe: tuple[Tensor, Tensor] | None = None

    def rows(self, index: slice) -> "Residuals":
        measured = None if self.measured is None else self.measured[index]
        return replace(self, values=self.values[index], signal=self.signal[index], measured=measured)

    def mean(self, values: Tensor) -> Tensor:
        """Average over all values that have the same noise: [C, K], or if that is `even` [C, 1]."""
        return values.mean((0, 2))[:, None] if self.even else values.mean(0)

    def variances(self) -> Tensor:
        variances = self.mean(self.values.square())
        if self.probe is not None:
            noise, passed = (self.mean(self.probe[0] * part).clamp(min=0) for part in self.probe)
            # A variance that rises goes straight to where EM would end. One that falls must not overshoot: noise that
            # is set too low passes for signal, and then stays out of the residuals.
            variances = (variances + passed).maximum(variances / (1 - (passed / noise).clamp(max=_MOST_PASSED)))
        return variances.clamp(min=torch.finfo(variances.dtype).tiny)


def by_signal(signal: Tensor, squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Group values by their signal.

    Returns each group's mean signal, mean square and size, from the lowest signal up.
    """
    step = squares.numel() // _GROUPED | 1
    signal, squares = signal.expand_as(squares).flatten()[::step], squares.flatten()[::step]
    order = torch.from_numpy(signal.numpy().argsort())
    groups = [group for group in order.tensor_split([int(q * len(order)) for q in _GROUPS]) if len(group)]
    tones, variances = (
        torch.stack([values[group].double().mean() for group in groups]) for values in (signal, squares)
    )
    return tones, variances, torch.tensor([len(group) for group in groups])
