"""Calls on pandas' DataFrames and on sparse matrices, which are made dense a chunk at a time.

pandas is never imported.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .arguments import floating, levels_or_auto
from .arrays import chunk_rows, is_sparse
from .columns import IN_A_ROW, Column, ColumnChoice, ColumnNames, ColumnRequest, choose, listing


def is_dataframe(data: Any) -> bool:
    return hasattr(data, "iloc") and hasattr(data, "columns")


def _numbers(series: Any) -> ndarray | None:
    series = series.infer_objects()
    if series.dtype.kind == "c":
        raise ValueError(f"the column {series.name!r} is complex: give its real and imaginary parts a column each")
    return series.to_numpy(float, na_value=np.nan) if series.dtype.kind in "fiub" else None


def choose_columns(frame: Any, wanted: ColumnRequest) -> ColumnChoice:
    positional = list(frame.columns) == list(range(frame.shape[1]))
    names = [""] * frame.shape[1] if positional else [str(name) for name in frame.columns]
    if wanted.names and names == wanted.names.columns and wanted.columns is None and wanted.labels is None:
        return ColumnChoice(list(range(len(names))), wanted.names, [])
    spread = np.arange(IN_A_ROW, len(frame), max(len(frame) // IN_A_ROW, 1))
    sample = frame.iloc[np.r_[: min(len(frame), IN_A_ROW), spread]]
    return choose(
        [Column(name, _numbers(series)) for name, (_, series) in zip(names, sample.items(), strict=True)], wanted
    )


def names_in(data: Any) -> ColumnNames | None:
    """The names of a DataFrame's value columns, or of a Series with a value for each column."""
    if is_dataframe(data):
        return choose_columns(data, ColumnRequest()).names
    named = hasattr(data, "iloc") and data.index.is_unique and all(isinstance(name, str) for name in data.index)
    return ColumnNames(list(data.index), []) if named else None


class FrameValues:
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
            str(name)
            for (name, series), found in zip(part.items(), columns, strict=True)
            if found is None and series.count()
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
        elif not np.array_equal(new, FrameValues(frame, [place])[:][:, 0], equal_nan=True):
            table.isetitem(place, new)
    return table


def is_tabular(x: Any) -> bool:
    return not isinstance(x, Tensor) and (is_dataframe(x) or (is_sparse(x) and x.ndim == 2))


class TabularInput:
    """A DataFrame or a sparse matrix as the input of a call.

    Each `call` is given rows in the model's order, and their σ.
    """

    def __init__(self, x: Any, wanted: ColumnRequest) -> None:
        if not is_tabular(x):
            raise ValueError(f"the input must be a DataFrame, found {type(x).__name__}")
        self._table = x
        self._places = choose_columns(x, wanted).places if is_dataframe(x) else list(range(x.shape[1]))
        self._rows = FrameValues(x, self._places) if is_dataframe(x) else x.tocsr()

    def _results(self, call: Callable[[Tensor, Any], Any], sigma: Any) -> Iterator[tuple[slice, Any]]:
        count, size = self._rows.shape
        levels = levels_or_auto(sigma, (count,))
        step = chunk_rows(max(size, 1))
        for first in range(0, max(count, 1), step):
            rows = slice(first, first + step)
            row_levels = levels[rows] if isinstance(levels, Tensor) and len(levels) > 1 else levels
            yield rows, call(floating(self._rows[rows]), row_levels)

    def whole(self) -> Tensor:
        """All rows at once, in the model's order of columns."""
        return floating(self._rows[:])

    def by_row(self, call: Callable[[Tensor, Any], Sequence[Tensor]], sigma: Any) -> list[Tensor]:
        return [torch.cat(parts) for parts in zip(*(found for _, found in self._results(call, sigma)), strict=True)]

    def by_value(self, call: Callable[[Tensor, Any], Tensor], sigma: Any) -> Tensor:
        """Apply a call that gives a result for each value, and return the results in the table's order of columns."""
        order = np.argsort(self._places).tolist()
        out = None
        for rows, values in self._results(call, sigma):
            out = values.new_empty(self._rows.shape) if out is None else out
            out[rows] = values[:, order]
        assert out is not None
        return out

    def refilled(self, call: Callable[[Tensor, Any], Tensor], sigma: Any) -> Any:
        if not is_dataframe(self._table):
            raise ValueError("a sparse matrix has no labels to keep: call the denoiser itself")
        return with_columns(self._table, sorted(self._places), self.by_value(call, sigma).detach().numpy())
