"""Learning modulo shifts and phases: which of them the signals make, their template, and a model of the aligned rows.

A move winds a manifold through many directions. So a few hundred rows tell whether aligning is worth a fit: it must
clearly lower the error of their best linear filter, both in the limit of many rows and on rows that are held out. The
estimated errors of the two models then decide.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..errors import DenoiserWarning
from ..inference import aligned, operator, poses
from ..inference.training import ModelQueries
from ..inputs.samples import Samples
from ..model import Alignment, Model, NoiseTraits, Settings, Symmetry
from ..model.alignment import ANALYTIC, COMPLEX, NO_PHASE, pose_size
from ..native.linalg import principal_axes
from ..noise import marchenko_pastur
from ..noise.covariance import NoiseCovariance
from ..noise.imputation import impute_by
from ..noise.screen import RowScreen
from ..noise.standardise import standardise, whitened
from .fit import fit_in_passes
from .run import Run

_SHORTEST = 8  # values of an axis along which signals may move
_EVEN = 1.5  # ratio of the largest noise level along such an axis to the least
_FEWEST_ROWS, _SCREENED_ROWS, _TEMPLATE_ROWS, POSES = 32, 256, 2048, 4096
_BOOTSTRAPPED = 1024  # rows
_PILOT_VALUES, _HELD_VALUES = 1 << 22, 1 << 25
_ALIGNED_VALUES = 1 << 18  # at once. Larger temporaries fragment the heap, which then grows with the data.
_SCREENING_ROUNDS, _ROUNDS = 3, 5
_FOLDS, _ADDED = 4, 0.5  # one of so many rows is held out, and gets this much more noise
_SURE = 2.0  # standard errors
_SIMPLER = 0.7  # share of the linear filter's error that must be left at most. Chance makes a tenth of difference.
_BETTER = 0.9  # and share of the model's, whose estimate is off by a tenth for few samples
_NEXT = 0.9  # and share of the error under simpler moves
_LOUDER = 1.1  # factor by which the aligned rows may correct the noise level
_IN_BAND = 0.995  # share of the template's energy
_OVERSAMPLING = 3  # lags for each frequency of the band. With two, a parabola would miss the peak.


def _obstacle(model: Model) -> str | None:
    """Why the noise of this model does not move with its signals, if it does not."""
    traits = model.facts.noise
    if traits.follows_signal:
        return f"{traits.kind} noise depends on the signal, and a shift by part of a value would change its law"
    return "some columns keep their values, and so cannot move" if traits.kept else None


def _symmetries(model: Model, align: str) -> list[Symmetry]:
    """The moves to try: along all long axes that have even noise, and along fewer, as some may be channels."""
    shape = tuple(model.facts.shape)
    unit = model.frame.scaling.unit.view(shape)
    long = [axis for axis, length in enumerate(shape) if length >= _SHORTEST]
    long = [axis for axis in long if (unit.amax(axis) < _EVEN * unit.amin(axis)).all()]
    choices = [tuple(long), tuple(long[-2:]), tuple(sorted(long, key=shape.__getitem__)[-1:])] if long else []
    found = []
    for axes in dict.fromkeys(choices):
        phases = {NO_PHASE: align != "phase", ANALYTIC: len(axes) == 1, COMPLEX: len(shape) > 1 and shape[-1] == 2}
        length = shape[axes[-1]]
        tried = [phase for phase, fits in phases.items() if fits and not (phase and align == "shift")]
        found += [Symmetry(shape, axes, phase, (length + 1) // 2, length) for phase in tried]
    return found


class _WienerFilter:
    """The best linear filter of rows [n, D] under unit noise, as far as their eigenvalues show it."""

    def __init__(self, white: Tensor) -> None:
        self._mean, (count, size) = white.mean(0), white.shape
        variances, axes = principal_axes(white - self._mean)
        samples = variances.new_tensor(count)
        shown, self._ratio = variances > marchenko_pastur.edge(size, samples), size / samples
        self._signal, self._axes = marchenko_pastur.signal(variances[shown], self._ratio), axes[shown].to(white.dtype)

    def risk(self) -> float:
        """Its error, once it has learned from ever more rows."""
        return float((self._signal / (1 + self._signal)).sum())

    def __call__(self, new: Tensor, variance: float) -> Tensor:
        """Filter rows that have this noise variance."""
        signal = marchenko_pastur.captured(self._signal, self._ratio).to(new.dtype)
        return self._mean + ((new - self._mean) @ self._axes.T * (signal / (signal + variance))) @ self._axes


def _filters(symmetry: Symmetry, template: Tensor) -> Tensor:
    """The filters [1, 1 or 2, …] of unit norm for a template's spectrum. They ignore each channel's mean."""
    band = template.narrow(symmetry.axes[-1] + 1, 0, symmetry.band)
    band = band * (sum(rate.abs() for rate in poses.frequencies(symmetry, band)) > 0)
    band = band / poses.inner_products(symmetry, band[:, None], band[:, None]).sqrt().clamp(min=poses.TINY).flatten()
    return torch.stack([band, poses.quarter_turn(symmetry, band)] if symmetry.phase else [band], 1)


def _aligned_spectra(symmetry: Symmetry, spectra: Tensor, rounds: int, template: Tensor | None = None) -> Tensor:
    """Align spectra to their own mean, again and again. The first template is one of the strongest rows."""
    if template is None:
        energies = torch.view_as_real(spectra).flatten(1).square().sum(1)
        template = spectra[energies.argsort()[len(spectra) * 9 // 10]][None]
    for _ in range(rounds):
        peaks = poses.find_peaks(symmetry, _filters(symmetry, template), spectra)
        moved = poses.moved(symmetry, spectra, -peaks.poses)
        template = moved.mean(0, keepdim=True)
    return moved


def _centred(symmetry: Symmetry, template: Tensor) -> Tensor:
    """The spectrum of a template with its energy in the middle. A shift then wraps around where a signal leaves."""
    energy = poses.rows_of(symmetry, template).view(symmetry.shape)
    energy = (energy - energy.mean(symmetry.axes, keepdim=True)).square()
    pose = torch.zeros(1, pose_size(symmetry))
    for n, axis in enumerate(symmetry.axes):
        length = symmetry.shape[axis]
        first_harmonic = torch.fft.fft(energy.movedim(axis, 0).reshape(length, -1).sum(1))[1]
        pose[0, n] = (length * (0.5 + first_harmonic.angle() / (2 * math.pi))).round()
    return poses.moved(symmetry, template, pose)


def _band_limited(symmetry: Symmetry, template: Tensor, rows: int) -> Symmetry:
    """The symmetry with as few frequencies and lags as a template needs that is the mean of so many rows."""
    axis = symmetry.axes[-1]
    energy = (template[0].abs().square() - 2 / rows).clamp(min=0).movedim(axis, 0).reshape(template.shape[axis + 1], -1)
    cumulative = energy.sum(1)[1 : symmetry.band].cumsum(0)
    band = min(int((cumulative < _IN_BAND * cumulative[-1]).sum()) + 2, symmetry.band)
    return symmetry._replace(band=band, lags=min(1 << math.ceil(math.log2(_OVERSAMPLING * band)), symmetry.shape[axis]))


class _Pilot:
    """A few rows from all over the data, in random order, on which the moves are tried."""

    def __init__(self, model: Model, samples: Samples, settings: Settings) -> None:
        rows = samples.some_rows(min(max(_PILOT_VALUES // model.frame.size, _SCREENED_ROWS), POSES))
        rows = rows[RowScreen.of(settings).keep(rows)]
        self.rows = rows[np.random.default_rng(settings.seed).permutation(len(rows))]
        self._model, self._seed = model, settings.seed

    def _baseline(self, symmetry: Symmetry) -> Tensor:
        """Each channel's level at the ends of the axes. Any other leaves a step there, where a whitener rings."""
        level = self._model.frame.scaling.origin.view(symmetry.shape)
        for axis in symmetry.axes:
            level = level.index_select(axis, torch.tensor([0, level.shape[axis] - 1])).mean(axis, keepdim=True)
        return level.expand(symmetry.shape).flatten().contiguous()

    def _complete(self, count: int) -> ndarray:
        """The first rows, without gaps and spikes, and at one level of noise."""
        imputed = impute_by(self._model, self.rows[:count], [self._seed])
        return imputed.rows if imputed.quietened is None else imputed.quietened

    def _white(self, count: int, baseline: Tensor) -> Tensor:
        frame = self._model.frame
        scaled = standardise(self._complete(count), frame.scaling._replace(origin=baseline))
        return whitened(scaled, frame).float().nan_to_num(0)

    def _noise_like(self, rows: Tensor) -> Tensor:
        """Unit noise. A generator with a plain seed may well repeat that of simulated data."""
        (generator,) = np.random.default_rng(self._seed).spawn(1)
        return torch.from_numpy(generator.standard_normal(rows.shape, np.float32))

    def best_of(self, symmetries: list[Symmetry], asked: bool) -> tuple[Symmetry, Tensor] | None:
        """The moves that leave the simplest rows, and a template. Unless `asked` for, they must be worth it."""
        plain = _WienerFilter(self._white(_SCREENED_ROWS, self._model.frame.scaling.origin)).risk()
        least, best = math.inf if asked else _SIMPLER * plain, None
        for symmetry in symmetries:
            if pose_size(symmetry) + 1 < least:  # each part of a pose costs as much as a direction does
                spectra = poses.spectra_of(symmetry, self._white(_SCREENED_ROWS, self._baseline(symmetry)))
                moved = _aligned_spectra(symmetry, spectra, _SCREENING_ROUNDS)
                risk = _WienerFilter(poses.rows_of(symmetry, moved)).risk() + pose_size(symmetry)
                if risk < least:
                    least, best = _NEXT * risk, (symmetry, moved.mean(0, keepdim=True))
        if best is None or asked or self._model.facts.noise.noiseless:  # clean rows have no false peaks
            return best
        return best if self._helps_new_rows(best[0]) else None

    def _helps_new_rows(self, symmetry: Symmetry) -> bool:
        """Whether aligning lowers the linear filter's error on rows that are held out.

        False peaks scatter a weak signal below the edge of the noise, and that seems simpler to the eigenvalues and to
        the models' own estimates. Here noise is added to each row and taken from a copy, which makes them independent.
        """
        new, *others = self._white(_SCREENED_ROWS, self._baseline(symmetry)).chunk(_FOLDS)
        seen, new = torch.cat(others), new.repeat(_FOLDS, 1)
        noise = self._noise_like(new)
        given, copy, variance = new + _ADDED * noise, new - noise / _ADDED, 1 + _ADDED**2
        moved = _aligned_spectra(symmetry, poses.spectra_of(symmetry, seen), _SCREENING_ROUNDS)
        spectra = poses.spectra_of(symmetry, given)
        found = poses.find_peaks(symmetry, _filters(symmetry, moved.mean(0, keepdim=True)), spectra).poses
        rows = poses.rows_of(symmetry, poses.moved(symmetry, spectra, -found))
        estimates = poses.spectra_of(symmetry, _WienerFilter(poses.rows_of(symmetry, moved))(rows, variance))
        with_it = poses.rows_of(symmetry, poses.moved(symmetry, estimates, found))
        without = _WienerFilter(seen)(given, variance)
        gains = ((without - copy).square() - (with_it - copy).square()).sum(1).view(_FOLDS, -1).mean(0)
        return bool(gains.mean() > _SURE * gains.std() / math.sqrt(len(gains)))

    def alignment(self, symmetry: Symmetry, template: Tensor) -> tuple[Alignment, float]:
        """The matched filter, as yet without the poses of training; and the mean trust in its peaks."""
        model, baseline = self._model, self._baseline(symmetry)
        frame, sigma = model.frame, model.rules.sigma
        spectra = poses.spectra_of(symmetry, self._white(_TEMPLATE_ROWS, baseline))
        template = _centred(symmetry, _aligned_spectra(symmetry, spectra, _ROUNDS, template).mean(0, keepdim=True))
        symmetry = _band_limited(symmetry, template, len(spectra))
        filters = _filters(symmetry, template)
        peaks = poses.find_peaks(symmetry, filters, spectra)
        in_data = to_output = poses.rows_of(symmetry, filters[:, 0])
        if frame.whitener is not None:
            in_data, to_output = frame.whitener.decode(in_data), frame.whitener.encode_adjoint(to_output)
        relative = frame.scaling.unit / sigma
        symmetry = symmetry._replace(
            amplitude=sigma * float(peaks.heights.square().mean().sqrt()),
            white_gain=float((to_output / relative).norm()) or 1.0,
            pose_error=pose_size(symmetry) * float((in_data * relative).square().sum()),
        )
        stored = torch.view_as_real(filters[0]).flatten(1, -2).contiguous()
        alignment = Alignment(
            symmetry, stored, baseline.float(), peaks.poses, torch.zeros(len(spectra), dtype=torch.int32)
        )
        trust = aligned.trust_in(replace(model, alignment=alignment), peaks.heights, torch.ones(1))
        return alignment, float(trust.mean())

    def with_error_of_poses(self, inner: Model) -> Model:
        """Measure what finding the poses adds to the error of an aligned model, by a parametric bootstrap.

        The estimates of some rows get fresh noise, and are denoised with their poses known and unknown. That counts
        the false peaks of weak signals too, of which an estimate from the aligned rows knows nothing.
        """
        rows, frame, sigma = torch.tensor(self._complete(_BOOTSTRAPPED)), inner.frame, inner.rules.sigma
        found = aligned.align(inner, rows[rows.isfinite().all(1)])
        signals = operator.denoise(inner, found.rows, sigma, "mixed", False)
        noise = self._noise_like(signals).to(rows.dtype)
        noise = (noise if frame.whitener is None else frame.whitener.decode(noise)) * frame.scaling.to(rows.dtype).unit

        def error(model: Model, truth: Tensor) -> float:
            estimates = aligned.denoise(model, truth + noise, sigma, "mixed", False)
            return float(((estimates - truth) / sigma).square().sum(1).mean())

        at_poses = aligned.moved(inner, signals, found.peaks.poses)
        added = error(replace(self._model, aligned=inner), at_poses) - error(inner, signals)
        alignment = aligned.alignment_of(inner)
        symmetry = alignment.symmetry._replace(pose_error=max(alignment.symmetry.pose_error, added))
        return replace(inner, alignment=alignment._replace(symmetry=symmetry))


