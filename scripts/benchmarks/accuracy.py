"""The default recipe against the floor σ²d, beside PCA + Wiener and the paper recipe."""

import warnings
from collections.abc import Iterator

import click
import numpy as np
import torch
from sklearn.datasets import load_digits

from scripts.common import SIGMA, Pca, Workload, paper_denoiser, table, with_noise, workload
from torch_mt import DenoiserWarning, ManifoldDenoiser, datasets

SURFACES = ("sphere", "swiss_roll", "torus", "mobius")


def manifolds() -> Iterator[tuple]:
    for name in ("gw", "pulses", *SURFACES, "gw_cropped"):
        data = workload(name, *((20_000, 5_000) if name == "gw_cropped" else ()))
        model = ManifoldDenoiser(sigma=SIGMA if name in SURFACES else None).fit(data.train)
        estimate = model(data.test)
        paper = paper_denoiser(1).fit(data.train)
        yield (
            name,
            data.over_floor(estimate),
            data.over_floor(Pca(data.train, SIGMA)(data.test)),
            data.over_floor(paper(data.test)),
            model.num_landmarks,
            model.intrinsic_dim,
            data.mse(estimate) / data.mse(model(data.test, search="exhaustive")),
            None if name in SURFACES else f"{model.sigma / SIGMA - 1:+.2%}",
            f"{model.estimated_mse / data.mse(estimate) - 1:+.1%}",
        )


def subspaces() -> Iterator[tuple]:
    """Few rows, coordinates in no order, and long rows."""
    data = workload("gw")
    rotation = torch.linalg.qr(with_noise(torch.zeros(2048, 2048), 1.0)).Q

    def longer(count: int, seed: int) -> torch.Tensor:
        waves = torch.from_numpy(datasets.clean("gw", count, seed))
        return torch.nn.functional.normalize(torch.fft.irfft(torch.fft.rfft(waves), 16_384), dim=1)

    def sets() -> Iterator[tuple[str, Workload]]:
        yield "gw", data
        yield "gw from 2,000 rows", data._replace(train=data.train[:2000])
        yield "gw, randomly rotated", Workload(*(rows @ rotation for rows in data[:3]), SIGMA)
        clean = longer(5000, 1)
        yield (
            "gw at D = 16,384, from 10,000 rows",
            Workload(with_noise(longer(10_000, 0), SIGMA), with_noise(clean, SIGMA, 1), clean, SIGMA),
        )

    for name, rows in sets():
        model = ManifoldDenoiser().fit(rows.train)
        blocks, size = model.graph_buffers.block_members.shape
        cost = float(model.locate(rows.test).multiplications.double().mean())
        yield name, rows.over_floor(model(rows.test)), f"{blocks} of {size}" if blocks else None, cost


def streams() -> Iterator[tuple]:
    data = workload("gw")
    masses = datasets.gw_masses(len(data.train))
    chirp_mass = masses.prod(1) ** 0.6 / masses.sum(1) ** 0.2
    in_order = data._replace(train=data.train[chirp_mass.argsort()])
    for name, rows in (("gw", data), ("gw, sorted by chirp mass", in_order), ("pulses", workload("pulses"))):
        model = ManifoldDenoiser()
        for batch in rows.train.split(1000):
            model.partial_fit(batch)
        yield name, rows.over_floor(model(rows.test)), model.num_landmarks


def no_manifolds(count: int) -> Iterator[tuple[str, torch.Tensor]]:
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(5, 256, generator=generator) / 16
    axes = torch.randn(40, 256, generator=generator) / 16
    labels = torch.randint(5, (count,), generator=generator)
    yield "five clusters", centres[labels] + torch.randn(count, 4, generator=generator) @ axes[:4] / 20
    yield "one Gaussian", torch.randn(count, 40, generator=generator) * 0.85 ** torch.arange(40) @ axes
    yield "pure noise", torch.zeros(count, 256)


def against_pca() -> Iterator[tuple]:
    def ratio(data: Workload) -> str:
        """Marked with a star where no noise is shown, and the denoiser is told σ as PCA is."""
        with warnings.catch_warnings(action="ignore", category=DenoiserWarning):
            model = ManifoldDenoiser().fit(data.train)
            told = model.noise.kind == "none"
            model = ManifoldDenoiser(sigma=data.sigma).fit(data.train) if told else model
        return f"{data.mse(model(data.test)) / data.mse(Pca(data.train, data.sigma)(data.test)):.3g}" + "*" * told

    def noisy(clean: torch.Tensor, count: int, sigma: float) -> Workload:
        x = with_noise(clean, sigma, seed=1)
        return Workload(x[:count], x[count:], clean[count:], sigma)

    for count in (200, 2_000, 20_000):
        for name in ("gw", "pulses"):
            yield name, count, *(ratio(workload(name, count, 2_000, sigma)) for sigma in (0.001, 0.01, 0.1))
        for name, clean in no_manifolds(count + 2_000):
            yield name, count, *(ratio(noisy(clean, count, sigma)) for sigma in (0.001, 0.01, 0.1))
    digits = torch.tensor(load_digits().data, dtype=torch.float32)[np.random.default_rng(0).permutation(1797)] / 16
    for count in (200, 1_400):
        yield "digits", count, *(ratio(noisy(digits, count, sigma)) for sigma in (0.001, 0.01, 0.1))
        yield (
            "digits, more noise",
            count,
            *(ratio(noisy(digits, count, sigma)) for sigma in (0.03, 0.3, 1.0)),
        )


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(["manifolds", "subspaces", "streams", "pca"]))
def main(parts: tuple[str, ...]) -> None:
    if not parts or "manifolds" in parts:
        header = ["MSE ÷ floor", "default", "PCA + Wiener", "paper 1", "landmarks", "d", "walk ÷ scan"]
        print(table([*header, "error of σ", "error of estimated MSE"], manifolds()))
    if not parts or "subspaces" in parts:
        print(table(["subspace", "MSE ÷ floor", "blocks", "multiplications"], subspaces()))
    if not parts or "streams" in parts:
        print(table(["one pass", "MSE ÷ floor", "landmarks"], streams()))
    if not parts or "pca" in parts:
        print(table(["MSE ÷ PCA + Wiener's", "samples", "σ = 0.001", "σ = 0.01", "σ = 0.1"], against_pca()))


if __name__ == "__main__":
    main()
