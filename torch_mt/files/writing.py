"""An array that arrives in chunks, written to any of the formats that are read."""

import gzip
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import warn_of_losses
from ..inputs.columns import listing
from .atomic import replacing
from .formats import format_of, suffix_of
from .stored import Output, StoredArray
from .tables.table import tables_behind


def _left_out(output: Output, keeps_labels: bool) -> list[str]:
    lost = [other for source in output.sources for other in source.others]
    if not keeps_labels:
        lost += [f"the labels {listing(source.labels)}" for source in output.sources if source.labels]
        lost += ["the names of the columns" for source in output.sources if source.names]
    return lost


def _rewrite(path: Path, sources: Sequence[StoredArray]) -> Callable[[IO[bytes], Output], None] | None:
    own = len(sources) == 1 and sources[0].rewrite and sources[0].path and format_of(sources[0].path) is format_of(path)
    return sources[0].rewrite if own else None


def check_writable(path: Path, sources: Sequence[StoredArray], dtype: np.dtype, shape: Sequence[int] = ()) -> None:
    """Fails now if writing such values there would fail later."""
    target = format_of(path)
    if target.write is None and not _rewrite(path, sources):
        raise ValueError(f"{path} needs the header of one input in the same format: write .npy or .h5")
    if dtype.kind == "c" and (target.has_labels or (suffix_of(path) == ".safetensors" and dtype.itemsize > 8)):
        raise ValueError(f"{path} cannot hold {dtype}: write .npy, .h5 or .mat")
    if target.has_labels and len(shape) > 2:
        raise ValueError(f"{path} is a table, and cannot hold the shape {list(shape)}: write .npy or .h5")


def write(path: Path, output: Output) -> None:
    """One source of the same format is written again with the new values. Else a warning says what is left out."""
    target, sources = format_of(path), () if output.turned else output.sources
    check_writable(path, sources, output.dtype)
    rewrite = _rewrite(path, sources)
    if target.has_labels and output.whole is not None and len(output.shape) == 1:  # a series is one column
        output = replace(output, shape=(*output.shape, 1))
    with replacing(path) as file, ExitStack() as stack:
        zipped = suffix_of(path).endswith(".gz")
        own: Any = stack.enter_context(gzip.GzipFile("", "wb", 1, file, 0)) if zipped else file
        (rewrite or target.write)(own, output)  # type: ignore[misc]
    if not rewrite:
        warn_of_losses(path, _left_out(output, target.has_labels and bool(tables_behind(output))))
