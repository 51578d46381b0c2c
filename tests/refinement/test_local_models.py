import numpy as np
import pytest
import torch

from tests.support import randn
from torch_mt.refinement.cells import Cells
from torch_mt.refinement.local_models import local_models


def mixture_of(rows, pooling=0.0):
    """Of cells [M, n, r] that are all each other's neighbours."""
    size, count, _ = rows.shape
    owners = np.repeat(np.arange(size, dtype=np.int32), count)
    cells = Cells.of(rows.flatten(0, 1).numpy(), owners, np.ones(len(owners), np.float32), rows[:, 0])
    every = torch.arange(size)
    return local_models(cells, every, every.expand(size, size), 1, rows.flatten(0, 1).var(0), pooling)


def covariances(mixture):
    used = torch.arange(mixture.bases.shape[1]) < mixture.ranks[:, None]
    excess = (mixture.variances - mixture.normal_variance[:, None]) * used
    isotropic = mixture.normal_variance[:, None, None] * torch.eye(mixture.rank)
    return (mixture.bases.mT * excess[:, None]) @ mixture.bases + isotropic


@pytest.mark.parametrize("rank", [6, 40])
def test_a_cell_keeps_the_directions_above_the_noise(rank):
    plane = torch.linalg.qr(randn(rank, 2)).Q.T
    mixture = mixture_of((randn(4, 1000, 2, seed=1) * torch.tensor([5, 2])) @ plane + randn(4, 1000, rank, seed=2))
    assert (mixture.ranks == 2).all() and mixture.normal_variance.max() < 0.05
    np.testing.assert_allclose(mixture.variances[:, :2].mean(0), [25, 4], rtol=0.08)
    assert (mixture.bases[:, :2] * plane).sum(2).abs().min() > 0.98


@pytest.mark.parametrize("pooling", [0, 16])
def test_noise_alone_gives_no_direction(pooling):
    mixture = mixture_of(randn(8, 200, 40), pooling)
    assert mixture.ranks.sum() <= 1 and mixture.normal_variance.max() < 0.05


def test_pooling_tells_a_covariance_that_fills_more_directions_than_a_cell_has_rows():
    deviations = 20 / torch.arange(1, 61) ** 0.7
    rows = randn(10, 25, 60) * deviations + randn(10, 25, 60, seed=1)
    alone, pooled = ((covariances(mixture_of(rows, own)) - deviations.square().diag()).norm() for own in (0, 64))
    assert pooled < 0.6 * alone
