"""Where `PatchDenoiser` used to live. Programs import it from here, and pickles name it by this path."""

import sys

from .windows import patches
from .windows.patches import PatchDenoiser

__all__ = ["PatchDenoiser"]

sys.modules[f"{__name__}.denoiser"] = denoiser = patches
