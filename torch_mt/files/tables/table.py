"""A table in a file: its values as an array, and its rows with other values in their place."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...errors import warn
from ...inputs.columns import Column, choose, key_of, listing
from ..stored import FileOptions, Output, StoredArray, spooled

_TIME = re.compile(r"time|date|elapsed|second|^t\b", re.I)  # a label that makes the rows a series


class NamedRows(ABC):
    """Rows of cells under a header, which is all that it takes to write a new table."""

    names: list[str]  # empty for a column that has none

    @abstractmethod
    def cells(self) -> Iterator[list[Any]]:
        """Yield each row as a list of Python values."""


class Table(NamedRows):
    """The interface of a table in a file: named columns that can be sampled, read as numbers and rewritten."""

    others: list[str]  # what the file holds beside its header and its rows

    @abstractmethod
    def sample(self) -> list[Column]: ...

    @abstractmethod
    def numbers(self, places: list[int], options: FileOptions) -> Iterator[ndarray]:
        """Yield the columns at these places as numbers, some rows at a time."""

    @abstractmethod
    def rewrite(self, file: IO[bytes], places: list[int], rows: Iterator[ndarray]) -> None:
        """Write the same file, with the values of each of `rows` in these columns."""


@dataclass
class StoredTable(StoredArray):
    """The value columns of a table, as a stored array."""

    table: NamedRows = field(kw_only=True)
    places: list[int] = field(kw_only=True)


def refuse_gap(cell: str, found: str) -> ValueError:
    return ValueError(f"{cell} {found}: correct it, or pass --allow-missing to take it for a gap")


def _each_row(output: Output) -> Iterator[ndarray]:
    return (row for chunk in output.chunks for row in chunk.reshape(len(chunk), output.size))


def values_of(table: Table, options: FileOptions) -> StoredTable:
    if not options.values:
        return StoredTable((0, 0), np.empty((0, 0)).__getitem__, table=table, places=[])
    places, names, labels = choose(table.sample(), options.wanted)
    values = spooled(table.numbers(places, options), len(places), np.dtype(float))
    return StoredTable(
        values.shape,
        values.take,
        others=table.others,
        rewrite=lambda file, output: table.rewrite(file, places, _each_row(output)),
        names=names,
        labels=labels,
        axes="TC" if len(places) == 1 or any(map(_TIME.search, labels)) else None,
        table=table,
        places=places,
    )


class Sheet(NamedTuple):
    """An output as rows of cells."""

    names: list[str]  # all empty without a header
    places: list[int]  # of the values
    rows: Iterator[list[Any]]
    origin: NamedRows | None  # whose columns these are


def _label_places(first: StoredTable, shard: StoredTable) -> list[int | None]:
    """Map each label column of the first table to its place in this shard."""
    labels = sorted(set(range(len(shard.table.names))) - set(shard.places))
    places: list[int | None] = []
    values = set(first.places)
    for n, name in enumerate(first.table.names):
        place = None if n in values else next((m for m in labels if key_of(shard.table.names[m]) == key_of(name)), None)
        labels = [m for m in labels if m != place]
        places.append(place)
    if labels:
        warn(f"the labels {listing(shard.table.names[m] for m in labels)} are not in the first table, and are left out")
    return places


def tables_behind(output: Output) -> list[StoredTable]:
    """The sources, if all are tables."""
    tables = [source for source in output.sources if isinstance(source, StoredTable)]
    return tables if len(tables) == len(output.sources) and not output.turned else []


def sheet_of(output: Output) -> Sheet:
    """An output as rows of cells, with the header and the labels of its source tables, in the order of the first."""
    tables = tables_behind(output)
    values = _each_row(output)
    if not tables:
        return Sheet([""] * output.size, list(range(output.size)), (list(row) for row in values), None)
    first = tables[0]

    def rows() -> Iterator[list[Any]]:
        for shard in tables:
            labels = _label_places(first, shard)
            for cells in shard.table.cells():
                row = [None if place is None else cells[place] for place in labels]
                for place, value in zip(first.places, next(values), strict=True):
                    row[place] = value
                yield row
        list(values)

    return Sheet(first.table.names, first.places, rows(), first.table)
