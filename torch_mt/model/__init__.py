"""What learning yields and inference reads: a frame, a mixture and a graph, as tensors with their invariants."""

from .alignment import Alignment, Symmetry
from .blocks import Blocks
from .frame import Frame, Subspace
from .graph import Graph
from .mixture import Mixture
from .model import FitSummary, InferenceRules, Model
from .regression import Regression, Targets
from .scaling import Scaling
from .settings import Radius, Settings
from .traits import KeptColumn, NoiseTraits
from .whitening import Filter, Whitener, Whitening

__all__ = [
    "Alignment",
    "Blocks",
    "Filter",
    "FitSummary",
    "Frame",
    "Graph",
    "InferenceRules",
    "KeptColumn",
    "Mixture",
    "Model",
    "NoiseTraits",
    "Radius",
    "Regression",
    "Scaling",
    "Settings",
    "Subspace",
    "Symmetry",
    "Targets",
    "Whitener",
    "Whitening",
]
