"""Inpaint and deblur a photograph, with a prior learned from other, noisy photographs."""

from pathlib import Path

import click
import deepinv
import torch

from scripts.common import with_noise
from scripts.photos import photos, psnr, show
from torch_mt import WindowDenoiser


@click.command(help=__doc__)
@click.option("--size", default=256, show_default=True, help="The side of the crop.")
@click.option("--out", type=click.Path(path_type=Path), default="out/inpainting.jpg", show_default=True)
def main(size: int, out: Path) -> None:
    torch.manual_seed(0)
    images = photos()
    clean = images.pop("astronaut")[None, :, 20 : 20 + size, 100 : 100 + size]
    model = WindowDenoiser(6).fit([with_noise(image[:, : 2 * size, : 2 * size], 0.03) for image in images.values()])

    mask = torch.rand(size, size) < 0.5
    blur = deepinv.physics.BlurFFT(clean.shape[1:], deepinv.physics.functional.gaussian_blur(sigma=(1.6, 1.6)))
    problems = {
        "inpainted": (with_noise(clean, 0.01) * mask, mask),
        "deblurred": (with_noise(blur.A(clean), 0.01), blur),
    }
    rows = []
    for name, (measured, operator) in problems.items():
        restored = model.solve(measured, operator, 0.01).mean
        rows.append((clean[0], {"given": measured[0], name: restored[0]}))
        print(f"{name}: {psnr(measured, clean):.1f} dB to {psnr(restored, clean):.1f} dB")
    show(rows, out)


if __name__ == "__main__":
    main()
