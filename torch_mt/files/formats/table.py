"""CSV and TSV as spreadsheets and people write them."""

import csv
import re
import tempfile
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np
from numpy import ndarray

from ..text import open_text
from .interface import Options, Output, StoredArray, mapped

_DELIMITERS = (";", "\t", "|", ",", " ")
_LOOK_AHEAD = 100  # lines from which the dialect is told
_NUMBER = re.compile(r"[+-]?(?:[.,]?\d[\d.,']*(?: \d{3}[\d.,]*)*(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?", re.A),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?", re.A),
}
_COMPLEX = re.compile(r"\(?[+-]?\d[\d.e+-]*[ij]\)?")
_COMPLEX_ADVICE = "its numbers are complex, so write the real and imaginary parts as columns of their own"
# Blank lines and comments, but not a row that starts with a spreadsheet's #DIV/0! or its kin.
_SKIPPED = re.compile(r"\s*(?:$|#(?!(?:N/A|[A-Z/0]+[!?]|#+)(?:[,;\t|]| +[-+.\d])))")
# Typographic minus signs and spaces, and marks that joined or old files carry along.
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None})
Line = tuple[int, str]
Row = tuple[int, list[str]]


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        return [
            cell.strip() for cell in next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True))
        ]
    return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]


def _numbers(cells: list[str]) -> int:
    return sum(len(cell) < 400 and _NUMBER.fullmatch(cell) is not None for cell in cells)


def _delimiter(head: list[Line]) -> str:
    """The one that cuts the most lines into nothing but numbers, and failing that into the most numbers."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [[cell for cell in _cells(line, delimiter)[:64] if cell] for _, line in head]
        counts = [(_numbers(cells), len(cells)) for cells in rows if len(cells) > 1]
        clean = sum(numbers == cells for numbers, cells in counts)
        return clean, 0 if clean else sum(numbers for numbers, _ in counts)

    return max(_DELIMITERS, key=merit)


def _decimal(rows: list[Row], delimiter: str) -> str:
    """The decimal mark, by the first number that can be read in one way only."""
    doubtful = None
    for number, cells in rows:
        for cell in cells:
            mark = "." if cell.rfind(".") > cell.rfind(",") else "," if "," in cell else None
            other = "," if mark == "." else "."
            if mark and _numbers([cell]) and not _GROUPED[other].fullmatch(cell):
                return mark
            if mark and cell.count(mark) > 1 and _numbers([cell]):
                return other
            if mark and _numbers([cell]) and (mark == "," or delimiter == ";"):
                doubtful = doubtful or (number, cell)
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}: {doubtful[1]!r} may have a decimal mark or a thousands separator: "
            "pass --decimal point or --decimal comma"
        )
    return "."


def _is_heading(cells: list[str], width: int) -> bool:
    """A title or a header. A row of data with one bad cell is neither, and must not be skipped."""
    filled = [cell for cell in cells if cell]
    numbers = _numbers(filled)
    return numbers == 0 or (numbers < len(filled) and 2 * numbers < width) or (len(filled) == 1 and width > 2)


def _is_numbering(rows: list[Row]) -> bool:
    """Whether the first row only numbers the columns, as pandas does by default."""
    number, cells = rows[0]
    cells = cells[1:] if not cells[0] else cells
    if len(rows) < 2 or not any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1)):
        return False
    if all(cell.lstrip("+-").isdigit() for _, others in rows[1:] for cell in others if cell):
        raise ValueError(f"line {number} counts up, and may be a header or a sample: pass --header or --no-header")
    return True


def _value(cell: str, decimal: str, line: int, column: int) -> float:
    plain = re.sub(r"[^\d+\-" + decimal + "]", "", cell) if _GROUPED[decimal].fullmatch(cell) else cell
    try:
        if _numbers([cell]) and ("," if decimal == "." else ".") not in plain:
            return float(plain.replace(",", "."))
    except ValueError:
        pass
    found = "is empty" if not cell else f"holds {cell[:40]!r}, which is no number with a decimal {decimal!r}"
    if _COMPLEX.fullmatch(cell):
        found = f"holds {cell[:40]}: {_COMPLEX_ADVICE}"
    raise ValueError(f"line {line}, column {column} {found}")


def _parse(cells: list[str], decimal: str, line: int, first_column: int) -> ndarray:
    text = ";".join(cells)
    if text.isascii() and "_" not in text and ("," if decimal == "." else ".") not in text:
        try:
            return np.array([float(cell.replace(",", ".")) for cell in cells])
        except ValueError:
            pass
    return np.array([_value(cell, decimal, line, n) for n, cell in enumerate(cells, first_column)])


def _extent(cells: list[str]) -> tuple[int, int]:
    filled = [n for n, cell in enumerate(cells) if cell]
    return filled[0], filled[-1] + 1


def _read(lines: Iterator[Line], header: bool | None, decimal: str | None) -> Iterator[ndarray]:
    head = list(islice(lines, _LOOK_AHEAD))
    delimiter = _delimiter(head)
    rows = ((n, cells) for n, line in chain(head, lines) if any(cells := _cells(line, delimiter)))
    ahead = list(islice(rows, _LOOK_AHEAD))
    width = int(np.median([sum(map(bool, cells)) for _, cells in ahead] or [0]))
    heading: list[str] = []
    while ahead and _is_heading(ahead[0][1], width):
        heading = ahead.pop(0)[1]
    named = sum(map(bool, heading)) >= max(width - 1, 2)
    if ahead and not named and (_is_numbering(ahead) if header is None else header):
        heading = ahead.pop(0)[1]
        named = True
    if not ahead:
        raise ValueError(_COMPLEX_ADVICE if any(map(_COMPLEX.match, heading)) else "it has no rows of numbers")
    decimal = decimal or _decimal(ahead, delimiter)
    starts, ends = zip(*(_extent(cells) for _, cells in ahead), strict=True)
    start = min(starts)
    end = int(np.median(ends) + 0.5)
    if named:
        end = max(end, _extent(heading)[1])
        start += _extent(heading)[0] == start + 1  # a first column without a name holds the rows' labels
    for number, cells in chain(ahead, rows):
        if len(cells) < end or any(cells[end:]) or any(cells[: min(starts)]):
            raise ValueError(f"line {number} has {_extent(cells)[1]} columns, but the table has {end}")
        yield _parse(cells[start:end], decimal, number, start + 1)


def _rows(path: Path, header: bool | None = None, decimal: str | None = None) -> Iterator[ndarray]:
    """The rows of numbers, one at a time. What cannot be told from the file is an error, never a guess."""
    with open_text(path) as file:
        lines = (
            (n, line if line.isascii() and "\x1a" not in line else line.translate(_PLAIN))
            for n, line in enumerate(file, 1)
        )
        try:
            yield from _read(((n, line) for n, line in lines if not _SKIPPED.match(line)), header, decimal)
        except csv.Error as error:
            raise ValueError(f"it is no table: {error}") from None


def read(path: Path, options: Options) -> StoredArray:
    parsed = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as the array)
    count = width = 0
    try:
        for row in _rows(path, options.header, options.decimal):
            parsed.write(row.data)
            count += 1
            width = len(row)
    except BaseException:
        parsed.close()
        raise
    return mapped(parsed, 0, (count, width), False, np.dtype(float))


def write(delimiter: str, file: IO[bytes], output: Output) -> None:
    for chunk in output.chunks:  # with the digits that give the same floats back
        np.savetxt(file, chunk, "%.9g" if output.dtype.itemsize == 4 else "%.17g", delimiter)
