"""Excel's workbooks, streamed by openpyxl. Needs the `xlsx` extra."""

import datetime
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from copy import copy
from itertools import islice
from pathlib import Path
from typing import IO, Any

from numpy import ndarray

from ...errors import require, warn
from ...inputs.columns import listing
from ..limits import check_in_memory, check_unpacked
from ..stored import Options, Output, StoredArray
from ..tables.cells import AS_TYPED, Exact
from ..tables.grid import Grid, Line
from ..tables.table import sheet_of, values_of

_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 1 << 14  # of a sheet
_STYLES = ("font", "fill", "border", "alignment", "protection", "number_format")
# What streaming cannot carry over, by its element in a sheet.
_NOT_KEPT = {
    b"f": "formulas, which become their values",
    b"cols": "widths of columns",
    b"mergeCell": "merged cells",
    b"conditionalFormatting": "conditional formats",
    b"dataValidation": "validations",
    b"hyperlink": "links",
    b"drawing": "charts and pictures",
    b"legacyDrawing": "comments",
    b"tablePart": "table styles",
    b"definedName": "named ranges",
}
_ELEMENT = re.compile(rb"<(?:\w+:)?(" + b"|".join(_NOT_KEPT) + rb")[ >/]")


def _opened(path: Path, values: bool = True) -> Any:
    """`values`: whether a formula is read as its last result."""
    with warnings.catch_warnings(action="ignore"):  # of parts that it does not read, which `_not_kept` names
        book = require("openpyxl", "xlsx").load_workbook(path, read_only=True, data_only=values, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    return closing(book)


def _not_kept(path: Path) -> set[bytes]:
    found = set()
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.startswith(("xl/worksheets/", "xl/chartsheets/", "xl/workbook")) and name.endswith(".xml"):
                with archive.open(name) as member:
                    tail = b""
                    while data := member.read(1 << 22):
                        found |= set(_ELEMENT.findall(tail + data))
                        tail = data[-40:]
    return found


def _sheet_name(book: Any, key: str | None) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if key is not None and key not in names:
        raise ValueError(f"it has no sheet {key!r}; its sheets are {listing(names)}")
    if key is None and len(names) > 1:
        names = [name for name in names if _rows_of_numbers(book[name]) > 1] or names
    if key is None and len(names) != 1:
        raise ValueError(f"it holds {len(names)} sheets ({listing(names)}): name one with --key")
    return key or names[0]


def _rows_of_numbers(sheet: Any) -> int:
    rows = islice(sheet.iter_rows(values_only=True), 100)
    return sum(sum(type(value) in (int, float) for value in row) > 1 for row in rows)


def _text(value: Any) -> str:
    if type(value) is float:
        return Exact(value)
    return "" if value is None else str(value).translate(AS_TYPED).strip()


def _cell(sheet: Any, value: Any, styled: Any = None) -> Any:
    """Text stays text, whatever it starts with, and so does all that Excel has no exact type for."""
    exact = type(value) in (bool, float, datetime.date, datetime.time, datetime.timedelta)
    exact |= type(value) is int and abs(value) < 10**15
    exact |= isinstance(value, datetime.datetime) and value.tzinfo is None
    if not (exact or value is None):
        value = str(value)
    if type(value) is float and not math.isfinite(value):
        value = None
    has_style = getattr(styled, "has_style", False)
    needs_digits = type(value) is float and float(f"{value:.16g}") != value  # openpyxl writes no more
    if not (has_style or needs_digits or isinstance(value, str)):
        return value
    openpyxl = require("openpyxl", "xlsx")
    try:
        cell = openpyxl.cell.WriteOnlyCell(sheet, repr(value) if needs_digits else value)
    except openpyxl.utils.exceptions.IllegalCharacterError:
        raise ValueError(f"a workbook cannot hold the control characters of {value[:40]!r}") from None
    if needs_digits:
        cell.data_type = "n"
    elif isinstance(value, str) and getattr(styled, "data_type", "s") != "e":
        cell.data_type = "s"
    for name in _STYLES * has_style:
        setattr(cell, name, copy(getattr(styled, name)))
    return cell


@contextmanager
def _new_book(file: IO[bytes]) -> Iterator[Any]:
    book = require("openpyxl", "xlsx").Workbook(write_only=True)
    yield book
    book.save(file)


class Workbook(Grid):
    def __init__(self, path: Path, options: Options) -> None:
        self._path = path
        with zipfile.ZipFile(path) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        check_unpacked(sum(sizes.values()), path)
        held = sum(size for name, size in sizes.items() if not name.startswith(("xl/worksheets/", "xl/media/")))
        check_in_memory(8 * held, "its strings and styles")  # as objects of Python's
        self._lost = _not_kept(path)
        with _opened(path) as book:
            self._title = _sheet_name(book, options.key)
            self.others = [f"the sheet {name!r}" for name in book.sheetnames if name != self._title]
            first = islice(book[self._title].iter_rows(values_only=True), 400)
            self._widest = max(map(len, first), default=0)
        super().__init__(options, ".")

    def _stored_rows(self, sheet: Any) -> Iterator[Any]:
        """A formula that was never calculated, as when a program wrote text that starts with =, gives that text."""
        if b"f" not in self._lost:
            yield from sheet.iter_rows()
            return
        with _opened(self._path, values=False) as book:
            for results, typed in zip(sheet.iter_rows(), book[sheet.title].iter_rows(), strict=True):
                yield [
                    own if cell.value is None and cell.data_type == "n" and isinstance(own.value, str) else cell
                    for cell, own in zip(results, typed, strict=True)
                ]

    def _lines(self, sheet: Any) -> Iterator[Line]:
        for number, row in enumerate(self._stored_rows(sheet), 1):
            if number > _MOST_ROWS:
                raise ValueError(f"it has more than the {_MOST_ROWS:,} rows of a sheet")
            texts = [_text(cell.value) for cell in row]
            texts += [""] * (self._widest - len(texts))
            yield Line(number, texts, row)

    def lines(self) -> Iterator[Line]:
        with _opened(self._path) as book:
            yield from self._lines(book[self._title])

    def cell_name(self, line: int, place: int) -> str:
        return f"cell {require('openpyxl.utils', 'xlsx').get_column_letter(place + 1)}{line}"

    def cells(self) -> Iterator[list[Any]]:
        for line in self.rows():
            yield [cell.value for cell in line.stored] + [None] * (len(line.cells) - len(line.stored))

    def rewrite(self, file: IO[bytes], places: list[int], rows: Iterator[ndarray]) -> None:
        with _opened(self._path) as old, _new_book(file) as book:
            book.epoch = old.epoch
            book.properties = old.properties
            for source in old.worksheets:
                sheet = book.create_sheet(source.title)
                sheet.sheet_state = source.sheet_state
                for line in self._lines(source):
                    stored = [*line.stored, *[None] * (len(line.cells) - len(line.stored))]
                    values = [getattr(cell, "value", None) for cell in stored]
                    if source.title == self._title and self.is_row(line):
                        for place, value in zip(places, next(rows).tolist(), strict=True):
                            values[place] = value
                    sheet.append([_cell(sheet, *pair) for pair in zip(values, stored, strict=True)])
            list(rows)
        if lost := [words for element, words in _NOT_KEPT.items() if element in self._lost]:
            warn(f"the output keeps the cells of {self._path} and their styles, but not its {'; '.join(lost)}")


def read(path: Path, options: Options) -> StoredArray:
    return values_of(Workbook(path, options), options)


def write(file: IO[bytes], output: Output) -> None:
    names, places, rows, _ = sheet_of(output)
    if output.count + any(names) > _MOST_ROWS or len(names) > _MOST_COLUMNS:
        raise ValueError(
            f"a sheet holds at most {_MOST_ROWS:,} rows of {_MOST_COLUMNS:,} columns: write .parquet or .csv"
        )
    with _new_book(file) as book:
        sheet = book.create_sheet(re.sub(r"[\\*?:/\[\]]", "_", output.key)[:31])
        if any(names):
            sheet.append([_cell(sheet, name or None) for name in names])
        for row in rows:
            for place in places:
                row[place] = float(row[place])
            sheet.append([_cell(sheet, value) for value in row])
