"""Which landmarks a row weighs, by its noise: those around the end of a walk, all, or those of a coarser mixture."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..model import Model
from .coarse import coarser, rung_of
from .interface import EXHAUSTIVE, MIXED, POSTERIOR

_WALKS = -1  # in the place of a rung


class Route(NamedTuple):
    rows: ndarray | None  # their places in the batch; None for all
    model: Model
    walks: bool = True  # or else they weigh all landmarks of `model`


def search_for(model: Model, search: int) -> int:
    """The default search of a forward pass is whichever of the walk and the scan is cheaper."""
    return EXHAUSTIVE if search == MIXED and model.rules.scan else search


def routes(model: Model, variance: ndarray, task: int, exact: bool) -> list[Route]:
    """For rows with the noise `variance` [1] or [B]. With `exact`, no mixture is coarsened."""
    limit = model.rules.walk_limit
    if task != POSTERIOR or (variance[0] <= limit if len(variance) == 1 else not (variance > limit).any()):
        return [Route(None, model)]
    coarsen = model.rules.coarsen and not exact
    rungs = np.where(variance > limit, rung_of(variance) if coarsen else 0, _WALKS)
    by_model: dict[int, tuple[Model, list[int]]] = {}  # rungs may share a mixture
    for rung in sorted(set(rungs.tolist())):
        weighed = coarser(model, rung) if coarsen and rung != _WALKS else model
        by_model.setdefault(0 if rung == _WALKS else id(weighed), (weighed, []))[1].append(rung)
    alone = len(by_model) == 1
    return [
        Route(None if alone else np.flatnonzero(np.isin(rungs, own)), weighed, _WALKS in own)
        for weighed, own in by_model.values()
    ]
