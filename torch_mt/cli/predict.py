"""`predict`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from .options import (
    INPUT,
    INPUT_FILE,
    OUTPUT,
    device_option,
    file_options,
    find_device,
    level_option,
    protect,
    reading_options,
)


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.argument("noisy", nargs=-1, required=True, type=INPUT)
@click.option("--out", required=True, type=OUTPUT, help="The table to write: CSV, TSV, Parquet or .xlsx.")
@level_option
@device_option
@file_options
def predict(
    model: Path, noisy: tuple[Path, ...], out: Path, sigma: float | str | None, device: str, **answers: Any
) -> None:
    """Predict the targets of the samples of NOISY, with a MODEL that was trained with --targets.

    The table has the labels of the input. Then come each target's mean, standard deviation and 90 % interval, or the
    likeliest class and the probability of each. NaN and empty cells are gaps.
    """
    from .. import ManifoldDenoiser, load
    from ..files.reading import shards
    from ..files.writing import write
    from ..pipeline.opening import open_samples
    from ..pipeline.targets import check_table, predicted
    from .report import tell_layout

    target, denoiser = find_device(device), load(model)
    if not isinstance(denoiser, ManifoldDenoiser):
        raise click.UsageError(f"{model} is a model of windows, and only one of whole samples has targets")
    check_table(out)
    protect(out, [model, *shards(noisy)])
    source = open_samples(noisy, replace(reading_options(**answers, axes=None), gaps=True), None, None, denoiser)
    tell_layout(source)
    write(out, predicted(denoiser, source, sigma, target))
