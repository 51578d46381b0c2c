"""`image`."""

from pathlib import Path

import click

from ..errors import warn
from .options import INPUT, INPUT_FILE, OUTPUT, device_option, find_device, protect

_OTHER_UNITS = 10  # an estimate of σ is never off by this factor, and 8-bit and 0–1 units differ by 255


@click.command()
@click.argument("noisy", type=INPUT_FILE)
@click.option("--out", required=True, type=OUTPUT, help="The PNG, JPEG or TIFF file to write.")
@click.option(
    "--sigma", type=float, help="The noise in the file's own units: 0–255 for 8 bits. Estimated if not given."
)
@click.option("--model", type=INPUT_FILE, help="A saved PatchDenoiser, in place of learning from NOISY.")
@click.option("--learn-from", type=INPUT, help="Another image, or a folder of images, to learn from.")
@click.option("--save-model", type=OUTPUT, help="Also write the model that was learned.")
@device_option
def image(
    noisy: Path,
    out: Path,
    sigma: float | None,
    model: Path | None,
    learn_from: Path | None,
    save_model: Path | None,
    device: str,
) -> None:
    """Denoise a PNG, JPEG or TIFF image by what is learned from the image itself.

    Keeps the bit depth, alpha, colour profile and orientation.
    """
    import torch

    from ..files.images import format_for, images_in, read_image, write_image
    from ..inputs.scalars import positive
    from ..patches import PatchDenoiser
    from ..patches.learning import sample_patches
    from ..patches.noise import clipping, estimate_sigma, unclip_

    if model and (learn_from or save_model):
        raise click.UsageError("with --model nothing is learned: leave out --learn-from and --save-model")
    if save_model and save_model.resolve() == out.resolve():
        raise click.UsageError("--out and --save-model name the same file")
    target = find_device(device)
    sigma = None if sigma is None else positive("--sigma", sigma)
    for path in filter(None, (out, save_model)):
        protect(path, [noisy, model, *(images_in(learn_from) if learn_from else ())])
    picture = read_image(noisy)
    format_for(picture, out)
    planes = picture.planes()
    # Grey stored as colour has one noise for all channels, which would pass for signal.
    grey = not (model or learn_from or save_model) and all(torch.equal(plane, planes[0]) for plane in planes[1:])
    x = planes[:1] if grey else planes
    # Given nothing, the model learns from this very image, and its estimate of σ serves.
    found = estimate_sigma(sample_patches(x, None, 0)) if sigma or model or learn_from else 0.0
    if sigma is not None and found > 0 and not 1 / _OTHER_UNITS < sigma / found < _OTHER_UNITS:
        warn(f"--sigma {sigma:g} looks like other units: in this file's own, the noise is about {found:.3g}")
    denoiser = PatchDenoiser.load(model) if model else PatchDenoiser(sigma).fit(learn_from or x)
    assert denoiser.sigma is not None
    sigma = sigma or (found if model or learn_from else denoiser.sigma)
    if sigma > 0 and not 1 / _OTHER_UNITS < sigma / denoiser.sigma < _OTHER_UNITS:
        warn(f"the model learned at sigma {denoiser.sigma:.3g}, and this image has {sigma:.3g}: do their units differ?")
    y = unclip_(denoiser.to(target)(x.to(target), sigma).cpu(), sigma, clipping(x))
    write_image(picture.with_planes(y.expand_as(planes).contiguous()), out)
    if save_model:
        denoiser.save(save_model)
    click.echo(f"{out}: denoised at sigma = {sigma:.4g}")
