"""Images, denoised patch by patch."""

from .denoiser import PatchDenoiser

__all__ = ["PatchDenoiser"]
