"""What sample eigenvalues say about a signal under unit noise (the spiked covariance model).

`ratio` is γ, dimensions over samples. A signal of variance λ > √γ shows as the eigenvalue
(1 + λ)(1 + γ/λ), along a direction that captures (λ² − γ)/(λ + γ) of its variance.
"""

from typing import Any

import torch
from torch import Tensor


def edge(dimensions: int | Tensor, samples: Any) -> Any:
    """The eigenvalue that noise alone passes once in a hundred: Marchenko–Pastur plus two Tracy–Widom scales."""
    root = 1 + (dimensions / samples) ** 0.5
    return root**2 + 2 * root * (samples**-0.5 + dimensions**-0.5) ** (1 / 3) / samples**0.5


def signal(eigenvalue: Tensor, ratio: Tensor) -> Tensor:
    """λ, for eigenvalues above the edge."""
    excess = eigenvalue - 1 - ratio
    return (excess + (excess.square() - 4 * ratio).clamp(min=0).sqrt()) / 2


def captured(signal: Tensor, ratio: Tensor) -> Tensor:
    """The variance of new clean samples along the direction that was found."""
    return ((signal.square() - ratio) / (signal + ratio)).clamp(min=0)


def eigenvalue_for(captured: Tensor, ratio: Tensor) -> Tensor:
    """The eigenvalue that would lead to this captured variance."""
    variance = (captured + torch.sqrt(captured.square() + 4 * ratio * (captured + 1))) / 2
    return (1 + variance) * (1 + ratio / variance)


def local_variances(energy: Tensor, trace: Tensor, mass: Tensor, rank: int | Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Variances [M, k], normal variances [M] and ranks [M], from the top eigenvalues and the trace of each scatter.

    A direction counts if it stands above the edge of the noise in `rank` dimensions. The signal that no
    direction captures is spread over the others, and every direction gets the variance of the mean, 1/n.
    """
    freedom = (mass - 1).clamp(min=1)[:, None]
    rank = torch.as_tensor(rank).expand(len(mass)).double()
    ratio = rank[:, None] / freedom
    eigenvalues = energy / freedom
    above = eigenvalues > edge(rank[:, None], freedom)
    along = captured(signal(eigenvalues, ratio), ratio).where(above, 0)
    ranks = above.sum(1)
    normal = (trace / freedom[:, 0] - rank - along.sum(1)).clamp(min=0) / (rank - ranks).clamp(min=1)
    normal = normal.where(ranks < rank, 0)
    of_mean = 1 / mass.clamp(min=1)
    return (along.maximum(normal[:, None]) + of_mean[:, None]).float(), (normal + of_mean).float(), ranks.int()