def aligned_rows(model: Model, by: Model, rows: ndarray, seed: list[int]) -> tuple[ndarray, Tensor]:
    """Training rows with the gaps and spikes imputed by the `model`, aligned `by` another; and their poses."""
    if model.facts.noise.gaps or model.facts.noise.spike_odds:
        rows = impute_by(model, rows, seed).rows
    out = np.empty(rows.shape, np.float32 if rows.dtype == np.float32 else np.float64)
    found = torch.empty(len(rows), pose_size(aligned.alignment_of(by).symmetry), dtype=torch.float32)
    step = max(_ALIGNED_VALUES // rows.shape[1], 1)
    for some in (slice(first, first + step) for first in range(0, len(rows), step)):
        part, found[some] = aligned.rows_and_poses(by, torch.from_numpy(rows[some].astype(out.dtype)))
        out[some] = part.numpy()
    return out, found


class _AlignedSamples:
    """The batches of some samples, which are screened and aligned whenever they are read."""

    def __init__(self, samples: Samples, model: Model, alignment: Alignment, settings: Settings) -> None:
        self._samples, self._settings = samples, settings
        self._model, self._by = model, replace(model, alignment=alignment)

    def __iter__(self) -> Iterator[ndarray]:
        screen = RowScreen.of(self._settings)  # once it is moved, a blank row would no longer look so
        for n, chunk in enumerate(self._samples):
            if len(rows := chunk[screen.keep(chunk)]):
                moved, _ = aligned_rows(self._model, self._by, rows, [self._settings.seed, n])
                yield moved.reshape(-1, *self._model.facts.shape)

    def as_samples(self) -> Samples:
        fits = self._samples.count is not None and self._samples.count * self._model.frame.size <= _HELD_VALUES
        return Samples(np.concatenate(list(self)) if fits else self)


def settings_when_aligned(settings: Settings, model: Model) -> Settings:
    """The settings for the aligned rows, whose noise the unaligned model has found, and whose gaps it has filled."""
    traits = model.facts.noise
    return Settings(
        sigma=0 if traits.noiseless else model.rules.sigma,
        seed=settings.seed,
        landmarks=settings.landmarks,
        max_landmarks=settings.max_landmarks,
        max_rank=settings.max_rank,
        check=settings.check,
        spikes=False,
        levels=traits.levels_differ,
        screen=settings.screen,
        align=None,
    )


def _fit_aligned(model: Model, alignment: Alignment, samples: Samples, settings: Settings, run: Run) -> Model:
    frame, facts = model.frame, model.facts
    moved = _AlignedSamples(samples, model, alignment, settings).as_samples()
    traits = NoiseTraits(facts.noise.kind, facts.noise.learned, null_directions=facts.noise.null_directions)
    noise = NoiseCovariance(facts.shape, frame.scaling.unit, frame.whitener, facts.noise_margin, traits)
    # Aligned rows leave more directions to the noise, and tell its level better. Those of the pose have lost theirs.
    if settings.sigma is None and facts.noise.learned:
        noise = replace(noise, ceiling=_LOUDER, emptied=pose_size(alignment.symmetry))
    with warnings.catch_warnings(action="ignore", category=DenoiserWarning):  # the first fit has said it all
        own = replace(settings_when_aligned(settings, model), screen=False)  # as the samples have been
        inner = fit_in_passes(moved, own, noise if own.sigma else None, Run(progress=run.progress, team=run.team))
    traits = inner.facts.noise._replace(kind=facts.noise.kind, learned=facts.noise.learned)
    return replace(inner, alignment=alignment, facts=replace(inner.facts, noise=traits))


def with_poses(model: Model, rows: ndarray, found: Tensor, earlier: Alignment | None = None) -> Model:
    """An aligned model that remembers the poses of these aligned rows, and as many `earlier` ones as fit."""
    owners = torch.from_numpy(ModelQueries(model, rows.dtype.type).ends(np.ascontiguousarray(rows))).int()
    found, owners = found[owners >= 0], owners[owners >= 0]
    if earlier is not None:
        found, owners = torch.cat([found, earlier.poses]), torch.cat([owners, earlier.pose_owners])
    alignment = aligned.alignment_of(model)._replace(poses=found[:POSES].clone(), pose_owners=owners[:POSES].clone())
    return replace(model, alignment=alignment)


def _is_better(model: Model, rows: ndarray) -> bool:
    """Whether the aligned model errs clearly less. Clean rows are tried under the noise that they were learned at."""
    assert model.aligned is not None
    if model.facts.estimated_mse is not None:
        return (aligned.estimated_mse(model) or math.inf) < _BETTER * model.facts.estimated_mse
    clean = torch.tensor(rows[: 2 * _SCREENED_ROWS], dtype=torch.float64)
    clean, sigma = clean[clean.isfinite().all(1)], model.rules.sigma
    noisy = clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0), dtype=clean.dtype)
    with_it, without = (denoise(model, noisy, sigma, "mixed", False) for denoise in (aligned.denoise, operator.denoise))
    return bool((with_it - clean).square().sum() < _BETTER * (without - clean).square().sum())


