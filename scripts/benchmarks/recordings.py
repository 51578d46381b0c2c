"""Recorded data for the benchmark of noise, from whichever of its files a folder holds."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Recording(NamedTuple):
    name: str
    train: Tensor
    test: Tensor
    score: Callable[[Tensor], float]  # of an estimate of the test rows
    noise: Tensor  # what the linear peer is told: scales [D], or a sample
    told: dict[str, Any]  # what the denoiser is told
    scored_by_mse: bool = True


def _read(path: Path, key: str) -> Tensor:
    with np.load(path) as arrays:
        return torch.tensor(arrays[key].astype(np.float32))


def _shuffled(rows: Tensor) -> Tensor:
    return rows[torch.randperm(len(rows))]


def _split(name: str, noisy: Tensor, clean: Tensor, tested: int, noise: Tensor, **told: Any) -> Recording:
    def score(estimate: Tensor) -> float:
        return float((estimate - clean[:tested]).flatten(1).square().sum(1).mean())

    return Recording(name, noisy[tested:], noisy[:tested], score, noise, told)


def _bands(path: Path) -> Iterator[Recording]:
    cube = _read(path, "cube")
    clean = _shuffled(cube.flatten(0, -2) / cube.max())
    scales = torch.empty(clean.shape[1]).uniform_(0.01, 0.1)
    yield _split("bands", clean + scales * torch.randn_like(clean), clean, len(clean) // 5, scales)


def _cells(path: Path) -> Iterator[Recording]:
    counts = _shuffled(_read(path, "counts"))
    half = torch.binomial(counts, torch.full_like(counts, 0.5))

    def loss(estimate: Tensor) -> float:
        return float(-torch.distributions.Poisson(estimate.clamp(min=0.02)).log_prob(counts - half).mean())

    yield Recording("cells (loss)", half, half, loss, half.mean(0).sqrt(), {}, scored_by_mse=False)


def _ecg(path: Path) -> Iterator[Recording]:
    clean = _shuffled(_read(path, "beats") / 200)
    muscle = _read(path, "muscle") / 200
    early, late = muscle.tensor_split([muscle.shape[1] * 11 // 13], 1)

    def stretches(record: Tensor, count: int) -> Tensor:
        windows = record.unfold(1, clean.shape[1], 1)
        drawn = windows[torch.randint(len(windows), (count,)), torch.randint(windows.shape[1], (count,))]
        return drawn - drawn.mean(1, keepdim=True)

    tested = len(clean) // 8
    noisy = clean + torch.cat([stretches(late, tested), stretches(early, len(clean) - tested)])
    sample = stretches(early, 5000)
    yield _split("ecg_muscle, with `noise_sample`", noisy, clean, tested, sample, noise_sample=sample)
    yield _split("ecg_muscle", noisy, clean, tested, sample)


def _images(path: Path) -> Iterator[Recording]:
    clean = _shuffled(_read(path, "images") / 255)
    noisy = clean + 0.2 * torch.randn_like(clean)
    scales = torch.full((clean[0].numel(),), 0.2)
    yield _split(path.stem, noisy, clean, len(clean) // 5, scales)
    yield _split(f"{path.stem}, σ given", noisy, clean, len(clean) // 5, scales, sigma=0.2)


def each(folder: Path) -> Iterator[Recording]:
    readers = {"jasper": _bands, "cells": _cells, "ecg": _ecg, "digits": _images, "objects": _images}
    for name, read in readers.items():
        if (path := folder / f"{name}.npz").exists():
            torch.manual_seed(0)
            yield from read(path)
