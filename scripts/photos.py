"""The photographs of the image scripts, and how to score and show them."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_mt import plots
from torch_mt.files.images import images_in, read_frames

NAMES = ("astronaut", "chelsea", "coffee")


def photos(folder: Path | None = None) -> dict[str, Tensor]:
    """[3, H, W] in [0, 1]: the pictures of a folder, or scikit-image's three."""
    if folder is None:
        from skimage import data

        return {name: torch.tensor(getattr(data, name)()).permute(2, 0, 1).contiguous() / 255 for name in NAMES}
    found = {path.name: read_frames(path).frames[0] for path in images_in(folder)}
    full_scale = {"uint8": 255, "uint16": 65535}
    return {
        name: p.planes().nan_to_num(0)[:3].expand(3, -1, -1) / full_scale.get(p.colour.dtype.name, 1)
        for name, p in found.items()
    }


def psnr(estimate: Tensor, clean: Tensor) -> float:
    return float(-10 * (estimate.clamp(0, 1) - clean).square().mean().log10())


def show(rows: list[tuple[Tensor, dict[str, Tensor]]], path: Path) -> None:
    """A row for each clean image: it, and each named version with its PSNR."""
    columns = 1 + len(rows[0][1])
    figure = Figure((2.9 * columns, 3 * len(rows)), dpi=100, layout="constrained")
    for axes, (clean, versions) in zip(figure.subplots(len(rows), columns, squeeze=False), rows, strict=True):
        titled = {"clean": clean} | {f"{name}, {psnr(image, clean):.1f} dB": image for name, image in versions.items()}
        for ax, (title, image) in zip(axes, titled.items(), strict=True):
            ax.imshow(image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0))
            ax.set_title(title, fontsize=10)
            ax.axis("off")
    plots.save(figure, path)
