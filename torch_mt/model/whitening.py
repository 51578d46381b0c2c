"""The two ways in which a frame takes the correlation out of scaled noise. Both are lower triangular maps of rows."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from ..errors import expect
from .checks import Layout, Sizes, check_tensors

_SHORTEST_CHUNK = 16  # values; products of shorter ones gain no speed

WHITENER_LAYOUT: Layout = {"matrix": (torch.float32, "DD")}
FILTER_LAYOUT: Layout = {"corners": (torch.float32, "Acc"), "grid": (torch.float32, "0")}


class Whitener(NamedTuple):
    """A dense lower triangular whitener, for noise of any covariance."""

    matrix: Tensor  # [D, D]

    def encode(self, scaled: Tensor) -> Tensor:
        return scaled @ self.matrix.to(scaled.dtype).T

    def decode(self, white: Tensor) -> Tensor:
        return solve_triangular(self.matrix.to(white.dtype), white.T, upper=False).T

    def encode_adjoint(self, white: Tensor) -> Tensor:
        return white @ self.matrix.to(white.dtype)

    def decode_adjoint(self, scaled: Tensor) -> Tensor:
        return solve_triangular(self.matrix.to(scaled.dtype), scaled, upper=False, left=False)

    def log_determinant(self) -> float:
        return float(self.matrix.diagonal().abs().double().log().sum())

    def taps(self, shape: list[int]) -> list[Tensor]:
        """The weights by which the last value is whitened, along each axis."""
        last = self.matrix[-1].reshape(shape)
        return [last.movedim(axis, -1).reshape(-1, length)[-1] for axis, length in enumerate(shape)]

    def check(self, sizes: Sizes) -> None:
        check_tensors(self, WHITENER_LAYOUT, sizes)


class _Band(NamedTuple):
    """A banded matrix by chunks: the first on its diagonal, every later one, and those to the left of them."""

    first: Tensor
    later: Tensor
    left: Tensor

    def encode(self, chunks: Tensor) -> Tensor:
        rest = chunks[..., 1:, :] @ self.later.T + chunks[..., :-1, :] @ self.left.T
        return torch.cat([chunks[..., :1, :] @ self.first.T, rest], -2)

    def encode_adjoint(self, chunks: Tensor) -> Tensor:
        on_diagonal = torch.cat([chunks[..., :1, :] @ self.first, chunks[..., 1:, :] @ self.later], -2)
        return on_diagonal + pad(chunks[..., 1:, :] @ self.left, (0, 0, 0, 1))

    def decode(self, chunks: Tensor) -> Tensor:
        first, later = self._inverses()
        solved = [chunks[..., 0, :] @ first.T]
        for chunk in chunks.unbind(-2)[1:]:
            solved.append((chunk - solved[-1] @ self.left.T) @ later.T)
        return torch.stack(solved, -2)

    def decode_adjoint(self, chunks: Tensor) -> Tensor:
        first, later = self._inverses()
        solved = [torch.zeros_like(chunks[..., 0, :])]
        for n in reversed(range(chunks.shape[-2])):
            solved.append((chunks[..., n, :] - solved[-1] @ self.left) @ (later if n else first))
        return torch.stack(solved[:0:-1], -2)

    def _inverses(self) -> list[Tensor]:
        identity = torch.eye(len(self.first), dtype=self.first.dtype, device=self.first.device)
        return [solve_triangular(matrix, identity, upper=False) for matrix in (self.first, self.later)]


class Filter(NamedTuple):
    """A whitener for stationary noise: along each axis, it takes from a value what the few before it predict.

    The matrix of an axis is a band whose rows soon repeat, so its top left corner tells all of it, at any length.
    """

    corners: Tensor  # [A, 2c, 2c] for A axes, where c is at least the order of the prediction
    grid: Tensor  # [0, *lengths of the axes]: only its shape counts, which a compiler can know

    @classmethod
    def of(cls, predictors: list[Tensor], lengths: tuple[int, ...]) -> "Filter":
        """Build the filter from a triangle for each axis, whose row p whitens a value with p before it.

        The last row goes on.
        """
        side = 2 * max(_SHORTEST_CHUNK, *(len(triangle) - 1 for triangle in predictors))
        corners = torch.zeros(len(predictors), side, side, dtype=torch.float32)
        for corner, triangle in zip(corners, predictors, strict=True):
            for lag, weight in enumerate(triangle[-1].flip(0)):
                corner.diagonal(-lag).fill_(weight)
            corner[: len(triangle), : len(triangle)] = triangle
        return cls(corners, torch.empty(0, *lengths, dtype=torch.float32))

    def _along_axes(self, rows: Tensor, apply: Callable[[_Band, Tensor], Tensor]) -> Tensor:
        lengths = self.grid.shape[1:]
        values = rows.reshape(rows.shape[0], *lengths)
        for axis, length in enumerate(lengths):
            corner = self.corners[axis].to(rows.dtype)
            c = min(corner.shape[0] // 2, length)
            band = _Band(corner[:c, :c], corner[c : 2 * c, c : 2 * c], corner[c : 2 * c, :c])
            lines = values.movedim(axis + 1, -1)
            lines = pad(lines, (0, -length % c)) if length % c else lines
            chunks = lines.reshape(*lines.shape[:-1], lines.shape[-1] // c, c)
            values = apply(band, chunks).flatten(-2)[..., :length].movedim(-1, axis + 1)
        return values.reshape(rows.shape)

    def encode(self, scaled: Tensor) -> Tensor:
        return self._along_axes(scaled, _Band.encode)

    def decode(self, white: Tensor) -> Tensor:
        return self._along_axes(white, _Band.decode)

    def encode_adjoint(self, white: Tensor) -> Tensor:
        return self._along_axes(white, _Band.encode_adjoint)

    def decode_adjoint(self, scaled: Tensor) -> Tensor:
        return self._along_axes(scaled, _Band.decode_adjoint)

    def log_determinant(self) -> float:
        lengths = self.grid.shape[1:]
        logs = self.corners.diagonal(dim1=1, dim2=2).abs().double().log()
        along = (line[:n].sum() + line[-1] * max(n - len(line), 0) for line, n in zip(logs, lengths, strict=True))
        return sum(float(total) * math.prod(lengths) / n for total, n in zip(along, lengths, strict=True))

    def taps(self, shape: list[int]) -> list[Tensor]:
        """The weights by which the last value is whitened, along each of the filter's axes."""
        pairs = zip(self.corners, self.grid.shape[1:], strict=True)
        return [corner[:length, :length][-1] for corner, length in pairs]

    def check(self, sizes: Sizes) -> None:
        check_tensors(self, {"corners": FILTER_LAYOUT["corners"]}, sizes)
        lengths = self.grid.shape[1:]
        fits = self.grid.numel() == 0 and len(lengths) == sizes["A"] > 0 and math.prod(lengths) == sizes["D"]
        expect(fits and sizes["c"] > 0 and sizes["c"] % 2 == 0, "the filter does not fit the coordinates")


Whitening = Whitener | Filter
