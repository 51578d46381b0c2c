"""The frame: how a row gets into graph coordinates, where the training noise is white with unit variance, and back.

A frame is a row of stages. Each has a type of its own, and is None where the model has no need of it.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..errors import expect
from .checks import Layout, Sizes, check_tensors


class Scaling(NamedTuple):
    """Takes off the origin, and divides each coordinate by its noise."""

    origin: Tensor  # [D]
    unit: Tensor  # [D]: the standard deviation of the training noise

    def encode(self, x: Tensor) -> Tensor:
        return (x - self.origin.to(x.dtype)) / self.unit.to(x.dtype)

    def decode(self, scaled: Tensor) -> Tensor:
        return self.origin.to(scaled.dtype) + self.unit.to(scaled.dtype) * scaled


class Whitener(NamedTuple):
    """Takes the correlation out of scaled noise."""

    matrix: Tensor  # [D, D], lower triangular

    def encode(self, scaled: Tensor) -> Tensor:
        return scaled @ self.matrix.to(scaled.dtype).T

    def decode(self, white: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.matrix.to(white.dtype), white.T, upper=False).T

    def encode_adjoint(self, white: Tensor) -> Tensor:
        return white @ self.matrix.to(white.dtype)

    def decode_adjoint(self, scaled: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.matrix.to(scaled.dtype), scaled, upper=False, left=False)

    def as_subspace(self) -> "Subspace":
        """A subspace that whitens, and keeps all D directions."""
        return Subspace(self.matrix.clone(), torch.linalg.inv(self.matrix.double()).T.float().contiguous())


class Subspace(NamedTuple):
    """Keeps the r directions that hold signal. The frame's whitener is folded in, and so costs a call nothing."""

    encoder: Tensor  # [r, D]
    decoder: Tensor  # [r, D]

    def encode(self, scaled: Tensor) -> Tensor:
        return scaled @ self.encoder.to(scaled.dtype).T

    def decode(self, z: Tensor) -> Tensor:
        return z @ self.decoder.to(z.dtype)

    def encode_adjoint(self, z: Tensor) -> Tensor:
        return z @ self.encoder.to(z.dtype)

    def decode_adjoint(self, scaled: Tensor) -> Tensor:
        return scaled @ self.decoder.to(scaled.dtype).T


class LinearStage(Protocol):
    """A linear map of rows, the way back, and the transpose of each, which gradients need."""

    def encode(self, rows: Tensor, /) -> Tensor: ...
    def decode(self, rows: Tensor, /) -> Tensor: ...
    def encode_adjoint(self, rows: Tensor, /) -> Tensor: ...
    def decode_adjoint(self, rows: Tensor, /) -> Tensor: ...


LAYOUTS: dict[type, Layout] = {
    Scaling: {"origin": (torch.float64, "D"), "unit": (torch.float64, "D")},
    Whitener: {"matrix": (torch.float32, "DD")},
    Subspace: {"encoder": (torch.float32, "rD"), "decoder": (torch.float32, "rD")},
}


class Frame(NamedTuple):
    """The stages, in the order in which a row meets them."""

    scaling: Scaling
    whitener: Whitener | None = None
    subspace: Subspace | None = None

    @classmethod
    def identity(cls, size: int) -> "Frame":
        return cls(Scaling(torch.zeros(size, dtype=torch.float64), torch.ones(size, dtype=torch.float64)))

    @property
    def size(self) -> int:
        """D, the number of the data's coordinates."""
        return self.scaling.origin.shape[0]

    @property
    def multiplications(self) -> int:
        """What it costs a row to enter the subspace and to leave it."""
        return 0 if self.subspace is None else 2 * self.subspace.encoder.numel()

    def linear_stages(self) -> list[LinearStage]:
        """The maps between scaled rows and graph coordinates, from the outside in."""
        if self.subspace is not None:
            return [self.subspace]
        return [] if self.whitener is None else [self.whitener]

    def whiten(self, scaled: Tensor) -> Tensor:
        """Scaled rows with white noise, still in all D coordinates."""
        return scaled if self.whitener is None else self.whitener.encode(scaled)

    def reduce(self, scaled: Tensor) -> Tensor:
        for stage in self.linear_stages():
            scaled = stage.encode(scaled)
        return scaled

    def expand(self, z: Tensor) -> Tensor:
        for stage in reversed(self.linear_stages()):
            z = stage.decode(z)
        return z

    def reduce_adjoint(self, z: Tensor) -> Tensor:
        for stage in reversed(self.linear_stages()):
            z = stage.encode_adjoint(z)
        return z

    def expand_adjoint(self, scaled: Tensor) -> Tensor:
        for stage in self.linear_stages():
            scaled = stage.decode_adjoint(scaled)
        return scaled

    def encode(self, x: Tensor) -> Tensor:
        return self.reduce(self.scaling.encode(x))

    def decode(self, z: Tensor) -> Tensor:
        return self.scaling.decode(self.expand(z))

    def check(self, sizes: Sizes) -> None:
        """Notes D and r in `sizes`."""
        for stage in self:
            if stage is not None:
                check_tensors(stage, LAYOUTS[type(stage)], sizes)
        rank = sizes.setdefault("r", sizes["D"])
        expect(0 < rank <= sizes["D"], f"a subspace of rank {rank} does not fit {sizes['D']} coordinates")
        expect((self.scaling.unit > 0).all(), "a noise level is not positive")
