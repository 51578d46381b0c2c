"""The training curve, and graphs as they grow."""

from itertools import pairwise
from pathlib import Path

from matplotlib.figure import Figure

from scripts.common import SIGMA, Workload, paper_denoiser, training_curve
from torch_mt import ManifoldDenoiser, datasets, plots

SURFACES = ("sphere", "torus", "swiss_roll", "mobius")


def curve(data: Workload, path: Path) -> None:
    figure = Figure((9, 3.4), dpi=100, layout="constrained")
    clean = datasets.clean("gw", len(data.train))
    for ax, name, model in zip(
        figure.subplots(1, 2, sharey=True),
        ("denoiser 1", "default recipe"),
        (paper_denoiser(1), ManifoldDenoiser()),
        strict=True,
    ):
        training_curve(model, data.train, clean, ax)
        ax.set_title(name)
    plots.save(figure, path)


def _for_surfaces() -> ManifoldDenoiser:
    """Cells of radius 20σ and edges up to 35σ. The paper's radii presume that ‖noise‖² concentrates."""
    return ManifoldDenoiser(
        2, SIGMA, radius={"scale": 20**2 / 3, "neighbours": 35**2 / 3}, check=False, projection=True
    )


def graphs(stages: list[int], path: Path) -> None:
    figure = Figure((3.4 * len(stages), 15), dpi=90, layout="constrained")
    grid = figure.subplots(5, len(stages), subplot_kw={"projection": "3d"}, squeeze=False)
    for axes, name in zip(grid, (*SURFACES, "gw"), strict=True):
        noisy, clean = datasets.sample(name, stages[-1])
        model = paper_denoiser(8) if name == "gw" else _for_surfaces()
        for ax, (start, stop) in zip(axes, pairwise([0, *stages]), strict=True):
            plots.plot_graph(model.partial_fit(noisy[start:stop]), clean[:2000], ax)
            ax.set_title(f"{name}, {stop:,} samples", fontsize=10)
            ax.view_init(*{"swiss_roll": (10, -80), "gw": (30, -60)}.get(name, (50, -60)))
    plots.save(figure, path)
