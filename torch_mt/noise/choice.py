"""Which noise the data shows. Likelihood ranks the kinds, but cannot tell noise from signal: only a floor can.

So the search begins with no noise, and takes the first kind under which `noise.floor` finds one.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from importlib import import_module
from inspect import getmembers, isclass
from typing import NamedTuple

from . import kinds
from .floor import FloorTest
from .kind import NoiseKind, NoiseSource, SearchOrder
from .kinds.white import UNIT, White
from .residuals import Residuals

# Nats a value, for each step of flexibility: what scales gain whose log variances have a standard deviation of 0.15.
# The subspace takes up a smaller misfit at little cost.
_MARGIN = 0.15**2 / 4
_RANKED = 1 << 20  # values


class AcceptedNoise(NamedTuple):
    """A fitted kind of noise, and the test of its floor."""

    kind: NoiseKind
    floor: FloorTest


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


def _independent(source: NoiseSource, candidates: list[type[NoiseKind]], named: bool) -> Iterator[AcceptedNoise]:
    """The kinds that are likelier than white noise, and then that. A level floor yields only to another."""
    white = AcceptedNoise(UNIT, UNIT.floor(source))
    rivals: list[type[NoiseKind]] = [White] if named or white.floor.even else ranked(candidates, source.residuals)
    for finding in _fitted(source, rivals[: rivals.index(White)], False):
        if finding.floor.level or not white.floor.level:
            yield finding
    yield white


def _fitted(source: NoiseSource, candidates: list[type[NoiseKind]], named: bool) -> Iterator[AcceptedNoise]:
    fitted = filter(None, (source.fit(kind, named) for kind in candidates))
    return (AcceptedNoise(kind, kind.floor(source)) for kind in fitted)


def _findings(source: NoiseSource, name: str, turns: Iterable[SearchOrder]) -> Iterator[AcceptedNoise]:
    for turn in turns:
        candidates = [kind for kind in kinds_named(name) if kind.turn == turn]
        yield from (_independent if White in candidates else _fitted)(source, candidates, name != "auto")


def choose(source: NoiseSource, name: str = "auto", turns: Iterable[SearchOrder] = SearchOrder) -> AcceptedNoise | None:
    """The first noise that is shown in these turns. Failing that, the last that was tried, if any was."""
    finding = None
    for finding in _findings(source, name, turns):
        # Where many directions hold nothing at all, no whitening can make a floor.
        if finding.floor.shown or (isinstance(finding.kind, White) and not finding.floor.variance):
            break
    return finding


def refusal(name: str) -> ValueError:
    """The error for a kind that was named, and that does not fit."""
    return ValueError(f"noise={name!r} needs {kinds_named(name)[0].needs}: leave the kind to be found")
