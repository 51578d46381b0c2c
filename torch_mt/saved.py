"""What a model file and a state dict hold, and the checks that they pass on the way in."""

import json
from dataclasses import dataclass

import torch
from torch import Tensor

from . import storage
from .config import Settings
from .graph import Graph, Rules, expect
from .growth.learner import Memory
from .model import Facts, Model
from .native.simd import padded


@dataclass
class Saved:
    settings: Settings
    model: Model
    memory: Memory

    def check(self, max_bytes: int) -> None:
        self.model.check()
        self.memory.check(self.model)
        graph = self.model.graph
        (size, k, rank), d = graph.bases.shape, graph.edge_embeddings.shape[1]
        if self.settings.radius is None:
            expect(len(graph.encoder), "the default recipe needs a subspace")
        else:
            expect(
                rank == len(graph.origin) and d == self.settings.intrinsic_dim,
                "the graph does not fit its radius",
            )
        # Small tensors can describe large work: padded bases, and a scatter matrix for each landmark.
        need = 4 * size * padded(rank) * (k + 5) + (self.settings.radius is None) * 8 * size * (
            rank**2 + len(graph.origin)
        )
        expect(
            need <= max_bytes,
            f"it would take {need:,} bytes of memory, over the limit max_bytes = {max_bytes:,}",
        )


@dataclass
class _Extra:
    settings: Settings
    rules: Rules | None
    facts: Facts | None


def to_extra_state(settings: Settings, rules: Rules | None, facts: Facts | None) -> Tensor:
    """The numbers of a state dict as JSON in a byte tensor, which every checkpoint format can hold."""
    text = json.dumps({"format_version": storage.VERSION, "state": storage.flatten(_Extra(settings, rules, facts), {})})
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def from_state_dict(extra_state: Tensor, graph: Graph) -> tuple[Settings, Model | None]:
    header = json.loads(bytes(extra_state.tolist()))
    expect(header["format_version"] <= storage.VERSION, "it is from a newer torch_mt: upgrade")
    extra = storage.restore(_Extra, header["state"], {})
    if extra.rules is None or extra.facts is None:
        return extra.settings, None
    model = Model(graph, extra.rules, extra.facts)
    Saved(extra.settings, model, Memory()).check(2**62)
    return extra.settings, model
