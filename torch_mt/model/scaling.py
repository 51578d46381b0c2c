"""The first stage of a frame: as it is learned, in float64, and as buffers hold it, for devices without that."""

from typing import NamedTuple

import torch
from torch import Tensor

from .checks import Layout

LAYOUT: Layout = {"origin": (torch.float64, "D"), "unit": (torch.float64, "D")}
SPLIT_LAYOUT: Layout = {
    "near_origin": (torch.float32, "D"),
    "near_unit": (torch.float32, "D"),
    "origin_rest": (torch.float32, "D"),
    "bits": (torch.int64, "2D"),
}


class Scaling(NamedTuple):
    """Takes off the origin, and divides each coordinate by its noise."""

    origin: Tensor  # [D]
    unit: Tensor  # [D]: the standard deviation of the training noise

    def to(self, dtype: torch.dtype) -> "Scaling":
        return Scaling(self.origin.to(dtype), self.unit.to(dtype))

    def encode(self, x: Tensor) -> Tensor:
        origin, unit = self.to(x.dtype)
        return (x - origin) / unit

    def decode(self, scaled: Tensor) -> Tensor:
        origin, unit = self.to(scaled.dtype)
        return origin + unit * scaled


class SplitScaling(NamedTuple):
    """Stands in for a `Scaling`. Float32 rows meet only float32, with the origin in two parts.

    The float64 values come along as integers, so that nothing is lost on the way through any device.
    """

    near_origin: Tensor  # [D]
    near_unit: Tensor  # [D]
    origin_rest: Tensor  # [D]: what `near_origin` leaves of the origin
    bits: Tensor  # [2, D]: of the origin and the unit

    @classmethod
    def of(cls, scaling: "Scaling | SplitScaling") -> "SplitScaling":
        if isinstance(scaling, SplitScaling):
            return scaling
        origin, unit = scaling.to(torch.float32)
        return cls(origin, unit, (scaling.origin - origin).float(), torch.stack(scaling).view(torch.int64))

    @property
    def origin(self) -> Tensor:
        return self.bits[0].view(torch.float64)

    @property
    def unit(self) -> Tensor:
        return self.bits[1].view(torch.float64)

    def to(self, dtype: torch.dtype) -> Scaling:
        if dtype == torch.float64:
            return Scaling(self.origin, self.unit)
        return Scaling(self.near_origin, self.near_unit)

    def joined(self) -> Scaling:
        """A copy in float64. Where the parts were changed and the bits no longer round to them, the parts count."""
        origin, unit = self.to(torch.float64)
        return Scaling(
            origin.where(origin.float() == self.near_origin, self.near_origin.double() + self.origin_rest),
            unit.where(unit.float() == self.near_unit, self.near_unit.double()),
        )

    def encode(self, x: Tensor) -> Tensor:
        if x.dtype == torch.float64:
            return self.to(x.dtype).encode(x)
        return (x - self.near_origin - self.origin_rest) / self.near_unit

    def decode(self, scaled: Tensor) -> Tensor:
        if scaled.dtype == torch.float64:
            return self.to(scaled.dtype).decode(scaled)
        return self.near_origin + torch.addcmul(self.origin_rest, self.near_unit, scaled)
