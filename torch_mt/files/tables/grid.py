"""Tables that are only a grid of typed cells, in which the titles, the header and the rows must be found."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from ...errors import warn
from ...inputs.columns import IN_A_ROW, Column, is_label_name, is_numbering, is_ordered
from ..stored import FileOptions
from . import cells as typed
from .table import Table, refuse_gap

_LOOK_AHEAD = 400  # rows among which the body must start
_PADDED = re.compile(r"0\d+")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.I)
_FEWEST_ORDERED = 6  # numbers in a header, such as wavelengths; noise puts so many in order once in 360 times


class Line(NamedTuple):
    """A line of a grid, with its cells as text and as they are stored."""

    number: int
    cells: list[str]  # stripped, and without their quotes
    stored: Any  # as the file has it
    comment: bool = False


def _extent(cells: list[str]) -> int:
    return max((n + 1 for n, cell in enumerate(cells) if cell), default=0)


def _column(lines: list[Line], place: int) -> list[str]:
    return [line.cells[place] if place < len(line.cells) else "" for line in lines]


def _holds_numbers(cells: list[str]) -> bool:
    """A few bad cells do not make it a label: they are errors."""
    filled = [cell for cell in cells if not typed.is_gap(cell)]
    return 2 * sum(map(typed.is_number, filled)) >= len(filled)


def _is_heading(cells: list[str], numeric: list[int]) -> bool:
    """A title or a header. A row of data with one bad cell is neither, and must not be skipped."""
    filled = [cells[n] for n in numeric if n < len(cells) and not typed.is_gap(cells[n])]
    numbers = sum(map(typed.is_number, filled))
    alone = sum(map(bool, cells)) == 1 and len(numeric) > 2
    return alone or len(cells) <= max(numeric) // 2 or (numbers < len(filled) and 2 * numbers < len(numeric))


def _is_units(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row below the names has a dash for each quantity that has no unit, and no number."""
    under_numbers = [cells[n] for n in numeric if n < len(cells)]
    return any(cell in typed.DASHES for cell in under_numbers) and not any(map(typed.is_number, under_numbers))


def _is_header_of_numbers(lines: list[Line], numeric: list[int]) -> bool:
    """Whether the first line numbers the columns, as pandas does, or gives their wavelengths beside a word."""
    first, *others = lines
    numbers = [cell for cell in first.cells if typed.is_number(cell)]
    words = [cell for cell in first.cells if not (typed.is_number(cell) or typed.is_gap(cell))]
    if not others or len(numbers) < 2:
        return False

    def ordered(line: Line) -> bool:
        found = [typed.number(cell, "," if "," in cell else ".") for cell in line.cells if cell]
        return is_ordered(np.array([value for value in found if value is not None]))

    if words or not first.cells[0]:
        unlike = len(numbers) >= _FEWEST_ORDERED and not any(map(ordered, others[:5]))
        named = any(is_label_name(word) and all(word not in line.cells for line in others) for word in words)
        return named or is_numbering(numbers) or (unlike and ordered(first))
    if not is_numbering(numbers):
        return False
    if all(cell.lstrip("+-").isdigit() for n in numeric for cell in _column(others, n) if cell):
        raise ValueError(
            f"line {first.number} counts up, and may be a header or a sample: pass --header or --no-header"
        )
    return True


