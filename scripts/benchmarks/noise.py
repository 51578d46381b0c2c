"""Noise that the denoiser is not told, beside whitened PCA + Wiener, which is.

FOLDER adds recorded data: any of jasper.npz, cells.npz, ecg.npz, digits.npz and objects.npz (see docs/benchmarks.md).
"""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import torch
from torch import Tensor

from scripts.benchmarks import noises, recordings
from scripts.common import SIGMA, Pca, machine, table, with_noise
from torch_mt import DenoiserWarning, ManifoldDenoiser, datasets

KINDS = ("white", "uneven", "coloured", "rows", "impulses", "gaps", "counts")


def mse(estimate: Tensor, clean: Tensor) -> float:
    return float((estimate - clean).flatten(1).square().sum(1).mean())


def off_by(estimate: float, real: float) -> str:
    return f"{estimate / real - 1:+.1%}"


def timed_fit(train: Tensor, **options: Any) -> tuple[ManifoldDenoiser, float]:
    start = time.perf_counter()
    model = ManifoldDenoiser(**options).fit(train)
    return model, time.perf_counter() - start


def whitened_pca(train: Tensor, x: Tensor, noise: Tensor) -> Tensor:
    """PCA + Wiener under the covariance of a sample of the noise, or of its scales [D]. Gaps get the mean."""
    covariance = noise.square().diag() if noise.ndim == 1 else noise.flatten(1).T.cov()
    ridge = 1e-4 * covariance.diagonal().mean() * torch.eye(len(covariance))
    root = torch.linalg.cholesky((covariance + ridge).double())
    whitener = torch.linalg.inv(root).float()
    mean = train.nanmean(0)
    train, white = (rows.where(rows.isfinite(), mean).flatten(1) @ whitener.T for rows in (train, x))
    return (Pca(train, 1.0)(white) @ root.float().T).view_as(x)


def poisson_oracle(x: Tensor, prior: Tensor) -> Tensor:
    return (x @ prior.log().T - prior.sum(1)).softmax(1) @ prior


def made(name: str, count: int) -> None:
    clean = torch.cat([torch.from_numpy(datasets.clean(name, n, seed)) for seed, n in enumerate((count, count // 10))])
    errors: dict[str, float] = {}
    models: dict[str, ManifoldDenoiser] = {}
    seconds: dict[str, float] = {}
    rows = []
    for kind in KINDS:
        torch.manual_seed(0)
        draw = getattr(noises, kind)
        train, x = draw(clean, SIGMA).tensor_split([count])
        prior, truth = (noises.rates(clean) if kind == "counts" else clean).tensor_split([count])
        model, seconds[kind] = timed_fit(train, allow_missing=kind == "gaps")
        models[kind] = model
        errors[kind] = mse(model(x), truth)
        noise = (train - prior).nan_to_num(0)
        if kind == "white":
            beside = "σ given"
            reference = mse(ManifoldDenoiser(sigma=SIGMA).fit(train)(x), truth)
        elif kind in ("uneven", "coloured"):
            told = ManifoldDenoiser(noise_sample=draw(torch.zeros(5000, clean.shape[1]), SIGMA)).fit(train)
            beside = "noise_sample"
            reference = mse(told(x), truth)
        elif kind == "counts":
            beside = "the oracle"
            reference = mse(poisson_oracle(x, prior), truth)
        else:
            beside = "white"
            reference = errors["white"]
        linear = mse(whitened_pca(train, x, noise if kind == "coloured" else noise.std(0)), truth)
        estimates = off_by(model.estimated_mse, errors[kind]), off_by(model.assess(x).mse.mean(), errors[kind])
        found = model.noise.kind + ", levels" * model.noise.levels_differ + ", spikes" * model.noise.spikes
        relative = errors[kind] / reference, seconds[kind] / seconds["white"]
        rows.append([kind, found, errors[kind], linear, beside, *relative, *estimates])
    header = ["found", "MSE", "whitened PCA", "beside", "MSE ÷ that", "fit ÷ white's", "estimated_mse", "assess"]
    print(table([name, *header], rows), flush=True)

    truth = clean[count:]
    models["clean"] = ManifoldDenoiser(sigma=0).fit(clean[:count])
    rows = []
    for sigma in (0.03, 0.3):
        x = with_noise(truth, sigma)
        at_level = {kind: mse(models[kind](x, sigma), truth) for kind in ("white", "uneven", "coloured", "clean")}
        rows.append([sigma, *(error / at_level["white"] for error in list(at_level.values())[1:])])
    print(table([f"{name}: `m(x, σ)` ÷ trained under white", "uneven", "coloured", "clean"], rows), flush=True)
    print(table([name, "with the model of white noise"], honesty(models["white"], truth)), flush=True)


def honesty(model: ManifoldDenoiser, clean: Tensor) -> Iterator[tuple[str, object]]:
    levels = SIGMA * noises.spread(len(clean), 1)
    found = model.assess(clean + levels * torch.randn_like(clean), "auto").sigma
    yield 'median error of the level that "auto" finds', f"{(found / levels[:, 0] - 1).abs().median():.2%}"
    random = torch.nn.functional.normalize(torch.randn_like(clean), dim=1)
    own, others = (model.assess(with_noise(rows, SIGMA)) for rows in (clean, random))
    yield "its own rows with a p-value under 0.01", f"{(own.p_value < 0.01).double().mean():.2%}"
    yield "random unit vectors called familiar", f"{others.familiar.double().mean():.2%}"
    sine = torch.sin(0.3 * torch.arange(clean.shape[1])).expand_as(clean) / 4
    x = with_noise(sine, SIGMA)
    yield "MSE on a strong sine ÷ the input's", mse(model(x), sine) / mse(x, sine)


def recorded(folder: Path) -> Iterator[list[object]]:
    for data in recordings.each(folder):
        with warnings.catch_warnings(action="ignore", category=DenoiserWarning):  # the table says what was found
            model = ManifoldDenoiser(**data.told).fit(data.train)
        error = data.score(model(data.test))
        estimates = [None, None]
        if data.scored_by_mse and model.estimated_mse is not None:
            estimates = [off_by(model.estimated_mse, error), off_by(model.assess(data.test).mse.mean(), error)]
        linear = data.score(whitened_pca(data.train, data.test, data.noise))
        yield [data.name, model.noise.kind, data.score(data.test), linear, error, *estimates]


@click.command(help=__doc__)
@click.argument("folder", required=False, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--made", "names", multiple=True, default=("gw", "pulses"), help="A data set to add noise to, or none.")
@click.option("--samples", default=20_000, show_default=True, help="Training rows of those sets.")
def main(folder: Path | None, names: tuple[str, ...], samples: int) -> None:
    print(machine())
    with warnings.catch_warnings(action="ignore"):  # compiles the kernels
        ManifoldDenoiser().fit(datasets.sample("sphere", 2000)[0])
    for name in names:
        if name != "none":
            made(name, samples)
    if folder is not None:
        header = ["recorded", "found", "input", "whitened PCA", "ours", "estimated_mse", "assess"]
        print(table(header, recorded(folder)))


if __name__ == "__main__":
    main()
