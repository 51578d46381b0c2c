"""`image`."""

from itertools import cycle, pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .options import (
    INPUT,
    INPUT_FILE,
    OUTPUT,
    device_option,
    find_device,
    float_option,
    noise_option,
    protect,
    unclip_option,
)

if TYPE_CHECKING:
    from ..files.images.picture import Frames
    from ..pipeline.applying import Application

_FEWEST_FRAMES = 4  # that are denoised together


def _is_stack(content: "Frames") -> bool:
    """Whether the frames are many and of one size. One that is repeated would have its noise pass for signal."""
    import numpy as np

    frames = [frame.colour for frame in content.frames]
    alike = len({frame.shape for frame in frames}) == 1
    return len(frames) >= _FEWEST_FRAMES and alike and not any(np.array_equal(*pair) for pair in pairwise(frames))


def _described(application: "Application") -> str:
    """The noise that was removed, in words."""
    from .report import UNCLIPPED

    denoiser, level = application.denoiser, application.sigma
    if level is None:
        level, kind = denoiser.sigma, denoiser.noise.describe()
    else:
        kind = "white" if level else "none was found"
    return f"sigma = {level:.4g}; noise: {kind}" + (f", {UNCLIPPED}" if application.clipped else "")


@click.command()
@click.argument("noisy", type=INPUT_FILE)
@click.option("--out", required=True, type=OUTPUT, help="The PNG, JPEG or TIFF file to write.")
@click.option(
    "--sigma", type=float, help="The noise in the file's own units: 0–255 for 8 bits. Estimated if not given."
)
@noise_option
@click.option("--model", type=INPUT_FILE, help="A saved model, in place of learning from NOISY.")
@click.option("--learn-from", type=INPUT, help="Another image, or a folder of images, to learn from.")
@click.option("--save-model", type=OUTPUT, help="Also write the model that was learned.")
@unclip_option
@float_option
@device_option
def image(
    noisy: Path,
    out: Path,
    sigma: float | None,
    model: Path | None,
    learn_from: Path | None,
    save_model: Path | None,
    device: str,
    noise: str | None,
    unclip: bool,
    floats: bool | None,
) -> None:
    """Denoise a PNG, JPEG or TIFF image by what is learned from the image itself.

    Keeps every frame, the bit depth, alpha, no-data pixels, the colour profile, the resolution and other metadata.
    A stack is denoised along its time and depth as well, unless a model is read, written or learned elsewhere.
    """
    from .. import PatchDenoiser, load
    from ..files.images import images_in, read_frames
    from ..files.images.stack import arrays_of
    from ..files.stored import FileOptions
    from ..files.writing import write
    from ..inputs.arguments import positive
    from ..pipeline import opening
    from ..pipeline.applying import Application, check_output_file
    from ..pipeline.learning import learn
    from ..pipeline.ranks import Job

    if model and (learn_from or save_model or noise):
        raise click.UsageError("with --model nothing is learned: leave out --learn-from, --save-model and --noise")
    if save_model and save_model.resolve() == out.resolve():
        raise click.UsageError("--out and --save-model name the same file")
    job = Job(find_device(device))
    sigma = None if sigma is None else positive("--sigma", sigma)
    album = images_in(learn_from) if learn_from else []
    for path in filter(None, (out, save_model)):
        protect(path, [noisy, model, *album])

    settings, sources = {"sigma": sigma, "noise": noise}, list[opening.Source]()
    if model:
        denoisers = [load(model)]
        sources += opening.open_for(denoisers[0], [noisy], FileOptions(), None, None)
        check_output_file(out, sources, floats)
    else:
        content = read_frames(noisy)
        is_stack = not (album or save_model) and _is_stack(content)
        channels = content.frames[0].colour.shape[2] if album else None
        sources += map(opening.recording_of, arrays_of(content, noisy, channels, apart=not is_stack))
        check_output_file(out, sources, floats)
        if is_stack:
            denoisers = [learn([source], settings, job, is_kept=False, progress=True) for source in sources]
        else:
            others = opening.each_recording(album, FileOptions(channels=channels, frames_apart=True), None)
            denoisers = [learn(others if album else sources, settings, job, PatchDenoiser)]

    level = None if noise else sigma  # with a kind of noise, --sigma is that of the model
    applications = [
        Application(denoiser, source, job, level, is_training_data=not (model or album), unclip=unclip, progress=True)
        for denoiser, source in zip(cycle(denoisers), sources)
    ]
    write(out, *filter(None, (application.output(None) for application in applications)), floats=floats)
    if save_model:
        denoisers[0].save(save_model)
    for application in applications:
        click.echo(f"{out}: denoised along {application.source.axes} at {_described(application)}")
