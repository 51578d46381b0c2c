"""`load`: a saved denoiser of any kind."""

from .denoiser import ManifoldDenoiser
from .files.records import MAX_BYTES, Path, read_header
from .windows.denoiser import WindowDenoiser
from .windows.images import PatchDenoiser

AnyDenoiser = ManifoldDenoiser | WindowDenoiser
_BY_KIND: dict[str, type[AnyDenoiser]] = {"WindowDenoiser": WindowDenoiser, "PatchDenoiser": PatchDenoiser}


def load(path: Path, *, max_bytes: int = MAX_BYTES, allow_missing: bool = False) -> AnyDenoiser:
    """Read a model file by the `load` of the class that saved it. That runs no code from the file."""
    kind = _BY_KIND.get(read_header(path).kind, ManifoldDenoiser)
    return kind.load(path, max_bytes=max_bytes, allow_missing=allow_missing)
