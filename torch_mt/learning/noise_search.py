"""Learning the noise: guess it, fit a cheap model, look at what that removes, and repeat."""

from dataclasses import replace
from typing import NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from ..inputs.arrays import Shape
from ..model import Facts, Model, Rules, Scaling, Settings, Traits
from ..noise.covariance import Noise, root_mean_square
from ..noise.estimation.counts import check_counts, fitted_law, whole_counts
from ..noise.estimation.evidence import CountLaw, count_step, is_uneven
from ..noise.estimation.guess import Freedom, Guess
from ..noise.estimation.verdict import Verdict, judge_additive, judge_counts
from ..noise.level import resolution_of_clean
from ..noise.mending import mend
from ..noise.standardise import encode, standardise, whitened
from ..refinement.selection import linear_trial, quick_trial
from ..subspace.search import find_subspace
from ..subspace.sketch import sketched
from ..subspace.survey import Survey, survey

_SURVEYED = 2048  # rows, which tell a coordinate's variance to 3 %
_ROWS_A_DIRECTION = 64  # of the signal, for a model that mends rows
_FEWEST_ROWS = 64
_FEWEST_COORDINATES = 8  # with fewer, a manifold leaves too little room to see the noise in
_MOST_RANK = 256
_SPARE_RANK = 32  # beyond twice that of the last round
_MOST_ROUNDS = 8
_SETTLED = 0.05  # change of the log scales in a round


class Learned(NamedTuple):
    noise: Noise | None  # None for plain white noise
    teacher: Model | None = None  # a rough model, to mend the training rows by
    unclear: bool = False  # the noise could not be told from the signal, and is taken to be white


def learn_noise(rows: ndarray, shape: Shape, settings: Settings, described: Noise | None) -> Learned:
    """From the first rows [n, D]: whatever the settings and a `described` noise leave open."""
    sigma = settings.sigma
    traits = Traits(gaps=settings.allow_missing, noiseless=sigma == 0)
    if sigma == 0:
        sigma = resolution_of_clean(rows)
        rows = mend(rows, traits, sigma, None, [settings.seed]).rows
    enough = len(rows) >= _FEWEST_ROWS and rows.shape[1] >= _FEWEST_COORDINATES
    kind = "white" if settings.noise == "auto" and (sigma is not None or not enough) else settings.noise
    if described is not None:
        kind = "white"  # once it is whitened
    if kind == "white" and (sigma is not None or not enough) and not traits.gaps:
        return Learned(Noise.white(shape, sigma, traits) if traits.noiseless and sigma else described)

    units = _units(rows, described)
    whitener = described.whitener if described else None
    first = standardise(rows[:_SURVEYED], units).nan_to_num_(0)
    look = survey(first if whitener is None else whitener.encode(first), shape)
    plain = look.plain if kind == "auto" else kind == "white" and not look.irregular
    if not traits.gaps and (plain or look.sigma == 0):
        return Learned(described)
    if look.sigma == 0:  # no noise shows, let alone its kind
        kind = "white"

    if kind in ("auto", "white") and not (look.uneven or look.correlated):
        # There are no scales to measure, only a teacher to fit.
        rows = rows[: max(_SURVEYED, _ROWS_A_DIRECTION * look.rank)]
    x = standardise(rows, units)
    in_units = root_mean_square(units.unit)
    known = sigma or (described.level if described else None)
    step = count_step(rows[:_SURVEYED]) if kind in ("auto", "counts") else None

    def start(kind: str, irregularities: bool) -> Guess:
        free = Freedom(level=known is None, scales=kind != "white", irregularities=irregularities)
        level = known / in_units if known else look.sigma or 1.0
        return Guess.first(x, shape, free, torch.full_like(x[0], level), whitener, look.rank)

    raw_zero = units.encode(torch.zeros_like(units.origin)).float()
    guess = start(kind, sigma is None and enough and kind != "counts" and look.sigma > 0)
    verdict = _search(guess, kind, look, raw_zero, step and step / in_units, settings)
    unclear = kind == "auto" and verdict is Verdict.UNCLEAR
    if verdict is not Verdict.NOISE and (kind == "auto" or not guess.traits().plain):
        kind = "white" if kind == "auto" else kind
        if kind == "white" and not traits.gaps:
            return Learned(described, unclear=unclear)
        guess = start(kind, irregularities=False)
        _search(guess, kind, look, raw_zero, None, settings)
    if known is not None:
        guess.scale = guess.scale * (known / in_units / guess.sigma)
    learned = _conclude(guess, units, traits, settings, described)
    if settings.noise == "counts" and learned.teacher is not None:
        check_counts(learned.teacher, rows)
    return learned._replace(unclear=unclear)


def _units(rows: ndarray, described: Noise | None) -> Scaling:
    """An origin and a unit in which float32 holds the rows."""
    some = torch.tensor(rows[:256], dtype=torch.float64)
    origin = some.nanmedian(0).values
    origin = torch.where(origin.isnan(), origin.nanmedian(), origin)
    relative = torch.ones_like(origin) if described is None else described.relative_scale
    offsets = ((some - origin) / relative).nan_to_num(0).abs()
    return Scaling(origin, float(offsets.amax(1).median() or offsets.max() or origin.abs().max() or 1) * relative)


