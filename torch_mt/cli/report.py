"""The table of `denoise --report`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray

from .. import Assessment, ManifoldDenoiser
from ..files.atomic import replacing

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def check_report(report: Path, out: Path) -> None:
    if report.suffix.lower() not in _DELIMITERS:
        raise ValueError(f"the report {report} is a table, so its name must end in one of {', '.join(_DELIMITERS)}")
    if report.resolve() == out.resolve():
        raise ValueError("--out and --report name the same file")


def assessed(
    model: ManifoldDenoiser, chunks: Iterable[ndarray], sigma: float | str | None, device: torch.device
) -> Iterator[ndarray]:
    """For each chunk, a column for each field of its assessment."""
    model.to(device)
    for chunk in chunks:
        columns = model.assess(torch.from_numpy(chunk).to(device), sigma)
        yield torch.stack([column.cpu().double() for column in columns], 1).numpy()


@contextmanager
def writing_report(path: Path | None) -> Iterator[Callable[[ndarray], None]]:
    """Yields what adds rows to the table, which appears once the block has succeeded."""
    if path is None:
        yield lambda _: None
        return
    delimiter = _DELIMITERS[path.suffix.lower()]
    with replacing(path) as file:
        file.write(f"{delimiter.join(Assessment._fields)}\n".encode())
        yield lambda table: np.savetxt(file, table, "%.9g", delimiter)
