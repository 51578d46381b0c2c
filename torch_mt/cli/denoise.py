"""`denoise`."""

from pathlib import Path
from typing import Any

import click

from .options import (
    INPUT,
    INPUT_FILE,
    OUTPUT,
    axes_option,
    device_option,
    file_options,
    find_device,
    float_option,
    level_option,
    mask_option,
    protect,
    reading_options,
    unclip_option,
)


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.argument("noisy", nargs=-1, required=True, type=INPUT)
@click.option("--out", required=True, type=OUTPUT, help="The file to write. Its ending chooses the format.")
@level_option
@click.option(
    "--allow-missing",
    is_flag=True,
    help="Fill in NaN and empty cells. A model that was trained with this flag always does.",
)
@click.option(
    "--report", type=OUTPUT, help="A CSV or TSV file for each sample's sigma, mse, log_density, familiar and p_value."
)
@mask_option
@axes_option
@unclip_option
@float_option
@device_option
@file_options
def denoise(
    model: Path,
    noisy: tuple[Path, ...],
    out: Path,
    sigma: float | str | None,
    allow_missing: bool,
    report: Path | None,
    mask: Path | None,
    axes: str | None,
    unclip: bool,
    floats: bool | None,
    device: str,
    **answers: Any,
) -> None:
    """Denoise the samples of NOISY, files or folders of shards, with MODEL.

    An output in the format of its input keeps all else that the file holds.
    A model of windows or of patches denoises one file. Under torchrun, the ranks share the rows or the tiles.
    """
    from .. import ManifoldDenoiser, load
    from ..files.reading import is_shard, shards
    from ..files.writing import write
    from ..inputs.arguments import positive
    from ..pipeline.applying import Application, check_output_file
    from ..pipeline.opening import mask_in, open_for
    from ..pipeline.ranks import joined
    from .report import check_report, tell_clipping, tell_layout, writing_report

    target = find_device(device)
    sigma = positive("--sigma", sigma, zero=True) if isinstance(sigma, float) else sigma
    denoiser = load(model, allow_missing=allow_missing)
    fills_gaps = denoiser.allow_missing
    if not isinstance(denoiser, ManifoldDenoiser):
        if report or isinstance(sigma, str):
            raise click.UsageError(f"{model} is a model of windows: --report and --sigma auto are for whole samples")
    elif mask:  # what it hides is a gap to the model
        denoiser = load(model, allow_missing=True)
    if report:
        check_report(report, out)
    for path in filter(None, (out, report)):
        protect(path, [model, mask, *shards(noisy)])
        if is_shard(path) and any(map(path.resolve().parent.samefile, noisy)):
            raise ValueError(f"the output {path} would become a shard of its own input folder: write it elsewhere")

    options = reading_options(**answers, axes=axes)
    sources = open_for(denoiser, noisy, options, axes, mask_in(mask))
    check_output_file(out, sources, floats)
    with joined(target) as job:
        applications = [
            Application(denoiser, source, job, sigma, unclip=unclip, fills_gaps=fills_gaps, progress=True)
            for source in sources
        ]
        for application in applications if job.rank == 0 else ():
            tell_layout(application.source)
            tell_clipping(application)
        with writing_report(report, applications[0], job.rank):
            if results := [output for application in applications if (output := application.output(options.key))]:
                write(out, *results, floats=floats)
