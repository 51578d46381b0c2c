"""`demo`."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import click

from .options import FOLDER, protect

if TYPE_CHECKING:
    from numpy import ndarray

_UNTOLD_SAMPLES = 20_000


def _untold_noise(name: str, clean: "ndarray", truth: "ndarray", sigma: float) -> str:
    """Denoise the same signals under noise of which the denoiser is told nothing, and report what it found."""
    import numpy as np

    from .. import ManifoldDenoiser

    rng = np.random.default_rng(0)
    scales = (sigma * 3 ** np.sin(np.linspace(0, 20, clean.shape[1]))).astype(np.float32)
    train, test = (rows + scales * rng.standard_normal(rows.shape, np.float32) for rows in (clean, truth))
    model = ManifoldDenoiser().fit(train)
    before, after = (np.square(x - truth).sum(1).mean() for x in (test, model(test).numpy()))
    return (
        f"{name} under noise that it is not told: MSE {before:.3g} before, {after:.3g} after"
        f"\n  it found: {model.noise.describe()}"
    )


def _long_series(length: int, sigma: float) -> str:
    """Pulses of any width and height at random times, which may overlap. It has no whole samples to learn."""
    import numpy as np

    from .. import WindowDenoiser

    rng = np.random.default_rng(0)
    clean, around = np.zeros(length, np.float32), np.arange(-50, 50)
    for start in rng.integers(length - len(around), size=length // 150):
        squares = (around / rng.uniform(4, 10)) ** 2
        clean[start : start + len(around)] += rng.uniform(0.5, 1.5) * (1 - squares) * np.exp(-squares / 2)
    noisy = clean + sigma * rng.standard_normal(length, np.float32)
    model = WindowDenoiser().fit(noisy, axes="T")
    before, after = (np.square(x - clean).mean() for x in (noisy, model(noisy, axes="T").numpy()))
    return (
        f"one series of {length:,} values, by its windows: the error falls by {10 * np.log10(before / after):.1f} dB"
        f"\n  it chose: {model.extra_repr()}"
    )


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
    """Generate gravitational waves, learn from the noisy ones, and denoise new ones: under white noise, then uneven.

    Then denoise one long series by its windows.
    """
    import torch

    from .. import ManifoldDenoiser, datasets, plots

    name = "gw" if find_spec("pycbc") else "pulses"
    sigma = 0.01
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
    click.echo(_untold_noise(name, clean[:_UNTOLD_SAMPLES], truth.numpy(), sigma))
    click.echo(_long_series(5 * samples, 0.2))
    click.echo(f"model:    {out / 'model.safetensors'}")
    click.echo(f"training: tensorboard --logdir {out / 'tensorboard'}")
    if find_spec("matplotlib"):
        plots.save(plots.signal(test[0], denoised[0], truth[0]), out / "denoised.png")
        click.echo(f"picture:  {out / 'denoised.png'}")
    else:
        click.echo("There is no picture, as matplotlib (the plots extra) is not installed.")
