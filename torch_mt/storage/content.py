"""What is stored of a denoiser, and the checks that it passes on the way in."""

from dataclasses import dataclass
from typing import Any

from ..errors import expect
from ..learning.learner import Memory
from ..model import Facts, Model, Rules, Settings
from ..native.simd import padded


@dataclass
class Saved:
    """The record of a model file."""

    settings: Settings
    model: Model
    memory: Memory

    def check(self, max_bytes: int | None = None) -> None:
        model = self.model
        self.memory.check(model, model.check())
        names = self.settings.names
        expect(
            names is None or len(set(names.columns)) == len(names.columns) == model.frame.size, "its names do not fit"
        )
        size, k, rank = model.mixture.bases.shape
        # Small tensors can describe large work: padded bases, and a scatter matrix for each landmark.
        need = 4 * size * padded(rank) * (k + 5)
        if self.settings.radius is None:
            expect(model.frame.subspace is not None, "the default recipe needs a subspace")
            need += 8 * size * (rank**2 + model.frame.size)
        else:
            fits = rank == model.frame.size and model.graph.tangents == self.settings.intrinsic_dim
            expect(fits, "the graph does not fit its radius")
        if max_bytes is not None:
            expect(
                need <= max_bytes, f"it would take {need:,} bytes of memory, over the limit max_bytes = {max_bytes:,}"
            )


@dataclass
class ExtraState:
    """What a state dict holds beside the buffers."""

    settings: Settings
    rules: Rules | None
    facts: Facts | None


def with_names(tree: Any) -> Any:
    """A tree of format 2 or later as one of today's: before format 4 no model knew the names of its columns."""
    has_settings = isinstance(tree, dict) and isinstance(tree.get("settings"), dict)
    return tree | {"settings": {"names": None} | tree["settings"]} if has_settings else tree
