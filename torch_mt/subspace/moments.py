"""The mean and covariance of a stream in constant memory, and the leading directions of rows by random projections."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from numpy import ndarray
from torch import Tensor

from ..errors import expect
from ..model import Frame, Model, Scaling
from ..model.checks import Layout, Sizes, check_tensors
from ..native import linalg
from ..native.modes import full_precision
from ..noise.covariance import NoiseCovariance, root_mean_square
from ..noise.standardise import standardise, whitened

_MOST_DENSE = 4096  # coordinates up to which the covariance is kept whole, in 134 MB
_SKETCH = 256  # directions kept beyond that
_BLOCK = 256  # columns in one product; only those on and below the diagonal are formed
_AT_ONCE = 1 << 20  # values that are converted to float64
_SINGLE_SNR = 1e6  # total variance over noise variance up to which float32 products resolve the noise


def _add_scatter(dense: Tensor, rows: Tensor) -> None:
    if len(rows) < 16:
        dense.addmm_(rows.double().T, rows.double())
        return
    rows = full_precision(rows)
    for first in range(0, rows.shape[1], _BLOCK):
        last = first + _BLOCK
        dense[first:last, :last] += rows[:, first:last].T @ rows[:, :last]


@dataclass
class Moments:
    """The moments of samples in the coordinates of `frame`. Their scatter is `dense` + `rows`ᵀ·`rows` + `floor`·I."""

    frame: Frame  # it has no subspace, and its unit need not be σ
    count: int
    mean: Tensor
    rows: Tensor  # its dtype is that of all products
    dense: Tensor | None = None  # the blocks on and below the diagonal
    floor: float = 0.0

    @classmethod
    def empty(cls, frame: Frame, precise: bool) -> "Moments":
        mean = torch.zeros(frame.size, dtype=torch.float64)
        rows = torch.empty(0, frame.size, dtype=torch.float64 if precise else torch.float32)
        return cls(frame._replace(subspace=None), 0, mean, rows)

    @classmethod
    def suiting(cls, pilot: ndarray, noise: NoiseCovariance | None) -> "Moments":
        """Empty moments in an origin, a unit and a precision that suit data like these rows."""
        x = torch.tensor(pilot[:_BLOCK], dtype=torch.float64)
        origin = x.median(0).values
        relative = torch.ones_like(origin) if noise is None else noise.relative_scale
        offsets = (x - origin) / relative
        extent = float(offsets.abs().amax(1).median() or offsets.abs().max() or origin.abs().max() or 1)
        energy = torch.linalg.svdvals(offsets / extent).square()
        noisy = x.shape[1] > _BLOCK and energy.median() / x.shape[1] * _SINGLE_SNR > energy.sum() / len(x)
        frame = Frame(Scaling(origin, extent * relative), None if noise is None else noise.whitener)
        return cls.empty(frame, precise=not noisy)

    @classmethod
    def from_model(cls, model: Model) -> "Moments":
        """Moments that would lead to this model's subspace. A fitted model need not keep the real ones."""
        frame = model.frame
        assert frame.subspace is not None
        rank = model.mixture.rank
        freedom = max(model.facts.samples - 1, 1)
        noise = 1 / model.facts.noise.mean_precision  # of rows that are weighed by their levels
        eigenvalues = model.mixture.spectrum.double() + noise
        # Each axis has taken 1/N of every other direction's noise, and up to twice that of the variance outside
        # is its own error.
        taken = noise * rank / freedom
        rest = (
            max(noise - taken, 0.0) + max(model.rules.outside_variance - 2 * taken, 0.0) if rank < frame.size else 0.0
        )
        axes = frame.subspace.encoder.double()
        if frame.whitener is not None:
            axes = frame.whitener.decode_adjoint(axes)
        elif not torch.allclose(axes @ axes.T, torch.eye(len(axes)).double(), atol=1e-5):  # it has been thinned
            axes = frame.subspace.decoder.double()
        moments = cls.empty(frame, precise=frame.size <= _BLOCK or float(eigenvalues.sum()) > _SINGLE_SNR)
        moments.rows = ((freedom * (eigenvalues - rest)).clamp(min=0).sqrt()[:, None] * axes).to(moments.rows.dtype)
        moments.count = model.facts.samples
        moments.floor = freedom * rest
        return moments

    def compact(self) -> "Moments":
        """Empty moments like these, in the least precision that serves.

        Beyond the dense size all products are in float64 anyway, and float32 holds the rows well enough.
        """
        return self.empty(self.frame, self.rows.dtype == torch.float64 and self.frame.size <= _MOST_DENSE)

    @property
    def unit(self) -> float:
        """The size of one unit of these moments in the data's units."""
        return root_mean_square(self.frame.scaling.unit)

    def whiten(self, rows: ndarray) -> Tensor:
        return whitened(standardise(rows, self.frame.scaling, self.rows.dtype), self.frame)

    def add(self, rows: ndarray) -> None:
        if len(rows):
            x = self.whiten(rows)
            mean = x.mean(0)
            self._join(len(x), mean.double(), x.sub_(mean))

    def merge(self, other: "Moments") -> None:
        """Take in the moments of other samples, which have the same frame."""
        if other.dense is not None:
            self.dense = other.dense.clone() if self.dense is None else self.dense + other.dense
        self.floor += other.floor
        if other.count:
            self._join(other.count, other.mean, other.rows)

    def _join(self, count: int, mean: Tensor, centred: Tensor) -> None:
        """Take in `count` samples with this mean, whose scatter is `centred`ᵀ·`centred`."""
        size = self.frame.size
        step = mean - self.mean
        share = count / (self.count + count)
        between = (math.sqrt(self.count * share) * step)[None].to(self.rows.dtype)
        centred = centred.to(self.rows.dtype)
        self.count += count
        self.mean = self.mean + share * step
        worth_a_product = size if self.dense is None else min(size, 2 * _BLOCK)
        if size <= _MOST_DENSE and len(self.rows) + len(centred) >= worth_a_product:
            if self.dense is None:
                self.dense = torch.zeros(size, size, dtype=torch.float64)
            _add_scatter(self.dense, torch.cat([self.rows, between]))
            _add_scatter(self.dense, centred)
            self.rows = self.rows[:0].clone()
            return
        self.rows = torch.cat([self.rows, between, centred])
        if size > _MOST_DENSE and len(self.rows) >= 4 * _SKETCH:
            self._sketch()

    def _sketch(self) -> None:
        """Keep the strongest directions, and spread the energy of the others evenly."""
        energy, mixing = linalg.left_singular(self.rows)
        lost = float(energy[_SKETCH:].sum()) / (self.frame.size - _SKETCH)
        kept = (1 - lost / energy[:_SKETCH]).nan_to_num(0).clamp(min=0).sqrt()
        self.rows = linalg.combined(kept[:, None] * mixing[:_SKETCH], self.rows, self.rows.dtype)
        self.floor += lost

    def symmetric(self) -> Tensor:
        """The full symmetric matrix of `dense`, which holds a triangle."""
        assert self.dense is not None
        return self.dense.tril() + self.dense.tril(-1).T

    def variances(self) -> Tensor:
        dense = 0 if self.dense is None else self.dense.diagonal()
        squares = sum(part.double().square().sum(0) for part in self.rows.split(_AT_ONCE // self.frame.size + 1))
        return torch.as_tensor(dense + squares + self.floor) / max(self.count - 1, 1)

    def eigenpairs(self, leading: int | None = None) -> tuple[Tensor, Callable[[int], Tensor]]:
        """Eigenvalues of the covariance, largest first: all, or at least the `leading`.

        With them comes what gives so many unit eigenvectors as rows, since all would be as large as the data.
        """
        freedom = max(self.count - 1, 1)
        if self.dense is not None:
            scatter = self.dense.clone()
            _add_scatter(scatter, self.rows)
            energy, axes = linalg.eigenpairs(scatter, leading)
            return (energy + self.floor) / freedom, lambda count: axes[:count]
        energy, mixing = linalg.left_singular(self.rows)
        real = energy > energy[0] * len(energy) * torch.finfo(energy.dtype).eps
        energy, mixing = energy[real], mixing[real] / energy[real, None].sqrt()
        dtype = self.rows.dtype if self.frame.size > _MOST_DENSE else torch.float64
        return (energy + self.floor) / freedom, lambda count: linalg.combined(mixing[:count], self.rows, dtype)

    def check(self, size: int) -> None:
        sizes: Sizes = {"D": size}
        self.frame.check(sizes)
        dense: Layout = {} if self.dense is None else {"dense": (torch.float64, "DD")}
        check_tensors(self, {"mean": (torch.float64, "D"), "rows": (None, "nD"), **dense}, sizes)
        expect(
            self.count > 0 and self.rows.is_floating_point(),
            "the stream's covariance has no samples, or is not of floats",
        )


def leading_rows(centred: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Estimate the `count` largest squared singular values of [n, D] and their directions, by a randomised SVD."""
    centred = full_precision(centred)
    generator = torch.Generator().manual_seed(0)
    block = torch.randn(centred.shape[1], count, generator=generator, dtype=torch.float32).to(centred.dtype)
    for _ in range(2):
        block = torch.linalg.qr(centred.T @ (centred @ block)).Q
    return linalg.principal_rows(torch.linalg.qr(centred @ block).Q.T @ centred)


def sketched(frame: Frame, white: Tensor, count: int) -> Moments:
    """The moments of whitened rows, with all but `count` directions taken as equal."""
    mean = white.mean(0)
    centred = torch.from_numpy(white.numpy() - mean.numpy())
    energy, principal = leading_rows(centred, count)
    rest = float(centred.norm(dim=1).double().square().sum() - energy.sum())
    floor = min(max(rest, 0.0) / (frame.size - count), float(energy[-1])) if count < frame.size else 0.0
    kept = (1 - floor / energy).nan_to_num(0).sqrt()
    return Moments(frame, len(white), mean.double(), kept[:, None] * principal, None, floor)
