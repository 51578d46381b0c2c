"""What a fit knows of the noise before it begins: an account of it, and a rough model to impute by."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..inputs.arrays import Shape
from ..model import FitSummary, Frame, InferenceRules, Model, NoiseTraits, Scaling, Settings
from ..model.traits import UNKNOWN
from ..noise import advice
from ..noise.covariance import NoiseCovariance
from ..noise.floor import find_floor
from ..noise.imputation import blanked, impute, row_weights
from ..noise.in_rows import RowNoiseEstimate, account_for
from ..noise.kinds.counts import check_counts, is_nonnegative
from ..noise.level import resolution_of_clean
from ..noise.sources.sifting import units_of
from ..noise.standardise import encode, standardise, whitened
from ..refinement.dimension import THICK, neighbourhood_rank
from ..refinement.selection import linear_trial, quick_trial
from ..subspace.moments import sketched
from ..subspace.search import find_subspace

_RANKS = (48, 256)  # that are tried for a teacher
_TEACHER_ROWS = 64  # for each direction of its signal
_FEWEST_ROWS = 2048  # for a teacher, and to check a given level
_FINE = 0.05  # share of the spread of a value, so that the noise is 26 dB below the data
_RANK_OF_THICK = 512  # learning takes time by its cube
_RANK_OF_UNKNOWN = 128


class NoiseAndRoughModel(NamedTuple):
    """The noise that a fit starts from, with a rough model to impute gaps and spikes by, and advice for the user."""

    noise: NoiseCovariance
    teacher: Model | None = None
    advice: str | None = None  # on what was left in, or was assumed
    exact: bool = False  # the variance of the noise is known exactly
    max_rank: int | None = None  # where no noise hides the weak directions, which would all be kept


def rough_model(
    rows: Tensor, noise: NoiseCovariance, most_rank: int, manifold: bool, levels: Tensor | None = None, seed: int = 0
) -> Model:
    """A linear filter of complete rows [n, D] under this noise, or with `manifold` a coarse graph."""
    count, size = rows.shape
    precision = noise.traits.mean_precision
    frame = Frame(Scaling(rows.mean(0).double(), noise.scale), noise.whitener)
    scaled = standardise(rows.numpy(), frame.scaling)
    scaled = scaled if levels is None or precision == 1 else scaled.mul_(row_weights(levels, precision))
    moments = sketched(frame, whitened(scaled, frame), min(most_rank, count, size))
    subspace = find_subspace(moments, noise.level / precision**0.5, null=noise.traits.null_directions)
    subspace = subspace.at_level(noise.level)
    z = encode(rows.numpy(), subspace.frame) * subspace.shrink
    trial = (quick_trial(z, subspace, seed) if manifold else None) or linear_trial(subspace, count, 1)
    rules = InferenceRules(noise.level, trial.linear_share, subspace.outside_variance, check=True)
    rules = rules._replace(quiet_directions=subspace.quiet_directions)
    facts = FitSummary(list(noise.shape), count, trial.model.graph.tangents, noise=noise.traits)
    return Model(subspace.frame, trial.model.mixture, trial.model.graph, rules, facts)


def _teacher(account: RowNoiseEstimate, noise: NoiseCovariance, measured: ndarray, seed: int) -> Model:
    """Learn the model that imputes. A first model, of the rows as the search filled them, imputes for a second."""
    traits = noise.traits._replace(noiseless=False)
    rows = torch.from_numpy(blanked(account.filled_rows(), traits))
    # Half of the directions are left to tell a row's level, and its spikes.
    most = max(rows.shape[1] // (2 if traits.levels_differ or traits.spike_odds else 1), 1)
    for rank in sorted({min(rank, most) for rank in _RANKS}):
        first = rough_model(rows, noise, rank, False, account.levels)
        if first.mixture.rank <= rank * 3 // 4:
            break
    if not traits.follows_signal:  # local models would take strong counts for signal
        first = rough_model(rows, noise, rank, True, account.levels, seed)
    imputed = impute(measured[: max(_FEWEST_ROWS, _TEACHER_ROWS * rank)], traits, noise.level, first, [seed])
    levels = (
        None if imputed.weights is None else 1 / torch.from_numpy(imputed.weights[:, 0]) / traits.mean_precision**0.5
    )
    return rough_model(torch.from_numpy(imputed.rows), noise, rank, True, levels, seed)


def _with_teacher(
    account: RowNoiseEstimate, rows: ndarray, settings: Settings, told: NoiseTraits
) -> NoiseAndRoughModel:
    traits = account.noise.traits._replace(gaps=told.gaps, noiseless=told.noiseless)
    traits = traits._replace(kind=told.kind, learned=False) if told.noiseless else traits
    noise = replace(account.noise, traits=traits)
    if not traits.needs_teacher:
        return NoiseAndRoughModel(noise)
    teacher = _teacher(account, noise, rows, settings.seed)
    if settings.noise == "counts":
        check_counts(teacher, rows)
    nonnegative = traits.count_gain > 0 and is_nonnegative(teacher, rows)
    return NoiseAndRoughModel(replace(noise, traits=noise.traits._replace(nonnegative=nonnegative)), teacher)


def _resolution(rows: ndarray, kind: str, seed: int) -> tuple[float, int | None]:
    """The noise to learn clean rows under, and a cap on the rank.

    Where neighbourhoods fill many directions the nearest row is far, and noise of that size would hide the detail.
    """
    sigma = resolution_of_clean(rows)
    x = torch.tensor(rows, dtype=torch.float64)
    x = (x - x.nanmean(0)).nan_to_num(0) / sigma
    fine = _FINE * float(x.square().mean().sqrt())
    if 0 < fine < 1:
        noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float32)
        if neighbourhood_rank(noise.add_(x / fine).numpy()) >= THICK:
            return fine * sigma, _RANK_OF_THICK
    return sigma, _RANK_OF_UNKNOWN if kind == UNKNOWN else None


def _as_clean(rows: ndarray, shape: Shape, settings: Settings, kind: str) -> NoiseAndRoughModel:
    traits = NoiseTraits(kind, noiseless=True, gaps=settings.allow_missing)
    sigma, max_rank = _resolution(rows, kind, settings.seed)
    if settings.allow_missing or settings.keep:
        rows = impute(rows, traits, sigma, None, [settings.seed]).rows
        white = replace(settings, sigma=sigma, noise="white", spikes=False, levels=False)
        if account := account_for(rows, rows[:0], shape, white, None, rough_model):
            return _with_teacher(account, rows, white, traits)._replace(max_rank=max_rank)
    return NoiseAndRoughModel(NoiseCovariance.white(shape, sigma, traits), max_rank=max_rank)


def _too_low(rows: ndarray, noise: NoiseCovariance) -> str | None:
    """Advice, if the rows show a floor of twice the noise that was told."""
    frame = Frame(units_of(rows, noise), noise.whitener)
    floor = find_floor(whitened(standardise(rows[:_FEWEST_ROWS], frame.scaling).nan_to_num_(0), frame))
    found = noise.level * floor.variance**0.5 * float(frame.scaling.unit[0] / noise.scale[0])
    if not (floor.shown and found > 2 * noise.level):
        return None
    # That was a quick look. The whole search also knows which columns are signal of their own.
    shown = noise.traits.kind != "white" or account_for(
        rows, rows[:0], tuple(noise.shape), Settings(), None, rough_model
    )
    return advice.too_low(noise.level, found) if shown else None


def learn_noise(
    rows: ndarray, outliers: ndarray, shape: Shape, settings: Settings, described: NoiseCovariance | None
) -> NoiseAndRoughModel:
    """Learn the noise of rows [n, D] and their outliers, as far as the settings and `described` leave it open."""
    if settings.sigma == 0:
        return _as_clean(rows, shape, settings, "white")
    told = NoiseTraits(gaps=settings.allow_missing)
    known = described or (NoiseCovariance.white(shape, settings.sigma, told) if settings.sigma else None)
    if known is not None and settings.sigma:
        known = replace(known, scale=known.relative_scale * settings.sigma)
    asked = told.gaps or settings.spikes or settings.levels or settings.keep or settings.noise not in ("auto", "white")
    account = None
    if settings.sigma is None or asked:
        account = account_for(rows, outliers, shape, settings, described, partial(rough_model, seed=settings.seed))
    if account is not None:
        learned = _with_teacher(account, rows, settings, told)._replace(exact=account.floor.exact and known is None)
    elif known is not None:
        learned = NoiseAndRoughModel(replace(known, traits=known.traits._replace(gaps=told.gaps)))
    else:
        return _as_clean(rows, shape, settings, UNKNOWN)._replace(advice=advice.nothing_shown_in_rows(len(rows)))
    if known is not None and not (told.gaps or known.traits.learned):
        if account is not None and learned.noise.traits.spike_odds:  # which are no part of the level that was told
            rows = account.filled_rows()
        return learned._replace(advice=_too_low(blanked(rows, learned.noise.traits), learned.noise))
    guessed = known is None and account is not None and not account.floor.shown and settings.noise == "white"
    return learned._replace(advice=advice.guess(learned.noise.level) if guessed else None)
