"""Recover a gravitational wave from 12 measurements, and across a gap, by plug-and-play."""

from pathlib import Path

import click
import torch
from matplotlib.figure import Figure

from scripts.common import workload
from scripts.loops import LinearEstimate, fill_gap, random_sensing, recover
from torch_mt import ManifoldDenoiser, plots


@click.command(help=__doc__)
@click.option("--samples", default=30_000, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), default="out/recovery.png", show_default=True)
def main(samples: int, out: Path) -> None:
    data = workload("gw", samples, 200)
    model = ManifoldDenoiser().fit(data.train)

    sensing = random_sensing(12, 2048)
    known = (torch.arange(2048) < 1200) | (torch.arange(2048) >= 1700)
    results = {
        "from 12 measurements": recover(model, LinearEstimate(model(data.train), sensing), data.clean @ sensing.T),
        "across a gap": fill_gap(model, data.test, known),
    }

    figure = Figure((10, 4.5), dpi=100, layout="constrained")
    axes = figure.subplots(2, sharex=True)
    axes[1].plot(data.test[0].where(known, torch.nan), color="0.8", linewidth=0.6, label="given")
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        title = f"{name}: median squared error {(result - data.clean).square().sum(1).median():.1e}"
        ax.plot(result[0], label="recovered")
        ax.plot(data.clean[0], "--", linewidth=0.9, label="clean")
        ax.set_title(title)
        print(title)
    axes[1].legend(ncols=3)
    plots.save(figure, out)


if __name__ == "__main__":
    main()
