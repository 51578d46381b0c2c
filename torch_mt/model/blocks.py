"""Blocks of neighbouring coordinates. Within each, a two-level subspace has only a few directions."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import expect
from .checks import Layout, Sizes, check_tensors

ENCODER, DECODER = range(2)  # the columns of `block_ranks`
_WORTH_FACTORING = 0.75  # of the dense multiplications, since many small products run a little slower than one

LAYOUT: Layout = {"members": (torch.int32, "bB"), "block_ranks": (torch.int32, "b2")}


def by_block(rows: Tensor, members: Tensor) -> Tensor:
    """Arrange rows [n, D] by block as [b, n, B], with zeros where a block has no member."""
    count, size = rows.shape
    if members.numel() != size or not in_order(members, size):
        rows = pad(rows, (0, 1)).index_select(1, members.flatten())
    return rows.reshape(count, *members.shape).transpose(0, 1)


def from_blocks(parts: Tensor, members: Tensor, size: int) -> Tensor:
    """Put parts [b, n, B] back together as rows [n, D]."""
    return parts.transpose(0, 1).flatten(1)[:, members.flatten().argsort()[:size]]


def in_order(members: Tensor, size: int) -> bool:
    """Whether the blocks are runs of coordinates, one after the other."""
    return torch.equal(members.flatten()[:size], torch.arange(size, dtype=members.dtype, device=members.device))


class Blocks(NamedTuple):
    """Says that the columns `members[i]` of the subspace's encoder and decoder have the ranks `block_ranks[i]`.

    Either matrix is then a product: of a few axes within each block, and a small dense matrix on all those axes.
    """

    members: Tensor  # [b, B]: coordinates, with D in the spare places of a block at an edge
    block_ranks: Tensor  # [b, 2]

    @classmethod
    def of(cls, members: Tensor, encoder: Tensor, decoder: Tensor) -> "Blocks":
        """Describe these blocks by the ranks that the matrices [r, D] have in them, up to their rounding."""
        ranks = []
        for matrix in (encoder, decoder):
            singular = torch.linalg.svdvals(by_block(matrix.double(), members))
            rounding = torch.finfo(torch.float32).eps * singular.norm(dim=1, keepdim=True)
            ranks.append((singular > rounding.clamp(min=1e-3 * rounding.max())).sum(1))
        return cls(members, torch.stack(ranks, 1).int())

    def axes(self, matrix: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """Orthonormal rows [b, k, B] that span each block of this side's matrix, and which of them count [b, k]."""
        ranks = self.block_ranks[:, side]
        axes = torch.linalg.svd(by_block(matrix.double(), self.members), full_matrices=False).Vh[:, : int(ranks.max())]
        used = torch.arange(axes.shape[1], device=axes.device) < ranks[:, None]
        return axes * used[..., None], used

    def multiplications(self, side: int, rank: int, size: int) -> int | None:
        """What the factors of one side cost a row. None if they save too little to be used."""
        cost = int(self.block_ranks[:, side].sum()) * (self.members.shape[1] + rank)
        return cost if 0 < cost < _WORTH_FACTORING * rank * size else None

    def check(self, sizes: Sizes) -> None:
        """Needs D and r in `sizes`."""
        sizes["2"] = 2
        check_tensors(self, LAYOUT, sizes)
        size = sizes["D"]
        listed = self.members.flatten().sort().values
        expected = torch.arange(max(len(listed), size)).clamp(max=size)
        expect(torch.equal(listed.long(), expected), "the blocks do not hold each coordinate once")
        ranks = self.block_ranks
        expect(((ranks >= 0) & (ranks <= min(sizes["r"], sizes["B"]))).all(), "the rank of a block is out of range")
