"""What sample eigenvalues say about a signal under unit noise (the spiked covariance model).

`ratio` is γ, dimensions over samples. A signal of variance λ > √γ shows as the eigenvalue
(1 + λ)(1 + γ/λ), along a direction that captures (λ² − γ)/(λ + γ) of its variance.
"""

import torch
from torch import Tensor


def edge(dimensions: int | Tensor, samples: Tensor) -> Tensor:
    """The eigenvalue that noise alone passes once in a hundred: Marchenko–Pastur plus two Tracy–Widom scales."""
    root = 1 + (dimensions / samples).sqrt()
    return root**2 + 2 * root * (samples**-0.5 + dimensions**-0.5) ** (1 / 3) / samples.sqrt()


def signal(eigenvalue: Tensor, ratio: Tensor) -> Tensor:
    """λ, for eigenvalues above the edge."""
    excess = eigenvalue - 1 - ratio
    return (excess + (excess.square() - 4 * ratio).clamp(min=0).sqrt()) / 2


def captured(signal: Tensor, ratio: Tensor) -> Tensor:
    """The variance of new clean samples along the direction that was found."""
    return ((signal.square() - ratio) / (signal + ratio)).clamp(min=0)


def signal_for(captured: Tensor, ratio: Tensor) -> Tensor:
    return (captured + torch.sqrt(captured.square() + 4 * ratio * (captured + 1))) / 2


def eigenvalue_for(captured: Tensor, ratio: Tensor) -> Tensor:
    variance = signal_for(captured, ratio)
    return (1 + variance) * (1 + ratio / variance)
