"""The second step: the denoiser that suits the opened data, learned from it."""

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any

from numpy import ndarray

from ..denoiser import ManifoldDenoiser
from ..loading import AnyDenoiser
from ..native.team import Team
from ..windows.denoiser import WindowDenoiser, for_its_training_data_alone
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


def _share_of_targets(targets: Any, count: int, team: Team) -> Any:
    """This rank's part of an array, or of each column of a dict. The last rank gets what there is too much."""
    if isinstance(targets, dict):
        return {name: _share_of_targets(column, count, team) for name, column in targets.items()}
    stop = count * (team.rank + 1) // team.size if team.rank + 1 < team.size else None
    return targets[count * team.rank // team.size : stop]


def _learn_samples(source: WholeSamples, denoiser: ManifoldDenoiser, team: Team, options: dict[str, Any]) -> None:
    if options.get("clean") is not None:
        options = options | {"clean": RankShare(options["clean"], team)}
    if (targets := options.get("targets")) is not None and team.size > 1:
        options = options | {"targets": _share_of_targets(targets, source.shape[0], team)}
    columns, labels = source.names or (None, None)
    denoiser.fit(RankShare(source, team), columns=columns, labels=labels, distributed=team.size > 1, **options)


def _with_hum(settings: dict[str, Any], source: OneRecording) -> dict[str, Any]:
    """Hum is sought by default in a file that states its rate, as EDF and BDF do. A `hum` of 0 leaves it in."""
    stated = source.files[0].rate if source.files and source.axes == "CT" else None
    settings = {"rate": stated, "hum": "auto" if stated and settings.get("sigma") != 0 else None} | settings
    return settings | {"hum": settings["hum"] or None}


def learn(
    sources: Iterable[Source],
    settings: dict[str, Any],
    team: Team,
    make: Callable[..., AnyDenoiser] | None = None,
    *,
    is_kept: bool = True,
    **options: Any,
) -> AnyDenoiser:
    """Fit a denoiser to one set of samples or to some recordings. Every rank of the team gets the model.

    Args:
        sources: what to learn from. An iterator of recordings is gone through once, and none of them is held.
        settings: keywords of the denoiser. Those that are None keep their defaults.
        team: its ranks share the samples. Windows are learned by the first alone, from a few excerpts.
        make: builds the denoiser from the settings. By default that is the class which suits the sources.
        is_kept: whether it may meet other data. If not, no windows are learned where no noise is found.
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
        if settings.pop("hum", 0) or settings.pop("rate", None):
            raise ValueError('hum is removed from series, and whole samples have no time: name it, as in axes="NT"')
        if first.mask is not None:  # what it hides is a gap to the model
            settings["allow_missing"] = True
        denoiser = (make or ManifoldDenoiser)(**settings)
        assert isinstance(denoiser, ManifoldDenoiser)
        _learn_samples(first, denoiser, team, options)
        return denoiser

    settings = _with_hum(settings, first) if make is None else settings

    def fit() -> AnyDenoiser:
        recordings = (source.recording for source in chain([first], others) if isinstance(source, OneRecording))
        denoiser = (make or WindowDenoiser)(**settings)
        assert isinstance(denoiser, WindowDenoiser)
        if not is_kept:
            for_its_training_data_alone(denoiser)
        return denoiser.fit(list(recordings) if isinstance(sources, list) else recordings, axes=first.axes, **options)

    return team.by_first(fit)
