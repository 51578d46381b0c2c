import pytest
import torch

from tests.support import SIGMA, randn
from torch_mt import ManifoldDenoiser


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_the_dimension_of_a_sphere(d):
    clean = torch.nn.functional.pad(torch.nn.functional.normalize(randn(20_000, d + 1), dim=1), (0, 19 - d))
    assert ManifoldDenoiser().fit(clean + SIGMA * randn(20_000, 20, seed=1)).intrinsic_dim == d
