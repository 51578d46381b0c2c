"""Manifold denoising by traversal, learned from noisy samples alone."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import DenoiserWarning, NoiseWarning, NotFittedError

if TYPE_CHECKING:
    from .denoiser import ManifoldDenoiser
    from .inference.assessment import Assessment
    from .inference.interface import Location
    from .inverse.prediction import Prediction
    from .inverse.solution import Solution
    from .learning.run import Checkpoint
    from .loading import load
    from .noise.report import NoiseReport
    from .pipeline.arrays import denoise
    from .windows.denoiser import WindowDenoiser
    from .windows.images import PatchDenoiser

__all__ = [
    "Assessment",
    "Checkpoint",
    "DenoiserWarning",
    "Location",
    "ManifoldDenoiser",
    "NoiseReport",
    "NoiseWarning",
    "NotFittedError",
    "PatchDenoiser",
    "Prediction",
    "Solution",
    "WindowDenoiser",
    "denoise",
    "load",
]

# Imported on first use, so that `torch-mt --help` does not wait for torch.
_HOMES = {
    "Assessment": ".inference.assessment",
    "Checkpoint": ".learning.run",
    "Location": ".inference.interface",
    "ManifoldDenoiser": ".denoiser",
    "NoiseReport": ".noise.report",
    "PatchDenoiser": ".windows.images",
    "Prediction": ".inverse.prediction",
    "Solution": ".inverse.solution",
    "WindowDenoiser": ".windows.denoiser",
    "denoise": ".pipeline.arrays",
    "load": ".loading",
}

# A stored pickle may name one of these before anything else of ours. `storage/migrate.py` takes over from there.
FORMER_HOMES_OF_PATCHES = ("torch_mt.patches", "torch_mt.patches.denoiser", "torch_mt.windows.patches")
sys.modules.update(dict.fromkeys(FORMER_HOMES_OF_PATCHES, sys.modules[__name__]))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
