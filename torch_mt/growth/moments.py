"""The mean and covariance of a stream, in memory that does not depend on its length."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..estimate.reference import full_precision
from ..graph import Frame, expect
from ..native.jit import kernel
from ..native.simd import LANES, load, store, take_ticket
from ..native.threads import share
from ..samples import read_only
from .noise import Noise, root_mean_square

_MOST_DENSE = 4096  # coordinates up to which the covariance is kept whole, in 134 MB
_SKETCH = 256  # directions kept beyond that
_BLOCK = 256  # columns in one product; only those on and below the diagonal are formed
_SINGLE_SNR = 1e6  # total variance over noise variance up to which float32 products resolve the noise


@kernel
def _standardise(counter: ndarray, rows: ndarray, origin: ndarray, per_unit: ndarray, out: ndarray) -> None:
    whole = len(origin) // LANES * LANES
    while True:
        first = 16 * take_ticket(counter)
        if first >= len(rows):
            return
        for n in range(first, min(first + 16, len(rows))):
            for j in range(0, whole, LANES):
                store(out[n], j, (load(rows[n], j) - load(origin, j)) * load(per_unit, j))
            for j in range(whole, len(origin)):
                out[n, j] = (rows[n, j] - origin[j]) * per_unit[j]


def standardise(rows: ndarray, frame: Frame, dtype: torch.dtype = torch.float32) -> Tensor:
    """(rows − origin) / unit, by way of float64, so that equal values give equal results in any dtype."""
    expect(rows.shape[1:] == frame.origin.shape == frame.unit.shape, "the rows do not fit the frame")
    out, rows = torch.from_numpy(np.empty(rows.shape, np.float32 if dtype == torch.float32 else float)), read_only(rows)
    share(_standardise, 16 * rows.size, rows, frame.origin.numpy(), 1 / frame.unit.numpy(), out.numpy())
    return out


def coordinates(centred: Tensor, frame: Frame) -> ndarray:
    return frame.reduce(full_precision(centred)).float().numpy()


def encode(rows: ndarray, frame: Frame) -> ndarray:
    return coordinates(standardise(rows, frame), frame)


def _principal(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The squared singular values of a wide matrix, largest first, and the rows that carry each of them."""
    energy, mixing = torch.linalg.eigh(rows.double() @ rows.double().T)
    return energy.flip(0).clamp(min=0), mixing.flip(1).T @ rows.double()


