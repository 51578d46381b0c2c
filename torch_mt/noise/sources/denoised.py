"""Correlated noise in rows, by expectation–maximisation: from what a denoiser removes under the last estimate."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...inference.operator import denoise, project
from ...inputs.arrays import Shape
from ...model import Model, Whitening
from ...native.modes import full_precision
from .. import marchenko_pastur
from ..covariance import NoiseCovariance
from ..kind import NoiseKind
from ..leftovers import remove_leftovers
from ..residuals import Residuals

# A quick model of rows [n, D] under this noise: of at most this rank, and with landmarks or linear.
Rough = Callable[[Tensor, NoiseCovariance, int, bool], Model]

_MOST_RANK = 256
_SPARE_RANK = 32  # beyond twice that of the last round
_MOST_ROUNDS = 8
_SETTLED = 0.001  # change of the log likelihood of a value in a round
_EVEN = 1.25  # ratio of the ninth decile of the scales to the first
_PROBED = 1024  # rows on which the denoiser's response to noise is measured
_LOOKED_AT = 2048  # rows
# Noise of one scale needs no more rows than hold so many values, unless the rank of a round asks for more.
_ENOUGH_VALUES, _ROWS_A_DIRECTION = 1 << 22, 32
_ABOVE_EDGE = 1.1  # an autoregressive signal, whitened by its own law, stays below this
_GAUSSIAN = 3.3  # and its kurtosis below this
_STANDS_OUT = 10.0  # a whitener that has swallowed the signal leaves no variance this far above the noise
_CORRELATED = 0.01  # nats that whitening gains on each value, as at a correlation of 0.14 between neighbours
_RARELY = 0.025  # share of the rows that one Gaussian explains better than the landmarks do
_MOST_SHARE = 1 / 2  # of the rows' variance
_LONG_RANGE = 1 / 10  # of a sample. Noise that is correlated farther is a drift, which cannot be told from signal.


def _noise(kind: NoiseKind, shape: Shape) -> NoiseCovariance:
    size = math.prod(shape)
    return NoiseCovariance(
        list(shape), kind.variances.double().sqrt()[0].repeat(size // kind.variances.numel()), kind.whitener
    )


def _standing_out(kind: type[NoiseKind], rows: Tensor, shape: Shape) -> int:
    """The number of directions in which these rows still show a signal, once they are whitened as if all were noise.

    A pulse that may lie anywhere has no direction of its own. It shows by heavy tails, which count as one.
    """
    fitted = kind.fit(Residuals(rows[:, None], rows[:, None], shape, even=True), False)
    if fitted is None:
        return 0
    white = fitted.whiten(rows[:, None] / fitted.variances.sqrt())[
        : _LOOKED_AT // (1 + (rows.shape[1] > _LOOKED_AT // 2)), 0
    ]
    white = full_precision(white)
    count, size = white.shape
    variances = torch.linalg.eigvalsh(white.T @ white if size < count else white @ white.T) / count
    heavy_tails = white.pow(4).mean() > _GAUSSIAN * white.square().mean() ** 2
    edge = marchenko_pastur.edge(size, count)
    return max(int((variances > _ABOVE_EDGE * edge).sum()), int(heavy_tails))


def _removed(model: Model, rows: Tensor, noise: NoiseCovariance, generator: torch.Generator) -> Residuals:
    def denoised(x: Tensor) -> Tensor:
        return project(model, x) if model.rules.projection else denoise(model, x, model.rules.sigma, "mixed", False)

    estimate = denoised(rows)
    drawn = torch.randn(rows[:_PROBED].shape, generator=generator, dtype=rows.dtype)
    scale = noise.scale.to(rows.dtype)
    drawn = scale * (drawn if noise.whitener is None else noise.whitener.decode(drawn))
    passed = (denoised(rows[:_PROBED] + 0.1 * drawn) - estimate[:_PROBED]) / 0.1
    standard = (rows - estimate).div_(scale)
    if model.mixture.size > 1 and not model.rules.projection:
        remove_leftovers(standard, model, estimate)
    # Learning from these very rows took so much of their noise into the subspace.
    left = max(1 - model.mixture.rank / len(rows), 0.1)
    values = standard.mul_(scale / math.sqrt(left))
    return Residuals(values[:, None], estimate[:, None], tuple(noise.shape), probe=(drawn[:, None], passed[:, None]))


def _range(whitener: Whitening, shape: Shape) -> float:
    """The number of values that are correlated, by the decay from one to the next along each axis."""
    generator = torch.Generator().manual_seed(0)
    drawn = whitener.decode(torch.randn(_PROBED // 4, math.prod(shape), generator=generator, dtype=torch.float32))
    values = (drawn / drawn.std(0)).view(-1, *shape)
    axes = ((axis, n - 1) for axis, n in enumerate(shape, 1) if n > 1)
    neighbours = (float((values.narrow(axis, 0, n) * values.narrow(axis, 1, n)).mean().abs()) for axis, n in axes)
    return math.prod(-1 / math.log(min(max(correlation, 1 / math.e), 0.9999)) for correlation in neighbours)


def _is_apart(model: Model, noise: NoiseCovariance, rows: Tensor, standing_out: int) -> bool:
    """Whether signal and noise are two things. A smooth spectrum can be cut anywhere, and EM is content with each cut.

    So the noise must be the smaller part and of short range. The signal must fill few directions, and hardly more
    than stood out at first, unless it lies on a thin manifold in them.
    """
    mixture, size = model.mixture, rows.shape[1]
    local = float((mixture.ranks * mixture.counts).sum() / mixture.counts.sum())
    thin = model.rules.linear_share < _RARELY and local <= max(2 * standing_out + 2, mixture.rank / 4)
    return bool(
        noise.whitener is not None
        and noise.whitener.log_determinant() > _CORRELATED * size
        and noise.level**2 < _MOST_SHARE * rows.square().mean()
        and _range(noise.whitener, tuple(noise.shape)) < _LONG_RANGE * size
        and mixture.spectrum.max() > _STANDS_OUT
        and 3 * mixture.rank <= size
        and (thin or mixture.rank <= standing_out + 1)
    )


def settle(
    kind: type[NoiseKind], rows: Tensor, scales: Tensor, shape: Shape, rough: Rough, named: bool
) -> tuple[NoiseKind | None, Residuals | None]:
    """The noise of centred rows [n, D], starting from independent noise of these scales, and the last residuals."""
    even = bool(scales.quantile(0.9) < _EVEN * scales.quantile(0.1))
    standing_out = _standing_out(kind, rows[:_LOOKED_AT] / (1 if even else scales.to(rows.dtype)), shape)
    if not (named or standing_out):
        return None, None
    generator = torch.Generator().manual_seed(0)
    noise = NoiseCovariance(list(shape), scales)
    most = rank = max(min(rows.shape[1] // 2, _MOST_RANK), 1)  # half of the directions are left to tell the noise
    fitted = None
    for n in range(_MOST_ROUNDS):
        enough = max(_ENOUGH_VALUES // rows.shape[1], _ROWS_A_DIRECTION * rank if n else 0, _PROBED)
        used = rows[:enough] if even else rows
        model = rough(used, noise, rank, n > 0)
        # Until the noise is whitened it fills any rank, so the first rank that is found tells nothing of the signal.
        rank = min(most, 2 * (model.mixture.rank if n else standing_out) + _SPARE_RANK)
        # Local models would take strong noise for signal. A projection on few tangents leaves it in the residual.
        residuals = _removed(replace(model, rules=model.rules._replace(projection=n == 1)), used, noise, generator)
        before, fitted = fitted, kind.fit(residuals := replace(residuals, even=even), True)
        assert fitted is not None
        noise = _noise(fitted, shape)
        noise = noise if n else replace(noise, whitener=None)
        # More rounds would only drift: the model has seen these rows, and takes a little of their noise for signal.
        some = residuals.rows(slice(_PROBED // 4))
        if n > 2 and before and abs(fitted.log_likelihood(some) - before.log_likelihood(some)) < _SETTLED:
            break
    return (fitted, residuals) if named or _is_apart(model, noise, rows, standing_out) else (None, None)
