"""CSV and TSV as spreadsheets and people write them. What is not a value is written back as it was typed."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from numpy import ndarray

from ...errors import warn
from ..limits import LINE
from ..stored import FileOptions, Output, StoredArray
from ..tables.cells import AS_TYPED, COMPLEX_ADVICE, is_complex, is_formula, is_gap, is_number
from ..tables.grid import Grid, Line
from ..tables.table import sheet_of, values_of
from ..text import open_text

_DELIMITERS = (";", "\t", "|", ",", " ")
_LOOK_AHEAD = 100  # lines from which the delimiter is told
_HEAD = 1 << 12  # characters of each of them
_MOST_BREAKS = 1000  # of lines within one quoted cell
# Not a row that starts with a spreadsheet's #DIV/0! or its kin.
_COMMENT = re.compile(r"\s*#(?!(?:N/A|[A-Z/0]+[!?]|#*)(?:[,;\t|])|(?:N/A|[A-Z/0]+[!?]|#+) +[-+.\d])")


class _RawRecord(NamedTuple):
    """A record as its file has it."""

    cells: list[str]  # without their quotes, and with their spaces
    text: str  # with its line ending


def _split(lines: Iterator[str], delimiter: str) -> list[str]:
    """The cells of the next record, which takes several lines if a quoted cell holds a line break."""
    if delimiter == " ":  # which stands for any run of white space
        lines = (line.expandtabs(1).strip() + "\n" for line in lines)
    first = next(lines)
    skips_spaces = delimiter == " " or f'{delimiter} "' in first
    return next(csv.reader(chain([first], lines), delimiter=delimiter, skipinitialspace=skips_spaces)) or [""]


def _cleaned(text: str, cells: list[str]) -> list[str]:
    """The cells of a record with this text, stripped, and with plain minus signs and spaces."""
    if not text.isascii() or "\x1a" in text:
        cells = [cell.translate(AS_TYPED) for cell in cells]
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
        rows = [
            [cell for cell in _cleaned(text, _split(iter([text[:_HEAD]]), delimiter)[:64]) if cell] for text in head
        ]
        counts = [(sum(map(is_number, cells)), len(cells)) for cells in rows if len(cells) > 1]
        clean = sum(numbers == cells for numbers, cells in counts)
        return (clean, 0) if 2 * clean >= len(head) else (0, sum(numbers for numbers, _ in counts))

    best = max(_DELIMITERS, key=merit)
    if not any(merit(best)) and any(is_complex(cell) for text in head for cell in re.split(r"[\s,;|]", text)):
        raise ValueError(COMPLEX_ADVICE)
    return best if any(merit(best)) else ";"


class _FormulaEscaper:
    """Puts an apostrophe before text that a spreadsheet would run."""

    def __init__(self) -> None:
        self.found: str | None = None

    def __call__(self, cell: str) -> str:
        if not is_formula(cell):
            return cell
        self.found = self.found or cell
        return "'" + cell


@contextmanager
def _writing(file: IO[bytes], encoding: str) -> Iterator[tuple[IO[str], _FormulaEscaper]]:
    text = io.TextIOWrapper(file, encoding, "surrogateescape", newline="")
    defused = _FormulaEscaper()
    try:
        yield text, defused
    finally:
        text.detach()
    if defused.found:
        warn(f"a spreadsheet would run text such as {defused.found[:40]!r}, so an apostrophe now goes before it")


class Delimited(Grid):
    """A CSV or TSV file as a table."""

    def __init__(self, path: Path, options: FileOptions) -> None:
        self.path = path
        self.others = []
        filled = (text.rstrip("\r\n") for text in _texts(path) if text.strip())
        head = list(islice(filled, _LOOK_AHEAD))
        lines = [text for text in head if not _COMMENT.match(text)]
        # A table of targets may have no numbers to go by.
        in_all = [mark for mark in _DELIMITERS[:-1] if not options.values and all(mark in text for text in lines)]
        self.delimiter = in_all[0] if in_all else _delimiter(lines[1:] or head)
        super().__init__(options, None if self.delimiter == ";" else ".")

    def lines(self) -> Iterator[Line]:
        numbered = enumerate(_texts(self.path), 1)

        def further(number: int, texts: list[str]) -> Iterator[str]:
            for _, text in islice(numbered, _MOST_BREAKS):
                texts.append(text)
                yield text
            raise ValueError(f"line {number} opens a quotation that is never closed")

        for number, first in numbered:
            comment, texts = _COMMENT.match(first) is not None, [first]
            try:
                cells = _split(chain([first], () if comment else further(number, texts)), self.delimiter)
            except csv.Error as error:
                raise ValueError(f"line {number}: {error}") from None
            text = "".join(texts)
            yield Line(number, _cleaned(text, cells), _RawRecord(cells, text), comment)

    def cells(self) -> Iterator[list[Any]]:
        for line in self.rows():
            yield line.stored.cells + [""] * (len(self.names) - len(line.stored.cells))

    def _quoted(self, cell: str, always: bool) -> str:
        needed = always or self.delimiter in cell or cell.startswith('"')
        return '"' + cell.replace('"', '""') + '"' if needed else cell

    def rewrite(self, file: IO[bytes], places: list[int], rows: Iterator[ndarray]) -> None:
        with open_text(self.path) as source, _writing(file, source.encoding) as (out, defused):
            for line in self.lines():
                typed, text = line.stored
                values = dict(zip(places, next(rows).tolist(), strict=True)) if self.is_row(line) else {}
                if not values and not any(map(is_formula, typed)):
                    out.write(text)
                    continue
                cells = []
                for place, cell in enumerate(typed):
                    if (value := values.get(place)) is None:
                        cells.append(self._quoted(defused(cell), self._quoted(cell, True) in text))
                    elif value == value or not is_gap(line.cells[place]):
                        cells.append(self._quoted(repr(value).replace(".", self.decimal), False))
                    else:
                        cells.append(cell)
                out.write(self.delimiter.join(cells) + text[len(text.rstrip("\r\n")) :])
            list(rows)


def read(path: Path, options: FileOptions) -> StoredArray:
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
