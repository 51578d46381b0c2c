"""What each reading of IncrPCA costs in output error, and how much denoiser 1 owes to the order of its samples."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from scripts.common import Workload, paper_denoiser

from .tradeoff import measure


class Reading(NamedTuple):
    weighted: bool = False  # the n-th sample, less the mean before it, weighs (n − 1)/n
    centred: bool = True
    lag: int = 0  # an update starts from the basis of the landmark that was founded so many before


READINGS = {
    "ours": Reading(weighted=True),
    "as printed": Reading(),
    "not centred": Reading(centred=False),
    "and from the previous basis": Reading(centred=False, lag=1),
}


def incremental_pca(basis: ndarray, energy: ndarray, x: ndarray) -> tuple[ndarray, ndarray]:
    """The d largest directions [d, D] of Uᵀ diag(energy) U + xxᵀ, and their energies."""
    inside = basis @ x
    outside = x - inside @ basis
    length = np.linalg.norm(outside)
    if length == 0:
        return basis, energy
    along = np.append(inside, length)
    values, vectors = np.linalg.eigh(np.diag(np.append(energy, 0)) + np.outer(along, along))
    return vectors[:, 1:].T @ np.vstack([basis, outside / length]), values[1:]


def replay(rows: ndarray, cells: ndarray, start: ndarray, d: int, reading: Reading) -> tuple[ndarray, ndarray]:
    """Means [M, D] and bases [M, d, D] from rows that are already assigned. An empty cell keeps its `start`."""
    means = start.astype(float)
    bases = np.linalg.qr(np.random.default_rng(0).standard_normal((*start.shape, d)))[0].swapaxes(1, 2).copy()
    energies = np.zeros((len(start), d))
    counts = np.zeros(len(start), int)
    for x, i in zip(rows, cells, strict=True):
        counts[i] += 1
        step = x - means[i]
        means[i] += step / counts[i]
        if counts[i] > 1:
            share = 1 - 1 / counts[i]  # of the step, what is left once the mean has moved
            sample = step * (share**0.5 if reading.weighted else share) if reading.centred else x
            bases[i], energies[i] = incremental_pca(bases[i - reading.lag], energies[i - reading.lag], sample)
    return means, bases


def readings(data: Workload, number: int) -> dict[str, float]:
    """The output MSE by each reading. All share the cells and the walks of one graph, so only the bases differ."""
    model = paper_denoiser(number).fit(data.train)
    cells, ends = (model.locate(x).landmark.numpy() for x in (data.train, data.test))
    errors = {}
    for name, reading in READINGS.items():
        means, bases = replay(data.train.numpy(), cells, model.landmarks.numpy(), model.intrinsic_dim, reading)
        along = np.einsum("ndk,nk->nd", bases[ends], data.test.numpy() - means[ends])
        errors[name] = data.mse(torch.from_numpy(means[ends] + np.einsum("nd,ndk->nk", along, bases[ends])))
    return {"denoiser": number} | errors


def orders(data: Workload, count: int) -> list[dict[str, object]]:
    """Denoiser 1 from so many shuffles of the same samples."""
    runs = []
    for seed in range(count):
        order = torch.randperm(len(data.train), generator=torch.Generator().manual_seed(seed))
        model = paper_denoiser(1).fit(data.train[order])
        runs.append({"landmarks": model.num_landmarks} | measure(model, data, "mixed"))
    return [
        {f"{count} orders": name} | {key: summary(sorted(run[key] for run in runs)) for key in runs[0]}
        for name, summary in (("median", lambda values: values[count // 2]), ("least", min), ("most", max))
    ]
