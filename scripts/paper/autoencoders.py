"""The paper's baselines: ReLU between hidden layers, a linear bottleneck, and the noisy input as the target."""

import time
from itertools import pairwise

import torch
from torch import nn

from scripts.common import Workload


def _stack(widths: list[int]) -> nn.Sequential:
    return nn.Sequential(*[layer for a, b in pairwise(widths) for layer in (nn.Linear(a, b), nn.ReLU())][:-1])


def train(data: Workload, widths: list[int], learning_rate: float, batch: int, epochs: int, seconds: float) -> dict:
    torch.manual_seed(0)
    sizes = [data.train.shape[1], *widths]
    network = nn.Sequential(_stack(sizes), _stack(sizes[::-1]))
    optimiser = torch.optim.Adam(network.parameters(), learning_rate, fused=True)
    seen = 0
    start = time.perf_counter()
    for rows in (rows for _ in range(epochs) for rows in torch.randperm(len(data.train)).split(batch)):
        x = data.train[rows]
        optimiser.zero_grad()
        (network(x) - x).square().sum(1).mean().backward()
        optimiser.step()
        seen += len(rows)
        if time.perf_counter() - start > seconds:
            break
    spent = {"epochs": seen / len(data.train), "seconds": time.perf_counter() - start}
    with torch.no_grad():
        error = data.mse(network(data.test))
    return {
        "widths": widths,
        "multiplications": 2 * sum(a * b for a, b in pairwise(sizes)),
        "output MSE": error,
    } | spent
