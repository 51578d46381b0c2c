"""Generate new gravitational waves in a diffusion loop, having seen only noisy ones."""

from pathlib import Path

import click
import torch
from matplotlib.figure import Figure

from scripts.common import workload
from scripts.loops import ddim
from torch_mt import ManifoldDenoiser, plots


@click.command(help=__doc__)
@click.option("--samples", default=30_000, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), default="out/sampling.png", show_default=True)
def main(samples: int, out: Path) -> None:
    data = workload("gw", samples, 1000)
    made = ddim(ManifoldDenoiser().fit(data.train), 1000)

    figure = Figure((10, 3.6), dpi=100, layout="constrained")
    waves, plane = figure.subplots(1, 2, width_ratios=(2, 1))
    waves.plot((made[:4] + 0.2 * torch.arange(4)[:, None]).T, linewidth=0.8)
    waves.set(title="four new waveforms, by 50 DDIM steps", xlabel="sample", yticks=[])
    axes = torch.linalg.svd(data.clean - data.clean.mean(0), full_matrices=False).Vh[:2]
    plane.scatter(*(data.clean @ axes.T).T, s=14, c="0.75", label="real")
    plane.scatter(*(made @ axes.T).T, s=2, label="generated")
    plane.set(title="two principal components", xticks=[], yticks=[])
    plane.legend()
    plots.save(figure, out)
    print(out)


if __name__ == "__main__":
    main()
