"""Numbers and gaps as people and spreadsheets type them."""

import re
from collections.abc import Iterable

_GAPS = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "null", "none", "missing", "-", "--", "–", "—", "?", "."}
_PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' ]\d{3})+(?:\.\d*)?", re.A),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' ]\d{3})+(?:,\d*)?", re.A),
}
_OTHER = {".": ",", ",": "."}
_COMPLEX = re.compile(r"\(?[+-]?\d[\d.e+-]*[ij]\)?")
COMPLEX_ADVICE = "its numbers are complex, so write the real and imaginary parts as columns of their own"
_LONGEST = 400  # characters of a number
# Typographic minus signs and spaces, and characters that do not show.
AS_TYPED = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None, "\x1a": None})
DASHES = {"-", "--", "–", "—"}


class NumericCell(str):
    """A cell that its file stores as a number, so that no decimal mark applies to it."""


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def is_complex(cell: str) -> bool:
    return len(cell) < _LONGEST and _COMPLEX.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether a cell reads as a number, with a decimal point or a decimal comma."""
    return len(cell) < _LONGEST and any(pattern.fullmatch(cell) for pattern in (_PLAIN, *_GROUPED.values()))


def number(cell: str, decimal: str) -> float | None:
    if isinstance(cell, NumericCell):
        return float(cell)
    if len(cell) >= _LONGEST:
        return None
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(r"[^\d+\-" + decimal + "]", "", cell)
    return float(cell.replace(",", ".")) if _PLAIN.fullmatch(cell) and _OTHER[decimal] not in cell else None


def plain_numbers(cells: list[str], decimal: str) -> list[float] | None:
    """Parse cells quickly if each is a number as a program writes it. Returns None otherwise."""
    text = ";".join(cells)
    if text.isascii() and "_" not in text and _OTHER[decimal] not in text:
        try:
            return [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            pass
    return None


def decimal_mark(cells: Iterable[tuple[int, str]], usual: str | None) -> str:
    """Infer the decimal mark from the first number that reads in one way only. A mark that is `usual` raises no doubt.

    Each cell comes with the number of its line.
    """
    doubtful = None
    for line, cell in cells:
        readings = {mark: number(cell, mark) for mark in _OTHER} if "." in cell or "," in cell else {}
        possible = [mark for mark, value in readings.items() if value is not None]
        if len(possible) == 1:
            return possible[0]
        if possible and not (usual and usual in cell):
            doubtful = doubtful or (line, cell)
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}: {doubtful[1]!r} may have a decimal mark or a thousands separator: "
            "pass --decimal point or --decimal comma"
        )
    return "."


def is_formula(text: str) -> bool:
    """Whether a spreadsheet that opens a text file would run this cell."""
    text = text.strip()
    return len(text) > 1 and text[0] in "=+-@" and not is_number(text) and not is_gap(text)
