"""Which columns of a table are values, in what order, and which are labels that take no part."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
from numpy import ndarray

IN_A_ROW = 100  # rows at the start of a table's sample that follow each other
_FEWEST_ROWS = 16  # noise puts so many in order once in 10¹³ times
_LABEL_NAME = re.compile(
    r"(?:(?:.*[ _.-])?(?:id|uid|uuid|timestamp|date|datetime)|unnamed: \d+|#|n[or]|idx|index|number|serial|row|record"
    r"|name|label|class|category|group|sample|subject|patient|trial|run|batch|frame|scan|shot"
    r"|(?:sample|row|serial|run|trial|frame|scan)[ _.-]?(?:n[or]|num|number|index)"
    r"|(?:unix|gps|utc|elapsed)?[ _]?time(?:[ _]?stamp)?|epoch|elapsed|year|month|day|hour|minute|seconds?)"
    r"(?:\.|[ _](?:[mun]?s|sec|utc)| ?[(\[].*[)\]])?"
)


class ColumnNames(NamedTuple):
    """What a model remembers of the table that it learned from."""

    columns: list[str]  # of its coordinates
    labels: list[str]


class Column(NamedTuple):
    """A table's column: its name, a sample of its numbers, and whether its file marks it as a label."""

    name: str  # empty if it has none
    numbers: ndarray | None  # a sample of it, with NaN for gaps; None if it holds anything else
    marked: bool = False  # its numbers are written as labels are: with leading zeros, or by formulas


class ColumnRequest(NamedTuple):
    """What the user or a model says about which columns to take."""

    names: ColumnNames | None = None
    size: int | None = None  # of a sample
    columns: Sequence[str] | None = None  # by hand: names, patterns with *, or numbers from 1
    labels: Sequence[str] | None = None
    order: list[str] | None = None  # that the values take, if these are their names
    by_position_too: bool = False  # a table that has none of the `names` goes by position, as other leads may
    errors: Sequence[str] = ()  # labels beside those that are named or found
    targets: Sequence[str] = ()  # likewise


class ColumnChoice(NamedTuple):
    """The columns that were chosen as values, and the labels that were left."""

    places: list[int]  # of the values, in the model's order
    names: ColumnNames | None
    labels: list[str]  # as a message calls them


def key_of(name: str) -> str:
    """Normalise a name, so that two spellings of it match.

    This drops the apostrophe that keeps text from being a formula.
    """
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removeprefix("'")


def is_label_name(name: str) -> bool:
    return len(name) < 200 and (
        _LABEL_NAME.fullmatch(key_of(name)) is not None or re.search("[a-z]I[Dd]$", name) is not None
    )


def is_numbering(names: Sequence[str]) -> bool:
    return any(list(names) == [str(n + first) for n in range(len(names))] for first in (0, 1))


def is_ordered(numbers: ndarray) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(numbers)
    return bool((steps > 0).all() or (steps < 0).all())


