import numpy as np
import pytest

from tests.support import ribbon
from torch_mt.subspace import moments


@pytest.mark.parametrize("most_dense", [4096, 100])
def test_moments_in_pieces_equal_the_covariance(most_dense, monkeypatch):
    monkeypatch.setattr(moments, "_MOST_DENSE", most_dense)
    x = ribbon(3000, size=400)[0].numpy()
    first, second = (moments.Moments.suiting(x, None) for _ in range(2))
    for part in np.split(x[:2000], [1, 2, 300, 1900]):
        first.add(part)
    second.add(x[2000:])
    first.merge(second)
    expected = np.linalg.eigvalsh(np.cov(x.T))[::-1] / first.unit**2
    np.testing.assert_allclose(first.eigenpairs()[0][:10], expected[:10], rtol=1e-3)
    np.testing.assert_allclose(first.eigenpairs(10)[0][:10], expected[:10], rtol=1e-3)
    assert float(first.variances().sum()) == pytest.approx(expected.sum(), rel=1e-4)
