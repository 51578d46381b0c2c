"""The paper's baselines: ReLU between hidden layers, a linear bottleneck, and the noisy input as the target."""

import math
import time
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torch.optim.lr_scheduler import ReduceLROnPlateau

from scripts.common import Workload

# The loss has levelled off when more than _PATIENCE epochs in a row have not lowered it by this share.
_PROGRESS = 0.01
_PATIENCE = 4
_CUT = 0.2  # the factor on the learning rate then
_CUTS = 2


def _stack(widths: list[int]) -> nn.Sequential:
    return nn.Sequential(*[layer for a, b in pairwise(widths) for layer in (nn.Linear(a, b), nn.ReLU())][:-1])


def _loss(network: nn.Module, x: Tensor) -> Tensor:
    return mse_loss(network(x), x, reduction="sum") / len(x)


def train(
    data: Workload, widths: list[int], learning_rate: float, batch: int, epochs: int, seconds: float = math.inf
) -> dict:
    """Until the held-out loss levels off, at the given learning rate and then at each of _CUTS lower ones."""
    torch.manual_seed(0)
    sizes = [data.train.shape[1], *widths]
    network = nn.Sequential(_stack(sizes), _stack(sizes[::-1]))
    optimiser = torch.optim.Adam(network.parameters(), learning_rate, fused=True)
    schedule = ReduceLROnPlateau(optimiser, factor=_CUT, patience=_PATIENCE, threshold=_PROGRESS)
    held_out, learned = data.train.tensor_split([len(data.train) // 20])
    unavoidable = data.sigma**2 * (sizes[0] - min(widths))  # the noise that no bottleneck of this width lets through
    deadline = time.perf_counter() + seconds
    done = 0
    level = False
    while done < epochs and not level and time.perf_counter() < deadline:
        for rows in torch.randperm(len(learned)).split(batch):
            optimiser.zero_grad()
            _loss(network, learned[rows]).backward()
            optimiser.step()
        with torch.no_grad():
            schedule.step(float(_loss(network, held_out)) - unavoidable)
        done += 1
        level = schedule.get_last_lr()[0] < learning_rate * _CUT ** (_CUTS + 0.5)
    with torch.no_grad():
        error = data.mse(network(data.test))
    return {
        "widths": widths,
        "multiplications": 2 * sum(a * b for a, b in pairwise(sizes)),
        "output MSE": error,
        "epochs": done,
        "levelled off": "yes" if level else "no",
    }
