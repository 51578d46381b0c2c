"""From excerpts to a model of their windows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inputs.arrays import Shape
from ..model import FitSummary, Frame, InferenceRules, Model, Scaling
from ..model.traits import NoiseTraits
from ..model.whitening import Whitener
from ..native.products import times
from ..native.simd import WIDE, aligned_empty, padded
from ..noise.standardise import standardise
from ..refinement.cells import Cells
from ..refinement.gaussians import fit_gaussians
from ..subspace.moments import Moments
from ..subspace.search import SubspaceFit, find_subspace
from .excerpts import Excerpts, count_windows, drawn
from .noise.covariance import RecordingNoise, WindowNoise
from .passes import levels_in

_PER_DIMENSION = 16  # windows for each Gaussian and graph coordinate: enough for its covariance
_MOST_GAUSSIANS = 512
_SCATTER_WORK = 1 << 15  # multiplications for each window that is asked for, to find the subspace
_COORDINATES = 96  # likewise. Learning takes time by the square of the rank, and a high rank means little noise.
_ENOUGH = 1024  # windows for each value, which show any direction that has a thirtieth of the noise's variance
_FEWEST_WINDOWS = 32
_SUMMED = 1024  # rows whose scatter is summed in single precision


class LearningBudget(NamedTuple):
    """The number of windows that a model is learned from, and its passes over them."""

    windows: int  # that are learned from, however many there are
    passes: int  # of expectation–maximisation
    per_dimension: int = _PER_DIMENSION  # windows for each Gaussian and graph coordinate
    independent: float = 1.0  # share of all the data's windows that count towards the number of Gaussians

    def for_share(self, share: float, of_windows: int) -> "LearningBudget":
        """That of a model like one which was learned from so many windows, but from a share of them."""
        return self._replace(windows=max(round(share * of_windows), _FEWEST_WINDOWS))


QUICK = LearningBudget(1 << 14, 2)
THOROUGH = LearningBudget(1 << 18, 5)

Chunks = Callable[[int], Iterator[tuple[Tensor, Tensor]]]  # so many windows [n, D], with their noise variances [n]


def _whitener(noise: WindowNoise, shape: Shape, centred: bool) -> Whitener | None:
    """The whitener of windows whose channels are each in units of their noise, or None if that is independent."""
    if noise.independent:
        return None
    places = math.prod(shape)
    scales = noise.scales().double().repeat_interleave(places)
    covariance = noise.covariance(shape) / scales / scales[:, None]
    if centred:
        means = torch.block_diag(*[torch.full((places, places), 1 / places, dtype=torch.float64)] * len(noise.law[0]))
        free = torch.eye(len(means), dtype=torch.float64) - means
        covariance = free @ covariance @ free + means
    return Whitener(torch.linalg.inv(torch.linalg.cholesky(covariance)).tril().float().contiguous())


def _subspace(chunks: Chunks, count: int, frame: Frame, sigma: float, bursts: bool) -> SubspaceFit:
    """Find the signal subspace of windows.

    Under `bursts`, two thirds of the directions are left to tell a window's level.
    """
    size = frame.size
    whitening = None if frame.whitener is None else frame.whitener.encode(torch.eye(size, dtype=torch.float32)).numpy()
    dense = torch.zeros(size, size, dtype=torch.float64)
    means, counts, variance = [], [], 0.0
    for rows, variances in chunks(count):
        scaled = standardise(rows.numpy(), frame.scaling).numpy()
        white = scaled if whitening is None else times(scaled, whitening)
        bounds = np.linspace(0, len(white), math.ceil(len(white) / max(_SUMMED, 4 * size)) + 1).astype(int)
        runs = Cells.of_runs(white, np.arange(len(white)), bounds, size)
        dense += runs.scatter.sum(0)
        means.append(runs.mean)
        counts.append(runs.mass)
        variance += float(variances.sum())
    if not counts:
        raise ValueError("the data has so many gaps that no window is left to learn from")
    parts, weights = torch.cat(means), torch.cat(counts)
    mean = weights @ parts / weights.sum()
    moments = Moments(frame, int(weights.sum()), mean, weights.sqrt()[:, None] * (parts - mean), dense)
    level = sigma * math.sqrt(variance / moments.count)
    subspace = find_subspace(moments, level, max_rank=max(size // 3, 1) if bursts else None).at_level(sigma)
    return subspace._replace(outside_variance=0.0) if bursts else subspace


def _coordinates(chunks: Chunks, count: int, subspace: SubspaceFit) -> tuple[ndarray, ndarray]:
    frame = subspace.frame
    assert frame.subspace is not None
    encoder = frame.subspace.encoder.numpy().T * subspace.shrink
    z, noise = aligned_empty((count, padded(subspace.rank, WIDE)), np.float32), np.empty(count, np.float32)
    done = 0
    for rows, variances in chunks(count):
        part = slice(done, done := min(done + len(rows), count))
        scaled = standardise(rows[: part.stop - part.start].numpy(), frame.scaling).numpy()
        times(scaled, encoder, z[part])
        noise[part] = variances[: len(scaled)].numpy()
    return z[:done], noise[:done]


def learn(
    excerpts: Excerpts,
    shape: Shape,
    found: RecordingNoise,
    effort: LearningBudget,
    seed: int,
    centred: bool = False,
    by_amplitude: bool = False,
) -> Model:
    """Learn a mixture of windows as they are, or `centred`: without the mean of each channel.

    With `by_amplitude`, centred windows are divided by the amplitude of the noise at those means.
    They are not screened: a rare edge is no outlier, and a flat sky no repeat. Those with gaps are left out.
    """
    noise, channels, places = found.noise, excerpts[0].shape[1], math.prod(shape)
    gaps = any(bool(batch.isnan().any()) for batch in excerpts)
    teacher: Model | None = None

    def chunks(count: int) -> Iterator[tuple[Tensor, Tensor]]:
        for rows in drawn(excerpts, shape, count, seed):
            rows, levels = rows[~rows.isnan().any(1)] if gaps else rows, None
            if noise is not None and not (noise.bursts or by_amplitude):
                levels = noise.level_of(rows)
            if centred:
                planes = rows.view(len(rows), channels, places)
                planes -= (means := planes.mean(2, keepdim=True))
                if noise is not None and by_amplitude:
                    planes /= noise.amplitude(means[..., 0])[..., None]
            if teacher is not None:  # bursts come whatever the signal is, so the quieter windows tell all of it
                levels = levels_in(teacher, noise, rows)
                assert levels is not None
                rows, levels = (
                    tensor[levels <= levels.quantile(2 / 3)] if len(rows) else tensor for tensor in (rows, levels)
                )
            if len(rows):
                yield rows, rows.new_ones(len(rows)) if levels is None else levels.square()

    origin = excerpts[0].transpose(0, 1).flatten(1)[:, : 1 << 16].double().nanmean(1).nan_to_num(0) * (not centred)
    unit = found.sigma * (torch.ones_like(origin) if noise is None else noise.scales().double())
    scaling = Scaling(origin.repeat_interleave(places), unit.repeat_interleave(places))
    frame = Frame(scaling, noise and _whitener(noise, shape, centred))
    learned = noise is not None and not found.described
    traits = NoiseTraits(found.kind, learned, found.noiseless, nonnegative=found.nonnegative)
    facts = FitSummary([channels, *shape], intrinsic_dim=1, noise=traits)
    sigma = float(unit.square().mean().sqrt()) if noise is not None else found.sigma
    bursts, available = noise is not None and noise.bursts, count_windows(excerpts, shape)

    def model(effort: LearningBudget) -> Model:
        count = min(effort.windows, available)
        summed = max(effort.windows * _SCATTER_WORK // frame.size**2, _PER_DIMENSION * frame.size)
        subspace = _subspace(chunks, min(count, summed, _ENOUGH * frame.size), frame, sigma, bursts)
        z, variances = _coordinates(chunks, min(count, effort.windows * _COORDINATES // subspace.rank), subspace)
        counting = min(len(z), int(effort.independent * available))
        size = min(max(counting // (effort.per_dimension * subspace.rank), 1), _MOST_GAUSSIANS)
        fitted = fit_gaussians(z, variances, subspace.spectrum, size, effort.passes, seed)
        # These Gaussians differ in their directions more than in their places, so all are weighed at any σ.
        rules = InferenceRules(sigma, 1 / (8 * size), subspace.outside_variance, walk_limit=0.0, check=True, scan=True)
        rules = rules._replace(quiet_directions=subspace.quiet_directions)
        return Model(subspace.frame, fitted.mixture, fitted.graph, rules, replace(facts, samples=len(z)))

    teacher = model(LearningBudget(QUICK.windows // 4, 0)) if bursts else None
    return model(effort)
