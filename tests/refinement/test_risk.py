import numpy as np
import torch

from tests.by_hand import by_dense_matrices, three_gaussians
from tests.support import randn
from torch_mt.refinement.risk import held_out


def test_sure_has_the_true_divergence():
    model, z = three_gaussians(), 2 * randn(5, 7, seed=2)
    jacobian = torch.func.jacrev(lambda x: by_dense_matrices(model.mixture, 0.1, x, 1.0).sum(0))(z.double())
    residual = (by_dense_matrices(model.mixture, 0.1, z.double(), 1.0) - z).square().sum(1)
    expected = residual + 2 * torch.einsum("ibi->b", jacobian) - 7
    np.testing.assert_allclose(held_out(model, z.numpy(), 0.1)[1], expected, atol=1e-3)
