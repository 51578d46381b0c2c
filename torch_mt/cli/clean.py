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
    unclip_option,
    window_option,
)

if TYPE_CHECKING:
    from ..files.stored import Output
    from ..pipeline.opening import Source

_MOST_SHOWN = 1 << 22  # values


def _plot(source: "Source", output: "Output", path: Path) -> None:
    """Draw the middle of the first sample of a recording, or the first of whole samples as a series."""
    from .. import plots
    from ..files.reading import SliceableArray
    from ..inputs.recordings import Recording
    from ..pipeline.opening import are_whole_samples

    assert source.axes is not None
    axes = source.axes.replace("C", "T") if are_whole_samples(source.axes) else source.axes
    noisy, denoised = (Recording(SliceableArray(stored), axes) for stored in (source.files[0], output.in_any_order()))
    sides = plots.sides_shown(noisy.extent, max(_MOST_SHOWN // noisy.channels, 1))
    box = tuple(range((n - side) // 2, (n + side) // 2) for n, side in zip(noisy.extent, sides, strict=True))
    plots.save(plots.recording(noisy.read(range(1), box)[0], denoised.read(range(1), box)[0]), path)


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
@unclip_option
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
    unclip: bool,
    floats: bool | None,
    device: str,
    **answers: Any,
) -> None:
    """Learn from one recording, NOISY, and denoise it: a series, an image, a cube, a volume or a film.

    Reads what `train` and `image` do. An output in the format of its input keeps all else that the file holds.
    Under torchrun, the ranks share the tiles.
    """
    from .. import plots
    from ..files.writing import write
    from ..pipeline import opening
    from ..pipeline.applying import Application, check_output_file
    from ..pipeline.learning import learn
    from ..pipeline.ranks import joined
    from .report import tell_clipping, tell_layout, tell_model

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

    options = replace(reading_options(**answers, axes=axes), gaps=allow_missing, nan=False)
    sources: list[Source]
    if opening.are_whole_samples(axes):
        sources = [opening.open_samples([noisy], options, axes, opening.mask_in(mask))]
    else:
        sources = [*opening.each_recording([noisy], options, axes, opening.mask_in(mask))]
    check_output_file(out, sources, floats)
    settings = {"window": window, "sigma": sigma, "noise": noise, "allow_missing": allow_missing, "seed": seed}

    with joined(target) as job:
        results = []
        # The series of one file may differ in everything, so each gets its own model, unless one is to be saved.
        for group in [sources] if save_model else [[source] for source in sources]:
            for source in group if job.rank == 0 else ():
                tell_layout(source)
            alone = noise_sample and opening.open_noise_sample(noise_sample, options, group[0])
            denoiser = learn(group, settings | {"noise_sample": alone}, job, log_dir=log_dir, progress=True)
            if job.rank == 0:
                tell_model(denoiser)
            for source in group:
                application = Application(
                    denoiser, source, job, is_training_data=True, unclip=unclip, fills_gaps=allow_missing, progress=True
                )
                if output := application.output(options.key):
                    tell_clipping(application)
                    results.append(output)
        if job.rank:
            return
        if plot:
            _plot(sources[0], results[0], plot)
        write(out, *results, floats=floats)
        if save_model:
            denoiser.save(save_model)
