"""Pickles and copies of a whole denoiser. Its learner goes in as a tree, so that none of its classes is named."""

from dataclasses import dataclass
from typing import Any

from ..files import records
from ..learning.learner import Learner, Memory
from ..learning.recipes import learner_for
from ..model import Model, Settings
from ..native.modes import plain_torch
from ..noise.covariance import Noise
from . import format1


@dataclass
class _Learner:
    settings: Settings
    noise: Noise | None
    model: Model | None
    memory: Memory


def to_pickle(attributes: dict[str, Any], with_rows: bool) -> dict[str, Any]:
    """The attributes of a ManifoldDenoiser, as its pickle holds them. A copy in memory goes `with_rows`."""
    learner: Learner = attributes["_learner"]
    memory = learner.memory() if with_rows else learner.memory().without_rows()
    with plain_torch():
        tree = records.to_tree(_Learner(learner.settings, learner.noise, learner.model(), memory))
    return attributes | {
        "_learner": {"format_version": records.VERSION, "state": tree},
        "_monitor": None,
        "_direct": None,
    }


def from_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """The reverse of `to_pickle`, for any format version."""
    stored = state["_learner"]
    with plain_torch():
        if not isinstance(stored, dict):
            return format1.read_pickle(state)
        if stored["format_version"] > records.VERSION:
            raise ValueError(f"the pickle has format version {stored['format_version']}: upgrade torch_mt")
        learner = records.from_tree(_Learner, stored["state"])
    return state | {"_learner": learner_for(learner.settings, learner.noise, learner.model, learner.memory)}
