"""`load`: a saved denoiser of any kind."""

from .denoiser import ManifoldDenoiser
from .files.records import MAX_BYTES, Path, read_header
from .windows import denoiser, patches

Denoiser = ManifoldDenoiser | denoiser.WindowDenoiser | patches.PatchDenoiser


def load(path: Path, *, max_bytes: int = MAX_BYTES) -> Denoiser:
    """Read a model file by the `load` of the class that saved it. That runs no code from the file."""
    kind = read_header(path).kind
    if kind == patches.KIND:
        return patches.PatchDenoiser.load(path, max_bytes=max_bytes)
    return (denoiser.WindowDenoiser if kind == denoiser.KIND else ManifoldDenoiser).load(path, max_bytes=max_bytes)