def with_alignment(model: Model, samples: Samples, settings: Settings, run: Run) -> Model:
    """Add an aligned model to one of these samples, if the settings ask for that or it lowers the error."""
    if settings.align is None or settings.projection:
        return model
    asked = settings.align != "auto"
    obstacle, symmetries = _obstacle(model), _symmetries(model, settings.align)
    if not symmetries:
        needs = "a series or complex values" if settings.align == "phase" else "an axis"
        obstacle = obstacle or f"it needs {needs} of at least {_SHORTEST} values, with one level of noise along them"
    if obstacle and asked:
        raise ValueError(f"samples of shape {model.facts.shape} cannot have align={settings.align!r}: {obstacle}")
    fewest = 2 if asked else _FEWEST_ROWS
    if obstacle or model.facts.samples < fewest:
        return model
    pilot = _Pilot(model, samples, settings)

    def propose() -> Alignment | None:
        best = pilot.best_of(symmetries, asked) if len(pilot.rows) >= fewest else None
        alignment, trust = pilot.alignment(*best) if best else (None, 0.0)
        return alignment if asked or trust > 1 / 2 else None

    if (alignment := run.team.by_first(propose)) is None:
        return model
    inner = _fit_aligned(model, alignment, samples, settings, run)

    def decide() -> Model:
        posed = with_poses(inner, *aligned_rows(model, inner, pilot.rows, [settings.seed]))
        both = replace(model, aligned=pilot.with_error_of_poses(posed))
        return both if asked or _is_better(both, pilot.rows) else model

    return run.team.by_first(decide)
