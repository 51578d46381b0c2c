"""What learning yields and inference reads: a frame, a mixture and a graph, as tensors with their invariants."""

from .frame import Frame, Scaling, Subspace, Whitener
from .graph import Graph
from .mixture import Mixture
from .model import Facts, Model, Rules
from .settings import Radius, Settings
from .traits import Traits

__all__ = [
    "Facts",
    "Frame",
    "Graph",
    "Mixture",
    "Model",
    "Radius",
    "Rules",
    "Scaling",
    "Settings",
    "Subspace",
    "Traits",
    "Whitener",
]
