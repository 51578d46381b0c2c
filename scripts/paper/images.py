"""The paper's two image experiments with its own settings: one image at stride 4, and many at stride 8."""

from pathlib import Path

import click
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import fold, pad, unfold

from scripts.common import CONFIGS, training_curve, with_noise
from scripts.photos import photos, psnr, show
from torch_mt import ManifoldDenoiser, plots

SIGMA = 0.1
SIDE = 8
TANGENTS = 4


def denoise(model: ManifoldDenoiser, image: Tensor, stride: int) -> Tensor:
    height, width = image.shape[1:]
    whole = pad(image, (0, -width % SIDE, 0, -height % SIDE), mode="replicate")
    patches = model(unfold(whole, SIDE, stride=stride).T).T
    sums, counts = (
        fold(values, whole.shape[1:], SIDE, stride=stride) for values in (patches, torch.ones_like(patches))
    )
    return (sums / counts)[:, :height, :width]


def experiment(name: str, images: list[Tensor], stride: int, out: Path) -> None:
    noisy = [with_noise(image, SIGMA, seed) for seed, image in enumerate(images)]
    train, truth = (torch.cat([unfold(image, SIDE, stride=stride).T for image in group]) for group in (noisy, images))
    order = torch.randperm(len(train), generator=torch.Generator().manual_seed(0))
    model = ManifoldDenoiser.from_config(CONFIGS / "paper" / "denoiser_02.toml", sigma=SIGMA, intrinsic_dim=TANGENTS)
    figure = Figure((6, 3.5), dpi=100, layout="constrained")
    training_curve(model, train[order], truth[order], figure.add_subplot())
    plots.save(figure, out / f"{name}_curve.png")
    results = [denoise(model, image, stride) for image in noisy]
    show(
        [(c, {"noisy": x, "denoised": y}) for c, x, y in zip(images[:3], noisy, results, strict=False)],
        out / f"{name}.jpg",
    )
    mean = sum(map(psnr, results, images)) / len(images)
    print(f"{name}: {len(train):,} patches, {model.num_landmarks:,} landmarks, {mean:.2f} dB")


@click.command(help=__doc__)
@click.option(
    "--folder", type=click.Path(exists=True, path_type=Path), help="Clean images. By default, scikit-image's."
)
@click.option("--out", type=click.Path(path_type=Path), default="out/paper-images", show_default=True)
def main(folder: Path | None, out: Path) -> None:
    images = list(photos(folder).values())
    experiment("single", images[:1], 4, out)
    experiment("many", images, 8, out)


if __name__ == "__main__":
    main()
