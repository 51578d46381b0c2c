"""`train`."""

import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..errors import warn
from .options import (
    FOLDER,
    INPUT,
    INPUT_FILE,
    OUTPUT,
    axes_option,
    existing,
    file_options,
    find_device,
    hum_option,
    mask_option,
    noise_option,
    noise_scale_option,
    protect,
    rate_option,
    reading_options,
    window_option,
    words,
)

_KEPT = "names or indices from 0, with commas between. By default they are found."


def _refuse(flags: dict[str, Any], why: str) -> None:
    if given := [name for name, value in flags.items() if value is not None and value != ()]:
        raise click.UsageError(f"{', '.join('--' + name.replace('_', '-') for name in given)}: {why}")


def _run_name(files: list[Path], *settings: object) -> str:
    stamps = [(os.fspath(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    return repr((stamps, settings))


@click.command()
@click.argument("noisy", nargs=-1, required=True, type=INPUT)
@click.option("--out", required=True, type=OUTPUT, help="The model file to write.")
@axes_option
@window_option
@mask_option
@hum_option
@rate_option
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
@click.option(
    "--align",
    type=click.Choice(["auto", "shift", "phase", "none"]),
    help="Learn modulo a shift, or a shift and a phase. By default, where that lowers the error.",
)
@click.option(
    "--targets",
    metavar="FILE|NAMES",
    help="What `predict` is to tell: a file with a row for each sample, or columns of the table, with commas between.",
)
@click.option("--allow-missing", is_flag=True, help="Take NaN or an empty cell for a value that was not measured.")
@noise_scale_option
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
    align: str | None,
    targets: str | None,
    allow_missing: bool,
    mask: Path | None,
    hum: float | str | None,
    rate: float | None,
    noise_scale: str | None,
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

    Reads .npy, .npz, .pt, .safetensors, HDF5, netCDF-4, .mat, CSV, TSV, Parquet and .xlsx: rows of whole samples.
    With --axes, and from NIfTI, MRC, FITS, HyperSpy, EDF, BDF and images, it learns windows of recordings.
    Under torchrun, the ranks share the rows.
    """
    from .. import Checkpoint, ManifoldDenoiser
    from ..files.reading import read_whole, shards
    from ..inputs.columns import listing
    from ..pipeline import opening
    from ..pipeline.learning import learn
    from ..pipeline.ranks import joined
    from ..pipeline.targets import target_names_in, targets_in
    from .layout import advising
    from .report import tell_layout, tell_model

    if keep and keep_none:
        raise click.UsageError("pass --keep or --keep-none, not both")
    if validation_clean and not validation:
        raise click.UsageError("--validation-clean needs --validation, the same samples with their noise")
    options = reading_options(**answers, axes=axes)
    others = (
        *clean,
        *validation,
        *validation_clean,
        existing(noise_scale),
        existing(targets),
        noise_sample,
        config,
        mask,
    )
    files = shards([*noisy, *filter(None, others)])
    protect(out, files)
    settings: dict[str, Any] = {"sigma": sigma, "seed": seed, "noise": noise, "allow_missing": allow_missing or None}
    of_samples = {"spikes": spikes, "levels": levels, "screen": screen, "align": align}
    layout_is_told = opening.are_whole_samples(axes) or bool(answers["samples_in"])

    if not layout_is_told and (axes is not None or opening.hold_recordings(noisy)):
        flags: dict[str, Any] = {"config": config, "keep": keep, "keep_none": keep_none or None}
        flags |= {"clean": clean, "resume": resume or None, "validation": validation, "targets": targets}
        _refuse(flags | of_samples, "only for whole samples, and not for the windows of recordings")
        by_place, options = opening.noise_scale_in(noise_scale, files[0], options)
        recordings = list(opening.each_recording(noisy, options, axes, opening.mask_in(mask)))
        alone = noise_sample and opening.open_noise_sample(noise_sample, options, recordings[0])
        with joined(find_device("cpu")) as job:
            if job.rank == 0:
                tell_layout(recordings[0])
            settings |= {"window": window, "noise_sample": alone, "noise_scale": by_place, "hum": hum, "rate": rate}
            denoiser = learn(recordings, settings, job, log_dir=log_dir, progress=True)
            if job.rank == 0:
                denoiser.save(out)
                tell_model(denoiser)
        return

    _refuse(
        {"window": window, "hum": hum, "rate": rate}, "only with --axes that name one along which it slides, as T does"
    )
    make = partial(ManifoldDenoiser.from_config, config) if config else ManifoldDenoiser
    options = replace(options, gaps=allow_missing or make().allow_missing, nan=False)
    target_names, options = target_names_in(targets, options)
    source = opening.open_samples(noisy, options, axes, opening.mask_in(mask))
    columns = source.names.columns if source.names else []
    kept = [int(word) if word.isdecimal() and word not in columns else word for word in words(keep) or ()]
    settings |= of_samples | {"keep": kept if keep or keep_none else None}
    if noise_sample:
        settings["noise_sample"] = opening.open_noise_sample(noise_sample, options, source)
    if noise_scale:
        scale = read_whole(Path(noise_scale), opening.options_like(replace(options, key=None), source))
        settings["noise_scale"] = (
            scale.reshape(source.shape[1:]) if scale.size == math.prod(source.shape[1:]) else scale
        )

    of_clean = replace(options, key=clean_key or options.key)
    truth = opening.rows_like(clean, of_clean, source) if clean else None
    if truth and truth.shape != source.shape:
        raise ValueError(f"the clean data has shape {list(truth.shape)}, but the noisy data {list(source.shape)}")
    held_out = None
    if validation:
        held_out_clean = opening.rows_like(validation_clean, of_clean, source) if validation_clean else None
        held_out = (opening.rows_like(validation, options, source), held_out_clean)
    tag = _run_name(files, source.rows.options, clean_key)
    checkpoint = Checkpoint(f"{out}.checkpoint", every=checkpoint_every, resume=resume, keep=True, tag=tag)

    with advising(source.rows, not layout_is_told), joined(find_device("cpu")) as job:
        if job.rank == 0:
            tell_layout(source)
        path = checkpoint.path_for(job.rank, job.size)
        if resume and not path.exists():
            warn(f"there is no {path}: starting afresh")
        if path.exists() and not resume:
            warn(f"starting afresh, though --resume could use {path}")
        monitoring: dict[str, Any] = {"clean": truth, "validation": held_out, "log_dir": log_dir, "progress": True}
        monitoring["targets"] = targets and targets_in(targets, target_names, options, source)
        denoiser = learn([source], settings, job, make, checkpoint=checkpoint, **monitoring)
        job.by_first(lambda: denoiser.save(out))
        path.unlink(missing_ok=True)
    if job.rank == 0:
        assert isinstance(denoiser, ManifoldDenoiser)
        size = f"{denoiser.num_landmarks} landmarks, d = {denoiser.intrinsic_dim}"
        click.echo(f"{out}: {size}, sigma = {denoiser.sigma:.4g}\nnoise: {denoiser.noise.describe()}")
        for key, value in denoiser.summary().items():
            if key in ("alignment", "targets", "classes") and value != "none":
                click.echo(f"{key}: {value if isinstance(value, str) else listing(value)}")
        if denoiser.sigma and not (noise or sigma or noise_scale or noise_sample or config):
            click.echo("--noise, --sigma, --keep, --[no-]spikes and --[no-]levels overrule what was found")
