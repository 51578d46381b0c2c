"""Which noise the data shows. Likelihood ranks the kinds, but cannot tell noise from signal: only a floor can.

So rows and recordings have one policy, `search`. It begins with no noise, and goes through hypotheses in their order.
The first under which a floor shows is taken, and yields only to a later one that explains what it has missed.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from inspect import getmembers, isclass
from typing import Generic, NamedTuple, Protocol, TypeVar

from . import kinds
from .floor import FloorTest
from .kind import NoiseKind, NoiseSource, SearchOrder
from .kinds.white import UNIT, White
from .residuals import Residuals

# Nats a value, for each step of flexibility: what scales gain whose log variances have a standard deviation of 0.15.
# The subspace takes up a smaller misfit at little cost.
_MARGIN = 0.15**2 / 4
_RANKED = 1 << 20  # values


class Evidence(Protocol):
    """What the test of a hypothesis returns: some description of the noise."""

    @property
    def shown(self) -> bool:
        """Whether the data bears it out. Otherwise it is a guess."""


Found = TypeVar("Found", bound=Evidence)


@dataclass(frozen=True)
class Hypothesis(Generic[Found]):
    """One way in which noise may show. Once some noise is shown, it is tested only if it `contests` that."""

    test: Callable[[Found | None], Found | None]  # is given the best so far, and returns None if it cannot hold
    contests: Callable[[Found], bool] = lambda _best: False
    beats: Callable[[Found, Found], bool] = lambda _found, _best: True  # where both are shown


def search(hypotheses: Iterable[Hypothesis[Found]], best: Found | None = None) -> Found | None:
    """The noise that is shown under these hypotheses. Failing that, the last guess, if any was made."""
    for hypothesis in hypotheses:
        if best is None or not best.shown:
            best = hypothesis.test(best) or best
        elif hypothesis.contests(best) and (found := hypothesis.test(best)) and found.shown:
            best = found if hypothesis.beats(found, best) else best
    return best


class AcceptedNoise(NamedTuple):
    """A fitted kind of noise, and the test of its floor."""

    kind: NoiseKind
    floor: FloorTest

    @property
    def shown(self) -> bool:
        """No noise at all can be shown too: where many directions hold nothing, no whitening can make a floor."""
        return self.floor.shown or (isinstance(self.kind, White) and not self.floor.variance)


@cache
def kinds_named(name: str) -> list[type[NoiseKind]]:
    """The classes of the kind with this name, or for "auto" of all kinds that can be learned."""
    if name == "auto":
        return [kind for name in kinds.LEARNABLE for kind in kinds_named(name)]
    classes = getmembers(import_module(f"{kinds.__name__}.{name}"), isclass)
    return [kind for _, kind in classes if issubclass(kind, NoiseKind) and kind.name() == name]


def ranked(candidates: list[type[NoiseKind]], residuals: Residuals, margin: float = _MARGIN) -> list[type[NoiseKind]]:
    """Rank the kinds that fit by their likelihood on a fifth of the samples, after a fit to the others."""
    count = len(residuals.values)
    count = count if residuals.alone else min(max(_RANKED // residuals.values[0].numel(), 1024), count)
    held, train = residuals.rows(slice(count // 5)), residuals.rows(slice(count // 5, count))
    fitted = filter(None, (kind.fit(train, False) for kind in candidates))
    scores = {type(kind): kind.log_likelihood(held) - margin * kind.flexibility for kind in fitted}
    return sorted(scores, key=lambda kind: -scores[kind])


def _fitted(source: NoiseSource, kind: type[NoiseKind], named: bool, _best: object) -> AcceptedNoise | None:
    fitted = source.fit(kind, named)
    return None if fitted is None else AcceptedNoise(fitted, fitted.floor(source))


def _independent(
    source: NoiseSource, candidates: list[type[NoiseKind]], named: bool, _best: object
) -> AcceptedNoise | None:
    """The kinds that are likelier than white noise, and then that. A level floor yields only to another."""
    white = AcceptedNoise(UNIT, UNIT.floor(source))

    def rival(kind: type[NoiseKind], best: AcceptedNoise | None) -> AcceptedNoise | None:
        found = _fitted(source, kind, False, best)
        return found if found and (found.floor.level or not white.floor.level) else None

    order: list[type[NoiseKind]] = [White] if named or white.floor.even else ranked(candidates, source.residuals)
    likelier = (Hypothesis(partial(rival, kind)) for kind in order[: order.index(White)])
    return search([*likelier, Hypothesis(lambda _: white)])


def _of_kinds(source: NoiseSource, name: str, turns: Iterable[SearchOrder]) -> Iterator[Hypothesis[AcceptedNoise]]:
    for turn in turns:
        candidates = [kind for kind in kinds_named(name) if kind.turn == turn]
        if White in candidates:
            yield Hypothesis(partial(_independent, source, candidates, name != "auto"))
        else:
            yield from (Hypothesis(partial(_fitted, source, kind, name != "auto")) for kind in candidates)


def choose(source: NoiseSource, name: str = "auto", turns: Iterable[SearchOrder] = SearchOrder) -> AcceptedNoise | None:
    """Search a source for the kinds of this name that have these turns."""
    return search(_of_kinds(source, name, turns))


def refusal(name: str) -> ValueError:
    """The error for a kind that was named, and that does not fit."""
    return ValueError(f"noise={name!r} needs {kinds_named(name)[0].needs}: leave the kind to be found")
