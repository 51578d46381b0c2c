"""`train`."""

import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import warn
from .options import (
    FOLDER,
    INPUT,
    INPUT_FILE,
    OUTPUT,
    axes_option,
    file_options,
    find_device,
    mask_option,
    noise_option,
    protect,
    reading_options,
    tell_labels,
    window_option,
    words,
)

if TYPE_CHECKING:
    from ..files.stored import Options

_KEPT = "names or indices from 0, with commas between. By default they are found."


def _refuse(flags: dict[str, Any], why: str) -> None:
    if given := [name for name, value in flags.items() if value is not None and value != ()]:
        raise click.UsageError(f"{', '.join('--' + name.replace('_', '-') for name in given)}: {why}")


def _train_windows(
    files: list[Path],
    out: Path,
    axes: str | None,
    options: "Options",
    mask: Path | None,
    sample: Path | None,
    log_dir: Path | None,
    **settings: Any,
) -> None:
    from .ranks import joined
    from .recordings import RecordingFile, learned, mask_in, noise_source, tell_gain

    shared_mask = mask_in(mask)
    sources = [replace(RecordingFile.open(path, options, axes), mask=shared_mask) for path in files]
    with joined(find_device("cpu")) as (team, _):
        if team.rank == 0:
            sources[0].tell()
        denoiser = learned(sources, noise_source(sample, options, sources[0].axes), team, log_dir, **settings)
        if team.rank == 0:
            denoiser.save(out)
            tell_gain(denoiser.extra_repr(), denoiser.noise.describe(), denoiser.sigma, denoiser.estimated_mse)