def _rough_model(guess: Guess, settings: Settings, manifold: bool) -> Model:
    """A linear filter under the guess, or with `manifold` a coarse graph."""
    count, size = guess.rows.shape
    # While more than the level of the noise is open, half of the directions are left to tell it.
    free = guess.free
    most = max(size // 2, 1) if free.scales or free.correlation or free.irregularities else size
    frame = guess.frame()
    moments = sketched(
        frame, whitened(guess.weighted_rows(), frame), min(most, _MOST_RANK, count, 2 * guess.rank + _SPARE_RANK)
    )
    precision = guess.mean_precision
    subspace = find_subspace(moments, guess.sigma / precision**0.5).at_level(guess.sigma)
    guess.rank = subspace.rank
    z = encode(guess.rows.numpy(), subspace.frame) * subspace.shrink
    trial = (quick_trial(z, subspace, settings.seed) if manifold else None) or linear_trial(subspace, count, 1)
    rules = Rules(guess.sigma, trial.linear_share, subspace.outside_variance, check=True)
    facts = Facts(list(guess.shape), count, trial.model.graph.tangents, noise=guess.traits())
    return Model(subspace.frame, trial.model.mixture, trial.model.graph, rules, facts)


def _rounds(guess: Guess, settings: Settings, most: int, manifold: bool) -> tuple[Model, Tensor]:
    """Rounds of EM until the scales have settled. Returns the last model, and its estimates of the rows."""
    for n in range(most):
        before = guess.scale
        model = _rough_model(guess, settings, manifold)
        estimate = guess.update(model)
        change = (guess.scale / before).log().square().mean().sqrt()
        # More rounds would only drift: the model has seen these rows, and takes a little of their noise for signal.
        if n and change < _SETTLED:
            break
    return model, estimate


def _as_counts(guess: Guess, law: CountLaw, settings: Settings) -> tuple[Model, Tensor]:
    guess.take_as_counts(law)
    _rounds(guess, settings, 1, manifold=False)
    return _rounds(guess, settings, 1, manifold=True)


def _search(guess: Guess, kind: str, look: Survey, raw_zero: Tensor, step: float | None, settings: Settings) -> Verdict:
    """Let the guess settle on `kind`, or with "auto" on the kind that the rows show."""
    if step is not None and (law := whole_counts(guess, raw_zero, step)):
        _as_counts(guess, law, settings)
        return Verdict.NOISE
    # Correlated noise does not settle without a whitener.
    only_correlated = look.correlated and not look.uneven
    model, estimate = _rounds(guess, settings, 1 if only_correlated else _MOST_ROUNDS, manifold=False)
    if kind in ("auto", "counts") and (law := fitted_law(guess, model, estimate, raw_zero, kind == "counts")):
        for _ in range(2):  # that estimate was linear, and took some counts for spikes
            model, estimate = _as_counts(guess, law, settings)
            law = fitted_law(guess, model, estimate, raw_zero, False) or law
        return judge_counts(guess, estimate) if kind == "auto" else Verdict.NOISE

    if kind == "auto":
        guess.free.correlation = only_correlated or survey(guess.weighted_rows()[:_SURVEYED], guess.shape).correlated
    guess.free.correlation |= kind == "stationary"
    guess.free.irregularities &= not guess.traits().plain
    if guess.free.correlation:
        if not look.uneven:
            guess.make_even()
        # Local models would take strong noise for signal. A projection on few tangents leaves it in the residual.
        model = _rough_model(guess, settings, manifold=True)
        guess.update(replace(model, rules=model.rules._replace(projection=True)))
        model, estimate = _rounds(guess, settings, _MOST_ROUNDS, manifold=True)
    elif not guess.traits().plain or guess.x.sum().isnan():
        model, estimate = _rounds(guess, settings, 1, manifold=True)  # what a linear filter misses passes for spikes
    if kind != "diagonal" and not is_uneven(guess.scale[~guess.constant].square(), len(guess.x)):
        guess.make_even()
    return judge_additive(guess, estimate)


def _conclude(guess: Guess, units: Scaling, traits: Traits, settings: Settings, described: Noise | None) -> Learned:
    """The guess in the data's units."""
    found = guess.traits()
    kind = described.traits.kind if described else settings.noise if settings.noise != "auto" else guess.kind
    traits = found._replace(
        kind=kind,
        learned=described is None,
        gaps=traits.gaps,
        noiseless=traits.noiseless,
        count_gain=found.count_gain * float(units.unit[0]),
    )
    if described is None and kind == "white" and traits.plain:
        return Learned(None)
    margin = described.margin if described else guess.margin
    noise = Noise(list(guess.shape), guess.scale.double() * units.unit, guess.whitener, margin, traits)
    if traits.plain:
        return Learned(noise)
    rough = _rough_model(guess, settings, manifold=True)
    scaling = Scaling(units.decode(rough.frame.scaling.origin), noise.scale)
    teacher = replace(
        rough,
        frame=rough.frame._replace(scaling=scaling),
        rules=rough.rules._replace(sigma=noise.level),
        facts=replace(rough.facts, noise=traits),
    )
    return Learned(noise, teacher)