def listing(names: Iterable[str], most: int = 12) -> str:
    quoted = [repr(name[:60]) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def _guessed_labels(numeric: dict[int, Column]) -> set[int]:
    """Guess which columns of numbers are labels: those that are named so, and a few that look unlike measurements."""
    samples = {n: column.numbers for n, column in numeric.items() if column.numbers is not None}
    known = {n: numbers[~np.isnan(numbers)] for n, numbers in samples.items()}
    enough = [n for n in samples if len(known[n]) >= _FEWEST_ROWS]
    ordered = {n for n in enough if is_ordered(known[n][:IN_A_ROW])}
    whole = {n for n in enough if (known[n] == known[n].round()).all()}
    marked = {n for n, column in numeric.items() if column.marked}
    labels = {n for n, column in numeric.items() if is_label_name(column.name)}
    labels = labels if len(labels) < len(numeric) else set()
    for unlike in (ordered, marked, whole):  # where half of the columns are so, it is the way of the data
        if 2 * len(unlike - labels) < len(numeric) - len(labels):
            labels |= {n for n in unlike if known[n].any()}  # a column of zeros is a dead channel
    return labels


def by_hand(names: list[str], given: Sequence[str], flag: str) -> list[int]:
    keys = [key_of(name) for name in names]
    places: list[int] = []
    for word in map(str, [given] if isinstance(given, str) else given):
        key = key_of(word)
        found = [n for n, name in enumerate(names) if name == word] or [
            n for n, candidate in enumerate(keys) if candidate == key
        ]
        if not found and "*" in word:
            found = [n for n, candidate in enumerate(keys) if fnmatchcase(candidate, key)]
        if not found and word.isdecimal() and 0 < int(word) <= len(names):
            found = [int(word) - 1]
        if not found:
            raise ValueError(f"{flag} names {word!r}, and there is no such column among {listing(names)}")
        places += found
    return list(dict.fromkeys(places))


def matched(names: list[str], wanted: list[str], holder: str = "the table", part: str = "column") -> list[int]:
    """The place among `names` of each wanted name, whatever its letter case."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    taken = set(wanted)
    for n, name in enumerate(names):
        exact.setdefault(name, []).append(n)
        if name not in taken:
            loose.setdefault(key_of(name), []).append(n)
    found = {name: exact.get(name) or loose.pop(key_of(name), []) for name in wanted}
    if missing := [name for name, places in found.items() if not places]:
        used = {n for places in found.values() for n in places}
        others = listing(name for n, name in enumerate(names) if n not in used)
        raise ValueError(
            f"{holder} lacks the {part} {listing(missing)}" + (f"; it has {others} besides" if others else "")
        )
    if repeated := [name for name, places in found.items() if len(places) > 1]:
        raise ValueError(f"{holder} has the {part} {listing(repeated)} more than once")
    return [places[0] for places in found.values()]


def share_a_name(names: Iterable[str], others: Iterable[str]) -> bool:
    return not {key_of(name) for name in names}.isdisjoint(map(key_of, others))


def _goes_by_name(found: list[str], known: list[str], by_position_too: bool) -> bool:
    """A header that only numbers its columns says nothing against one that names them."""
    shared = share_a_name(found, known)
    return any(found) and (shared or not (by_position_too or is_numbering(found) or is_numbering(known)))


def choose(table: Sequence[Column], wanted: ColumnRequest) -> ColumnChoice:
    names = [column.name for column in table]
    empty = {n for n, column in enumerate(table) if column.numbers is not None and np.isnan(column.numbers).all()}
    empty = empty if len(empty) < len(table) else set()
    numeric = {n: column for n, column in enumerate(table) if column.numbers is not None and n not in empty}
    if any(names) and not names[0]:  # as pandas and R write the labels of the rows
        numeric.pop(0, None)
    labels = set(by_hand(names, wanted.labels or (), "labels")) | set(by_hand(names, wanted.errors, "noise_scale"))
    labels |= set(by_hand(names, wanted.targets, "--targets"))
    if wanted.columns is not None:
        places = by_hand(names, wanted.columns, "columns")
    else:
        others = {n: column for n, column in numeric.items() if n not in labels}
        guessed = _guessed_labels(others) if wanted.labels is None and any(names) else set()
        places = [n for n in numeric if n not in labels | guessed]

    known = wanted.names
    if known and _goes_by_name([names[n] for n in places] or names, known.columns, wanted.by_position_too):
        by_name = matched(names, known.columns)
        remembered = {key_of(name) for name in known.labels}
        if unknown := [names[n] for n in sorted(set(places) - set(by_name)) if key_of(names[n]) not in remembered]:
            raise ValueError(f"the model knows no column {listing(unknown)}: drop it, or name it in --labels")
        places = by_name
    elif wanted.order and sorted(map(key_of, wanted.order)) == sorted(key_of(names[n]) for n in places):
        places = matched(names, wanted.order)
    elif wanted.size not in (None, len(places)) and wanted.columns is None and wanted.labels is None:
        # By position, a model may have learned from a column that looks like a label, or that is empty here.
        wider = (sorted(more) for more in (numeric, {*places, *empty}, {*numeric, *empty}))
        places = next((more for more in wider if len(more) == wanted.size), places)
    if both := labels.intersection(places):
        raise ValueError(
            f"the column {listing(names[n] or str(n + 1) for n in both)} cannot be both a label and a value"
        )
    if not places:
        raise ValueError(f"the table has no column of values, only {listing(names)}: name them with --columns")

    chosen_names = [names[n] for n in places]
    rest = sorted(set(range(len(table))) - set(places))
    distinct = all(chosen_names) and len(set(chosen_names)) == len(chosen_names)
    return ColumnChoice(
        places,
        ColumnNames(chosen_names, [names[n] for n in rest if names[n]]) if distinct else None,
        [names[n] or f"column {n + 1}" for n in rest if names[n] or n not in empty],
    )
