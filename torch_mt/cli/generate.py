"""`generate`."""

from pathlib import Path

import click

from .options import FOLDER, protect

_DATA_SETS = ("gw", "gw_cropped", "pulses", "sphere", "swiss_roll", "torus", "mobius")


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
    from ..files.stored import Output
    from ..files.writing import write
    from ..inputs.arguments import positive

    positive("--sigma", sigma, zero=True)
    protect(out / "train_noisy.npy", [])
    for part, count, offset in (("train", train, 0), ("test", test, 1)):
        arrays = datasets.sample(name, count, sigma, 2 * seed + offset, progress=True)
        for kind, array in zip(("noisy", "clean"), arrays, strict=True):
            write(path := out / f"{part}_{kind}.npy", Output([array], array.shape, array.dtype))
            click.echo(f"{path}: {list(array.shape)}")
