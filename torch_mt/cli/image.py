"""`image`."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..errors import warn
from .options import INPUT, INPUT_FILE, OUTPUT, device_option, find_device, noise_option, protect

if TYPE_CHECKING:
    from torch import Tensor

    from ..patches import PatchDenoiser

_OTHER_UNITS = 10  # an estimate of σ is never off by this factor, and 8-bit and 0–1 units differ by 255


@click.command()
@click.argument("noisy", type=INPUT_FILE)
@click.option("--out", required=True, type=OUTPUT, help="The PNG, JPEG or TIFF file to write.")
@click.option(
    "--sigma", type=float, help="The noise in the file's own units: 0–255 for 8 bits. Estimated if not given."
)
@noise_option
@click.option("--model", type=INPUT_FILE, help="A saved PatchDenoiser, in place of learning from NOISY.")
@click.option("--learn-from", type=INPUT, help="Another image, or a folder of images, to learn from.")
@click.option("--save-model", type=OUTPUT, help="Also write the model that was learned.")
@click.option("--unclip/--no-unclip", default=True, help="Whether to undo the bias of noise that was clipped.")
@device_option
def image(
    noisy: Path,
    out: Path,
    sigma: float | None,
    model: Path | None,
    learn_from: Path | None,
    save_model: Path | None,
    device: str,
    noise: str | None = None,
    unclip: bool = True,
) -> None:
    """Denoise a PNG, JPEG or TIFF image by what is learned from the image itself.

    Keeps every frame, the bit depth, alpha, no-data pixels, the colour profile, the resolution and other metadata.
    """
    import numpy as np

    from ..files.images import format_for, images_in, read_frames, write_frames
    from ..inputs.scalars import positive
    from ..model.traits import UNKNOWN
    from ..noise import advice
    from ..patches import PatchDenoiser
    from ..patches.learning import sample
    from ..patches.noise_search import find_noise

    if model and (learn_from or save_model or noise):
        raise click.UsageError("with --model nothing is learned: leave out --learn-from, --save-model and --noise")
    if save_model and save_model.resolve() == out.resolve():
        raise click.UsageError("--out and --save-model name the same file")
    target = find_device(device)
    sigma = None if sigma is None else positive("--sigma", sigma)
    for path in filter(None, (out, save_model)):
        protect(path, [noisy, model, *(images_in(learn_from) if learn_from else ())])
    content = read_frames(noisy)
    format_for(content, out)
    # Grey stored as colour has one noise for all channels, which would pass for signal.
    grey = not (model or learn_from or save_model) and all(
        np.array_equal(frame.colour, frame.colour[..., :1].repeat(frame.colour.shape[2], 2), equal_nan=True)
        for frame in content.frames
    )

    def planes() -> Iterator["Tensor"]:
        return (frame.planes()[: 1 if grey else None] for frame in content.frames)

    # Given nothing, the model learns from this very image, and what it finds of the noise serves.
    windows = sample(planes(), None, 0, allow_missing=True)[1] if sigma or model or learn_from else None
    white = windows and find_noise(windows, "white")
    if sigma and white and white.shown and white.sigma and not 1 / _OTHER_UNITS < sigma / white.sigma < _OTHER_UNITS:
        warn(f"--sigma {sigma:g} looks like other units: in this file's own, the noise is about {white.sigma:.3g}")
    if model:
        denoiser = PatchDenoiser.load(model)
    else:
        denoiser = PatchDenoiser(sigma, noise=noise or "auto", allow_missing=True).fit(learn_from or planes())
    assert denoiser.sigma is not None
    level = None if noise else sigma
    if windows and white and not sigma:
        kind = find_noise(windows, noise or "auto").kind
        if kind == UNKNOWN:
            warn(advice.nothing_shown_in_images())
            level = 0.0
        elif kind == "white" or denoiser.noise.kind in ("white", UNKNOWN):
            level = white.sigma  # any model serves white noise of any level
    if level and denoiser.sigma and not 1 / _OTHER_UNITS < level / denoiser.sigma < _OTHER_UNITS:
        warn(f"the model learned at sigma {denoiser.sigma:.3g}, and this image has {level:.3g}: do their units differ?")
    denoiser.to(target)
    unclipped = False
    for number, x in enumerate(planes()):
        frame = content.frames[number]
        y = denoiser(x.to(target), level).cpu()
        unclipped |= unclip and _unclip_(y, x, denoiser, level)
        content.frames[number] = frame.with_planes(y.expand(frame.colour.shape[2], -1, -1).contiguous())
    write_frames(content, out)
    if save_model:
        denoiser.save(save_model)
    kind = denoiser.noise.describe() if level is None else "white" if level else "none was found"
    kind += ", clipped at the ends of the range (--no-unclip leaves its bias in)" * unclipped
    click.echo(f"{out}: denoised at sigma = {denoiser.sigma if level is None else level:.4g}; noise: {kind}")


def _unclip_(y: "Tensor", x: "Tensor", denoiser: "PatchDenoiser", level: float | None) -> bool:
    """In place. Only for noise that is added to the signal: a count of zero has not been clipped."""
    from ..patches.clipping import clipping, unclip_

    noise = denoiser.noise
    bounds = clipping(x)
    if level == 0 or (level is None and noise.kind not in ("white", "diagonal")) or all(map(math.isinf, bounds)):
        return False
    for plane, given, scale in zip(y, x, noise.scale[:, 0, 0].tolist(), strict=True):
        unchanged = (plane == given) | given.isnan()
        unclip_(plane.nan_to_num_(float(plane.nanmean())), scale if level is None else level, bounds)
        plane[unchanged] = given[unchanged]
    return True
