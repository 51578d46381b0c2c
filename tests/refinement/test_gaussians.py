import numpy as np
import pytest
import torch

from tests.support import randn
from torch_mt.native.products import times
from torch_mt.native.simd import WIDE, aligned
from torch_mt.refinement.cells import Cells
from torch_mt.refinement.gaussians import fit_gaussians


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 3, 17), (203, 50, 33)], ids=str)
def test_the_product_is_numpys(shape):
    rows, matrix = randn(*shape[:2]).numpy(), randn(*shape[1:], seed=1).numpy()
    found = times(rows, matrix)
    np.testing.assert_allclose(found[:, : shape[2]], rows @ matrix, atol=1e-4)
    assert not found[:, shape[2] :].any()


def test_scatter_matrices_keep_their_digits_beside_a_large_mean():
    z, order = aligned((1e4 + randn(500, 20)).numpy(), WIDE), np.random.default_rng(0).permutation(500)
    cells = Cells.of_runs(z, order, np.array([0, 130, 500]), 20)
    for n, part in enumerate(np.split(z[order, :20].astype(float), [130])):
        np.testing.assert_allclose(cells.mean[n], part.mean(0), atol=2e-3)
        np.testing.assert_allclose(cells.scatter[n], np.cov(part.T) * (len(part) - 1), atol=0.01)


def test_lines_through_one_point_are_told_apart_and_each_has_its_own_noise():
    """No cells of nearest landmarks could do that near the origin."""
    lines = torch.linalg.qr(randn(24, 14)).Q.T
    which = torch.arange(28_000) % 14
    noise = torch.where(which < 7, 0.5, 1.5)
    rows = 10 * randn(28_000, 1, seed=1) * lines[which] + noise.sqrt()[:, None] * randn(28_000, 24, seed=2)
    mixture = fit_gaussians(aligned(rows.numpy(), WIDE), noise.numpy(), rows.var(0) - 1, 42, 8, 0).mixture
    assert (mixture.bases[:, 0] @ lines.T).abs().amax(0).min() > 0.98
    assert float(mixture.normal_variance @ mixture.counts.float()) / 28_000 < 0.03