class Grid(Table):
    """A table that is only a grid of cells, in which the header and the rows are found by their content."""

    _header: int | None  # its line
    _sample: list[Line]
    _numeric: list[int]

    def __init__(self, options: FileOptions, usual_decimal: str | None) -> None:
        ahead = [line for line in islice(self.lines(), _LOOK_AHEAD) if any(line.cells)]
        with_numbers = [line for line in ahead if any(map(typed.is_number, line.cells))]
        # Where every row begins with #, that is part of its label.
        uncommented = [line for line in with_numbers if not line.comment]
        body = uncommented or [line for line in with_numbers if len(line.cells) > 2 and line.cells[0][1:2].strip()]
        if not body and not options.values and ahead:
            self._of_text([line for line in ahead if not line.comment] or ahead, options.header)
            return
        if not body:
            raise ValueError("it has no rows of numbers")
        body = body[-max(min(len(body) // 2 + 1, 20), 3) :]
        self._width = sorted(len(line.cells) for line in body)[len(body) // 2]
        columns = [_column(body, n) for n in range(self._width)]
        numeric = [n for n, cells in enumerate(columns) if any(map(typed.is_number, cells)) and _holds_numbers(cells)]
        if not numeric:
            raise ValueError("it has no column of numbers")
        self._labelled = not _holds_numbers(columns[0])
        self._last_numeric = numeric[-1]
        self._first = 0
        self._find_header([line for line in ahead if self.is_row(line)], numeric, options.header)

        self._sample = self._spread_sample()
        self._numeric = [n for n in range(self._width) if _holds_numbers(_column(self._sample, n))]
        measured = [n for n in self._numeric if not is_label_name(self.names[n])] or self._numeric
        cells = ((line.number, line.cells[n]) for line in self._sample for n in measured if n < len(line.cells))
        self.decimal = options.decimal or typed.decimal_mark(cells, usual_decimal)
        if any(line.number != self._header and not self.is_row(line) for line in ahead):
            self.others = [*self.others, "its titles and comments"]

    @abstractmethod
    def lines(self) -> Iterator[Line]:
        """Yield every line of the grid, blank ones too."""

    def cell_name(self, line: int, place: int) -> str:
        return f"line {line}, column {place + 1}"

    def _of_text(self, lines: list[Line], header: bool | None) -> None:
        """Lay out a table of labels alone. Its first line names the columns, unless one of its labels comes again."""
        first, self._width = lines[0], len(lines[0].cells)
        if header is None:
            header = not any(cell in _column(lines[1:], n) for n, cell in enumerate(first.cells) if cell)
        self._header, self._first = (first.number, first.number + 1) if header else (None, first.number)
        self.names = first.cells if header else [""] * self._width
        self._labelled, self._last_numeric, self.decimal = False, 0, "."
        self._sample, self._numeric = [], []

    def _find_header(self, lines: list[Line], numeric: list[int], header: bool | None) -> None:
        headings = []
        while lines and _is_heading(lines[0].cells, numeric):
            headings.append(lines.pop(0))
        if headings and lines and _is_units(lines[0].cells, numeric):
            lines.pop(0)
        full = [line for line in headings if sum(map(bool, line.cells)) >= max(len(numeric) - 1, min(self._width, 2))]
        if lines and not full and (_is_header_of_numbers(lines, numeric) if header is None else header):
            full = [lines.pop(0)]
        if not lines:
            raise ValueError("it has no rows of numbers")
        self._first = lines[0].number
        # Of several, such as names above units, the first that tells most columns apart.
        best = max(full, key=lambda line: len(set(filter(None, line.cells))), default=None)
        self._header = best and best.number
        names = best.cells[: max(_extent(best.cells), self._width)] if best else []
        if best and len(names) == self._width - 1 and any(_extent(line.cells) == self._width for line in lines):
            names = ["", *names]  # R leaves out the cell above the rows' labels
        self._width = max(self._width, len(names))
        self.names = names + [""] * (self._width - len(names))

    def is_row(self, line: Line) -> bool:
        if line.number < self._first or not any(line.cells):
            return False
        if not line.comment:
            return True
        return self._labelled and len(line.cells) == self._width and typed.is_number(line.cells[self._last_numeric])

    def rows(self) -> Iterator[Line]:
        return filter(self.is_row, self.lines())

    def _spread_sample(self) -> list[Line]:
        """The first rows, and about as many from all over the rest."""
        rows = self.rows()
        first = list(islice(rows, IN_A_ROW))
        rest: list[Line] = []
        step = 1
        for n, line in enumerate(rows):
            if n % step == 0:
                rest.append(line)
            if len(rest) == 2 * IN_A_ROW:
                rest = rest[::2]
                step *= 2
        return first + rest

    def sample(self) -> list[Column]:
        columns = [Column(name, None) for name in self.names]
        for n in self._numeric:
            cells = _column(self._sample, n)
            plain = typed.plain_numbers(cells, self.decimal)
            numbers = (
                np.array(plain) if plain else np.array([typed.number(text, self.decimal) for text in cells], float)
            )
            columns[n] = Column(self.names[n], numbers, any(map(_PADDED.fullmatch, cells)))
        return columns

    def _value(self, line: Line, place: int, options: FileOptions) -> float:
        cell = line.cells[place]
        value = typed.number(cell, self.decimal)
        if value is not None and (value == value or options.nan):
            return value
        gap = value is not None or typed.is_gap(cell)
        if gap and options.gaps:
            return np.nan
        where = self.cell_name(line.number, place)
        if self.names[place]:
            where += f" ({self.names[place][:60]!r})"
        if gap:
            raise refuse_gap(where, f"holds {cell!r}" if cell else "is empty")
        if typed.is_complex(cell):
            raise ValueError(f"{where} holds {cell[:40]}: {typed.COMPLEX_ADVICE}")
        raise ValueError(f"{where} holds {cell[:40]!r}, which is not a number with a decimal {self.decimal!r}")

    def numbers(self, places: list[int], options: FileOptions) -> Iterator[ndarray]:
        needed = max(places) + 1
        line = None
        for line in self.rows():
            if len(line.cells) < needed or any(line.cells[self._width :]):
                raise ValueError(
                    f"line {line.number} has {_extent(line.cells)} columns, but the table has {self._width}"
                )
            row = np.array(typed.plain_numbers([line.cells[n] for n in places], self.decimal) or [np.nan])
            yield np.array([self._value(line, n, options) for n in places]) if np.isnan(row).any() else row
        if line and (word := next(filter(_SUMMARY.fullmatch, line.cells), None)):
            warn(f"line {line.number}, {word!r}, is taken for a sample like the others: remove it if it sums them up")
