"""Model files."""

from typing import Any

from ..files import records
from ..learning.learner import Learner
from ..native.modes import plain_torch
from . import format1
from .content import Saved

KIND = "ManifoldDenoiser"


def read_saved(version: int, tree: Any, max_bytes: int) -> Saved:
    """A checked record from a tree of any format version."""
    saved = format1.read_saved(tree) if version == 1 else records.from_tree(Saved, tree)
    saved.check(max_bytes)
    return saved


def save(path: records.Path, learner: Learner, exact_resume: bool) -> None:
    """The learner must have a model."""
    with plain_torch():
        model = learner.model()
        assert model is not None
        memory = learner.memory() if exact_resume else learner.memory().without_rows()
        records.save(path, KIND, Saved(learner.settings, model, memory))


def load(path: records.Path, max_bytes: int) -> Saved:
    with plain_torch():
        return records.load(path, KIND, lambda version, tree: read_saved(version, tree, max_bytes), max_bytes)
