"""A call of a model whose signals move: take off each row's pose, denoise it there, and move the result back.

The matched filter fails once the signal is lost in the noise. So the result is weighed against that of the unaligned
model, by the probability that the filter's peak is the signal's.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model import Alignment, Model, Symmetry
from ..model.alignment import pose_size
from . import operator, poses
from .cache import cached
from .cpu import spectral
from .dispatch import is_host
from .interface import Sigma, clamped_variance

_SURE = 0.02  # a probability this near to 0 or 1 counts as certain, which spares one of the two models
# The unaligned model is nearly optimal where a peak is in doubt, and an estimate at a false peak is far worse.
# So a peak must be this much likelier than all other lags together to have half of the say.
_ODDS = 10.0
_KERNELS = 512  # poses of training from which their density is estimated


def alignment_of(model: Model) -> Alignment:
    assert model.alignment is not None
    return model.alignment


def _to_white(model: Model, x: Tensor, white: bool) -> Tensor:
    """Rows less their baseline, in coordinates where the noise is white, and in units of the training noise."""
    centred = x - alignment_of(model).baseline.to(x.dtype)
    if white:
        return centred / model.rules.sigma
    return model.frame.whiten(centred / model.frame.scaling.to(x.dtype).unit)


def _from_white(model: Model, rows: Tensor, white: bool) -> Tensor:
    """The inverse of `_to_white` for differences of rows, which have no baseline."""
    if white:
        return rows * model.rules.sigma
    rows = rows if model.frame.whitener is None else model.frame.whitener.decode(rows)
    return rows * model.frame.scaling.to(rows.dtype).unit


def _spectra(model: Model, x: Tensor, white: bool) -> Tensor:
    return poses.spectra_of(alignment_of(model).symmetry, _to_white(model, x, white))


def _rows(model: Model, spectra: Tensor, white: bool) -> Tensor:
    alignment = alignment_of(model)
    rows = _from_white(model, poses.rows_of(alignment.symmetry, spectra), white)
    return rows + alignment.baseline.to(rows.dtype)


def moved(model: Model, x: Tensor, by: Tensor) -> Tensor:
    """Signals [B, D] of an aligned model, put at the poses [B, Q]."""
    return _rows(model, poses.moved(alignment_of(model).symmetry, _spectra(model, x, True), by), True)


def noise_variances(model: Model, x: Tensor, sigma: Sigma) -> Tensor:
    """The noise variance [1] or [B] of a call beside x, in units of the model's training noise."""
    if isinstance(sigma, Tensor):
        return clamped_variance((sigma / model.rules.sigma).to(x.dtype).to(x.device, non_blocking=sigma.is_cpu))
    return clamped_variance(x.new_ones(1) * (1.0 if sigma is None else sigma / model.rules.sigma))


def filter_variances(model: Model, x: Tensor, sigma: Sigma, white: bool) -> Tensor:
    """The variance [1] or [B] that the noise of a call gives the output of the matched filter."""
    return noise_variances(model, x, sigma) * (alignment_of(model).symmetry.white_gain ** 2 if white else 1.0)


