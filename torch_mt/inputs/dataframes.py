"""pandas' DataFrames, by the rules of any table. pandas is never imported."""

from typing import Any

import numpy as np
from numpy import ndarray

from .columns import IN_A_ROW, Choice, Column, Names, Wanted, choose, listing


def is_dataframe(data: Any) -> bool:
    return hasattr(data, "iloc") and hasattr(data, "columns")


def _numbers(series: Any) -> ndarray | None:
    series = series.infer_objects()
    if series.dtype.kind == "c":
        raise ValueError(f"the column {series.name!r} is complex: give its real and imaginary parts a column each")
    return series.to_numpy(float, na_value=np.nan) if series.dtype.kind in "fiub" else None


def choose_columns(frame: Any, wanted: Wanted) -> Choice:
    positional = list(frame.columns) == list(range(frame.shape[1]))
    names = [""] * frame.shape[1] if positional else [str(name) for name in frame.columns]
    if wanted.names and names == wanted.names.columns and wanted.columns is None and wanted.labels is None:
        return Choice(list(range(len(names))), wanted.names, [])
    spread = np.arange(IN_A_ROW, len(frame), max(len(frame) // IN_A_ROW, 1))
    sample = frame.iloc[np.r_[: min(len(frame), IN_A_ROW), spread]]
    return choose([Column(name, _numbers(own)) for name, (_, own) in zip(names, sample.items(), strict=True)], wanted)


def names_in(data: Any) -> Names | None:
    """Those of a DataFrame's values, or of a Series with a value for each column."""
    if is_dataframe(data):
        return choose_columns(data, Wanted()).names
    named = hasattr(data, "iloc") and data.index.is_unique and all(isinstance(name, str) for name in data.index)
    return Names(list(data.index), []) if named else None


class Values:
    """The chosen columns as an array that is made a slice of rows at a time."""

    def __init__(self, frame: Any, places: list[int]) -> None:
        self._frame = frame
        self._places = places
        self.shape = (len(frame), len(places))
        dtypes = list(frame.dtypes.iloc[places])
        self._plain = all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes)
        self._dtype = np.result_type(*set(dtypes)) if self._plain else np.dtype(float)

    def __getitem__(self, rows: slice) -> ndarray:
        part = self._frame.iloc[rows, self._places]
        if self._plain:
            return part.to_numpy(self._dtype)
        columns = [_numbers(series.dropna()) for _, series in part.items()]
        if bad := [
            str(name) for (name, own), found in zip(part.items(), columns, strict=True) if found is None and own.count()
        ]:
            raise ValueError(f"the column {listing(bad)} must hold real numbers")
        return part.astype(object).where(part.notna(), np.nan).to_numpy(float)


def with_columns(frame: Any, places: list[int], values: ndarray) -> Any:
    """A copy of a DataFrame with these values [N, places] in the columns at these places.

    A column of floats keeps its dtype, and so does one of integers whose values have not changed.
    """
    table = frame.copy()
    for place, new in zip(places, values.T, strict=True):
        old = frame.iloc[:, place]
        if old.dtype.kind in "fc":
            table.isetitem(place, type(old)(new, index=old.index).astype(old.dtype))
        elif not np.array_equal(new, Values(frame, [place])[:][:, 0], equal_nan=True):
            table.isetitem(place, new)
    return table
