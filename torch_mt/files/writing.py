"""An array that arrives in chunks, written to any of the formats that are read."""

from pathlib import Path

from ..errors import warn_of_losses
from ..inputs.columns import listing
from .atomic import replacing
from .formats import format_of
from .stored import Output
from .tables.table import tables_behind


def _left_out(output: Output, keeps_labels: bool) -> list[str]:
    lost = [other for source in output.sources for other in source.others]
    if not keeps_labels:
        lost += [f"the labels {listing(source.labels)}" for source in output.sources if source.labels]
        lost += ["the names of the columns" for source in output.sources if source.names]
    return lost


def write(path: Path, output: Output) -> None:
    """One source of the same format is written again with the new values. Else a warning says what is left out."""
    target = format_of(path)
    source = output.sources[0] if len(output.sources) == 1 and not output.turned else None
    rewrite = source.rewrite if source and source.path and format_of(source.path) is target else None
    with replacing(path) as file:
        (rewrite or target.write)(file, output)
    if not rewrite:
        warn_of_losses(path, _left_out(output, target.has_labels and bool(tables_behind(output))))
