"""Whatever users pass as data, as checked chunks of rows."""

import math
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice, tee
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from .arrays import Shape, chunk_rows, is_complex, is_sparse, real_array, refuse_dict
from .columns import ColumnNames, ColumnRequest
from .dataframes import FrameValues, choose_columns, is_dataframe

Chunk = tuple[ndarray, ndarray | None]  # noisy rows, and their clean ones if there are any
_COMPARED = 8  # rows of a fingerprint
_RUNS = 64


def _is_array(data: Any) -> bool:
    return hasattr(data, "__array__") or (hasattr(data, "shape") and hasattr(data, "__getitem__"))


def _surely_finite(rows: ndarray) -> bool:
    """Test quickly that rows are finite, by a sum on all threads. False may only mean that the sum overflowed."""
    if rows.size > 1 << 20 and rows.flags.writeable:
        return math.isfinite(torch.from_numpy(rows).sum())
    return bool(np.isfinite(rows).all())


class Samples:
    """An array [N, *shape] or an iterable of batches, read as [n, D] chunks of one fixed length.

    The chunks do not depend on how the data was cut into batches or files, and so neither does a fit.
    A complex value is two coordinates, along a last axis of its own.
    """

    def __init__(
        self,
        data: Any,
        shape: Shape | None = None,
        name: str = "the data",
        gaps: bool = False,
        wanted: ColumnRequest | None = None,
    ) -> None:
        self._wanted = wanted or ColumnRequest()
        self.shape = shape
        self.name = name
        self.names: ColumnNames | None = self._wanted.names  # of the first DataFrame, if none were known
        self.labels: list[str] = []
        data = self._sliceable(data)
        refuse_dict(data, name)
        if isinstance(data, str | bytes) or not (_is_array(data) or isinstance(data, Iterable)):
            raise ValueError(f"{name} must be an array or an iterable of batches, found {type(data).__name__}")
        if _is_array(data) and (not hasattr(data, "shape") or hasattr(data, "iloc")):
            data = np.asarray(data)
        if _is_array(data) and (*data.shape, *[2] * is_complex(data)) == shape:
            data = real_array(data, name, True)[None]
        if _is_array(data) and len(data.shape) < 2:
            raise ValueError(
                f"{name} must have shape [N, *shape], a sample to a row; found {list(data.shape)}. "
                "One long series is denoised by its windows: see torch_mt.denoise"
            )
        named = self._wanted.columns
        if named and self.names is None and _is_array(data) and len(named) == math.prod(data.shape[1:]):
            self.names = ColumnNames(list(named), list(self._wanted.labels or ()))  # an array has none of its own
        self.data = data
        self.gaps = gaps  # whether NaN is allowed
        self.rereadable = not isinstance(data, Iterator)
        self.keeps_order = _is_array(data)  # a loader may shuffle anew for each reading
        self.count: int | None = data.shape[0] if _is_array(data) else None
        self._checked_to_end = False  # an array has been checked to its end

    def _sliceable(self, data: Any) -> Any:
        """A DataFrame as its values, and a sparse matrix by rows. Both become dense only a slice at a time."""
        if is_sparse(data):
            return data.tocsr()
        if not is_dataframe(data):
            return data
        size = math.prod(self.shape) if self.shape else None
        choice = choose_columns(data, self._wanted._replace(names=self.names, size=size))
        self.names = self.names or choice.names
        self.labels = self.labels or choice.labels
        return FrameValues(data, choice.places)

    def _slices(self, data: Any) -> Iterator[ndarray]:
        step = chunk_rows(max(math.prod(data.shape[1:]), 1))
        for first in range(0, data.shape[0], step):
            yield real_array(data[first : first + step], self.name, pairs=True)

    def _batches(self) -> Iterator[ndarray]:
        if _is_array(self.data):
            yield from self._slices(self.data)
            return
        for item in self.data:
            if is_dataframe(item) or is_sparse(item):
                yield from self._slices(self._sliceable(item))
                continue
            if isinstance(item, tuple | list) and item and _is_array(item[0]) and np.ndim(item[0]) > 1:
                item = item[0]  # a DataLoader's (batch, labels)
            batch = real_array(item, self.name, pairs=True)
            yield batch[None] if batch.ndim == 1 + is_complex(item) or batch.shape == self.shape else batch

    def _checked(self) -> Iterator[ndarray]:
        seen = getattr(self.data, "first_row", 0)  # a rank's share counts as the whole does
        for batch in self._batches():
            if batch.ndim < 2 or 0 in batch.shape[1:]:
                raise ValueError(f"{self.name} must come as batches [n, *shape], found {list(batch.shape)}")
            self.shape = self.shape or batch.shape[1:]
            if batch.shape[1:] != self.shape:
                found = list(batch.shape[1:])
                expected = list(self.shape)
                raise ValueError(f"row {seen} of {self.name} has shape {found}, expected {expected}")
            rows = batch.reshape(len(batch), math.prod(self.shape))
            if not self._checked_to_end and not _surely_finite(rows):
                self._refuse_not_finite(rows, seen)
            seen += len(rows)
            yield rows
        self._checked_to_end = self.keeps_order

    def _refuse_not_finite(self, rows: ndarray, first: int) -> None:
        bad = (np.isinf(rows) if self.gaps else ~np.isfinite(rows)).any(1)
        if bad.any():
            row = int(bad.argmax())
            found = "infinity" if self.gaps else "NaN or infinity"
            gap = not self.gaps and self.name == "the data" and np.isnan(rows[row]).any()
            advice = ", or pass allow_missing=True (--allow-missing) to take NaN for a gap" if gap else ""
            raise ValueError(f"row {first + row} of {self.name} holds {found}: drop or repair it{advice}")

    def __iter__(self) -> Iterator[ndarray]:
        held: list[ndarray] = []
        count = 0
        for rows in self._checked():
            length = chunk_rows(rows.shape[1])
            while len(rows):
                part = rows[: length - count]
                rows = rows[length - count :]
                count += len(part)
                if count < length:
                    held.append(part.copy())  # a loader may reuse its buffer
                else:
                    yield np.concatenate([*held, part]) if held else part
                    held = []
                    count = 0
        if held:
            yield np.concatenate(held)

    def some_rows(self, count: int) -> ndarray:
        """Up to `count` rows [n, D]: in short runs from all over an array, or the first of an iterable."""
        if self.count is not None and self.count > count:
            starts = np.linspace(0, self.count - count // _RUNS, _RUNS).astype(int).tolist()
            parts = [real_array(self.data[n : n + count // _RUNS], self.name, pairs=True) for n in starts]
            return np.concatenate(parts).reshape(_RUNS * len(parts[0]), -1)
        parts = []
        for rows in self:
            parts.append(rows[: count - sum(map(len, parts))].copy())
            if sum(map(len, parts)) == count:
                break
        return np.concatenate(parts)

    def fingerprint(self) -> int:
        """A checksum of a few rows across an array, or of the first batch of an iterable, which is not used up."""
        if self.count is not None:
            places = np.unique(np.linspace(0, self.count - 1, min(self.count, _COMPARED)).astype(int)).tolist()
            rows = [real_array(self.data[n : n + 1], self.name, pairs=True) for n in places]
        else:
            data = self.data
            self.data, rest = (data, data) if self.rereadable else tee(data)
            rows = list(islice(self._batches(), 1))
            self.data = rest
        return zlib.crc32(b"".join([repr(self.count).encode(), *(row.tobytes() for row in rows)]))

    def beside(self, clean: Any) -> Iterator[Chunk]:
        """Yield each chunk with the same rows of the clean data, or with None."""
        partners = None
        for rows in self:
            if clean is None:
                yield rows, None
                continue
            partners = partners or iter(Samples(clean, self.shape, "the clean data", wanted=ColumnRequest(self.names)))
            partner = next(partners, rows[:0])
            if len(partner) != len(rows):
                raise ValueError(f"the clean data must have as many rows as {self.name}")
            yield rows, partner
        if partners is not None and next(partners, None) is not None:
            raise ValueError(f"the clean data must have as many rows as {self.name}")
