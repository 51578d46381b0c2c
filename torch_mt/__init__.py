"""Manifold denoising by traversal, learned from noisy samples alone."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import DenoiserWarning, NoiseWarning, NotFittedError

if TYPE_CHECKING:
    from .denoiser import ManifoldDenoiser
    from .inference.assessment import Assessment
    from .inference.interface import Location
    from .inverse.solution import Solution
    from .learning.checkpoint import Checkpoint
    from .loading import load
    from .noise.report import NoiseReport
    from .windows.arrays import denoise
    from .windows.denoiser import WindowDenoiser
    from .windows.patches import PatchDenoiser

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
    "Solution",
    "WindowDenoiser",
    "denoise",
    "load",
]

# Imported on first use, so that `torch-mt --help` does not wait for torch.
_HOMES = {
    "Assessment": ".inference.assessment",
    "Checkpoint": ".learning.checkpoint",
    "Location": ".inference.interface",
    "ManifoldDenoiser": ".denoiser",
    "NoiseReport": ".noise.report",
    "PatchDenoiser": ".windows.patches",
    "Solution": ".inverse.solution",
    "WindowDenoiser": ".windows.denoiser",
    "denoise": ".windows.arrays",
    "load": ".loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
