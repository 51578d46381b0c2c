"""PatchDenoiser against CBM3D and non-local means. Each photograph is learned from its own noisy self."""

import time
from pathlib import Path

import bm3d
import click
import numpy as np
import torch
from skimage.restoration import denoise_nl_means
from torch import Tensor

from scripts.common import machine, table, with_noise
from scripts.photos import photos, psnr, show
from torch_mt import PatchDenoiser, WindowDenoiser


def block_matching(x: Tensor, sigma: float) -> Tensor:
    pixels = x.permute(1, 2, 0).double().numpy()
    out = bm3d.bm3d_rgb(pixels, sigma) if len(x) == 3 else bm3d.bm3d(pixels[..., 0], sigma)[..., None]
    return torch.tensor(out).permute(2, 0, 1).float()


def non_local_means(x: Tensor, sigma: float) -> Tensor:
    pixels = x.permute(1, 2, 0).numpy()
    out = denoise_nl_means(pixels, 5, 6, 0.6 * sigma, sigma=sigma, channel_axis=-1)
    return torch.tensor(out.reshape(pixels.shape)).permute(2, 0, 1)


METHODS = {
    "ours": lambda x, sigma: PatchDenoiser(sigma).fit(x)(x),
    "ours, σ estimated": lambda x, _: PatchDenoiser().fit(x)(x),
    "`WindowDenoiser`": lambda x, sigma: WindowDenoiser(sigma=sigma).fit([x])(x),
    "BM3D": block_matching,
    "non-local means": non_local_means,
}


@click.command(help=__doc__)
@click.option("--first", is_flag=True, help="Only the first row.")
def main(first: bool) -> None:
    print(machine())
    colour = list(photos().values())
    rows = []
    shown = []
    grey = [torch.einsum("c,chw->hw", torch.tensor([0.2125, 0.7154, 0.0721]), image)[None] for image in colour]
    METHODS["ours, σ estimated"](with_noise(colour[0][:, :200, :200], 0.1), 0.1)  # compiles the kernels
    for name, images, sigma in (
        ("colour", colour, 0.1),
        ("colour", colour, 0.05),
        ("colour", colour, 0.2),
        ("grey", grey, 0.1),
    )[: 1 if first else None]:
        scores = []
        for clean in images:
            noisy = with_noise(clean, sigma)
            results = {}
            for method, denoise in METHODS.items():
                start = time.perf_counter()
                results[method] = denoise(noisy, sigma)
                scores.append((psnr(results[method], clean), time.perf_counter() - start))
            crop = (..., slice(60, 240), slice(150, 330))
            shown.append(
                (clean[crop], {"noisy": noisy[crop], "ours": results["ours"][crop], "CBM3D": results["BM3D"][crop]})
            )
        decibels, seconds = np.reshape(scores, (len(images), len(METHODS), 2)).mean(0).T.tolist()
        rows.append(
            [
                f"{name}, σ = {sigma}",
                *(f"{value:.2f}" for value in decibels),
                seconds[1],
                seconds[2],
                seconds[3],
                seconds[3] / seconds[1],
            ]
        )
    print(table(["mean PSNR, dB", *METHODS, "our seconds", "`WindowDenoiser`'s", "BM3D's", "speed-up"], rows))
    show(shown[:3], Path("out/photos.jpg"))


if __name__ == "__main__":
    main()