@dataclass
class Moments:
    """Of (x − anchor) / scale, whitened. Their scatter is `dense` + `rows`ᵀ·`rows` + `floor`·I."""

    anchor: Tensor
    scale: Tensor
    whitener: Tensor
    count: int
    mean: Tensor
    rows: Tensor  # its dtype is that of all products
    dense: Tensor  # the blocks on and below the diagonal, or no rows
    floor: float = 0.0

    @classmethod
    def around(cls, frame: Frame, precise: bool) -> "Moments":
        size = len(frame.origin)
        rows, dense = (
            torch.empty(0, size, dtype=t) for t in (torch.float64 if precise else torch.float32, torch.float64)
        )
        return cls(frame.origin, frame.unit, frame.whitener, 0, torch.zeros_like(frame.origin), rows, dense)

    @classmethod
    def suiting(cls, pilot: ndarray, noise: Noise | None) -> "Moments":
        """Empty moments in an origin, a unit and a precision that suit data like these rows."""
        x = torch.tensor(pilot[:_BLOCK], dtype=torch.float64)
        anchor = x.median(0).values
        relative = torch.ones_like(anchor) if noise is None else noise.scale / noise.level
        offsets = (x - anchor) / relative
        extent = float(offsets.abs().amax(1).median() or offsets.abs().max() or anchor.abs().max() or 1)
        frame = Frame.plain(anchor, extent * relative)
        energy = torch.linalg.svdvals(offsets / extent).square()
        noisy = x.shape[1] > _BLOCK and energy.median() / x.shape[1] * _SINGLE_SNR > energy.sum() / len(x)
        return cls.around(frame if noise is None else frame._replace(whitener=noise.whitener), not noisy)

    @classmethod
    def summarised(cls, frame: Frame, count: int, axes: Tensor, eigenvalues: Tensor, rest: float) -> "Moments":
        """Moments with these top eigenpairs, and the variance `rest` along every other direction."""
        moments = cls.around(frame, len(frame.origin) <= _BLOCK or float(eigenvalues.sum()) > _SINGLE_SNR)
        freedom = max(count - 1, 1)
        moments.rows = ((freedom * (eigenvalues - rest)).clamp(min=0).sqrt()[:, None] * axes).to(moments.rows.dtype)
        moments.count, moments.floor = count, freedom * rest
        return moments

    @property
    def level(self) -> float:
        """One unit of these moments in the data's units."""
        return root_mean_square(self.scale)

    def white(self, rows: ndarray) -> Tensor:
        x = full_precision(standardise(rows, Frame.plain(self.anchor, self.scale), self.rows.dtype))
        return x @ self.whitener.to(x.dtype).T if len(self.whitener) else x

    def add(self, rows: ndarray) -> None:
        if len(rows):
            x = self.white(rows)
            mean = x.mean(0)
            self._join(len(x), mean.double(), x.sub_(mean))

    def merge(self, other: "Moments") -> None:
        """Take in the moments of other samples, which have the same anchor and scale."""
        if len(other.dense):
            self.dense = self.dense + other.dense if len(self.dense) else other.dense.clone()
        self.floor += other.floor
        if other.count:
            self._join(other.count, other.mean, other.rows)

    def _join(self, count: int, mean: Tensor, rows: Tensor) -> None:
        step, share = mean - self.mean, count / (self.count + count)
        between = (math.sqrt(self.count * share) * step)[None]
        self.count, self.mean, size = self.count + count, self.mean + share * step, len(mean)
        pending = [self.rows, between.to(self.rows.dtype), rows.to(self.rows.dtype)]
        if size <= _MOST_DENSE and len(self.rows) + len(rows) >= min(size, 2 * _BLOCK if len(self.dense) else size):
            self.dense = self.dense if len(self.dense) else torch.zeros(size, size, dtype=torch.float64)
            self._fold(torch.cat(pending[:2]), self.dense)
            self._fold(pending[2], self.dense)
            self.rows = self.rows[:0].clone()
            return
        self.rows = torch.cat(pending)
        if size > _MOST_DENSE and len(self.rows) >= 4 * _SKETCH:
            energy, principal = _principal(self.rows)
            lost = float(energy[_SKETCH:].sum()) / (size - _SKETCH)
            kept = (1 - lost / energy[:_SKETCH]).nan_to_num(0).clamp(min=0).sqrt()
            self.rows, self.floor = (
                (kept[:, None] * principal[:_SKETCH]).to(self.rows.dtype),
                self.floor + lost,
            )

    @staticmethod
    def _fold(rows: Tensor, dense: Tensor) -> None:
        if len(rows) < 16:
            dense.addmm_(rows.double().T, rows.double())
            return
        rows = full_precision(rows)
        for first in range(0, rows.shape[1], _BLOCK):
            last = first + _BLOCK
            dense[first:last, :last] += rows[:, first:last].T @ rows[:, :last]

    def variances(self) -> Tensor:
        dense = self.dense.diagonal() if len(self.dense) else 0
        return (dense + self.rows.double().square().sum(0) + self.floor) / max(self.count - 1, 1)

    def eigenpairs(self, leading: int | None = None) -> tuple[Tensor, Tensor]:
        """Eigenvalues of the covariance, largest first, and unit eigenvectors as rows.

        With `leading`, only so many are sought, by a block Krylov method that is far cheaper for large D.
        """
        if len(self.dense):
            scatter = self.dense.clone()
            self._fold(self.rows, scatter)
            energy, axes = _eigenpairs(scatter, leading)
        else:
            energy, axes = _principal(self.rows)
            real = energy > energy[0] * len(energy) * torch.finfo(energy.dtype).eps
            energy, axes = energy[real], axes[real] / energy[real, None].sqrt()
        return (energy + self.floor) / max(self.count - 1, 1), axes


def _eigenpairs(lower: Tensor, leading: int | None) -> tuple[Tensor, Tensor]:
    depth = 12  # a spike 3 % above the edge of the noise then stands out by exp(4·12·√0.03) ≈ 4,000
    if leading is None or 3 * leading * depth > len(lower):
        energy, vectors = torch.linalg.eigh(lower)
        return energy.flip(0).clamp(min=0), vectors.flip(1).T
    scatter = lower.tril() + lower.tril(-1).T
    block = torch.from_numpy(np.random.default_rng(0).standard_normal((len(lower), leading)))
    basis, images = block[:, :0], []
    for _ in range(depth):
        for _ in range(2):  # twice is enough, for Gram–Schmidt
            block = torch.linalg.qr(block - basis @ (basis.T @ block)).Q
        basis, block = torch.cat([basis, block], 1), scatter @ block
        images.append(block)
    energy, mixing = torch.linalg.eigh(basis.T @ torch.cat(images, 1))
    return energy.flip(0)[:leading].clamp(min=0), (basis @ mixing.flip(1)[:, :leading]).T
