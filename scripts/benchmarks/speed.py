"""Time, error and memory on gw: both recipes against PCA, scans, faiss, hnswlib and a plain copy."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import faiss
import hnswlib
import torch
from matplotlib.figure import Figure
from torch import Tensor

from scripts.common import SIGMA, Pca, Workload, machine, paper_denoiser, peak_megabytes, race, table, workload
from torch_mt import ManifoldDenoiser, plots

BATCHES = (1, 64, 1024, 20_000)
DEFAULT = "default"
HEAVY = "default at σ = 1"
PAPER = "denoiser 1"
PCA = "rank-20 PCA"
SCAN = "torch scan + projection"
FAISS = "faiss flat, search alone"
HNSW = "hnswlib, search alone"
WALK = "denoiser 1, search alone"


def contestants(data: Workload, device: str) -> tuple[dict[str, Callable[[Tensor], object]], dict[str, float]]:
    """What to time, and the MSE of each. A search's is that of projecting at the landmark that it finds."""
    default = ManifoldDenoiser().fit(data.train).to(device)
    paper = paper_denoiser(1).fit(data.train).to(device)
    pca = Pca(data.train, SIGMA)
    landmarks = paper.landmarks
    bases = paper.graph_buffers.bases
    # With the mean among its axes, PCA is two matrix products and nothing else.
    axes = torch.linalg.qr(torch.cat([pca.mean[None], pca.axes[:19]]).T).Q.T.contiguous().to(device)
    norms = landmarks.square().sum(1)
    points = landmarks.cpu().numpy()

    def project(x: Tensor, at: Tensor) -> Tensor:
        q = landmarks[at]
        u = bases[at]
        return q + ((x - q)[:, None] @ u.mT @ u)[:, 0]

    faiss.omp_set_num_threads(torch.get_num_threads())
    flat = faiss.IndexFlatL2(points.shape[1])
    graph = hnswlib.Index("l2", points.shape[1])
    flat.add(points)
    graph.init_index(len(points), M=8)
    graph.add_items(points, num_threads=1)
    graph.set_ef(4)
    denoisers = {
        DEFAULT: default,
        PAPER: paper,
        PCA: lambda x: x @ axes.T @ axes,
        SCAN: lambda x: project(x, torch.addmm(norms, x, landmarks.T, alpha=-2).argmin(1)),
        "x.clone()": torch.clone,
    }
    searches = {WALK: lambda x: paper.locate(x).landmark}
    if device == "cpu":
        searches[FAISS] = lambda x: flat.search(x.numpy(), 1)[1][:, 0]
        searches[HNSW] = lambda x: graph.knn_query(x.numpy(), 1, torch.get_num_threads())[0][:, 0].astype(int)
    x = data.test.to(device)
    errors = {name: data.mse(function(x)) for name, function in denoisers.items()}
    errors |= {name: data.mse(project(x, torch.as_tensor(search(x)))) for name, search in searches.items()}
    cost = float(paper.locate(x).multiplications.double().mean())
    print(f"denoiser 1: {len(points):,} landmarks, {cost:,.0f} multiplications a walk, {points.size:,} a scan\n")
    return denoisers | searches | {HEAVY: lambda x: default(x, 1.0)}, errors


def fitting(data: Workload) -> dict[str, float]:
    return race(
        {
            "exact PCA": lambda: Pca(data.train, SIGMA),
            DEFAULT: lambda: ManifoldDenoiser().fit(data.train),
            "default, a tenth of the samples": lambda: ManifoldDenoiser().fit(data.train[:10_000]),
            PAPER: lambda: paper_denoiser(1).fit(data.train),
        },
        rounds=3,
    )


def draw(times: dict[str, float], errors: dict[str, float], path: Path) -> None:
    figure = Figure((7, 4), dpi=110, layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", xlabel="µs a sample, at batch 1,024", ylabel="MSE")
    for (name, error), marker in zip(errors.items(), "*osD.^v<", strict=False):
        ax.plot(times[name], error, marker, markersize=9, label=name)
    ax.axhline(2 * SIGMA**2, color="0.5", linestyle=":", label="floor σ²d")
    figure.legend(loc="outside right center", fontsize=8)
    plots.save(figure, path)


@click.command(help=__doc__)
@click.option("--device", type=click.Choice(["cpu", "cuda"]), default="cpu")
@click.option("--plot", type=click.Path(path_type=Path), default="out/speed.png", show_default=True)
def main(device: str, plot: Path) -> None:
    print(machine(device))
    data = workload("gw")
    functions, errors = contestants(data, device)
    times = {}
    memory = {}
    for batch in BATCHES:
        calls = {name: partial(function, data.test[:batch].to(device)) for name, function in functions.items()}
        times[batch] = {name: 1e6 * t / batch for name, t in race(calls, 15 if batch < 2000 else 5).items()}
        memory[batch] = {name: round(peak_megabytes(call, device), 1) for name, call in calls.items()}
    header = [f"batch {batch:,}" for batch in BATCHES]
    print(
        table(["µs a sample", *header, "MSE"], ([n, *(times[b][n] for b in BATCHES), errors.get(n)] for n in functions))
    )
    print(table(["peak MB, output included", *header], ([n, *(memory[b][n] for b in BATCHES)] for n in functions)))
    pairs = [
        (DEFAULT, PCA),
        (HEAVY, DEFAULT),
        (SCAN, PAPER),
        *((peer, own) for peer in (HNSW, FAISS) for own in (DEFAULT, PAPER, WALK)),
    ]
    ratios = ([f"{a} ÷ {b}", *(times[n][a] / times[n][b] for n in BATCHES)] for a, b in pairs if a in functions)
    print(table(["ratio of times", *header], ratios))
    fits = fitting(data)
    print(table(["fit", "seconds", "÷ exact PCA"], ([name, t, t / fits["exact PCA"]] for name, t in fits.items())))
    draw(times[1024], errors, plot)


if __name__ == "__main__":
    main()
