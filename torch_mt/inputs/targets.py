"""Whatever users pass as targets, as a table of numbers or a column of labels."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from torch import Tensor

from ..errors import warn
from .dataframes import is_dataframe

MOST_CLASSES = 256  # whole numbers with more distinct values are a quantity


class TargetTable(NamedTuple):
    """Targets by sample: numbers [N, P] with NaN where they are unknown, or labels [N, 1] with None."""

    values: ndarray
    names: list[str] | None
    double: bool = False

    @property
    def are_labels(self) -> bool:
        return self.values.dtype == object


def _columns(given: Any) -> tuple[list[Any], list[str] | None]:
    if is_dataframe(given):
        return [given.iloc[:, n] for n in range(given.shape[1])], list(map(str, given.columns))
    if isinstance(given, Mapping):
        return list(given.values()), list(map(str, given))
    if hasattr(given, "iloc"):
        return [given], None if given.name is None else [str(given.name)]
    array = _array(given)
    if array.ndim > 2:
        raise ValueError(f"targets must have shape [N] or [N, P], found {list(array.shape)}")
    return list(array.T) if array.ndim == 2 else [array], None


def _array(values: Any) -> ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.float() if values.is_floating_point() and values.itemsize < 4 else values).numpy()
    if hasattr(values, "iloc"):  # pandas has missing values of its own, in any dtype
        plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        return values.to_numpy() if plain else values.astype(object).where(values.notna(), None).to_numpy()
    mixed = isinstance(values, list | tuple) and any(isinstance(value, str) for value in values)
    return np.asanyarray(values, object if mixed else None)


def _entries(column: Any) -> ndarray:
    """A column as floats, or else as objects with None for what is unknown."""
    array = np.atleast_1d(_array(column))
    if array.ndim != 1 or array.dtype.kind not in "biufOUS":
        raise ValueError(
            f"each target must be one real number or one label for each sample, found {array.dtype} values"
        )
    if array.dtype.kind == "f":
        return np.ma.filled(array, np.nan)
    entries = (array.astype(str) if array.dtype.kind == "S" else array).tolist()
    entries = [entry.item() if isinstance(entry, np.generic) else entry for entry in entries]
    return np.array([None if entry != entry or entry == "" else entry for entry in entries], object)


def _are_labels(column: Any, entries: ndarray, alone: bool) -> bool:
    if entries.dtype != object:
        return False
    known = set(entries.tolist()) - {None}
    if str(getattr(column, "dtype", "")) == "category" or not all(isinstance(entry, numbers.Real) for entry in known):
        return True
    return alone and all(isinstance(entry, int) for entry in known) and len(known) <= MOST_CLASSES


def read_targets(given: Any, as_numbers: bool = False) -> TargetTable:
    """Text and categories are labels, and so is a single column of booleans or of a few whole numbers."""
    columns, names = _columns(given)
    entries = list(map(_entries, columns))
    if not entries or len({len(column) for column in entries}) > 1:
        raise ValueError(f"targets need columns of one length, found {[len(column) for column in entries]}")
    labelled = [_are_labels(*pair, len(columns) == 1 and not as_numbers) for pair in zip(columns, entries, strict=True)]
    if labelled == [True] and not as_numbers:
        return TargetTable(entries[0][:, None], names)
    if any(labelled):
        place = labelled.index(True)
        raise ValueError(
            f"the target {names[place] if names else place!r} holds labels: targets are either numbers, or one column "
            "of class labels"
        )
    values = np.stack([column.astype(float) for column in entries], 1)
    if np.isinf(values).any():
        raise ValueError(f"row {np.isinf(values).any(1).argmax()} of the targets is infinite: NaN marks an unknown one")
    return TargetTable(values, names, any(column.dtype != np.float32 for column in entries))


def classes_in(labels: Sequence[Any]) -> tuple[list[Any], str]:
    """The sorted classes, and the name of their type. Beside 0 and other whole numbers, −1 is no class."""
    known = set(labels) - {None}
    if {-1, 0} < known and all(type(label) is int and label >= -1 for label in known):
        warn(
            "the label -1 marks samples without a class, as in scikit-learn: if it is a class, pass the labels as text"
        )
        known.remove(-1)
    if len(known) > MOST_CLASSES:
        raise ValueError(f"the targets have {len(known):,} different labels, and there can be {MOST_CLASSES} classes")
    for kind in (bool, int):
        if all(type(label) is kind for label in known):
            return sorted(known), kind.__name__
    return sorted(set(map(str, known))), "str"


def without_targets(data: Any, targets: Any) -> tuple[Any, Any]:
    """The data and its targets, where those may be the names of some columns of a DataFrame."""
    names = [targets] if isinstance(targets, str) else targets
    if not is_dataframe(data):
        if isinstance(targets, str):
            raise ValueError(f"targets names the column {targets!r}, and only a DataFrame has named columns")
        return data, targets
    are_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not are_names or (len(names) == len(data) and not set(names) <= set(data.columns)):
        return data, targets
    if unknown := [name for name in names if name not in data.columns]:
        raise ValueError(f"targets names {unknown[0]!r}, and the data has no such column")
    return data.drop(columns=list(names)), data[list(names)]
