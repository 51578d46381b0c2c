"""Recover a gravitational wave from 12 measurements, and across a gap, each with its error band."""

from pathlib import Path

import click
import torch
from matplotlib.figure import Figure

from scripts.common import with_noise, workload
from torch_mt import ManifoldDenoiser, plots


@click.command(help=__doc__)
@click.option("--samples", default=30_000, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), default="out/recovery.png", show_default=True)
def main(samples: int, out: Path) -> None:
    data = workload("gw", samples, 200)
    model = ManifoldDenoiser().fit(data.train)

    sensing = torch.randn(12, 2048, generator=torch.Generator().manual_seed(1)) / 2048**0.5
    known = (torch.arange(2048) < 1200) | (torch.arange(2048) >= 1700)
    results = {
        "from 12 measurements": model.solve(with_noise(data.clean @ sensing.T, 0.001), sensing, 0.001),
        "across a gap": model.solve(data.test, known, data.sigma),
    }

    figure = Figure((10, 4.8), dpi=100, layout="constrained")
    rows = figure.subplots(2, 2, sharex=True, width_ratios=(3, 2))
    rows[1, 0].plot(data.test[0].where(known, torch.nan), color="0.8", linewidth=0.6, label="given")
    for (wave, error), (name, found) in zip(rows, results.items(), strict=True):
        title = f"{name}: median squared error {(found.mean - data.clean).square().sum(1).median():.1e}"
        wave.plot(found.mean[0], label="recovered")
        wave.plot(data.clean[0], "--", linewidth=0.9, label="clean")
        wave.set_title(title)
        error.fill_between(range(2048), -1.645 * found.std[0], 1.645 * found.std[0], alpha=0.3, label="90 % interval")
        error.plot(data.clean[0] - found.mean[0], linewidth=0.5, label="error")
        print(title)
    rows[1, 0].legend(ncols=3)
    rows[0, 1].legend(ncols=2)
    plots.save(figure, out)


if __name__ == "__main__":
    main()
