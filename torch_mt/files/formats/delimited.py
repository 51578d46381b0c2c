"""CSV and TSV as spreadsheets and people write them. What is not a value is written back as it was typed."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from itertools import islice
from pathlib import Path
from typing import IO, Any

from numpy import ndarray

from ...errors import warn
from ..limits import LINE
from ..stored import Options, Output, StoredArray
from ..tables.cells import AS_TYPED, COMPLEX_ADVICE, is_complex, is_formula, is_gap, is_number
from ..tables.grid import Grid, Line
from ..tables.table import sheet_of, values_of
from ..text import encoding_of, legible, open_text

_DELIMITERS = (";", "\t", "|", ",", " ")
_LOOK_AHEAD = 100  # lines from which the delimiter is told
_MOST_BREAKS = 1000  # of lines within one quoted cell
# Not a row that starts with a spreadsheet's #DIV/0! or its kin.
_COMMENT = re.compile(r"\s*#(?!(?:N/A|[A-Z/0]+[!?]|#*)(?:[,;\t|])|(?:N/A|[A-Z/0]+[!?]|#+) +[-+.\d])")
_QUOTED = r'"(?:[^"]|"")*+"'


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    if delimiter == " ":
        return re.compile(rf"({_QUOTED}\S*|\S+)")
    mark = re.escape(delimiter)
    return re.compile(rf"(?:^|(?<={mark}))( *{_QUOTED}[^{mark}]*|[^{mark}]*)(?:{mark}|\Z)")


def _split(text: str, delimiter: str) -> list[str]:
    """With their quotes and spaces, so that they can be joined again."""
    if '"' in text:
        return _cell_pattern(delimiter).findall(text)
    return text.split(None if delimiter == " " else delimiter)


def _is_open(cell: str) -> bool:
    return cell.lstrip().startswith('"') and re.match(_QUOTED, cell.lstrip()) is None


def _unquoted(cell: str) -> str:
    inner = cell.strip()
    return inner[1:-1].replace('""', '"') if len(inner) > 1 and inner[0] == inner[-1] == '"' else cell


def _cleaned(text: str, cells: list[str]) -> list[str]:
    cells = list(map(_unquoted, cells)) if '"' in text else cells
    if not text.isascii() or "\x1a" in text:
        cells = [legible(cell).translate(AS_TYPED) for cell in cells]
    return [cell.strip() for cell in cells]


def _texts(path: Path) -> Iterator[str]:
    with open_text(path) as file:
        while text := file.readline(LINE + 1):
            if len(text) > LINE:
                raise ValueError(f"a line of it is over the limit of {LINE:,} characters")
            yield text


def _delimiter(head: list[str]) -> str:
    """The one that cuts the most lines into nothing but numbers, and failing that into the most numbers."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [[cell for cell in _cleaned(text, _split(text, delimiter)[:64]) if cell] for text in head]
        counts = [(sum(map(is_number, cells)), len(cells)) for cells in rows if len(cells) > 1]
        clean = sum(numbers == cells for numbers, cells in counts)
        return (clean, 0) if 2 * clean >= len(head) else (0, sum(numbers for numbers, _ in counts))

    best = max(_DELIMITERS, key=merit)
    if not any(merit(best)) and any(is_complex(cell) for text in head for cell in re.split(r"[\s,;|]", text)):
        raise ValueError(COMPLEX_ADVICE)
    return best if any(merit(best)) else ";"


class _Defuser:
    """Puts an apostrophe before text that a spreadsheet would run."""

    def __init__(self) -> None:
        self.found: str | None = None

    def __call__(self, cell: str, quoted: bool = False) -> str:
        """`quoted`: whether the cell may still have its quotes."""
        text = _unquoted(cell) if quoted else cell
        if not is_formula(text):
            return cell
        self.found = self.found or legible(text)
        return "'" + cell if text == cell else cell.replace('"', "\"'", 1)


@contextmanager
def _writing(file: IO[bytes], encoding: str) -> Iterator[tuple[IO[str], _Defuser]]:
    text = io.TextIOWrapper(file, encoding, "surrogateescape", newline="")
    defused = _Defuser()
    try:
        yield text, defused
    finally:
        text.detach()
    if defused.found:
        warn(f"a spreadsheet would run text such as {defused.found[:40]!r}, so an apostrophe now goes before it")


class Delimited(Grid):
    def __init__(self, path: Path, options: Options) -> None:
        self.path = path
        self.others = []
        filled = (text.rstrip("\r\n") for text in _texts(path) if text.strip())
        head = list(islice(filled, _LOOK_AHEAD))
        self.delimiter = _delimiter([text for text in head if not _COMMENT.match(text)][1:] or head)
        super().__init__(options, None if self.delimiter == ";" else ".")

    def lines(self) -> Iterator[Line]:
        numbered = enumerate(_texts(self.path), 1)
        for number, whole in numbered:
            text = whole.rstrip("\r\n")
            comment = _COMMENT.match(text) is not None
            cells = _split(text, self.delimiter)
            more = islice(numbered, _MOST_BREAKS)
            while '"' in text and not comment and any(map(_is_open, cells)):
                following = next(more, None)
                if following is None or len(whole) > LINE:
                    raise ValueError(f"line {number} opens a quotation that is never closed")
                whole += following[1]
                text = whole.rstrip("\r\n")
                cells = _split(text, self.delimiter) if '"' in following[1] else cells
            yield Line(number, _cleaned(text, cells), (cells, whole[len(text) :]), comment)

    def cells(self) -> Iterator[list[Any]]:
        for line in self.rows():
            cells = [legible(_unquoted(cell)) for cell in line.stored[0]]
            yield cells + [""] * (len(self.names) - len(cells))

    def rewrite(self, file: IO[bytes], places: list[int], rows: Iterator[ndarray]) -> None:
        form = '"{}"' if self.decimal == self.delimiter else "{}"
        values = set(places)
        with _writing(file, encoding_of(self.path)) as (text, defused):
            for line in self.lines():
                is_row = self.is_row(line)
                stored, ending = line.stored
                cells = [cell if is_row and n in values else defused(cell, True) for n, cell in enumerate(stored)]
                for place, value in zip(places, next(rows).tolist(), strict=True) if is_row else ():
                    if value == value or not is_gap(line.cells[place]):
                        cells[place] = form.format(repr(value).replace(".", self.decimal))
                text.write(self.delimiter.join(cells) + ending)
            list(rows)


def read(path: Path, options: Options) -> StoredArray:
    return values_of(Delimited(path, options), options)


def write(suffix: str, file: IO[bytes], output: Output) -> None:
    """Values get the fewest digits that give the same floats back."""
    names, places, rows, origin = sheet_of(output)
    delimiter, decimal = "," if suffix == ".csv" else "\t", "."
    if isinstance(origin, Delimited) and origin.path.suffix.lower() == suffix:
        delimiter, decimal = origin.delimiter, origin.decimal
    labels = set(range(len(names))) - set(places)
    with _writing(file, "utf-8") as (text, defused):
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        if any(names):
            writer.writerow(map(defused, names))
        for row in rows:
            writer.writerow(
                defused("" if cell is None else str(cell)) if n in labels else str(cell).replace(".", decimal)
                for n, cell in enumerate(row)
            )
