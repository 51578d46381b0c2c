"""A denoiser trained once at σ = 0.01, at other noise levels and in a sampler."""

import torch
from torch import Tensor

from scripts.common import SIGMA, Pca, table, with_noise, workload
from scripts.loops import ddim
from torch_mt import ManifoldDenoiser, datasets


def squared_distances(x: Tensor, points: Tensor) -> Tensor:
    return torch.addmm(points.square().sum(1), x, points.T, alpha=-2) + x.square().sum(1, keepdim=True)


def oracle(x: Tensor, sigma: float, clean: Tensor) -> Tensor:
    """The posterior mean over clean samples."""
    logits = squared_distances(x, clean) / (-2 * sigma**2)
    return (logits - logits.amax(1, keepdim=True)).clamp(min=-50).softmax(1) @ clean


def sliced_wasserstein(a: Tensor, b: Tensor) -> float:
    directions = torch.randn(a.shape[1], 500, generator=torch.Generator().manual_seed(0))
    a, b = ((x @ (directions / directions.norm(dim=0))).sort(0).values for x in (a, b))
    return float((a - b).square().mean().sqrt())


def cluster_weights() -> list[float]:
    generator = torch.Generator().manual_seed(0)
    centres = torch.linalg.qr(torch.randn(2048, 3, generator=generator)).Q.T
    labels = torch.multinomial(torch.tensor([0.6, 0.3, 0.1]), 20_000, True, generator=generator)
    spread = torch.randn(20_000, 2, generator=generator) @ torch.randn(2, 2048, generator=generator) / 1000
    model = ManifoldDenoiser().fit(with_noise(centres[labels] + spread, SIGMA, 1))
    return (torch.cdist(ddim(model, 2000), centres).argmin(1).bincount(minlength=3) / 2000).tolist()


def main() -> None:
    data = workload("gw")
    clean = torch.from_numpy(datasets.clean("gw", 100_000))
    model = ManifoldDenoiser().fit(data.train)
    pca = Pca(data.train, SIGMA)
    truth = data.clean[:500]
    rows = []
    for sigma in (0.03, 0.1, 0.3, 1.0):
        x = with_noise(truth, sigma)
        estimates = (model(x, sigma), pca(x, sigma), oracle(x, sigma, clean[:50_000]))
        errors = torch.stack([(y - truth).square().sum(1) for y in estimates])
        means = errors.mean(1).tolist()
        usual = errors[:, errors[2].argsort()[:-5]].mean(1).tolist()
        rows.append([str(sigma), *means, means[0] / means[2], usual[0] / usual[2]])
    print(table(["σ", "MSE", "PCA + Wiener", "oracle", "÷ oracle", "without its five worst samples"], rows))

    samples = ddim(model, 2000)
    axes = pca.axes[: pca.rank].T
    nearest = torch.cat([squared_distances(part, clean).amin(1) for part in samples.split(250)])
    real = (data.clean @ axes).split(2000)
    made = sum(sliced_wasserstein(samples @ axes, part) for part in real) / len(real)
    natural = sum(sliced_wasserstein(real[n - 1], part) for n, part in enumerate(real)) / len(real)
    header = [
        "50 DDIM steps: median distance² to a waveform",
        "sliced Wasserstein to real",
        "between real sets",
        "ratio",
    ]
    print(table(header, [[float(nearest.median()), made, natural, made / natural]]))
    print(table(["clusters of weight 0.6", "0.3", "0.1"], [cluster_weights()]))


if __name__ == "__main__":
    main()
