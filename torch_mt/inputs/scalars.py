"""Single numbers."""

import math
import numbers
from typing import Any


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """`value` as a float, if it is one finite number above zero."""
    if getattr(value, "shape", None) in ((), (1,)):
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise ValueError(f"{name} must be a finite number {'≥' if zero else '>'} 0, found {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not least <= int(value) < 2**63:
        raise ValueError(f"{name} must be a whole number ≥ {least}, found {value!r}")
    return int(value)
