"""The prior at several noise levels, and `solve` beside a plain mixture and total variation.

FOLDER may hold digits.npz and objects.npz, each with images [N, Y, X] from 0 to 255.
"""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import torch
from skimage import color, data, transform
from skimage.restoration import denoise_tv_chambolle
from sklearn.cluster import KMeans
from torch import Tensor
from torch.nn.functional import avg_pool2d

from scripts.common import machine, race, seconds, table, with_noise, workload
from scripts.photos import psnr
from torch_mt import ManifoldDenoiser, PatchDenoiser, WindowDenoiser

Operator = Callable[[Tensor], Tensor]
_TESTED = 400  # rows


class Measurement(NamedTuple):
    name: str
    matrix: Tensor
    sigma: float

    def of(self, clean: Tensor) -> Tensor:
        return with_noise(clean.flatten(1) @ self.matrix.T, self.sigma, 3)


def projections(count: int, size: int) -> Tensor:
    return torch.randn(count, size, generator=torch.Generator().manual_seed(2)) / math.sqrt(size)


def of_images(side: int) -> list[Measurement]:
    size = side**2
    pixels = torch.eye(size)
    some = torch.randperm(size, generator=torch.Generator().manual_seed(2))[: size // 5]
    return [
        Measurement("D/10 projections", projections(size // 10, size), 0.02),
        Measurement("a fifth of the pixels", pixels[some], 0.05),
        Measurement("the upper half", pixels[: size // 2], 0.05),
        Measurement("four times smaller", avg_pool2d(pixels.view(size, side, side), 4).flatten(1).T, 0.02),
    ]


class PlainMixture:
    """Gaussians on 30 cells of k-means. Each counts 15 rows of the Gaussian of all data, and has a floor of 0.001."""

    def __init__(self, rows: Tensor, sigma: float) -> None:
        labels = torch.from_numpy(KMeans(30, n_init=1, random_state=0).fit_predict(rows.numpy()))
        cells = [rows[labels == label].double() for label in labels.unique()]
        prior, floor = 15 * self._signal(rows.double(), sigma), 0.001 * torch.eye(rows.shape[1])
        self.counts = torch.tensor([len(cell) for cell in cells])
        self.means = torch.stack([cell.mean(0) for cell in cells])
        self.covariances = (
            torch.stack([(len(c) * self._signal(c, sigma) + prior) / (len(c) + 15) for c in cells]) + floor
        )

    @staticmethod
    def _signal(rows: Tensor, sigma: float) -> Tensor:
        """The covariance less the noise, by the shrinkage that is best in the spiked model."""
        covariance = rows.T.cov(correction=0)
        if not sigma:
            return covariance
        ratio, (variances, axes) = rows.shape[1] / len(rows), torch.linalg.eigh(covariance / sigma**2)
        excess = (variances - 1 - ratio).clamp(min=2 * math.sqrt(ratio)) / 2
        spikes = excess + (excess.square() - ratio).clamp(min=0).sqrt()
        return sigma**2 * (axes * (spikes.square() - ratio).clamp(min=0) / (spikes + ratio)) @ axes.T

    def solve(self, y: Tensor, matrix: Tensor, sigma: float) -> Tensor:
        matrix = matrix.double()
        crossed = matrix @ self.covariances
        roots = torch.linalg.cholesky(crossed @ matrix.T + sigma**2 * torch.eye(len(matrix)))
        misses = y.T - (self.means @ matrix.T)[..., None]
        pulls = torch.cholesky_solve(misses, roots)
        heights = self.counts.log() - roots.diagonal(0, 1, 2).log().sum(1)
        weights = (heights[:, None] - (misses * pulls).sum(1) / 2).softmax(0)
        return (weights[..., None] * (self.means[:, None] + pulls.mT @ crossed)).sum(0).float()


def mse(estimate: Tensor, clean: Tensor) -> float:
    return float((estimate.flatten(1) - clean.flatten(1)).square().sum(1).mean())


def scores(model: ManifoldDenoiser, measurement: Measurement, clean: Tensor) -> list[float | str]:
    """The MSE, the predicted one over that, and the share of the values inside the 90 % interval."""
    found = model.solve(measurement.of(clean), measurement.matrix, measurement.sigma)
    error, inside = mse(found.mean, clean), ((found.mean - clean).abs() <= 1.645 * found.std).float().mean()
    return [error, mse(found.std, 0 * clean) / error, f"{inside:.0%}"]


def on_waveforms() -> str:
    rows, times = [], {}
    for name in ("gw", "pulses"):
        waves = workload(name, 20_000, 300)
        model, size = ManifoldDenoiser().fit(waves.train), waves.clean.shape[1]
        few = Measurement("12 projections", projections(12, size), 0.001)
        for own in (few, Measurement("the last quarter lost", torch.eye(size)[: size * 3 // 4], 0.01)):
            rows.append([f"{name}, {own.name}", *scores(model, own, waves.clean)])
        times = times or timed(model, few, waves.test, few.of(waves.clean))
    accuracy = table(["solve", "MSE", "predicted ÷ true", "inside the 90 % interval"], rows)
    ratios = ([name, 1000 * time, time / times["50 calls of `m(x, 0.1)`"]] for name, time in times.items())
    return accuracy + "\n" + table(["300 rows of gw, 12 projections", "ms", "÷ last"], ratios)


def timed(model: ManifoldDenoiser, few: Measurement, x: Tensor, y: Tensor) -> dict[str, float]:
    return race(
        {
            "`solve`": lambda: model.solve(y, few.matrix, few.sigma),
            "with `std`": lambda: model.solve(y, few.matrix, few.sigma).std,
            "50 calls of `m(x, 0.1)`": lambda: [model(x, 0.1) for _ in range(50)],
        }
    )


def on_images(name: str, images: Tensor, sigma: float) -> tuple[list[object], list[list[object]]]:
    """A row for denoising, and one for each measurement."""
    images = images[torch.randperm(len(images), generator=torch.Generator().manual_seed(0))]
    clean, train = images[: len(images) // 5][:_TESTED], with_noise(images[len(images) // 5 :], sigma, 1)
    model, plain = ManifoldDenoiser(sigma=None if sigma else 0), PlainMixture(train.flatten(1), sigma)
    label = f"{name} from {f'σ = {sigma}' if sigma else 'clean'}"
    denoising: list[object] = [label, seconds(lambda: model.fit(train)), model.num_landmarks]
    for level in (0.05, 0.3, 1.0):
        x = with_noise(clean, level, 2)
        ours, theirs = (
            mse(model(x, level), clean),
            mse(plain.solve(x.flatten(1), torch.eye(x[0].numel()), level), clean),
        )
        denoising.append(f"{ours:.3g} ({ours / theirs:.2f})")
    solving: list[list[object]] = []
    for own in of_images(images.shape[1]):
        error, *bars = scores(model, own, clean)
        theirs = mse(plain.solve(own.of(clean), own.matrix, own.sigma), clean)
        solving.append([label, own.name, error, float(error) / theirs, *bars])
    return denoising, solving


def total_variation(operator: Operator, y: Tensor, weight: float) -> Tensor:
    """By FISTA, for an operator that is its own adjoint and has a norm of at most 1."""
    x = previous = operator(y)
    for step in range(200):
        point = x.lerp(previous, -max(step - 1, 0) / (step + 2))
        descended = (point + operator(y - operator(point))).numpy()
        previous, x = x, torch.from_numpy(denoise_tv_chambolle(descended, weight, eps=1e-5))
    return x


def picture_operators(side: int) -> Iterator[tuple[str, Operator]]:
    generator, frequencies = torch.Generator().manual_seed(2), torch.fft.fftfreq(side)
    kept = torch.rand(side, side, generator=generator) < 0.3
    drawn = torch.rand(side, generator=generator) < 0.2
    gains = {
        "blurred": torch.exp(-2 * (1.6 * math.pi) ** 2 * (frequencies**2 + frequencies[:, None] ** 2)),
        "some lines of the spectrum": (frequencies.abs() < 0.04) | drawn | drawn[-torch.arange(side)],
    }
    yield "30 % of the pixels", kept.mul
    for name, gain in gains.items():
        yield name, lambda x, gain=gain: torch.fft.ifft2(gain * torch.fft.fft2(x)).real


def on_a_picture() -> str:
    def grey(name: str) -> Tensor:
        image = getattr(data, name)()
        image = (color.rgb2gray(image) if image.ndim == 3 else image / 255)[
            : min(image.shape[:2]), : min(image.shape[:2])
        ]
        return torch.tensor(transform.resize(image, (256, 256)), dtype=torch.float32)

    others = with_noise(torch.stack(list(map(grey, ("astronaut", "chelsea", "coffee", "rocket"))))[:, None], 0.02)
    clean, models = grey("camera")[32:160, 64:192], (WindowDenoiser().fit(others), PatchDenoiser().fit(others))
    rows = []
    for name, operator in picture_operators(len(clean)):
        y = with_noise(operator(clean), 0.02, 1)
        decibels = [psnr(model.solve(y[None], operator, 0.02).mean[0], clean) for model in models]
        decibels.append(max(psnr(total_variation(operator, y, w), clean) for w in np.geomspace(0.001, 0.032, 6)))
        rows.append([name, *(f"{value:.2f}" for value in decibels)])
    return table(["PSNR, dB", "`WindowDenoiser`", "`PatchDenoiser`", "total variation"], rows)


@click.command(help=__doc__)
@click.argument("folder", required=False, type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folder: Path | None) -> None:
    print(machine())
    print(on_waveforms(), on_a_picture(), sep="\n", flush=True)
    paths = [path for name in ("digits", "objects") if folder and (path := folder / f"{name}.npz").exists()]
    sets = {path.stem: torch.tensor(np.load(path)["images"] / 255, dtype=torch.float32) for path in paths}
    if results := [on_images(name, images, sigma) for name, images in sets.items() for sigma in (0.1, 0.0)]:
        header = ["MSE (÷ the plain mixture's)", "fit, s", "landmarks", "σ = 0.05", "σ = 0.3", "σ = 1"]
        print(table(header, [denoising for denoising, _ in results]))
        header = ["solve", "from", "MSE", "÷ the plain mixture's", "predicted ÷ true", "inside the 90 % interval"]
        print(table(header, [row for _, solving in results for row in solving]))


if __name__ == "__main__":
    main()
