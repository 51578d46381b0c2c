"""`train` and `denoise`."""

import hashlib
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import warn
from .options import FOLDER, INPUT, INPUT_FILE, OUTPUT, device_option, file_options, find_device, protect

if TYPE_CHECKING:
    from ..files.reading import Options, Rows

_TOO_WIDE = 32  # columns for each row, beyond which a file is more likely turned than short


def _reading(key: str | None, samples_in: str | None, header: bool | None, decimal: str | None) -> "Options":
    from ..files.reading import Options

    return Options(key, samples_in == "columns", header, decimal and {"point": ".", "comma": ","}[decimal])


def _check_orientation(rows: "Rows") -> None:
    if rows.lone:
        raise ValueError(f"{rows.paths[0]} is one series of {rows.shape[1]} values: cut it into samples, [N, length]")
    if len(rows.shape) == 2 and rows.shape[1] > rows.shape[0] > 0:
        doubt = (
            f"{rows.paths[0]} has {rows.shape[0]} rows and {rows.shape[1]} columns, so the samples may be in columns"
        )
        if rows.shape[1] > _TOO_WIDE * rows.shape[0]:
            raise ValueError(f"{doubt}: pass --samples-in rows or --samples-in columns")
        warn(f"{doubt}. They are taken to be in rows; --samples-in settles it")