def _log_odds(model: Model, variance: Any, log1p: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The Wiener gain of the filter's output, and the log odds of a peak of height 0, for a number or a tensor."""
    symmetry = alignment_of(model).symmetry
    outputs = 2 if symmetry.phase else 1
    ratio = (symmetry.amplitude / model.rules.sigma) ** 2 / outputs / variance
    others = math.prod([symmetry.shape[axis] for axis in symmetry.axes[:-1]]) * symmetry.band
    return ratio / (1 + ratio), -outputs * log1p(ratio) / 2 - math.log(_ODDS * others)


def trust_in(model: Model, heights: Tensor, variance: Tensor) -> Tensor:
    """The say [B] of the aligned model, by the odds that the signal is at the peak and not unseen elsewhere.

    The output of each filter at the right lag is taken to be Gaussian, with the mean square of training.
    """
    gain, odds = _log_odds(model, variance, torch.log1p)
    odds = odds + gain * heights.square() / variance / 2
    return ((gain * odds.sigmoid() - _SURE) / (1 - 2 * _SURE)).clamp(0, 1)


def _are_certain(model: Model, heights: Tensor, sigma: float | None) -> bool:
    """Whether `trust_in` gives 1 for all these peaks on the CPU, in a tenth of its time."""
    variance = clamped_variance(1.0 if sigma is None else sigma / model.rules.sigma)
    gain, odds = _log_odds(model, variance, math.log1p)
    odds += gain * float(abs(heights.numpy(force=True)).min()) ** 2 / variance / 2
    return odds > 0 and gain / (1 + math.exp(-odds)) >= 1 - _SURE


class AlignedRows(NamedTuple):
    """Rows with their poses taken off."""

    rows: Tensor  # [B, D]
    spectra: Tensor  # of those, where the noise is white
    peaks: poses.Peaks


def align(model: Model, x: Tensor, white: bool = False) -> AlignedRows:
    """Bring rows [B, D] to an aligned model. They move where their noise is white, or it would tear at their ends."""
    alignment = alignment_of(model)
    symmetry, spectra = alignment.symmetry, _spectra(model, x, False)
    peaks = poses.find_peaks(symmetry, poses.filter_spectra(symmetry, alignment.filters, x.dtype), spectra)
    spectra = poses.moved(symmetry, _spectra(model, x, True) if white else spectra, -peaks.poses)
    return AlignedRows(_rows(model, spectra, white), spectra, peaks)


def _estimates(model: Model, x: Tensor, sigma: Sigma, search: str, white: bool) -> tuple[Tensor, Tensor]:
    """The estimates of an aligned model, back at their poses, and the heights of the peaks."""
    symmetry = alignment_of(model).symmetry
    rows, spectra, peaks = align(model, x, white)
    step = operator.denoise(model, rows, sigma, search, white) - rows  # exactly 0 where a row is given back
    step = step / model.rules.sigma if white else model.frame.whiten(step / model.frame.scaling.to(x.dtype).unit)
    estimates = poses.at_best_pose(symmetry, spectra + poses.spectra_of(symmetry, step), spectra)
    step = poses.rows_of(symmetry, poses.moved(symmetry, estimates - spectra, peaks.poses))
    return x + _from_white(model, step, white), peaks.heights


def _of_rows(sigma: Sigma, rows: Tensor) -> Sigma:
    return sigma[rows] if isinstance(sigma, Tensor) and len(sigma) > 1 else sigma


def _on_host(model: Model, x: Tensor, sigma: Sigma, search: str, white: bool) -> tuple[Tensor, Tensor]:
    """As `_estimates`, by the CPU's kernels where they apply."""
    if white or not spectral.applies(model, x, sigma):
        return _estimates(model, x, sigma, search, white)
    estimates, heights, suspects = spectral.denoise(model, x, sigma, search)
    if len(suspects):
        rows = torch.from_numpy(suspects)
        estimates[rows] = _estimates(model, x[rows], _of_rows(sigma, rows), search, white)[0]
    return estimates, heights


def denoise(model: Model, x: Tensor, sigma: Sigma, search: str, white: bool) -> Tensor:
    """As `operator.denoise`, for a model with or without an aligned one."""
    aligned = model.aligned
    if aligned is None or x.shape[0] == 0:
        return operator.denoise(model, x, sigma, search, white)
    may_look = operator.runs_eagerly(x) and is_host(x)
    estimates, heights = (_on_host if may_look else _estimates)(aligned, x, sigma, search, white)
    if may_look and not (white or isinstance(sigma, Tensor)) and _are_certain(aligned, heights, sigma):
        return estimates
    trust = trust_in(aligned, heights, filter_variances(aligned, x, sigma, white))[:, None]
    if not may_look:
        return operator.denoise(model, x, sigma, search, white).lerp(estimates, trust)
    if not len(rows := (trust < 1).nonzero()[:, 0]):
        return estimates
    unaligned = operator.denoise(model, x[rows], _of_rows(sigma, rows), search, white)
    return estimates.index_copy(0, rows, unaligned.lerp(estimates[rows], trust[rows]))


def at_the_peak(model: Model, x: Tensor, sigma: float, white: bool) -> Tensor:
    """The estimates of an aligned model, however low their peaks are."""
    return (_on_host if is_host(x) else _estimates)(model, x, sigma, "mixed", white)[0]


def coordinates(model: Model, x: Tensor) -> tuple[Model, Tensor, poses.Peaks]:
    """Aligned rows in whichever basis is quickest to reach, with the aligned model for that basis and their peaks."""
    if is_host(x) and spectral.applies(model, x, None):
        return spectral.align(model, x)
    rows, _, peaks = align(model, x)
    return model, rows, peaks


def rows_and_poses(model: Model, x: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and the poses of `align`, for rows on the CPU."""
    if model.frame.subspace is None or not spectral.applies(model, x, None):
        rows, _, peaks = align(model, x)
        return rows, peaks.poses
    _, parts, peaks = spectral.align(model, x)
    return torch.fft.irfft(parts.view(x.dtype.to_complex()), x.shape[1]), peaks.poses


def estimated_mse(model: Model) -> float | None:
    """That of a model, or of its aligned model together with the error of the poses."""
    if (inner := model.aligned) is None or inner.facts.estimated_mse is None:
        return model.facts.estimated_mse
    return inner.facts.estimated_mse + alignment_of(inner).symmetry.pose_error * inner.rules.sigma**2


def intrinsic_dim(model: Model) -> int:
    """That of a model, or of its aligned model together with the shifts."""
    if (inner := model.aligned) is None:
        return model.facts.intrinsic_dim
    return inner.facts.intrinsic_dim + len(alignment_of(inner).symmetry.axes)


def _periods(symmetry: Symmetry, like: Tensor) -> Tensor:
    periods = [symmetry.shape[axis] for axis in symmetry.axes] + [2 * math.pi] * bool(symmetry.phase)
    return torch.stack([like.new_ones(()) * period for period in periods])


def _log_prior(alignment: Alignment, found: Tensor) -> Tensor:
    """The log density [B] of poses, by a kernel estimate on a torus. One more kernel is uniform."""
    known = alignment.poses[:_KERNELS].to(found.dtype)
    periods, (count, size) = _periods(alignment.symmetry, found), known.shape
    widths = (known.std(0, correction=0) * count ** (-1 / (size + 4)) / 2).maximum(periods * 1e-4)
    offsets = ((found[:, None] - known + periods / 2) % periods - periods / 2) / widths
    kernels = (-offsets.square().sum(2) / 2).exp().sum(1) / (math.sqrt(2 * math.pi) * widths).prod()
    return ((kernels + 1 / periods.prod()) / (count + 1)).log()


def pose_information(model: Model, dtype: torch.dtype) -> Tensor:
    """The Fisher information [Q, Q] on the pose of a template that has a height of one standard deviation."""
    alignment = alignment_of(model)
    symmetry = alignment.symmetry
    directions = poses.tangents(symmetry, poses.filter_spectra(symmetry, alignment.filters, dtype)[:, 0])
    information = poses.inner_products(symmetry, directions, directions)[0]
    return information + (poses.RIDGE * information.diagonal() + poses.TINY).diag()


def log_density_of_poses(model: Model, peaks: poses.Peaks, variance: Tensor) -> Tensor:
    """What turns the log density [B] of aligned rows into that of the rows as they came, by Laplace's approximation.

    `variance` is that of the filter's output. Only the highest peak counts, so the density is too low where the pose
    is in doubt. The unaligned model's is too low where it is not, and so the larger of the two is taken.
    """
    alignment = alignment_of(model)
    size, ratios = pose_size(alignment.symmetry), (peaks.heights / variance.sqrt()).clamp(min=1)
    volume = torch.linalg.cholesky_ex(pose_information(model, ratios.dtype)).L.diagonal().log().sum()
    return (_log_prior(alignment, peaks.poses) + size * (math.log(2 * math.pi) / 2 - ratios.log()) - volume).clamp(
        max=0
    )


def pose_features(model: Model, found: Tensor) -> Tensor:
    """What a regression takes of poses [B, Q]: each shift as a share of the length, and the phase's cosine and sine."""
    symmetry = alignment_of(model).symmetry
    shifts, phase = (found / _periods(symmetry, found))[:, : len(symmetry.axes)], found[:, len(symmetry.axes) :]
    return torch.cat([shifts, phase.cos(), phase.sin()], 1)


def features_with_variances(model: Model, peaks: poses.Peaks, variance: Tensor) -> Tensor:
    """The `pose_features` of these peaks, stacked on the variances that noise beyond that of training adds."""
    features, dtype = pose_features(model, peaks.poses), peaks.poses.dtype

    symmetry, shifts = alignment_of(model).symmetry, peaks.curvatures.shape[1]

    def of_slopes() -> Tensor:
        """The variance that unit noise gives the slope of the filter's output along each axis."""
        return 1 / torch.linalg.inv(pose_information(model, dtype)).diagonal()[:shifts]

    slopes, variance = cached(model, ("slopes", dtype), of_slopes), variance.to(dtype)[:, None]
    added = (variance - 1).clamp(min=0) * slopes / peaks.curvatures.square().maximum(variance * slopes.square())
    added = added / _periods(symmetry, features)[:shifts].square()
    return torch.stack([features, pad(added, (0, features.shape[1] - shifts))], 1)
