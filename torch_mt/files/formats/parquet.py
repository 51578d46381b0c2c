"""Parquet, by pyarrow. Needs the `parquet` extra."""

import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy import ndarray

from ...errors import require
from ...inputs.arrays import chunk_rows
from ...inputs.columns import IN_A_ROW, Column
from ..limits import check_unpacked
from ..stored import FileOptions, Output, StoredArray
from ..tables.table import Table, refuse_gap, sheet_of, values_of

# Any other codec, such as Hadoop's LZ4, which pyarrow only reads, becomes Snappy, which every reader has.
_WRITTEN_AS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"} | {name: name for name in ("GZIP", "BROTLI", "ZSTD", "LZ4")}


def _libraries() -> tuple[Any, Any]:
    return require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")


def _floats(column: Any) -> ndarray:
    return column.cast("float64", safe=False).to_numpy(zero_copy_only=False)


class Parquet(Table):
    """A Parquet file as a table."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with _libraries()[1].ParquetFile(path) as file:
            self.schema = file.schema_arrow
            layout = file.metadata
        groups = [layout.row_group(n) for n in range(layout.num_row_groups)]
        values = 8 * layout.num_rows * layout.num_columns
        check_unpacked(max(values, sum(group.total_byte_size for group in groups)), path)
        codec = groups[0].column(0).compression if groups and layout.num_columns else "SNAPPY"
        self._compression = _WRITTEN_AS.get(codec, "SNAPPY")
        self.names = self.schema.names
        self.others = ["its metadata"] if set(self.schema.metadata or ()) - {b"pandas"} else []

    def _batches(self) -> Iterator[Any]:
        with _libraries()[1].ParquetFile(self._path, buffer_size=1 << 16, pre_buffer=False) as file:
            for group in range(file.num_row_groups):
                yield from file.iter_batches(chunk_rows(max(len(self.names), 1)), [group], use_threads=False)

    def _is_numeric(self, place: int) -> bool:
        types = _libraries()[0].types
        kind = self.schema.field(place).type
        return types.is_floating(kind) or types.is_integer(kind) or types.is_decimal(kind)

    def sample(self) -> list[Column]:
        index = (self.schema.pandas_metadata or {}).get("index_columns", [])
        parts: dict[int, list[ndarray]] = {
            n: [np.empty(0)] for n, name in enumerate(self.names) if self._is_numeric(n) and name not in index
        }
        for number, batch in enumerate(islice(self._batches(), IN_A_ROW)):
            rows = np.r_[: min(len(batch), IN_A_ROW) * (number == 0), min(IN_A_ROW, len(batch) - 1) : len(batch) : 1000]
            for n, column_parts in parts.items():
                column_parts.append(_floats(batch.column(n))[np.unique(rows)])
        return [Column(name, np.concatenate(parts[n]) if n in parts else None) for n, name in enumerate(self.names)]

    def numbers(self, places: list[int], options: FileOptions) -> Iterator[ndarray]:
        for n in places:
            if not self._is_numeric(n):
                raise ValueError(f"its column {self.names[n]!r} is of type {self.schema.field(n).type}, not a number")
        seen = 0
        for batch in self._batches():
            rows = np.stack([_floats(batch.column(n)) for n in places], 1)
            for at, n in enumerate(() if options.gaps else places):
                column = batch.column(n)
                gaps = column.is_null().to_numpy(zero_copy_only=False) if options.nan else np.isnan(rows[:, at])
                if gaps.any():
                    raise refuse_gap(f"row {seen + gaps.argmax() + 1}, column {self.names[n]!r}", "is empty")
            seen += len(rows)
            yield rows

    def cells(self) -> Iterator[list[Any]]:
        for batch in self._batches():
            for first in range(0, len(batch), IN_A_ROW):
                columns = (column.to_pylist() for column in batch.slice(first, IN_A_ROW).columns)
                yield from map(list, zip(*columns, strict=True))

    def with_floats(self, places: list[int]) -> Any:
        """The schema, in which these columns can hold fractions."""
        arrow = _libraries()[0]
        kept = (arrow.float32(), arrow.float64())
        changed = {n for n in places if self.schema.field(n).type not in kept}
        fields = [field.with_type(arrow.float64()) if n in changed else field for n, field in enumerate(self.schema)]
        metadata = dict(self.schema.metadata or {})
        if pandas := self.schema.pandas_metadata:
            names = {self.names[n] for n in changed}
            for entry in pandas.get("columns", ()):
                if entry.get("field_name") in names:
                    entry.update(pandas_type="float64", numpy_type="float64", metadata=None)
            metadata[b"pandas"] = json.dumps(pandas)
        return arrow.schema(fields, metadata)

    def rewrite(self, file: IO[bytes], places: list[int], rows: Iterator[ndarray]) -> None:
        arrow, parquet = _libraries()
        schema = self.with_floats(places)
        with parquet.ParquetWriter(file, schema, compression=self._compression) as writer:
            for batch in self._batches():
                values = np.fromiter(rows, (float, (len(places),)), len(batch))
                columns = batch.columns
                for n, column_values in zip(places, values.T, strict=True):
                    still_empty = np.isnan(column_values) & columns[n].is_null().to_numpy(zero_copy_only=False)
                    columns[n] = arrow.array(column_values, mask=still_empty).cast(schema.field(n).type, safe=False)
                writer.write_batch(arrow.record_batch(columns, schema=schema))
        list(rows)


def read(path: Path, options: FileOptions) -> StoredArray:
    return values_of(Parquet(path), options)


def write(file: IO[bytes], output: Output) -> None:
    """Labels from other formats become text, and a column without a name gets its number."""
    arrow, parquet = _libraries()
    names, places, rows, origin = sheet_of(output)
    values = set(places)
    if isinstance(origin, Parquet):
        schema = origin.with_floats(places)
        texts = set()
    else:
        kinds = [arrow.from_numpy_dtype(output.dtype) if n in values else arrow.string() for n in range(len(names))]
        schema = arrow.schema([(name or str(n), kind) for n, (name, kind) in enumerate(zip(names, kinds, strict=True))])
        texts = set(range(len(names))) - values
    with parquet.ParquetWriter(file, schema) as writer:
        while part := list(islice(rows, max(chunk_rows(len(names)) // 4, 16))):
            columns = (
                [cell if cell is None else str(cell) for cell in cells]
                if n in texts
                else np.array(cells)
                if n in values
                else cells
                for n, cells in enumerate(zip(*part, strict=True))
            )
            arrays = [arrow.array(cells, field.type) for cells, field in zip(columns, schema, strict=True)]
            writer.write_batch(arrow.record_batch(arrays, schema=schema))
