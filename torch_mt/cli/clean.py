"""`clean`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .options import (
    FOLDER,
    INPUT_FILE,
    OUTPUT,
    axes_option,
    device_option,
    file_options,
    find_device,
    float_option,
    mask_option,
    noise_option,
    protect,
    reading_options,
    window_option,
)

if TYPE_CHECKING:
    from .. import ManifoldDenoiser
    from ..files.stored import StoredArray
    from .recordings import RecordingFile

_MOST_SHOWN = 1 << 22  # values


def _by_rows(
    source: "RecordingFile", sample: Path | None, log_dir: Path | None, settings: dict[str, Any]
) -> "ManifoldDenoiser":
    """For whole samples, along which no window slides."""
    from .. import ManifoldDenoiser
    from ..files.reading import Rows
    from ..files.stored import Options

    if len(source.axes) != 2 or settings.pop("window", None) or source.mask is not None:
        raise ValueError(
            f"--axes {source.axes} names none to slide along: whole samples are NC or CN, with no --window or --mask"
        )
    options = Options(turned=source.axes == "CN")
    alone = sample and Rows([sample], options)
    return ManifoldDenoiser(noise_sample=alone, **settings).fit(
        Rows.of(source.stored, options), log_dir=log_dir, progress=True
    )


def _denoised_rows(denoiser: "ManifoldDenoiser", source: "RecordingFile") -> "StoredArray":
    import torch

    from ..files.stored import Spool
    from ..inputs.arrays import chunk_rows, float_array

    spool, axis = Spool(source.stored.shape, source.dtype), source.axes.index("N")
    device = denoiser.graph_buffers.get_buffer("landmarks").device
    for first in range(0, source.stored.shape[axis], step := chunk_rows(source.stored.shape[1 - axis])):
        index = (*[slice(None)] * axis, slice(first, first + step))
        rows = torch.from_numpy(float_array(source.array[index])).movedim(axis, 0)
        spool.put(index, denoiser(rows.to(device)).movedim(0, axis).cpu().numpy())
    return spool.array


def _plot(source: "RecordingFile", result: "StoredArray", path: Path) -> None:
    """The middle of the first sample; or of whole samples, the first as a series."""
    from .. import plots
    from ..files.reading import Sliced
    from ..inputs.recordings import SLIDING, Recording

    axes = source.axes if set(source.axes) & set(SLIDING) else source.axes.replace("C", "T")
    noisy, denoised = (Recording(array, axes) for array in (source.array, Sliced(result)))
    sides = plots.sides_shown(noisy.extent, max(_MOST_SHOWN // noisy.channels, 1))
    box = tuple(range((n - side) // 2, (n + side) // 2) for n, side in zip(noisy.extent, sides, strict=True))
    plots.save(plots.recording(*(own.read(range(1), box)[0] for own in (noisy, denoised))), path)


@click.command()
@click.argument("noisy", type=INPUT_FILE)
@click.option("--out", required=True, type=OUTPUT, help="The file to write. Its ending chooses the format.")
@axes_option
@window_option
@click.option(
    "--sigma", type=float, help="The noise's standard deviation, in the file's units. Estimated if not given."
)
@noise_option
@click.option("--noise-sample", type=INPUT_FILE, help="A recording of the noise alone, with the same axes.")
@click.option("--allow-missing", is_flag=True, help="Fill NaN and empty cells, where a window reaches across them.")
@mask_option
@click.option("--seed", type=int, help="Fixes every random choice.")
@click.option("--plot", type=OUTPUT, help="Draw the input, the output and what was removed into this picture.")
@click.option("--save-model", type=OUTPUT, help="Also write the model that was learned.")
@click.option("--log-dir", type=FOLDER, help="Write a TensorBoard run here.")
@float_option
@device_option
@file_options
def clean(
    noisy: Path,
    out: Path,
    axes: str | None,
    window: tuple[int, ...] | None,
    sigma: float | None,
    noise: str | None,
    noise_sample: Path | None,
    allow_missing: bool,
    mask: Path | None,
    seed: int | None,
    plot: Path | None,
    save_model: Path | None,
    log_dir: Path | None,
    floats: bool | None,
    device: str,
    **answers: Any,
) -> None:
    """Learn from one recording, NOISY, and denoise it: a series, an image, a cube, a volume or a film.

    Reads what `train` and `image` do. An output in the format of its input keeps all else that the file holds.
    Under torchrun, the ranks share the tiles.
    """
    from .. import plots
    from .ranks import joined
    from .recordings import RecordingFile, denoised, learned, mask_in, noise_source, tell_gain

    outputs = [path for path in (out, plot, save_model) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise click.UsageError("--out, --plot and --save-model must name different files")
    if answers["samples_in"]:
        raise click.UsageError("--axes says where the samples are: leave out --samples-in")
    target = find_device(device)
    for path in outputs:
        protect(path, [noisy, noise_sample, mask])
    if plot:
        plots.check_format(plot)
    whole_samples = axes is not None and set(axes.upper()) <= set("NC")
    options = replace(reading_options(**answers), gaps=allow_missing or not whole_samples, nan=False)
    source = replace(RecordingFile.open(noisy, options, axes), mask=mask_in(mask))
    source.check_output(out, floats)
    given = {"window": window, "sigma": sigma, "noise": noise, "allow_missing": allow_missing, "seed": seed}
    settings = {name: value for name, value in given.items() if value is not None}
    with joined(target) as (team, target):
        if team.rank == 0:
            source.tell()
        denoiser: Any
        if set(source.axes) <= set("NC"):
            if team.rank:
                return
            denoiser = _by_rows(source, noise_sample, log_dir, settings).to(target)
            result, error = _denoised_rows(denoiser, source), denoiser.estimated_mse
            error = error and error / denoiser.noise.scale.numel()
        else:
            denoiser = learned([source], noise_source(noise_sample, options, source.axes), team, log_dir, **settings)
            result = denoised(denoiser.to(target), source, None if denoiser.sigma else 0.0, team)
            error = denoiser.estimated_mse
        if team.rank:
            return
        tell_gain(denoiser.extra_repr(), denoiser.noise.describe(), denoiser.sigma, error)
        if plot:
            _plot(source, result, plot)
        source.write(result, out, floats)
        if save_model:
            denoiser.save(save_model)
