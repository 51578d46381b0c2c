"""The second step: the denoiser that suits the opened data, learned from it."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

from numpy import ndarray

from ..denoiser import ManifoldDenoiser
from ..loading import AnyDenoiser
from ..native.team import Team
from ..windows.denoiser import WindowDenoiser
from .opening import OneRecording, Source, WholeSamples


class RankShare:
    """The consecutive part of some samples that one rank learns from."""

    def __init__(self, samples: Any, team: Team) -> None:
        self._samples = samples
        self.first_row = samples.shape[0] * team.rank // team.size
        self.shape = (samples.shape[0] * (team.rank + 1) // team.size - self.first_row, *samples.shape[1:])

    def __getitem__(self, rows: slice) -> ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        return self._samples[self.first_row + start : self.first_row + stop]


def _learn_samples(source: WholeSamples, denoiser: ManifoldDenoiser, team: Team, options: dict[str, Any]) -> None:
    if options.get("clean") is not None:
        options = options | {"clean": RankShare(options["clean"], team)}
    columns, labels = source.names or (None, None)
    denoiser.fit(RankShare(source, team), columns=columns, labels=labels, distributed=team.size > 1, **options)


def learn(
    sources: Iterable[Source],
    settings: dict[str, Any],
    team: Team,
    make: Callable[..., AnyDenoiser] | None = None,
    **options: Any,
) -> AnyDenoiser:
    """Fit a denoiser to one set of samples or to some recordings. Every rank of the team gets the model.

    Args:
        sources: what to learn from. An iterator of recordings is gone through once, and none of them is held.
        settings: keywords of the denoiser. Those that are None keep their defaults.
        team: its ranks share the samples. Windows are learned by the first alone, from a few excerpts.
        make: builds the denoiser from the settings. By default that is the class which suits the sources.
        options: keywords of its `fit`.
    """
    settings = {name: value for name, value in settings.items() if value is not None}
    options["progress"] = options.get("progress", False) and team.rank == 0
    others = iter(sources)
    if isinstance(first := next(others), WholeSamples):
        if "window" in settings:
            raise ValueError(
                "whole samples have no axis along which a window could slide. Leave out window (--window), or give "
                'such an axis one of the letters T, Z, Y and X, as in axes="NT" (--axes)'
            )
        if first.mask is not None:  # what it hides is a gap to the model
            settings["allow_missing"] = True
        denoiser = (make or ManifoldDenoiser)(**settings)
        assert isinstance(denoiser, ManifoldDenoiser)
        _learn_samples(first, denoiser, team, options)
        return denoiser

    def fit() -> AnyDenoiser:
        recordings = (source.recording for source in chain([first], others) if isinstance(source, OneRecording))
        denoiser = (make or WindowDenoiser)(**settings)
        assert isinstance(denoiser, WindowDenoiser)
        return denoiser.fit(list(recordings) if isinstance(sources, list) else recordings, axes=first.axes, **options)

    return team.by_first(fit)
