"""`denoise`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import warn
from .options import (
    INPUT,
    INPUT_FILE,
    OUTPUT,
    axes_option,
    device_option,
    file_options,
    find_device,
    float_option,
    mask_option,
    protect,
    reading_options,
    tell_labels,
)

if TYPE_CHECKING:
    from .. import WindowDenoiser


def _level(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"it must be a number or auto, found {text!r}") from None


def _denoise_recording(
    denoiser: "WindowDenoiser",
    model: Path,
    noisy: Path,
    out: Path,
    sigma: float | None,
    gaps: bool,
    mask: Path | None,
    axes: str | None,
    floats: bool | None,
    device: str,
    answers: dict[str, Any],
) -> None:
    from .ranks import joined
    from .recordings import RecordingFile, denoised, mask_in

    protect(out, [model, noisy, mask])
    if denoiser.noise.kind == "none" and sigma is None:
        warn(f"{model} found no noise in its training data, so none is removed: pass --sigma, that of this recording")
    options = replace(reading_options(**answers), gaps=True)
    source = replace(RecordingFile.open(noisy, options, axes, denoiser.axes or ""), mask=mask_in(mask))
    source.check_output(out, floats)
    if gaps:
        denoiser = denoiser.load(model, allow_missing=True)
    with joined(find_device(device)) as (team, target):
        result = denoised(denoiser.to(target), source, sigma, team)
        if team.rank == 0:
            source.tell()
            source.write(result, out, floats)


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.argument("noisy", nargs=-1, required=True, type=INPUT)
@click.option("--out", required=True, type=OUTPUT, help="The file to write. Its ending chooses the format.")
@click.option(
    "--sigma",
    type=_level,
    metavar="NUMBER|auto",
    help="The noise of these samples, if it is not that of training. With auto, each sample's own.",
)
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
    floats: bool | None,
    device: str,
    **answers: Any,
) -> None:
    """Denoise the samples of NOISY, files or folders of shards, with MODEL.

    An output in the format of its input keeps all else that the file holds.
    A model of windows denoises one recording. Under torchrun, the ranks share the rows or the tiles.
    """
    import numpy as np
    from tqdm import tqdm

    from .. import ManifoldDenoiser, WindowDenoiser, load
    from ..files.formats import format_of
    from ..files.reading import Rows, is_shard, shards
    from ..files.stored import DEFAULT_KEY, Output
    from ..files.writing import check_writable, write
    from ..inputs.arrays import chunk_rows
    from ..inputs.columns import Names
    from ..inputs.scalars import positive
    from .pipeline import denoise_chunks
    from .ranks import joined
    from .recordings import layout_flags
    from .report import assessed, check_report, writing_report

    target = find_device(device)
    sigma = positive("--sigma", sigma, zero=True) if isinstance(sigma, float) else sigma
    denoiser = load(model)
    if isinstance(denoiser, WindowDenoiser):
        if len(noisy) > 1 or noisy[0].is_dir() or report or isinstance(sigma, str) or answers["samples_in"]:
            raise click.UsageError(
                f"{model} is a model of windows: it takes one file, and no --report, --samples-in or --sigma auto"
            )
        return _denoise_recording(
            denoiser, model, noisy[0], out, sigma, allow_missing, mask, axes, floats, device, answers
        )
    if not isinstance(denoiser, ManifoldDenoiser):
        raise ValueError(f"{model} holds a PatchDenoiser, which is for `torch-mt image --model`")
    axes, answers["samples_in"] = layout_flags(axes, answers["samples_in"])
    if axes is not None or mask:
        raise ValueError(
            f"{model} is a model of whole samples: --axes and --mask need one of windows, from `train --axes`"
        )
    format_of(out)
    if report:
        check_report(report, out)
    for output in filter(None, (out, report)):
        protect(output, [model, *shards(noisy)])
        if is_shard(output) and any(output.resolve().parent.samefile(path) for path in noisy):
            raise ValueError(f"the output {output} would become a shard of its own input folder: write it elsewhere")
    if denoiser.noise.kind == "none" and not isinstance(sigma, float):
        warn(f"{model} found no noise in its training data, so none is removed: pass --sigma, that of these samples")
    if allow_missing:
        denoiser = ManifoldDenoiser.load(model, allow_missing=True)
    names = Names(denoiser.columns, denoiser.labels or []) if denoiser.columns else None
    shape = list(denoiser.noise.scale.shape)
    size = math.prod(shape)
    options = reading_options(**answers)
    wanted = options.wanted if options.turned else options.wanted._replace(names=names, size=size)
    rows = Rows(noisy, replace(options, wanted=wanted, gaps=denoiser.allow_missing))
    check_writable(out, rows.arrays, rows.dtype)
    total = rows.shape[0]
    if rows.dtype.kind == "c" and shape[-1] == 2:
        shape, size = shape[:-1], size // 2
    if list(rows.shape[1:]) not in (shape, [size]):
        turned = f": if its samples are in {'rows' if options.turned else 'columns'}, say so with --samples-in"
        raise ValueError(
            f"the samples of {rows.paths[0]} have shape {list(rows.shape[1:])}, but the model's have {shape}"
            + turned * (total in (size, shape[0]))
        )

    with joined(target) as (team, target), writing_report(report if team.rank == 0 else None) as add_to_report:
        length = chunk_rows(size)
        starts = [turn + team.rank * length for turn in range(0, total, team.size * length)]
        not_finite = 0

        def own_chunks() -> Iterator[np.ndarray]:
            return (rows[first : first + length].reshape(-1, *shape) for first in starts)

        def results() -> Iterator[np.ndarray]:
            nonlocal not_finite
            with tqdm(desc="denoising", total=total, unit=" rows", disable=team.rank > 0) as bar:
                for chunk in team.in_turn(denoise_chunks(denoiser, own_chunks(), sigma, target), length, total):
                    yield chunk.reshape(len(chunk), size)
                    not_finite += int(np.isnan(chunk.reshape(len(chunk), size)[:, 0]).sum())
                    bar.update(len(chunk))

        if report:
            for table in team.in_turn(assessed(denoiser, own_chunks(), sigma, target), length, total):
                add_to_report(table)
        if team.rank == 0:
            tell_labels(rows)
            key = options.key or DEFAULT_KEY
            write(out, Output(results(), rows.shape[rows.lone :], rows.dtype, key, rows.arrays, options.turned))
        else:
            list(results())
    if not_finite:
        warn(
            f"{not_finite} rows held NaN or infinity, and are NaN in the output"
            + "; --allow-missing fills in NaN" * (not denoiser.allow_missing)
        )
