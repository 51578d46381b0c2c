"""Inpaint and deblur a photograph through deepinv, with a prior learned from other, noisy photographs."""

from pathlib import Path

import click
import deepinv
import torch
from torch import Tensor

from scripts.common import with_noise
from scripts.photos import photos, psnr, show
from torch_mt import PatchDenoiser


def restore(
    denoiser: PatchDenoiser, physics: deepinv.physics.Physics, measured: Tensor, first_sigma: float, steps: int
) -> Tensor:
    """Half-quadratic splitting, with the noise level falling as in DPIR."""
    sigmas = torch.logspace(torch.tensor(first_sigma).log10(), -1.8, steps)
    solver = deepinv.optim.HQS(
        prior=deepinv.optim.PnP(denoiser),
        data_fidelity=deepinv.optim.L2(),
        sigma_denoiser=sigmas.tolist(),
        stepsize=(4 * (sigmas / 0.01) ** 2).tolist(),
        max_iter=steps,
        early_stop=False,
    )
    with torch.no_grad():
        return solver(measured, physics)


@click.command(help=__doc__)
@click.option("--size", default=256, show_default=True, help="The side of the crop.")
@click.option("--out", type=click.Path(path_type=Path), default="out/inpainting.jpg", show_default=True)
def main(size: int, out: Path) -> None:
    torch.manual_seed(0)
    images = photos()
    noise = deepinv.physics.GaussianNoise(0.01)
    clean = images.pop("astronaut")[None, :, 20 : 20 + size, 100 : 100 + size]
    denoiser = PatchDenoiser(guided=False).fit(
        [with_noise(image[:, : 2 * size, : 2 * size], 0.03) for image in images.values()]
    )
    blur = deepinv.physics.functional.gaussian_blur(sigma=(1.6, 1.6))
    problems = {
        "inpainted": (deepinv.physics.Inpainting(clean.shape[1:], mask=0.5, noise_model=noise), 1.0),
        "deblurred": (deepinv.physics.BlurFFT(clean.shape[1:], blur, noise_model=noise), 0.2),
    }
    rows = []
    for name, (physics, first_sigma) in problems.items():
        measured = physics(clean)
        restored = restore(denoiser, physics, measured, first_sigma, 20)
        rows.append((clean[0], {"given": measured[0], name: restored[0]}))
        print(f"{name}: {psnr(measured, clean):.1f} dB to {psnr(restored, clean):.1f} dB")
    show(rows, out)


if __name__ == "__main__":
    main()
