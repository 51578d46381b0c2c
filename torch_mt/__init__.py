"""Manifold denoising by traversal, learned from noisy samples alone."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import DenoiserWarning, NotFittedError

if TYPE_CHECKING:
    from .denoiser import ManifoldDenoiser
    from .windows.arrays import denoise
    from .windows.denoiser import WindowDenoiser
    from .windows.patches import PatchDenoiser

__all__ = ["DenoiserWarning", "ManifoldDenoiser", "NotFittedError", "PatchDenoiser", "WindowDenoiser", "denoise"]

# Imported on first use, so that `torch-mt --help` does not wait for torch.
_HOMES = {
    "ManifoldDenoiser": ".denoiser",
    "PatchDenoiser": ".windows.patches",
    "WindowDenoiser": ".windows.denoiser",
    "denoise": ".windows.arrays",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
