import numpy as np

from tests.support import randn
from torch_mt.refinement.cells import Cells


def test_cells_in_pieces_equal_weighted_moments():
    z, weights = randn(101, 11).numpy(), np.linspace(0.1, 1, 101, dtype=np.float32)
    owners, cells = (np.arange(101) % 4 - 1).astype(np.int32), Cells.empty(4, 11)
    for part in (slice(0, 30), slice(30, None)):
        cells.add(z[part], owners[part], weights[part], randn(4, 11))
    own = owners == 2
    np.testing.assert_allclose(cells.mean[2], np.average(z[own], 0, weights[own]), atol=1e-6)
    np.testing.assert_allclose(
        cells.scatter[2] / cells.mass[2], np.cov(z[own].T, aweights=weights[own], bias=True), atol=1e-6
    )
    assert cells.mass[3] == 0
