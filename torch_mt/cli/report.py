"""What the commands print of their work, and the table of `denoise --report`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import numpy as np

from .. import Assessment, ManifoldDenoiser
from ..files.atomic import replacing
from ..inputs.columns import listing
from ..loading import AnyDenoiser
from ..pipeline.applying import Application
from ..pipeline.opening import OneRecording, Source

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_AXIS_WORDS = {"N": "samples", "C": "channels", "T": "time", "Z": "depth", "Y": "height", "X": "width"}
UNCLIPPED = "clipped at the ends of the range (--no-unclip leaves its bias in)"


def tell_layout(source: Source) -> None:
    """Print what the axes of a recording were taken for, and which columns or signals take no part."""
    if isinstance(source, OneRecording):
        sizes = (f"{_AXIS_WORDS[letter]} {size}" for letter, size in zip(source.axes, source.shape, strict=True))
        click.echo(f"{source.recording.name}: axes {source.axes} ({', '.join(sizes)}); --axes settles them")
    if labels := list(dict.fromkeys(label for stored in source.files for label in stored.labels)):
        click.echo(f"labels, which take no part: {listing(labels, 40)} (--labels and --columns settle it)")


def tell_model(denoiser: AnyDenoiser) -> None:
    """Print the form of a model that was learned, the noise that it found, and the gain that it expects."""
    sigma, error = denoiser.sigma, denoiser.estimated_mse
    if sigma or denoiser.noise.kind != "none":
        click.echo(f"model: {denoiser.extra_repr()}")
    click.echo(f"noise: {denoiser.noise.describe()}" + (f"; sigma = {sigma:.4g}" if sigma else ""))
    if sigma and error and not denoiser.noise.guessed:
        values = denoiser.noise.scale.numel() if isinstance(denoiser, ManifoldDenoiser) else 1  # that the error is of
        click.echo(f"estimated gain: {10 * math.log10(values * sigma**2 / error):.1f} dB")


def tell_clipping(application: Application) -> None:
    if application.clipped:
        click.echo(f"the noise was {UNCLIPPED}")


def check_report(report: Path, out: Path) -> None:
    if report.suffix.lower() not in _DELIMITERS:
        raise ValueError(f"the report {report} is a table, so its name must end in one of {', '.join(_DELIMITERS)}")
    if report.resolve() == out.resolve():
        raise ValueError("--out and --report name the same file")


@contextmanager
def writing_report(path: Path | None, application: Application, rank: int) -> Iterator[None]:
    """Assess every sample into a table, which appears once the block has succeeded. Every rank takes part."""
    if path is None or rank:
        list(application.assessments() if path else ())
        yield
        return
    delimiter = _DELIMITERS[path.suffix.lower()]
    with replacing(path) as file:
        file.write(f"{delimiter.join(Assessment._fields)}\n".encode())
        for table in application.assessments():
            np.savetxt(file, table, "%.9g", delimiter)
        yield
