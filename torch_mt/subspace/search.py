"""The signal subspace from the moments of noisy data, and the test of whether a stream's subspace is out of date."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..model import Frame, Model, Scaling, Subspace
from ..noise import marchenko_pastur
from ..noise.covariance import NoiseCovariance, root_mean_square
from ..noise.level import RESOLUTION, plateau, quiet_directions
from ..noise.standardise import standardise, whitened
from ..noise.within_blocks import without_traces
from .moments import Moments

_FIRST_LOOK = 48  # eigenpairs to seek before paying for all
_AT_ONCE = 1 << 20  # values of axes that are held in float64


class SubspaceFit(NamedTuple):
    """The signal subspace that was found, with its spectrum and the variance that it leaves outside."""

    frame: Frame
    sigma: float
    spectrum: Tensor  # [r]: the data's variance along each axis, less the noise
    captured: Tensor  # [r]: the variance of new clean samples along each axis, which is less
    outside_variance: float  # and along each other direction
    # Axes lean towards the samples that they were learned from. Times this factor [r], the coordinates
    # of those samples are distributed like those of new ones.
    shrink: ndarray
    quiet_directions: int  # those that hold no noise
    undetected_variance: float  # the part of `outside_variance` that is of signals too weak for an axis

    def at_level(self, sigma: float) -> "SubspaceFit":
        """Rescale the fit for the same signal under more noise than the rows of the moments had."""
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
    whitener, step = outer.whitener, _AT_ONCE // outer.size + 1
    subspace = Subspace(*(torch.empty(axes.shape, dtype=torch.float32) for _ in range(2)))
    for some_axes, encoder, decoder in zip(*(rows.split(step) for rows in (axes, *subspace)), strict=True):
        some_axes = (
            some_axes.double() * some_axes.gather(1, some_axes.abs().argmax(1, keepdim=True)).sign()
        )  # solvers leave the sign to chance
        encoder.copy_(some_axes if whitener is None else whitener.encode_adjoint(some_axes))
        decoder.copy_(without_traces(some_axes if whitener is None else whitener.decode(some_axes)))
    origin = outer.scaling.decode(mean if whitener is None else whitener.decode(mean[None])[0])
    unit = outer.scaling.unit / root_mean_square(outer.scaling.unit) * sigma
    return Frame(Scaling(origin, unit), whitener, subspace)


def find_subspace(
    moments: Moments,
    sigma: float | None,
    margin: float = 1.0,
    max_rank: int | None = None,
    null: int = 0,
    emptied: int = 0,
) -> SubspaceFit:
    """The directions that stand above the noise, whose level is by default the plateau of the eigenvalues.

    In `null` directions the rows are known not to vary. So many more have been `emptied` of most of their noise.
    """
    variances = moments.variances()
    trace = float(variances.sum())
    varying = max(int((variances > 0).sum()), 1)
    freedom = max(moments.count - 1, 1)
    extent = moments.unit * math.sqrt(trace)
    if sigma is not None and sigma < 1e-6 * RESOLUTION * extent:
        raise ValueError(
            f"sigma = {sigma:g} is negligible beside data of extent {extent:.3g}: is it in the data's units?"
        )
    for leading in (_FIRST_LOOK, None):
        eigenvalues, first_axes = moments.eigenpairs(leading)
        known = len(eigenvalues) >= varying
        size = max(varying - (null or (quiet_directions(eigenvalues[:varying], freedom) if known else 0)), 1)
        # The weakest directions would pass for the floor, if they are not so far below it that they count as quiet.
        full = max(min(size, varying - null - emptied), 1) if known else size
        within = trace - float(eigenvalues[full:size].sum())
        level = sigma or moments.unit * math.sqrt(plateau(eigenvalues, within, full, freedom).variance)
        level = sigma or max(level, RESOLUTION * (extent or moments.unit))
        variance = (level / moments.unit) ** 2
        signal, ratio = _signals(eigenvalues / variance, size, freedom, margin)
        if len(eigenvalues) != leading or len(signal) <= leading * 3 // 4:
            break
    signal = signal[:max_rank]
    ratio = ratio[:max_rank]
    rank = len(signal)
    captured = marchenko_pastur.captured(signal, ratio)
    # What the axes miss of their signals, and whatever else the trace holds beyond its own sampling error.
    unexplained = trace / variance - size - float(signal.sum()) - 3 * math.sqrt(2 * size / freedom)
    outside = (float((signal - captured).sum()) + max(unexplained, 0)) / max(size - rank, 1) * (rank < size)
    undetected = max(unexplained, 0) / max(size - rank, 1) * (rank < size)
    spectrum = (eigenvalues[:rank] / variance - 1).maximum(captured)
    shrink = signal / (signal + ratio)
    if rank == 0:  # the graph needs one axis, though nothing lies along it
        spectrum = captured = eigenvalues.new_tensor([outside])
        shrink = eigenvalues.new_ones(1)
    frame = frame_of(moments.frame, moments.mean, first_axes(rank) if rank else torch.eye(1, len(variances)), level)
    quiet = min(len(variances) - size, len(variances) - len(spectrum))
    return SubspaceFit(
        frame, level, spectrum.float(), captured.float(), outside, shrink.float().numpy(), quiet, undetected
    )


class _FoundAtLevel(Protocol):
    """A result of a search that knows the noise level that it was made at."""

    @property
    def sigma(self) -> float: ...


Found = TypeVar("Found", bound=_FoundAtLevel)


def under_noise(find: Callable[[float | None], Found], noise: NoiseCovariance) -> tuple[Found, float]:
    """What `find` gives for the σ of some moments, or for None where they may tell it; and the σ of the rows.

    The two differ where the rows were weighed by their levels.
    """
    lowering = noise.traits.mean_precision**0.5
    sigma = noise.level
    if noise.ceiling:
        found = find(None)
        sigma = noise.level_for(found.sigma * lowering)
        if sigma == found.sigma * lowering:
            return found, sigma
        del found
    return find(sigma / lowering), sigma


def find_subspace_under(moments: Moments, noise: NoiseCovariance, max_rank: int | None = None) -> SubspaceFit:
    """Find the subspace from moments in the scales of this noise."""
    rest = (noise.margin, max_rank, noise.traits.null_directions, noise.emptied)
    found, sigma = under_noise(lambda level: find_subspace(moments, level, *rest), noise)
    return found.at_level(sigma)


_GROWTH = 1.25  # the subspace is found anew whenever the samples have grown by this factor


@dataclass
class SubspaceDrift:
    """The signal that a stream has left outside its subspace since that was found."""

    found_at: int  # samples seen when the subspace was last found
    excess: float = 0.0  # energy outside the subspace since then, beyond the noise

    def calls_for_new_subspace(self, model: Model, moments: Moments, rows: ndarray, z: ndarray) -> bool:
        """Note the latest rows, as the moments got them, and their coordinates z.

        True if a new direction could now show in the moments.
        """
        size = int((moments.variances() > 0).sum())
        others = size - z.shape[1]
        white = whitened(standardise(rows, model.frame.scaling), model.frame)
        outside = float(white.square().sum(1).double().sum()) - float(np.square(z, dtype=float).sum())
        blocks = model.frame.blocks
        usual = others * (1 / model.facts.noise.mean_precision + model.rules.outside_variance)
        if blocks is not None:  # each may hide a direction just under its edge, which no new search would find
            usual += len(blocks.members) * math.sqrt(blocks.members.shape[1] / self.found_at)
        self.excess = max(self.excess + outside - len(z) * usual, 0.0)
        visible = max(math.sqrt(size * moments.count), 4 * math.sqrt(size * len(z)))
        return (others > 0 and self.excess > visible) or moments.count >= _GROWTH * self.found_at
