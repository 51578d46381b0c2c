"""Targets in files: those that a model learns, and the table of what it predicts."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from ..denoiser import ManifoldDenoiser
from ..errors import progress_bar
from ..files.formats import format_of
from ..files.reading import opened
from ..files.stored import FileOptions, Output, StoredArray
from ..files.tables.table import NamedRows, StoredTable, Table, sheet_of
from ..inputs.arrays import chunk_rows
from ..inputs.columns import by_hand, key_of
from ..inverse.prediction import Prediction
from .opening import WholeSamples

_DRAWS, _INTERVAL = 400, (0.05, 0.95)
_DRAWN_ROWS = 1024  # at a time


def target_names_in(given: str | None, options: FileOptions) -> tuple[list[str], FileOptions]:
    """The columns that --targets names, unless it names a file; and the options that keep them out of the values."""
    if given is None or Path(given).is_file():
        return [], options
    names = next(csv.reader([given], skipinitialspace=True))
    return names, replace(options, wanted=options.wanted._replace(targets=names))


def _column(table: Table, place: int) -> list[Any]:
    """A column's text or numbers, with None for an empty cell. Whole numbers are integers, as they may be classes."""
    if table.sample()[place].numbers is None:
        return [None if row[place] is None else str(row[place]).strip() for row in table.cells()]
    numbers = np.concatenate([part.ravel() for part in table.numbers([place], FileOptions(gaps=True))])
    kind = int if (np.isnan(numbers) | (np.isfinite(numbers) & (numbers == numbers.round()))).all() else float
    return [None if number != number else kind(number) for number in numbers.tolist()]


def _columns_of(tables: Sequence[StoredArray], name: str) -> list[Any]:
    found = [table for stored in tables if isinstance(table := getattr(stored, "table", None), Table)]
    if len(found) < len(tables):
        raise ValueError(f"--targets {name} is no file, and the data is no table with such a column")
    return [cell for table in found for cell in _column(table, by_hand(table.names, [name], "--targets")[0])]


def _in_file(path: Path, options: FileOptions, source: WholeSamples) -> Any:
    """An array of targets, or the columns of a table. Those that are labels of the samples too must agree with them."""
    stored = opened(path, FileOptions(header=options.header, decimal=options.decimal, values=False))
    if not isinstance(table := getattr(stored, "table", None), Table):
        array = np.asarray(stored.take((...,)))
        return array.T if array.ndim == 2 and len(array) != source.shape[0] == array.shape[1] else array
    names, shared = table.names, {key_of(label) for label in source.rows.labels}
    columns = {name or str(n): _column(table, n) for n, name in enumerate(names) if name or not any(names)}
    for name in [name for name in columns if key_of(name) in shared and len(columns) > 1]:
        own, theirs = columns.pop(name), _columns_of(source.files, name)
        if len(own) == len(theirs) and own != theirs:
            raise ValueError(f"the column {name!r} of {path} differs from that of the samples: put both in one order")
    return columns


def targets_in(given: str, names: list[str], options: FileOptions, source: WholeSamples) -> Any:
    """What --targets stands for: the columns with these `names` among the samples' labels, or else a file."""
    if not names:
        return _in_file(Path(given), options, source)
    return {name: _columns_of(source.files, name) for name in names}


class _PredictionTable(NamedRows):
    """The labels of some samples, and after them the columns of what was predicted."""

    def __init__(self, source: WholeSamples, names: list[str], classes: list[Any] | None) -> None:
        self._classes = classes
        count, size = source.shape[0], int(np.prod(source.shape[1:]))
        blanks = (np.zeros((1, size)) for _ in range(count))
        self._sheet = sheet_of(
            Output(blanks, (count, size), np.dtype(float), sources=source.files, turned=source.rows.options.turned)
        )
        self._labels = sorted(set(range(len(self._sheet.names))) - set(self._sheet.places))
        self.names = [self._sheet.names[n] for n in self._labels] + ["predicted_class"] * (classes is not None) + names

    def cells(self) -> Iterator[list[Any]]:
        for n, row in enumerate(self._sheet.rows):
            cells = [row[place] for place in self._labels] + ([] if self._classes is None else [self._classes[n]])
            yield cells + [None] * (len(self.names) - len(cells))


def _values(prediction: Prediction, generator: torch.Generator) -> tuple[list[str], ndarray]:
    if prediction.classes is not None:
        return [f"probability_{label}" for label in prediction.classes], prediction.probabilities.cpu().numpy()
    draws = prediction.sample(_DRAWS, generator).cpu().numpy()
    columns = [prediction.mean.cpu().numpy(), prediction.std.cpu().numpy(), *np.quantile(draws, _INTERVAL, 0)]
    names = [f"{name}_{part}" for name in prediction.names for part in ("mean", "std", "q05", "q95")]
    return names, np.stack(columns, 2).reshape(len(columns[0]), len(names))


def predicted(model: ManifoldDenoiser, source: WholeSamples, sigma: float | str | None, device: torch.device) -> Output:
    """The table of predictions, with a row for each sample and with its labels."""
    model, generator, shape = model.to(device), torch.Generator().manual_seed(0), model.noise.scale.shape
    parts, step = [], min(chunk_rows(shape.numel()), _DRAWN_ROWS)
    for first in progress_bar("predicting", "chunks", True, iterable=range(0, max(source.shape[0], 1), step)):
        chunk = torch.tensor(source[first : first + step])
        prediction = model.predict(chunk.reshape(-1, *(shape[:-1] if chunk.is_complex() else shape)).to(device), sigma)
        names, values = _values(prediction, generator)
        parts.append(values)
    values, labels = np.concatenate(parts), prediction.classes
    classes = labels and [None if np.isnan(row[0]) else labels[row.argmax()] for row in values]
    table = _PredictionTable(source, names, classes)
    places = list(range(len(table.names) - len(names), len(table.names)))
    stored = StoredTable(values.shape, values.__getitem__, table=table, places=places)
    return Output([values], values.shape, values.dtype, "predicted", [stored])


def check_table(path: Path) -> None:
    if not format_of(path).has_labels:
        raise ValueError(f"the predictions are a table, so {path} must end in .csv, .tsv, .parquet or .xlsx")
