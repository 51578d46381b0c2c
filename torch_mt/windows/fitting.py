"""From recordings to a model and its plan: the noise, and then windows or whole samples, whichever has less risk."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from ..errors import warn
from ..inputs.recordings import Recordings, check_values
from ..model import Model
from ..model.traits import UNKNOWN
from ..noise import advice
from .choice import Candidate, Search
from .excerpts import Excerpts, excerpts_of, near_gaps_filled, usual_extent
from .learning import settings_of
from .noise.covariance import Found
from .noise.search import NoiseSample
from .noise.signal import as_clean, beside_signal
from .options import Described, WindowOptions
from .whole_samples import Data, Fitted, of_whole_samples

_CLEARLY = 0.05  # share of the risk by which windows must beat whole samples


def checked(excerpts: Excerpts, gaps: bool, name: str = "the data") -> Excerpts:
    if not excerpts:
        raise ValueError(f"{name} holds no recording")
    for batch in excerpts:
        check_values(batch, gaps, name)
    if all(batch.isnan().all() for batch in excerpts):
        raise ValueError(f"{name} holds nothing but gaps")
    return excerpts


def _noise_of(excerpts: Excerpts, options: WindowOptions, described: Found | None, rows: Model | None) -> Found:
    """`rows` is the model of whole samples, which sees a floor in more directions than a window has."""
    sigma, name = options.sigma, options.noise
    if described is not None:
        return described._replace(sigma=sigma or described.sigma)
    if sigma == 0:
        return as_clean(excerpts, "white")
    if sigma and name in ("auto", "white"):
        return Found("white", sigma)
    found = NoiseSample(excerpts, options.seed).as_named(name)
    if sigma:
        return Found("white", sigma) if found.kind == UNKNOWN else found._replace(sigma=sigma)
    found = beside_signal(found, excerpts) if name == "auto" else found
    if rows is not None and rows.facts.noise.kind == "white" and found.kind in ("white", UNKNOWN):
        return Found("white", min(rows.rules.sigma, found.sigma or math.inf), doubt=found.doubt)
    return as_clean(excerpts, UNKNOWN) if found.kind == UNKNOWN else found


def _refilled(excerpts: Excerpts, found: Found, seed: int) -> Excerpts:
    """With the gaps next to measured values filled, and given noise like theirs."""
    generator = torch.Generator().manual_seed(seed)
    scales = torch.ones(1) if found.noise is None else found.noise.scales()

    def refilled(batch: torch.Tensor) -> torch.Tensor:
        noise = torch.randn(batch.shape, generator=generator, dtype=batch.dtype)
        noise *= found.sigma * scales.view(-1, *[1] * (batch.ndim - 2))
        return near_gaps_filled(batch).addcmul(batch.isnan(), noise)

    return [refilled(batch) if batch.isnan().any() else batch for batch in excerpts]


def _chosen(
    data: Data, excerpts: Excerpts, options: WindowOptions, noise: Described | None, watch: Callable[[Candidate], None]
) -> Fitted:
    window = options.window_for(usual_extent(excerpts))
    rows = of_whole_samples(data, excerpts, options, noise.excerpts if noise else None)
    found = _noise_of(excerpts, options, noise.found if noise else None, rows and rows.fitted.model)
    if rows is not None and noise is None:
        traits = rows.fitted.model.facts.noise
        beyond = traits.kind != found.kind or traits.levels_differ or traits.spike_odds or traits.kept
        if beyond and traits.kind != UNKNOWN:  # the noise has a form that windows cannot take
            return rows.taken()
    search = Search(_refilled(excerpts, found, options.seed), found, options.allow_missing, options.seed, watch)
    if found.noiseless:
        if rows is not None and rows.fitted.model.mixture.size > 1:
            return rows.taken()
        if found.kind == UNKNOWN:
            warn(advice.nothing_shown_in_recordings())
        plan, model = search.unjudged(window)
    else:
        best = search.best(window)
        if rows is not None and not rows.fitted.model.facts.noise.noiseless:
            _, model, plan = rows.fitted
            # The judge counts more fitted numbers than pooled local models have. Its own estimate holds rows out.
            risk = search.judge.risks(plan, model, model.facts.samples).of(plan.shares)
            watch(other := Candidate(plan, model, min(risk, (plan.estimated_mse or math.inf) / found.sigma**2)))
            if not best.beats(other, _CLEARLY):
                return rows.taken()
        if not found.shown:
            warn(advice.guess(found.sigma))
        plan, model = best.plan, best.model
    traits = model.facts.noise._replace(gaps=options.allow_missing)
    model = replace(model, facts=replace(model.facts, noise=traits))
    return Fitted(settings_of(model, options.seed), model, plan)


def fit(
    data: Recordings, options: WindowOptions, noise: Described | None, watch: Callable[[Candidate], None]
) -> tuple[Fitted, Excerpts]:
    """And what it was learned from."""
    source = Data(data)
    excerpts = checked(excerpts_of(source.recordings(), options.seed), options.allow_missing)
    if len({is_complex for _, is_complex in source.forms}) > 1:
        raise ValueError("some of the recordings are complex, and some are real")
    if noise is not None:
        found, expected = (
            f"{own[0].shape[1]} channels and {own[0].ndim - 2} axes" for own in (noise.excerpts, excerpts)
        )
        if found != expected:
            raise ValueError(f"noise_sample has {found}, but the data has {expected}")
    fitted = _chosen(source, excerpts, options, noise, watch)
    return fitted._replace(plan=replace(fitted.plan, is_complex=next(iter(source.forms))[1])), excerpts
