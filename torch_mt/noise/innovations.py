"""What the other coordinates of a row cannot predict of each value. Independent noise is all in there."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..native.linalg import descending
from ..native.modes import full_precision
from . import marchenko_pastur
from .level import RESOLUTION, quiet_directions

_BLOCK = 128  # coordinates that predict each other
_FACTOR_ROUNDS = 8
_SETTLED = 0.03  # change of a block's log variances in a round


def _in_blocks(rows: Tensor, width: int) -> Tensor:
    """Cut rows into blocks [b, n, width]. The last block overlaps the one before it."""
    whole = (rows.shape[1] - 1) // width * width
    return torch.cat([rows[:, :whole], rows[:, -width:]], 1).unflatten(1, (-1, width)).transpose(0, 1)


def _joined(blocks: Tensor, size: int) -> Tensor:
    rows = blocks.transpose(0, 1).flatten(1)
    whole = rows.shape[1] - blocks.shape[2]
    return rows if rows.shape[1] == size else torch.cat([rows[:, :whole], rows[:, whole - size :]], 1)


class BlockRegression(NamedTuple):
    """The linear regression of each coordinate on the others of its block."""

    mean: Tensor  # [D]
    deviations: Tensor  # [b, B]
    correlation: Tensor  # [b, B, B]
    unexplained: Tensor  # [b, B]: the share of each coordinate's variance
    weights: Tensor  # [b, B, B]: from centred values to their innovations
    rows: int

    @classmethod
    def of(cls, rows: Tensor) -> "BlockRegression":
        count, size = rows.shape
        width = math.ceil(size / math.ceil(size / max(min(_BLOCK, count // 4), 1)))
        mean = rows.mean(0)
        scatter = torch.cat([part.double().mT @ part.double() for part in _in_blocks(rows - mean, width).split(64)])
        scales = scatter.diagonal(dim1=1, dim2=2).sqrt().clamp(min=1e-150)
        correlation = scatter / scales[:, :, None] / scales[:, None]
        variances, axes = descending(correlation)
        # A direction without noise, as after referencing, would predict the noise too.
        used = torch.tensor([width - quiet_directions(block, count) for block in variances])
        inverse = (torch.arange(width) < used[:, None]) / variances.clamp(min=RESOLUTION**2 / 100)
        precision = (axes.mT * inverse[:, None]) @ axes
        diagonal = precision.diagonal(dim1=1, dim2=2).clamp(min=1)
        weights = precision / scales[:, :, None] * (scales / diagonal)[:, None]
        deviations = scales / math.sqrt(max(count - 1, 1))
        return cls(
            mean, deviations, correlation, count / max(count - width, 1) / diagonal, weights.to(rows.dtype), count
        )

    @property
    def optimism(self) -> float:
        """The factor by which innovations are too small, as they are of the rows that were regressed."""
        return math.sqrt(self.rows / max(self.rows - self.weights.shape[1], 1))

    def explained(self) -> Tensor:
        """The share [D] of each coordinate's variance that the others predict in new rows."""
        return 1 - _joined(self.unexplained[:, None], len(self.mean))[0]

    def scales(self) -> Tensor:
        """The standard deviations [D] of the innovations, in float64."""
        return _joined((self.deviations * self.unexplained.sqrt())[:, None], len(self.mean))[0]

    def innovations(self, rows: Tensor) -> Tensor:
        blocks = full_precision(_in_blocks(rows - self.mean, self.weights.shape[1]))
        return _joined(blocks @ self.weights.to(blocks.dtype), rows.shape[1]).to(rows.dtype)

    def noise_shares(self) -> Tensor:
        """The share [D] of each innovation's variance that is the coordinate's own noise, by factor analysis.

        The rest is the error of the prediction, which grows with the coordinate's leverage on the factors.
        """
        width = self.unexplained.shape[1]
        edge = marchenko_pastur.edge(width, self.rows)
        shares = torch.ones_like(self.unexplained)
        moving = torch.arange(len(shares))
        for _ in range(_FACTOR_ROUNDS):
            per_unit = (self.unexplained * shares)[moving].rsqrt()
            variances, axes = descending(self.correlation[moving] * per_unit[:, :, None] * per_unit[:, None])
            factors = (variances > edge) & (torch.arange(width) < width // 2)
            leverage = (torch.where(factors, 1 - 1 / variances, 0)[:, None] @ axes.square())[:, 0]
            before = shares[moving]
            shares[moving] = (1 - leverage).clamp(min=0.1)
            moving = moving[(shares[moving] / before).log().abs().amax(1) > _SETTLED]
            if not len(moving):
                break
        return _joined(shares[:, None], len(self.mean))[0].float()
