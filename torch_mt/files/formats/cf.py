"""Packed and missing values, by the CF conventions of netCDF."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

IN_STORED_UNITS = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range")


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Packing(NamedTuple):
    """A physical value is stored·scale + offset. What is missing is told before that, in stored units."""

    dtype: np.dtype  # stored; unsigned if `_Unsigned` says so
    scale: float
    offset: float
    missing: ndarray
    least: float
    most: float

    @classmethod
    def of(cls, dtype: np.dtype, attributes: Mapping[str, Any], default_fill: Any = None) -> "Packing":
        unsigned = dtype.kind == "i" and text_of(attributes.get("_Unsigned", "")).lower() == "true"
        plain = cls(np.dtype(dtype.str.replace("i", "u")) if unsigned else dtype, 1, 0, np.empty(0), -np.inf, np.inf)

        def first(name: str, default: float) -> float:
            found = plain.numbers(attributes, name)
            return float(found[0]) if len(found) else default

        scale, offset = first("scale_factor", 1), first("add_offset", 0)
        if not (scale and np.isfinite([scale, offset]).all()):
            raise ValueError(f"its scale_factor is {scale} and its add_offset {offset}")
        marks = {
            "_FillValue": attributes.get("_FillValue", default_fill),
            "missing_value": attributes.get("missing_value"),
        }
        missing = np.concatenate([plain.numbers(marks, name).astype(float) for name in marks])
        bounds = plain.numbers(attributes, "valid_range")
        least, most = (
            map(float, bounds) if len(bounds) == 2 else (first("valid_min", -np.inf), first("valid_max", np.inf))
        )
        given = [plain.numbers(attributes, name) for name in ("valid_range", "valid_min", "valid_max")]
        if dtype.kind in "iu" and any(
            len(factor) and factor.dtype.kind == "f" for factor in given
        ):  # older files: physical units
            least, most = sorted((bound - offset) / scale for bound in (least, most))
        return cls(plain.dtype, scale, offset, missing, least, most)

    def numbers(self, attributes: Mapping[str, Any], name: str) -> ndarray:
        """The numbers in an attribute, read as the variable's values would be."""
        value = attributes.get(name)
        found = np.ravel(() if value is None else value)
        if found.dtype.kind in "SU":
            try:
                found = found.astype(float)
            except ValueError:
                raise ValueError(f"its attribute {name} is not a number") from None
        if found.dtype.kind not in "fiu":
            return np.empty(0)
        if name in IN_STORED_UNITS and self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return found.astype(self.dtype)
        twin = self.dtype.kind == "u" and found.dtype.kind == "i" and found.itemsize == self.dtype.itemsize
        return found.astype(self.dtype) if twin and name in IN_STORED_UNITS else found

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def physical(self, stored: ndarray) -> ndarray:
        """Unpack stored values, with NaN for what is missing.

        The precision of the result does not depend on the values.
        """
        if stored.dtype.kind not in "fiu":
            return stored
        stored = stored.view(self.dtype)
        values = stored.astype(float if self.is_scaled else np.result_type(stored.dtype, np.float32))
        if len(self.missing) or self.least > -np.inf or self.most < np.inf:
            values[np.isin(stored, self.missing) | (values < self.least) | (values > self.most)] = np.nan
        return values * self.scale + self.offset if self.is_scaled else values

    def stored(self, physical: ndarray) -> ndarray:
        """Pack physical values, without rounding them.

        No value leaves the valid range, where it would pass for missing.
        """
        values = ((physical - self.offset) / self.scale).clip(self.least, self.most)
        return np.where(np.isnan(values), self.missing[0], values) if len(self.missing) else values
