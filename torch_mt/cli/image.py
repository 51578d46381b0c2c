"""`image`."""

import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..errors import warn
from .options import INPUT, INPUT_FILE, OUTPUT, device_option, find_device, float_option, noise_option, protect

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from ..files.images.picture import Frames

_FEWEST_FRAMES = 4  # that are denoised together
_UNCLIPPED = ", clipped at the ends of the range (--no-unclip leaves its bias in)"
_OTHER_UNITS = 10  # an estimate of σ is never off by this factor, and 8-bit and 0–1 units differ by 255


def _in_other_units(a: float | None, b: float | None) -> bool:
    return bool(a and b and not 1 / _OTHER_UNITS < a / b < _OTHER_UNITS)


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
    noise: str | None = None,
    unclip: bool = True,
    floats: bool | None = None,
) -> None:
    """Denoise a PNG, JPEG or TIFF image by what is learned from the image itself.

    Keeps every frame, the bit depth, alpha, no-data pixels, the colour profile, the resolution and other metadata.
    A stack is denoised along its time and depth as well, unless a model is read, written or learned elsewhere.
    """
    from .. import PatchDenoiser
    from ..files.images import check_floats, holds_floats, images_in, read_frames, write_frames
    from ..files.images.stack import is_grey, refilled
    from ..inputs.scalars import positive

    if model and (learn_from or save_model or noise):
        raise click.UsageError("with --model nothing is learned: leave out --learn-from, --save-model and --noise")
    if save_model and save_model.resolve() == out.resolve():
        raise click.UsageError("--out and --save-model name the same file")
    target = find_device(device)
    sigma = None if sigma is None else positive("--sigma", sigma)
    for path in filter(None, (out, save_model)):
        protect(path, [noisy, model, *(images_in(learn_from) if learn_from else ())])
    content = read_frames(noisy)
    check_floats(content, out, floats)
    if not (model or learn_from or save_model) and _is_stack(content):
        return _denoise_stack(content, out, sigma, noise, unclip, floats, target)
    grey = not (model or learn_from or save_model) and is_grey(content)

    def planes() -> Iterator["Tensor"]:
        return (frame.planes()[: 1 if grey else None] for frame in content.frames)

    # Given nothing, the model learns from this very image, and what it finds of the noise serves.
    white = (
        PatchDenoiser(noise="white", allow_missing=True).find_noise(planes()) if sigma or model or learn_from else None
    )
    if white and white.kind == "white" and _in_other_units(sigma, white.sigma):
        warn(f"--sigma {sigma:g} looks like other units: in this file's own, the noise is about {white.sigma:.3g}")
    if model:
        denoiser = PatchDenoiser.load(model)
    else:
        denoiser = PatchDenoiser(sigma, noise=noise or "auto", allow_missing=True).fit(learn_from or planes())
    assert denoiser.sigma is not None
    level = None if noise else sigma
    if white and not sigma:
        kind = PatchDenoiser(noise=noise or "auto", allow_missing=True).find_noise(planes()).kind
        if kind == "none":
            warn(f"no noise was found in {noisy}, so it stays as it is: to have some removed, pass --sigma")
            level = 0.0
        elif kind == "white" or denoiser.noise.kind in ("white", "none"):
            level = white.sigma  # any model serves white noise of any level
    if _in_other_units(level, denoiser.sigma):
        warn(f"the model learned at sigma {denoiser.sigma:.3g}, and this image has {level:.3g}: do their units differ?")
    denoiser.to(target)
    unclipped, results = False, []
    scales = denoiser.noise.scale[:, 0, 0].tolist() if level is None else [level] * len(denoiser.noise.scale)
    additive = level != 0 and (level is not None or denoiser.noise.kind in ("white", "diagonal"))
    for frame, x in zip(content.frames, planes(), strict=True):
        y = denoiser(x.to(target), level).cpu()
        unclipped |= unclip and additive and _unclip_(y, x, scales)
        results.append(y.expand(frame.colour.shape[2], -1, -1))
    del x, y
    write_frames(refilled(content, results, floats, holds_floats(content, out)), out)
    if save_model:
        denoiser.save(save_model)
    kind = denoiser.noise.describe() if level is None else "white" if level else "none was found"
    kind += _UNCLIPPED * unclipped
    click.echo(f"{out}: denoised at sigma = {denoiser.sigma if level is None else level:.4g}; noise: {kind}")


def _is_stack(content: "Frames") -> bool:
    """Whether its frames are many and of one size. One that is repeated would have its noise pass for signal."""
    import numpy as np

    from ..files.images.stack import are_alike

    repeated = (np.array_equal(first.colour, second.colour) for first, second in pairwise(content.frames))
    return len(content.frames) >= _FEWEST_FRAMES and are_alike(content) and not any(repeated)


def _denoise_stack(
    content: "Frames",
    out: Path,
    sigma: float | None,
    noise: str | None,
    unclip: bool,
    floats: bool | None,
    device: "torch.device",
) -> None:
    """Along its time and depth as well."""
    import numpy as np

    from .. import WindowDenoiser
    from ..files.images import holds_floats, write_frames
    from ..files.images.stack import planes_of, refilled, stacked

    values, axes = stacked(content)
    denoiser = WindowDenoiser(sigma=sigma, noise=noise or "auto", allow_missing=bool(np.isnan(values).any()))
    result = denoiser.fit(values, axes=axes).to(device)(values, axes=axes)
    unclipped = False
    if unclip and denoiser.sigma and denoiser.noise.kind == "white":
        unclipped = _unclip_(result[None], result.new_tensor(values)[None], [denoiser.sigma])
    write_frames(refilled(content, planes_of(result.numpy(), content), floats, holds_floats(content, out)), out)
    words = denoiser.noise.describe() + _UNCLIPPED * unclipped
    click.echo(f"{out}: denoised along {axes} at sigma = {denoiser.sigma:.4g}; noise: {words}")


def _unclip_(y: "Tensor", x: "Tensor", scales: list[float]) -> bool:
    """In place. Only for noise that is added to the signal: a count of zero has not been clipped."""
    from ..inputs.clipping import clipping, unclip_

    bounds = clipping(x)
    if all(map(math.isinf, bounds)):
        return False
    for plane, given, scale in zip(y, x, scales, strict=True):
        unchanged = (plane == given) | given.isnan()
        unclip_(plane.nan_to_num_(float(plane.nanmean().nan_to_num(0))), scale, bounds)
        plane[unchanged] = given[unchanged]
    return True
