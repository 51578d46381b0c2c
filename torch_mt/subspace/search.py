"""The signal subspace, from the moments of the noisy data."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import torch
from numpy import ndarray
from torch import Tensor

from ..model import Frame, Scaling, Settings, Subspace, Traits
from ..noise import marchenko_pastur
from ..noise.covariance import Noise, root_mean_square
from ..noise.level import RESOLUTION, Spectrum, noise_level, without_quiet_directions
from ..noise.within_blocks import without_traces
from .moments import Moments

_FIRST_LOOK = 48  # eigenpairs to seek before paying for all


class SubspaceFit(NamedTuple):
    frame: Frame
    sigma: float
    spectrum: Tensor  # [r]: the data's variance along each axis, less the noise
    captured: Tensor  # [r]: the variance of new clean samples along each axis, which is less
    outside_variance: float  # and along each other direction
    # Axes lean towards the samples that they were learned from. Times this factor [r], the coordinates
    # of those samples are distributed like those of new ones.
    shrink: ndarray
    complaint: str | None  # about σ
    quiet_directions: int  # those that hold no noise
    undetected_variance: float  # the part of `outside_variance` that is of signals too weak for an axis

    def at_level(self, sigma: float) -> "SubspaceFit":
        """The same signal, for rows with more noise than those of the moments had."""
        if sigma == self.sigma:
            return self
        factor = (self.sigma / sigma) ** 2
        scaling = self.frame.scaling._replace(unit=self.frame.scaling.unit * (sigma / self.sigma))
        return self._replace(
            frame=self.frame._replace(scaling=scaling),
            sigma=sigma,
            spectrum=self.spectrum * factor,
            captured=self.captured * factor,
            outside_variance=self.outside_variance * factor,
            undetected_variance=self.undetected_variance * factor,
        )

    @property
    def rank(self) -> int:
        return len(self.spectrum)

    @property
    def noiseless(self) -> bool:
        return RESOLUTION**2 * float(self.spectrum.sum()) > 0.5


def _signals(eigenvalues: Tensor, size: int, freedom: int, margin: float) -> tuple[Tensor, Tensor]:
    """λ and γ of the leading eigenvalues that pass the edge of the noise by the factor `margin`.

    Each is judged as the largest of what the stronger ones leave, which is one dimension and one sample less.
    """
    eigenvalues = eigenvalues[: min(size, freedom)]
    stronger = torch.arange(len(eigenvalues), dtype=torch.float64)
    dimensions = size - stronger
    samples = freedom - stronger
    eigenvalues = eigenvalues * freedom / samples
    rank = int((eigenvalues > margin * marchenko_pastur.edge(dimensions, samples)).cumprod(0).sum())
    ratio = (dimensions / samples)[:rank]
    return marchenko_pastur.signal(eigenvalues[:rank], ratio), ratio


def frame_of(outer: Frame, mean: Tensor, axes: Tensor, sigma: float) -> Frame:
    """The frame of this mean and these orthonormal axes [r, D], both in the white coordinates of the frame `outer`."""
    axes = axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sign()  # solvers leave the sign to chance
    encoder = axes
    mean_and_decoder = torch.cat([mean[None], axes])
    whitener = outer.whitener
    if whitener is not None:
        encoder = whitener.encode_adjoint(encoder)
        mean_and_decoder = whitener.decode(mean_and_decoder)
    origin = outer.scaling.decode(mean_and_decoder[0])
    unit = outer.scaling.unit / root_mean_square(outer.scaling.unit) * sigma
    subspace = Subspace(encoder.float().contiguous(), without_traces(mean_and_decoder[1:]).float().contiguous())
    return Frame(Scaling(origin, unit), whitener, subspace)


def find_subspace(
    moments: Moments,
    sigma: float | None,
    margin: float = 1.0,
    max_rank: int | None = None,
    pilot: ndarray | None = None,
) -> SubspaceFit:
    """The directions that stand above the noise. `pilot` rows help to tell σ where the spectrum cannot."""
    variances = moments.variances()
    trace = float(variances.sum())
    varying = max(int((variances > 0).sum()), 1)
    white_rows = None if pilot is None else lambda: moments.whiten(pilot)
    for leading in (_FIRST_LOOK, None):
        eigenvalues, axes = moments.eigenpairs(leading)
        sampled = without_quiet_directions(Spectrum(eigenvalues, trace, varying, moments.count, moments.unit))
        size = sampled.size
        level, complaint = noise_level(sampled, sigma, white_rows)
        variance = (level / moments.unit) ** 2
        signal, ratio = _signals(eigenvalues / variance, size, sampled.freedom, margin)
        if len(eigenvalues) != leading or len(signal) <= leading * 3 // 4:
            break
    signal = signal[:max_rank]
    ratio = ratio[:max_rank]
    rank = len(signal)
    captured = marchenko_pastur.captured(signal, ratio)
    # What the axes miss of their signals, and whatever else the trace holds beyond its own sampling error.
    unexplained = trace / variance - size - float(signal.sum()) - 3 * math.sqrt(2 * size / sampled.freedom)
    outside = (float((signal - captured).sum()) + max(unexplained, 0)) / max(size - rank, 1) * (rank < size)
    undetected = max(unexplained, 0) / max(size - rank, 1) * (rank < size)
    spectrum = (eigenvalues[:rank] / variance - 1).maximum(captured)
    shrink = signal / (signal + ratio)
    if rank == 0:  # the graph needs one axis, though nothing lies along it
        spectrum = captured = eigenvalues.new_tensor([outside])
        shrink = eigenvalues.new_ones(1)
        axes = torch.eye(1, len(variances), dtype=torch.float64)
    frame = frame_of(moments.frame, moments.mean, axes[: len(spectrum)], level)
    quiet = min(len(variances) - size, len(variances) - len(spectrum))
    return SubspaceFit(
        frame, level, spectrum.float(), captured.float(), outside, shrink.float().numpy(), complaint, quiet, undetected
    )


class _Found(Protocol):
    @property
    def sigma(self) -> float: ...
    @property
    def complaint(self) -> str | None: ...


Found = TypeVar("Found", bound=_Found)


def under_noise(find: Callable[[float | None], Found], noise: Noise | None, settings: Settings) -> tuple[Found, float]:
    """What `find` gives for the σ that is known of some moments, or for None; and the σ of the rows themselves.

    The two differ where the rows were weighed by their levels.
    """
    if noise is None:
        found = find(settings.sigma)
        return found, found.sigma
    traits = noise.traits
    sigma = settings.sigma or noise.level
    lowering = traits.mean_precision**0.5
    if traits.learned and settings.sigma is None and not traits.count_gain:
        # All rows tell the level better than the first did, if their spectrum shows it plainly.
        found = find(None)
        if traits.kind == "white" or (not found.complaint and 0.8 < found.sigma * lowering / sigma < 1.25):
            return found, found.sigma * lowering
    return find(sigma / lowering), sigma


def find_subspace_under(moments: Moments, noise: Noise | None, settings: Settings, pilot: ndarray) -> SubspaceFit:
    """For moments in the scales of this noise."""
    margin = noise.margin if noise else 1.0
    found, sigma = under_noise(lambda s: find_subspace(moments, s, margin, settings.max_rank, pilot), noise, settings)
    traits = noise.traits if noise else Traits()
    settled = traits.noiseless or (traits.learned and (traits.kind != "white" or settings.sigma is not None))
    return found.at_level(sigma)._replace(complaint=None if settled else found.complaint)
