"""An array that arrives in chunks, written to any of the formats that are read."""

from pathlib import Path

from .atomic import replacing
from .formats import format_of
from .formats.interface import Output


def write(path: Path, output: Output) -> None:
    writer = format_of(path).write
    with replacing(path) as file:
        writer(file, output)