def _run_name(files: list[Path], *settings: object) -> str:
    stamps = [(os.fspath(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    return repr((stamps, settings))


@click.command()
@click.argument("noisy", nargs=-1, required=True, type=INPUT)
@click.option("--out", required=True, type=OUTPUT, help="The model file to write.")
@axes_option
@window_option
@mask_option
@click.option("--config", type=INPUT_FILE, help="Settings in TOML. Without it, the default recipe.")
@click.option(
    "--sigma",
    type=float,
    help="The noise's standard deviation in one coordinate. Estimated if not given, and 0 for clean data.",
)
@click.option("--seed", type=int, help="Fixes every random choice.")
@noise_option
@click.option("--keep", multiple=True, metavar="NAMES", help=f"The columns that keep their values: {_KEPT}")
@click.option("--keep-none", is_flag=True, help="Denoise all columns, even those that the others do not predict.")
@click.option("--spikes/--no-spikes", default=None, help="Whether to remove gross errors in single values.")
@click.option("--levels/--no-levels", default=None, help="Whether each row has a noise level of its own.")
@click.option("--screen/--no-screen", default=None, help="Whether to leave out repeated rows and gross outliers.")
@click.option("--allow-missing", is_flag=True, help="Take NaN or an empty cell for a value that was not measured.")
@click.option("--noise-scale", type=INPUT_FILE, help="A file with the noise's standard deviation in each coordinate.")
@click.option("--noise-sample", type=INPUT, help="A file of samples of the noise alone, to whiten by.")
@click.option("--clean", type=INPUT, multiple=True, help="The clean samples, for TensorBoard only.")
@click.option("--clean-key", help="The array to read from the clean file, if it is not that of --key.")
@click.option("--validation", type=INPUT, multiple=True, help="Other noisy samples, whose error TensorBoard shows.")
@click.option(
    "--validation-clean", type=INPUT, multiple=True, help="Their clean ones. Without, the error is estimated."
)
@click.option("--log-dir", type=FOLDER, help="Write a TensorBoard run here.")
@click.option("--resume", is_flag=True, help="Go on from the last checkpoint of the same command.")
@click.option("--checkpoint-every", type=click.FloatRange(0), default=30, show_default=True, metavar="SECONDS")
@file_options
def train(
    noisy: tuple[Path, ...],
    out: Path,
    axes: str | None,
    window: tuple[int, ...] | None,
    config: Path | None,
    sigma: float | None,
    seed: int | None,
    noise: str | None,
    keep: tuple[str, ...],
    keep_none: bool,
    spikes: bool | None,
    levels: bool | None,
    screen: bool | None,
    allow_missing: bool,
    mask: Path | None,
    noise_scale: Path | None,
    noise_sample: Path | None,
    clean: tuple[Path, ...],
    clean_key: str | None,
    validation: tuple[Path, ...],
    validation_clean: tuple[Path, ...],
    log_dir: Path | None,
    resume: bool,
    checkpoint_every: float,
    **answers: Any,
) -> None:
    """Learn a denoiser from NOISY: files or folders of shards.

    Reads .npy, .npz, .pt, .safetensors, HDF5, netCDF-4, .mat, NIfTI, EDF, CSV, TSV, Parquet and .xlsx.
    Their rows are whole samples. With --axes, and from NIfTI, EDF and images, it learns windows of recordings instead.
    Under torchrun, the ranks share the rows.
    """
    from .. import Checkpoint, ManifoldDenoiser
    from ..files.reading import Rows, Share, read_whole, shards
    from ..inputs.columns import Wanted
    from .layout import advising
    from .ranks import joined
    from .recordings import are_recordings, layout_flags, recordings_in

    if keep and keep_none:
        raise click.UsageError("pass --keep or --keep-none, not both")
    if validation_clean and not validation:
        raise click.UsageError("--validation-clean needs --validation, the same samples with their noise")
    axes, answers["samples_in"] = layout_flags(axes, answers["samples_in"])
    if axes is not None or (not answers["samples_in"] and are_recordings(noisy)):
        of_rows: dict[str, Any] = {
            "config": config,
            "keep": keep,
            "keep_none": keep_none or None,
            "spikes": spikes,
            "levels": levels,
        }
        of_rows |= {"screen": screen, "noise_scale": noise_scale, "clean": clean, "resume": resume or None}
        of_rows |= {"validation": validation}
        _refuse(of_rows, "only for whole samples, and not for the windows of recordings")
        protect(out, [*(files := recordings_in(noisy)), noise_sample, mask])
        options = replace(reading_options(**answers), gaps=True)
        told = {"window": window, "sigma": sigma, "seed": seed, "noise": noise, "allow_missing": allow_missing}
        return _train_windows(files, out, axes, options, mask, noise_sample, log_dir, **told)
    _refuse({"window": window, "mask": mask}, "only with --axes, which says along what it slides")
    files = shards(
        [path for path in (*noisy, *clean, *validation, *validation_clean, noise_scale, noise_sample, config) if path]
    )
    protect(out, files)
    flags: dict[str, Any] = {"sigma": sigma, "seed": seed, "noise": noise, "allow_missing": allow_missing or None}
    flags |= {"keep": [] if keep_none else words(keep), "spikes": spikes, "levels": levels, "screen": screen}
    overrides = {name: value for name, value in flags.items() if value is not None}
    make = partial(ManifoldDenoiser.from_config, config) if config else ManifoldDenoiser
    options = replace(reading_options(**answers), gaps=make(**overrides).allow_missing, nan=False)
    rows = Rows(noisy, options)
    columns, labels = rows.names or (None, None)
    if keep:
        overrides["keep"] = [
            int(own) if own.isdecimal() and own not in (columns or ()) else own for own in flags["keep"]
        ]
    # The other files have the same columns of values, with whatever labels.
    alike = replace(options, wanted=Wanted() if options.turned else Wanted(rows.names, math.prod(rows.shape[1:])))
    of_clean = replace(alike, key=clean_key or options.key)
    truth = Rows(clean, of_clean) if clean else None
    held_out = (
        (Rows(validation, alike), Rows(validation_clean, of_clean) if validation_clean else None)
        if validation
        else None
    )
    if truth and truth.shape != rows.shape:
        raise ValueError(f"the clean data has shape {list(truth.shape)}, but the noisy data {list(rows.shape)}")
    any_array = replace(alike, key=None)
    scale = read_whole(noise_scale, any_array) if noise_scale else None
    if scale is not None and scale.size == math.prod(rows.shape[1:]):
        scale = scale.reshape(rows.shape[1:])
    denoiser = make(
        noise_scale=scale, noise_sample=Rows([noise_sample], any_array) if noise_sample else None, **overrides
    )
    tag = _run_name(files, options, clean_key)
    checkpoint = Checkpoint(f"{out}.checkpoint", every=checkpoint_every, resume=resume, keep=True, tag=tag)

    with advising(rows, answers["samples_in"] is None), joined(find_device("cpu")) as (team, _):
        if team.rank == 0:
            tell_labels(rows)
        path = checkpoint.path_for(team.rank, team.size)
        if resume and not path.exists():
            warn(f"there is no {path}: starting afresh")
        if path.exists() and not resume:
            warn(f"starting afresh, though --resume could use {path}")
        denoiser.fit(
            Share(rows, team.rank, team.size),
            clean=truth and Share(truth, team.rank, team.size),
            log_dir=log_dir,
            progress=team.rank == 0,
            columns=columns,
            labels=labels,
            validation=held_out,
            checkpoint=checkpoint,
            distributed=team.size > 1,
        )
        team.by_first(lambda: denoiser.save(out))
        path.unlink(missing_ok=True)
    if team.rank == 0:
        click.echo(
            f"{out}: {denoiser.num_landmarks} landmarks, d = {denoiser.intrinsic_dim}, sigma = {denoiser.sigma:.4g}"
        )
        click.echo(f"noise: {denoiser.noise.describe()}")
        if denoiser.sigma and not (noise or sigma or noise_scale or noise_sample or config):
            click.echo("--noise, --sigma, --keep, --[no-]spikes and --[no-]levels overrule what was found")
