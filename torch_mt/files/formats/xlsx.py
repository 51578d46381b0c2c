"""Excel's workbooks, through openpyxl, which holds them whole. Needs the `xlsx` extra."""

import datetime
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import IO, Any

from numpy import ndarray

from ...errors import require, warn_of_losses
from ...inputs.columns import Column, listing
from ..limits import check_fits_machine, check_unpacked
from ..stored import FileOptions, Output, StoredArray
from ..tables.cells import AS_TYPED, NumericCell
from ..tables.grid import Grid, Line
from ..tables.table import sheet_of, values_of

_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 1 << 14  # of a sheet
_BYTES_HELD = 12  # by openpyxl, for each byte of a workbook's XML
# What openpyxl leaves out of a workbook that it saves again, by its folder in the archive.
_NOT_KEPT = {
    "xl/slicers/": "its slicers",
    "xl/timelines/": "its timelines",
    "xl/ctrlProps/": "its form controls",
    "xl/embeddings/": "its embedded objects",
    "xl/queryTables/": "its queries",
    "xl/threadedComments/": "the threads of its comments",
}


def _streamed(path: Path, results: bool) -> Any:
    """A workbook to read rows from. With `results`, a formula is read as what it last gave."""
    with warnings.catch_warnings(action="ignore"):  # of parts that only matter when it is written again
        book = require("openpyxl", "xlsx").load_workbook(path, read_only=True, data_only=results, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
    return closing(book)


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
        return NumericCell(value)
    return "" if value is None else str(value).translate(AS_TYPED).strip()


def _put_float(cell: Any, value: float) -> None:
    """Set a cell to a float with all its digits, of which openpyxl would write 16. NaN and infinity empty it."""
    cell.value = repr(value) if math.isfinite(value) else None
    cell.data_type = "n"


def _new_cell(sheet: Any, value: Any) -> Any:
    """Make a cell for a value. Text stays text, whatever it starts with, and so does all that Excel has no type for."""
    openpyxl = require("openpyxl", "xlsx")
    exact = value is None or type(value) in (bool, datetime.date, datetime.time, datetime.timedelta)
    exact |= type(value) is int and abs(value) < 10**15
    if exact or (isinstance(value, datetime.datetime) and value.tzinfo is None):
        return value
    cell = openpyxl.cell.WriteOnlyCell(sheet)
    if type(value) is float:
        _put_float(cell, value)
        return cell
    try:
        cell.value, cell.data_type = str(value), "s"
    except openpyxl.utils.exceptions.IllegalCharacterError:
        raise ValueError(f"a workbook cannot hold the control characters of {str(value)[:40]!r}") from None
    return cell


class Workbook(Grid):
    """A sheet of a workbook as a table."""

    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path = path
        with zipfile.ZipFile(path) as archive:
            self._parts, size = archive.namelist(), sum(entry.file_size for entry in archive.infolist())
        check_unpacked(size, path)
        check_fits_machine(_BYTES_HELD * size, "its cells", "Save the table as CSV or Parquet")
        with _streamed(path, results=True) as book, _streamed(path, results=False) as typed:
            self._title = _sheet_name(book, options.key)
            self.others = [f"the sheet {name!r}" for name in book.sheetnames if name != self._title]
            self._rows = [list(row) for row in islice(book[self._title].values, _MOST_ROWS + 1)]
            if len(self._rows) > _MOST_ROWS:
                raise ValueError(f"it has more than the {_MOST_ROWS:,} rows of a sheet")
            formulas = [cell for row in typed[self._title].rows for cell in row if cell.data_type == "f"]
        self._formulas = {(cell.row, cell.column - 1) for cell in formulas}
        for cell in formulas:  # one that was never calculated, as when a program wrote it, gives its text
            if (row := self._rows[cell.row - 1])[cell.column - 1] is None and isinstance(cell.value, str):
                row[cell.column - 1] = cell.value
        self._widest = max(map(len, self._rows[:400]), default=0)
        super().__init__(options, ".")

    def lines(self) -> Iterator[Line]:
        for number, row in enumerate(self._rows, 1):
            row = row + [None] * (self._widest - len(row))
            yield Line(number, list(map(_text, row)), row)

    def sample(self) -> list[Column]:
        """A column of formulas is derived from the measurements, and so is marked as unlike them."""
        return [
            column._replace(
                marked=column.marked or all((line.number, place) in self._formulas for line in self._sample)
            )
            for place, column in enumerate(super().sample())
        ]

    def cell_name(self, line: int, place: int) -> str:
        return f"cell {require('openpyxl.utils', 'xlsx').get_column_letter(place + 1)}{line}"

    def cells(self) -> Iterator[list[Any]]:
        return (line.stored for line in self.rows())

    def rewrite(self, file: IO[bytes], places: list[int], rows: Iterator[ndarray]) -> None:
        book = require("openpyxl", "xlsx").load_workbook(self._path, rich_text=True)
        for sheet in book.worksheets:
            # Not by `rows`, which would make every empty cell between them.
            for cell in sheet._cells.values():
                if type(cell.value) is float:
                    _put_float(cell, cell.value)
        for line, values in zip(self.rows(), rows, strict=True):
            for place, value in zip(places, values.tolist(), strict=True):
                if value == value and value != line.stored[place]:  # a gap stays as it was typed
                    _put_float(book[self._title].cell(line.number, place + 1), value)
        book.calculation.fullCalcOnLoad = True
        book.save(file)
        lost = [words for folder, words in _NOT_KEPT.items() if any(part.startswith(folder) for part in self._parts)]
        warn_of_losses("the workbook", lost)


def read(path: Path, options: FileOptions) -> StoredArray:
    return values_of(Workbook(path, options), options)


def write(file: IO[bytes], output: Output) -> None:
    names, places, rows, _ = sheet_of(output)
    if output.count + any(names) > _MOST_ROWS or len(names) > _MOST_COLUMNS:
        raise ValueError(
            f"a sheet holds at most {_MOST_ROWS:,} rows of {_MOST_COLUMNS:,} columns: write .parquet or .csv"
        )
    book = require("openpyxl", "xlsx").Workbook(write_only=True)
    sheet = book.create_sheet(re.sub(r"[\\*?:/\[\]]", "_", output.key)[:31])
    if any(names):
        sheet.append([_new_cell(sheet, name or None) for name in names])
    for row in rows:
        for place in places:
            row[place] = float(row[place])
        sheet.append([_new_cell(sheet, value) for value in row])
    book.save(file)
