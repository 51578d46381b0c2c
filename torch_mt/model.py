"""A fitted model: the graph, the rules of its forward pass, and what else is known of it."""

import math
from dataclasses import dataclass

from .graph import Graph, Rules, check_graph, expect

_MOST_AXES = 32


@dataclass
class Facts:
    """What is known of a model beside its graph."""

    shape: list[int]
    samples: int
    intrinsic_dim: int
    estimated_mse: float | None = None
    radius_scale: float = 0.0  # of `adaptive_law`
    noise_doubt: float = 1.0  # of `Noise`


@dataclass
class Model:
    graph: Graph
    rules: Rules
    facts: Facts

    def check(self) -> None:
        """Raise ValueError unless the parts are sound and fit together."""
        check_graph(self.graph, self.rules)
        facts, size = self.facts, len(self.graph.origin)
        fits = 0 < len(facts.shape) <= _MOST_AXES and min(facts.shape) > 0 and math.prod(facts.shape) == size
        expect(fits, f"the sample shape does not make {size} coordinates")
        counted = 0 < facts.samples < 2**62 and 0 < facts.intrinsic_dim <= size
        expect(counted and facts.radius_scale >= 0 and facts.noise_doubt >= 1, f"{facts} is out of range")
