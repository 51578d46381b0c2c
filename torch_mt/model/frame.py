"""The frame: how a row gets into graph coordinates, where the training noise is white with unit variance, and back.

A frame is a row of stages. Each has a type of its own, and is None where the model has no need of it.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..errors import expect
from .blocks import DECODER, ENCODER, Blocks
from .checks import Layout, Sizes, check_tensors
from .scaling import LAYOUT, Scaling
from .whitening import Whitening


class Subspace(NamedTuple):
    """Keeps the r directions that hold signal. The frame's whitener is folded in, and so costs a call nothing."""

    encoder: Tensor  # [r, D]
    decoder: Tensor  # [r, D]

    @classmethod
    def whitening(cls, whitener: Whitening, size: int) -> "Subspace":
        """A subspace that whitens, and keeps all D directions."""
        identity = torch.eye(size, dtype=torch.float64)
        return cls(
            whitener.encode_adjoint(identity).float().contiguous(), whitener.decode(identity).float().contiguous()
        )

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


SUBSPACE_LAYOUT: Layout = {"encoder": (torch.float32, "rD"), "decoder": (torch.float32, "rD")}


class Frame(NamedTuple):
    """The stages, in the order in which a row meets them."""

    scaling: Scaling  # in buffers, a SplitScaling stands in for it
    whitener: Whitening | None = None
    subspace: Subspace | None = None
    blocks: Blocks | None = None  # changes no result: it tells how to apply the subspace in fewer multiplications

    @classmethod
    def identity(cls, size: int) -> "Frame":
        return cls(Scaling(torch.zeros(size, dtype=torch.float64), torch.ones(size, dtype=torch.float64)))

    @property
    def size(self) -> int:
        """D, the number of the data's coordinates."""
        return self.scaling[0].shape[0]

    @property
    def multiplications(self) -> int:
        """What it costs a row to enter the subspace and to leave it."""
        if self.subspace is None:
            return 0
        rank, size = self.subspace.encoder.shape
        costs = (self.blocks and self.blocks.multiplications(side, rank, size) for side in (ENCODER, DECODER))
        return sum(cost or rank * size for cost in costs)

    def with_blocks(self, members: Tensor) -> "Frame":
        """The frame with these blocks, and the ranks that its subspace has in them."""
        assert self.subspace is not None
        return self._replace(blocks=Blocks.of(members, *self.subspace))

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
        check_tensors(self.scaling, LAYOUT, sizes)
        if self.subspace is not None:
            check_tensors(self.subspace, SUBSPACE_LAYOUT, sizes)
        rank = sizes.setdefault("r", sizes["D"])
        for part in (self.whitener, self.blocks):
            if part is not None:
                part.check(sizes)
        expect(self.blocks is None or self.subspace is not None, "blocks need a subspace")
        expect(0 < rank <= sizes["D"], f"a subspace of rank {rank} does not fit {sizes['D']} coordinates")
        expect((self.scaling.unit > 0).all(), "a noise level is not positive")