def _run_name(files: list[Path], *settings: object) -> str:
    stamps = [(os.fspath(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    return hashlib.sha256(repr((stamps, settings)).encode()).hexdigest()[:12]


@click.command()
@click.argument("noisy", nargs=-1, required=True, type=INPUT)
@click.option("--out", required=True, type=OUTPUT, help="The model file to write.")
@click.option("--config", type=INPUT_FILE, help="Settings in TOML. Without it, the default recipe.")
@click.option("--sigma", type=float, help="The noise's standard deviation in one coordinate. Estimated if not given.")
@click.option("--seed", type=int, help="Fixes every random choice.")
@click.option("--noise-scale", type=INPUT_FILE, help="A file with the noise's standard deviation in each coordinate.")
@click.option("--noise-sample", type=INPUT, help="A file of samples of the noise alone, to whiten by.")
@click.option("--clean", type=INPUT, multiple=True, help="The clean samples, for TensorBoard only.")
@click.option("--clean-key", help="The array to read from the clean file, if it is not that of --key.")
@click.option("--log-dir", type=FOLDER, help="Write a TensorBoard run here.")
@click.option("--resume", is_flag=True, help="Go on from the last checkpoint of the same command.")
@click.option("--checkpoint-every", type=click.FloatRange(0), default=30, show_default=True, metavar="SECONDS")
@file_options
def train(
    noisy: tuple[Path, ...],
    out: Path,
    config: Path | None,
    sigma: float | None,
    seed: int | None,
    noise_scale: Path | None,
    noise_sample: Path | None,
    clean: tuple[Path, ...],
    clean_key: str | None,
    log_dir: Path | None,
    resume: bool,
    checkpoint_every: float,
    **answers: Any,
) -> None:
    """Learn a denoiser from NOISY: files or folders of shards.

    Reads .npy, .npz, .pt, .safetensors, HDF5, CSV and TSV. Under torchrun, the ranks share the rows.
    """
    from ..denoiser import ManifoldDenoiser
    from ..distributed import joined
    from ..files.reading import Rows, Share, read_whole, shards
    from ..growth.job import Checkpoint, Job

    options = _reading(**answers)
    files = shards([path for path in (*noisy, *clean, noise_scale, noise_sample, config) if path])
    protect(out, files)
    rows, truth = (
        Rows(noisy, options),
        Rows(clean, replace(options, key=clean_key or options.key)) if clean else None,
    )
    if answers["samples_in"] is None:
        _check_orientation(rows)
    if truth and truth.shape != rows.shape:
        raise ValueError(f"the clean data has shape {list(truth.shape)}, but the noisy data {list(rows.shape)}")
    settings: dict[str, Any] = {name: value for name, value in (("sigma", sigma), ("seed", seed)) if value is not None}
    name = _run_name(files, settings, options, clean_key, log_dir is None, os.environ.get("WORLD_SIZE", "1"))
    if noise_scale:
        scale = read_whole(noise_scale, replace(options, key=None))
        settings["noise_scale"] = scale.reshape(rows.shape[1:]) if scale.size == math.prod(rows.shape[1:]) else scale
    if noise_sample:
        settings["noise_sample"] = Rows([noise_sample], replace(options, key=None))
    model = ManifoldDenoiser.from_config(config, **settings) if config else ManifoldDenoiser(**settings)

    with joined(find_device("cpu")) as (team, _):
        path = out.with_name(f"{out.name}{f'.rank{team.rank}' * (team.size > 1)}.checkpoint")
        if resume != path.exists():
            warn(
                f"there is no {path}: starting afresh"
                if resume
                else f"starting afresh, though --resume could use {path}"
            )
        job = Job(truth and Share(truth, team.rank, team.size), None, team.rank == 0, team=team)
        job.checkpoint = Checkpoint(path, name, checkpoint_every, resume)
        model._fit(Share(rows, team.rank, team.size), log_dir, job)
        team.by_first(lambda: model.save(out))
        path.unlink(missing_ok=True)
    if team.rank == 0:
        click.echo(f"{out}: {model.num_landmarks} landmarks, d = {model.intrinsic_dim}, sigma = {model.sigma:.4g}")


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.argument("noisy", nargs=-1, required=True, type=INPUT)
@click.option("--out", required=True, type=OUTPUT, help="The file to write. Its ending chooses the format.")
@click.option("--sigma", type=float, help="The noise of these samples, if it is not that of training.")
@device_option
@file_options
def denoise(model: Path, noisy: tuple[Path, ...], out: Path, sigma: float | None, device: str, **answers: Any) -> None:
    """Denoise the samples of NOISY, files or folders of shards, with MODEL.

    The output has a sample to a row. Under torchrun, the ranks share the rows.
    """
    import numpy as np
    from tqdm import tqdm

    from ..config import positive
    from ..denoiser import ManifoldDenoiser
    from ..distributed import joined
    from ..files.reading import Rows, is_shard, shards
    from ..files.writing import Output, check_format, write
    from ..pipeline import denoise_chunks
    from ..samples import chunk_rows

    target, sigma = find_device(device), None if sigma is None else positive("--sigma", sigma, zero=True)
    check_format(out)
    protect(out, [model, *shards(noisy)])
    if is_shard(out) and any(out.resolve().parent.samefile(path) for path in noisy):
        raise ValueError(f"the output {out} would become a shard of its own input folder: write it elsewhere")
    denoiser, rows = ManifoldDenoiser.load(model), Rows(noisy, _reading(**answers))
    shape, total = denoiser._fitted()[1].shape, rows.shape[0]
    size = math.prod(shape)
    if list(rows.shape[1:]) not in (shape, [size]):
        turned = f": if its samples are in {'rows' if rows.options.columns else 'columns'}, say so with --samples-in"
        raise ValueError(
            f"the samples of {rows.paths[0]} have shape {list(rows.shape[1:])}, but the model's have {shape}"
            + turned * (total in (size, shape[0]))
        )

    with joined(target) as (team, target):
        length, spoilt = chunk_rows(size), 0
        starts = (turn + team.rank * length for turn in range(0, total, team.size * length))
        own = denoise_chunks(denoiser.to(target), (rows[n : n + length].reshape(-1, *shape) for n in starts), sigma)

        def results() -> Iterator[np.ndarray]:
            nonlocal spoilt
            with tqdm(desc="denoising", total=total, unit=" rows", disable=team.rank > 0) as bar:
                for chunk in team.in_turn(own, length, total):
                    yield chunk.reshape(len(chunk), size)
                    spoilt += int(np.isnan(chunk.reshape(len(chunk), size)[:, 0]).sum())
                    bar.update(len(chunk))

        if team.rank == 0:
            write(out, Output(results(), rows.shape[rows.lone :], rows.dtype, rows.options.key or "denoised"))
        else:
            list(results())
    if spoilt:
        warn(f"{spoilt} rows held NaN or infinity, and are NaN in the output")
