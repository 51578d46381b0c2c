"""The noise of images: correlated between pixels and channels, and of a size that follows the brightness."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import expect
from ..model.checks import Layout, check_tensors
from ..noise.kind import Kind, Turn

LAYOUT: Layout = {"correlation": (torch.float32, "CCLL"), "law": (torch.float32, "4C")}
# Of any direction, relative to the mean. A camera leaves next to no noise, and no detail, in the finest colours, and a
# model that has to resolve those takes several times as long to learn.
_LEAST_VARIANCE = 0.05
_LAGS = 7
_LOUDEST = 1e6  # times the usual variance, however bright a pixel is


def amplitude_by(law: Tensor, brightness: Tensor) -> Tensor:
    """The factor on the noise at these values [..., C]."""
    centre, slope, least, most = law.to(brightness.dtype)
    return (1 + slope * (brightness - centre)).clamp(least, most).sqrt()


class ImageNoise(NamedTuple):
    """In units of σ², which is its mean variance. White noise of one level needs none of this."""

    correlation: Tensor  # [C, C, L, L]: the covariance of two channels at each offset, with no offset in the middle
    # [4, C]: at the brightness b the variance is 1 + slope·(b − centre) times that, held between least and most.
    law: Tensor

    @classmethod
    def of(cls, kind: Kind, brightness: Tensor, unit: float) -> tuple["ImageNoise", float]:
        """For windows of this brightness [n, C, 1], in the `unit` of the kind; and its mean variance in that."""
        tones = brightness.quantile(brightness.new_tensor([0.01, 0.5, 0.99]), dim=0)
        tones[1] = brightness.mean(0)
        dark, usual, bright = kind.variance(tones).expand_as(tones)[..., 0].double()
        # The law is the line through the usual brightness and the end with more noise, where no floor bends it.
        end = torch.where(bright >= dark, tones[2, :, 0], tones[0, :, 0])
        slope = ((bright.maximum(dark) / usual - 1) / (end - tones[1, :, 0])).nan_to_num(0, 0, 0)
        open_ended = (slope > 0) & (kind.turn is not Turn.CORRELATED)
        most = torch.where(open_ended, _LOUDEST, bright.maximum(dark) / usual)
        law = torch.stack([tones[1, :, 0] * unit * (slope != 0), slope / unit, bright.minimum(dark) / usual, most])
        covariance = kind.correlation(len(usual), _LAGS) * (usual * usual[:, None]).sqrt()[..., None, None]
        middle = covariance.shape[2] // 2
        variance = covariance[:, :, middle, middle].diagonal().mean()
        return cls((covariance / variance).float().contiguous(), law.float()), float(variance)

    def amplitude(self, brightness: Tensor) -> Tensor:
        return amplitude_by(self.law, brightness)

    def scales(self) -> Tensor:
        """Of the channels, [C]."""
        middle = self.correlation.shape[2] // 2
        return self.correlation[:, :, middle, middle].diagonal().sqrt()

    def covariance(self, size: int) -> Tensor:
        """Of a flattened patch [C, size, size], in float64 on the CPU."""
        channels, _, side, _ = self.correlation.shape
        padded = pad(self.correlation.cpu().double(), [size] * 4)
        offset = torch.arange(size) - torch.arange(size)[:, None] + side // 2 + size
        blocks = padded[:, :, offset[:, None, :, None], offset[None, :, None, :]]
        matrix = blocks.permute(0, 2, 3, 1, 4, 5).reshape(channels * size**2, -1)
        scales = matrix.diagonal().sqrt()
        variances, axes = torch.linalg.eigh(matrix / scales / scales[:, None])
        axes = axes * scales[:, None]
        return axes * variances.clamp(min=_LEAST_VARIANCE) @ axes.T

    def flattened(self) -> Tensor:
        """For a state dict."""
        return torch.cat(
            [self.law.new_tensor(self.correlation.shape[1:3]), self.law.flatten(), self.correlation.flatten()]
        )

    @classmethod
    def unflattened(cls, values: Tensor) -> "ImageNoise":
        values = values.detach().to("cpu", torch.float32, copy=True)
        expect(
            values.ndim == 1 and len(values) > 2 and values[:2].isfinite().all(), "the noise of the images is cut short"
        )
        channels, side = (round(float(n)) for n in values[:2])
        whole = min(channels, side) > 0 and len(values) == 2 + 4 * channels + (channels * side) ** 2
        expect(whole, "the noise of the images is cut short")
        law, correlation = values[2:].split([4 * channels, (channels * side) ** 2])
        noise = cls(correlation.view(channels, channels, side, side), law.view(4, channels))
        noise.check(channels)
        return noise

    def check(self, channels: int) -> None:
        check_tensors(self, LAYOUT, {"C": channels, "4": 4})
        sound = self.correlation.shape[2] % 2 and (self.scales() > 0).all() and (self.law[2:] > 0).all()
        expect(sound, "the noise of the images is out of range")
