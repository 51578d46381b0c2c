"""What is stored of a denoiser, and the checks that it passes on the way in."""

from dataclasses import dataclass

from ..errors import expect
from ..learning.learner import Memory
from ..model import Facts, Model, Rules, Settings
from ..model.traits import UNKNOWN
from ..native.simd import padded
from ..noise import kinds


@dataclass
class Saved:
    """The record of a model file."""

    settings: Settings
    model: Model
    memory: Memory

    def check(self, max_bytes: int | None = None) -> None:
        model = self.model
        self.memory.check(model, model.check())
        kinds.check_name(self.settings.noise)
        expect(model.facts.noise.kind in (*kinds.NAMES, UNKNOWN), "the traits of the noise are out of range")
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
