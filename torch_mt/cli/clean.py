"""`clean`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from .options import (
    FOLDER,
    INPUT_FILE,
    OUTPUT,
    axes_option,
    device_option,
    existing,
    file_options,
    find_device,
    float_option,
    hum_option,
    mask_option,
    noise_option,
    noise_scale_option,
    protect,
    rate_option,
    reading_options,
    unclip_option,
    window_option,
)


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
@noise_scale_option
@click.option("--allow-missing", is_flag=True, help="Fill NaN and empty cells, where a window reaches across them.")
@mask_option
@hum_option
@rate_option
@click.option("--seed", type=int, help="Fixes every random choice.")
@click.option(
    "--plot", type=OUTPUT, help="Draw the input, the output, what was removed, their spectra and the noise level."
)
@click.option("--noise-map", type=OUTPUT, help="Write the standard deviation of the noise in each value to this file.")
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
    noise_scale: str | None,
    allow_missing: bool,
    mask: Path | None,
    hum: float | str | None,
    rate: float | None,
    seed: int | None,
    plot: Path | None,
    noise_map: Path | None,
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
    from ..pipeline.judging import check_noise_map, picture_of, write_noise_map
    from ..pipeline.learning import learn
    from ..pipeline.ranks import joined
    from .report import tell_clipping, tell_layout, tell_model

    outputs = [path for path in (out, plot, noise_map, save_model) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise click.UsageError("--out, --plot, --noise-map and --save-model must name different files")
    if answers["samples_in"]:
        raise click.UsageError("--axes says where the samples are: leave out --samples-in")
    target = find_device(device)
    for path in outputs:
        protect(path, [noisy, noise_sample, mask, existing(noise_scale)])
    if plot:
        plots.check_format(plot)

    options = replace(reading_options(**answers, axes=axes), gaps=allow_missing, nan=False)
    scale, options = opening.noise_scale_in(noise_scale, noisy, options)
    sources: list[opening.Source]
    if opening.are_whole_samples(axes):
        sources = [opening.open_samples([noisy], options, axes, opening.mask_in(mask))]
    else:
        sources = [*opening.each_recording([noisy], options, axes, opening.mask_in(mask))]
    check_output_file(out, sources, floats)
    if noise_map:
        check_noise_map(noise_map, sources)
    settings = {"window": window, "sigma": sigma, "noise": noise, "allow_missing": allow_missing, "seed": seed}
    settings |= {"hum": hum, "rate": rate, "noise_scale": None if scale is None else scale[...]}

    with joined(target) as job:
        results, first = [], None
        # The series of one file may differ in everything, so each gets its own model, unless one is to be saved.
        for group in [sources] if save_model else [[source] for source in sources]:
            for source in group if job.rank == 0 else ():
                tell_layout(source)
            alone = noise_sample and opening.open_noise_sample(noise_sample, options, group[0])
            denoiser = learn(
                group, settings | {"noise_sample": alone}, job, is_kept=bool(save_model), log_dir=log_dir, progress=True
            )
            first = first or denoiser
            if job.rank == 0:
                tell_model(denoiser)
            for source in group:
                application = Application(
                    denoiser, source, job, is_training_data=True, unclip=unclip, fills_gaps=allow_missing, progress=True
                )
                if output := application.output(options.key):
                    tell_clipping(application)
                    results.append(output)
        if job.rank or first is None:
            return
        if plot:
            plots.save(picture_of(first, sources[0], results[0], rate), plot)
        write(out, *results, floats=floats)
        if noise_map:
            write_noise_map(noise_map, first, sources[0])
        if save_model:
            denoiser.save(save_model)
