"""`denoise`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from ..errors import warn
from .options import INPUT, INPUT_FILE, OUTPUT, device_option, file_options, find_device, protect, reading_options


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

    from ..denoiser import ManifoldDenoiser
    from ..files.formats import format_of
    from ..files.formats.interface import Output
    from ..files.reading import Rows, is_shard, shards
    from ..files.writing import write
    from ..inputs.arrays import chunk_rows
    from ..inputs.scalars import positive
    from ..learning.ranks import joined
    from .pipeline import denoise_chunks

    target = find_device(device)
    sigma = None if sigma is None else positive("--sigma", sigma, zero=True)
    format_of(out)
    protect(out, [model, *shards(noisy)])
    if is_shard(out) and any(out.resolve().parent.samefile(path) for path in noisy):
        raise ValueError(f"the output {out} would become a shard of its own input folder: write it elsewhere")
    denoiser = ManifoldDenoiser.load(model)
    rows = Rows(noisy, reading_options(**answers))
    shape = denoiser.graph_buffers.model().facts.shape
    total = rows.shape[0]
    size = math.prod(shape)
    if list(rows.shape[1:]) not in (shape, [size]):
        turned = f": if its samples are in {'rows' if rows.options.columns else 'columns'}, say so with --samples-in"
        raise ValueError(
            f"the samples of {rows.paths[0]} have shape {list(rows.shape[1:])}, but the model's have {shape}"
            + turned * (total in (size, shape[0]))
        )

    with joined(target) as (team, target):
        length = chunk_rows(size)
        spoilt = 0
        starts = (turn + team.rank * length for turn in range(0, total, team.size * length))
        chunks = (rows[n : n + length].reshape(-1, *shape) for n in starts)
        own = denoise_chunks(denoiser, chunks, sigma, target)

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
