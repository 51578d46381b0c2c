"""The cost of a sample as the graph grows, on a surface so wrinkled that it needs 100,000 landmarks."""

import math
import time
from functools import partial

import torch

from scripts.common import Workload, machine, race, table, with_noise
from torch_mt import ManifoldDenoiser

SIGMA = 5e-5


def wrinkled(count: int, seed: int) -> torch.Tensor:
    """The unit square, with six more coordinates that are waves of length 0.1 in six directions."""
    square = torch.rand(count, 2, generator=torch.Generator().manual_seed(seed))
    angles = torch.arange(6) * math.pi / 6
    return torch.cat([square, 0.02 * torch.sin(20 * math.pi * square @ torch.stack([angles.cos(), angles.sin()]))], 1)


def main() -> None:
    print(machine())
    clean = wrinkled(20_000, 1)
    data = Workload(with_noise(wrinkled(3_000_000, 0), SIGMA, 2), with_noise(clean, SIGMA, 3), clean, SIGMA)
    models = {}
    rows = {}
    ManifoldDenoiser(sigma=SIGMA).fit(data.train[:5000])  # compiles the kernels
    for size in (1_000, 10_000, 100_000):
        grown = size * 123 // 100  # merging takes about a fifth away
        start = time.perf_counter()
        model = models[size] = ManifoldDenoiser(sigma=SIGMA, landmarks=grown).fit(data.train[: 30 * size])
        fit = time.perf_counter() - start
        found = model.locate(data.test)
        cost = [float(column.double().mean()) for column in (found.steps, found.multiplications)]
        rows[size] = [model.num_landmarks, 30 * size, fit, data.over_floor(model(data.test)), *cost]
    times = race({size: partial(model, data.test) for size, model in models.items()})
    header = ["landmarks", "samples", "fit, s", "MSE ÷ floor", "steps", "multiplications", "µs a sample", "÷ first"]
    print(table(header, ([*rows[size], 1e6 * t / len(clean), t / times[1_000]] for size, t in times.items())))


if __name__ == "__main__":
    main()
