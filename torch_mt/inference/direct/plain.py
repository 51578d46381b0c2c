"""Which calls are plain: those whose noise needs no step before or after the pass."""

from ...model import Model
from ..call import decode

REMEMBERED = 2048  # kinds of call, which is more than a sampler has levels


def is_plain(model: Model, sigma: float | None) -> bool:
    """All levels that are given have the same answer."""
    if sigma is None:
        return model.facts.noise.plain
    call = decode(model, sigma)
    return call.plain and not call.white
