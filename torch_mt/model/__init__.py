"""What learning yields and inference reads: a frame, a mixture and a graph, as tensors with their invariants."""

from .blocks import Blocks
from .frame import Frame, Subspace
from .graph import Graph
from .mixture import Mixture
from .model import Facts, Model, Rules
from .scaling import Scaling
from .settings import Radius, Settings
from .traits import Kept, Traits
from .whitening import Filter, Whitener, Whitening

__all__ = [
    "Blocks",
    "Facts",
    "Filter",
    "Frame",
    "Graph",
    "Kept",
    "Mixture",
    "Model",
    "Radius",
    "Rules",
    "Scaling",
    "Settings",
    "Subspace",
    "Traits",
    "Whitener",
    "Whitening",
]
