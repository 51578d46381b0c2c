"""Which calls are plain: those that one pass of the kernels answers, with no step before or after."""

from ...model import Model
from ..call import decode

REMEMBERED = 2048  # kinds of call, which is more than a sampler has levels


def is_plain(model: Model, sigma: float | None) -> bool:
    """All levels that are given have the same answer."""
    if model.aligned is not None:
        return False
    if sigma is None:
        return model.facts.noise.plain
    call = decode(model, sigma)
    return call.plain and not call.white
