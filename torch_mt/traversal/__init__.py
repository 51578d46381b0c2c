"""The walk to a sample's landmark: in torch for any device, in Triton for CUDA, in Numba for the CPU.

The CPU's walk is fused into the estimate, so the choice here is between the first two.
"""

from collections.abc import Callable
from functools import cache

from torch import Tensor

from ..graph import Graph
from . import reference
from .cpu import EXHAUSTIVE, FIRST, MIXED, ZERO

SEARCHES = {"mixed": MIXED, "first": FIRST, "zero": ZERO, "exhaustive": EXHAUSTIVE}


@cache
def walk_for(device_type: str) -> Callable[[Graph, Tensor, Tensor, int, bool], Tensor]:
    if device_type == "cuda":
        try:
            from . import cuda
        except ImportError:
            return reference.locate
        return cuda.locate
    return reference.locate
