"""`demo`, `generate` and `inspect`: the commands for looking around."""

import math
from importlib.util import find_spec
from pathlib import Path

import click

from .options import FOLDER, INPUT_FILE, OUTPUT, protect

_DATA_SETS = ("gw", "gw_cropped", "pulses", "sphere", "swiss_roll", "torus", "mobius")


@click.command()
@click.option(
    "--out",
    type=FOLDER,
    default="out/demo",
    show_default=True,
    help="For the picture, the model and the run.",
)
@click.option("--samples", type=click.IntRange(100), default=60_000, show_default=True, help="Training samples.")
def demo(out: Path, samples: int) -> None:
    """Generate gravitational waves, learn from the noisy ones, and denoise new ones."""
    import torch

    from .. import datasets, plots
    from ..denoiser import ManifoldDenoiser

    name, sigma = "gw" if find_spec("pycbc") else "pulses", 0.01
    if name != "gw":
        click.echo("PyCBC (the gw extra) is not installed, so the demo uses pulses in place of gravitational waves.")
    protect(out / "model.safetensors", [])
    noisy, clean = datasets.sample(name, samples, sigma, 0, progress=True)
    test, truth = map(torch.from_numpy, datasets.sample(name, samples // 6, sigma, 1, progress=True))
    click.echo("Learning from the noisy samples. The first run also compiles the kernels.")
    model = ManifoldDenoiser().fit(noisy, clean=clean, log_dir=out / "tensorboard", progress=True)
    model.save(out / "model.safetensors")
    denoised = model(test)
    before, after = (float((x - truth).square().sum(1).mean()) for x in (test, denoised))
    click.echo(f"{name}: MSE {before:.3g} before, {after:.3g} after, {after / (2 * sigma**2):.2f} times the floor σ²d")
    click.echo(f"model:    {out / 'model.safetensors'}")
    click.echo(f"training: tensorboard --logdir {out / 'tensorboard'}")
    if find_spec("matplotlib"):
        plots.save(plots.signal(test[0], denoised[0], truth[0]), out / "denoised.png")
        click.echo(f"picture:  {out / 'denoised.png'}")
    else:
        click.echo("There is no picture, as matplotlib (the plots extra) is not installed.")


@click.command()
@click.argument("name", type=click.Choice(_DATA_SETS))
@click.option("--out", required=True, type=FOLDER, help="For train_noisy.npy, train_clean.npy and the same for test.")
@click.option("--train", type=click.IntRange(1), default=100_000, show_default=True, help="Training samples.")
@click.option("--test", type=click.IntRange(1), default=20_000, show_default=True, help="Test samples.")
@click.option("--sigma", type=float, default=0.01, show_default=True, help="The noise to add.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def generate(name: str, out: Path, train: int, test: int, sigma: float, seed: int) -> None:
    """Write noisy and clean samples of a known manifold."""
    from .. import datasets
    from ..config import positive
    from ..files.writing import Output, write

    positive("--sigma", sigma, zero=True)
    protect(out / "train_noisy.npy", [])
    for part, count, offset in (("train", train, 0), ("test", test, 1)):
        arrays = datasets.sample(name, count, sigma, 2 * seed + offset, progress=True)
        for kind, array in zip(("noisy", "clean"), arrays, strict=True):
            write(path := out / f"{part}_{kind}.npy", Output([array], array.shape, array.dtype))
            click.echo(f"{path}: {list(array.shape)}")


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.option("--plot", type=OUTPUT, help="Draw the graph into this picture.")
def inspect(model: Path, plot: Path | None) -> None:
    """Describe a saved model."""
    from .. import plots, storage
    from ..denoiser import ManifoldDenoiser
    from ..monitor import sizes_of
    from ..patches import PatchDenoiser

    if plot:
        protect(plot, [model])
    kind = storage.kind_of(model)
    denoiser = PatchDenoiser.load(model).patches if kind == "PatchDenoiser" else ManifoldDenoiser.load(model)
    (rules, facts), graph = denoiser._fitted(), denoiser.graph_buffers.tensors()
    lines = {
        "kind": kind,
        "recipe": "default" if denoiser._learner.settings.radius is None else "given radius, as in the paper",
        "sample shape": facts.shape,
        "samples seen": facts.samples,
        "sigma": f"{rules.sigma:.5g}",
        "subspace rank": graph.landmarks.shape[1],
        **sizes_of(graph),
        "noisy MSE": f"{rules.sigma**2 * math.prod(facts.shape):.3g}",
        "estimated MSE": "not known" if facts.estimated_mse is None else f"{facts.estimated_mse:.3g}",
    }
    if kind != "PatchDenoiser":
        lines |= {
            "intrinsic dim": facts.intrinsic_dim,
            "floor σ²d": f"{rules.sigma**2 * facts.intrinsic_dim:.3g}",
        }
    for name, value in lines.items():
        click.echo(f"{name:<15}{value}")
    if plot:
        plots.save(plots.plot_graph(denoiser), plot)
