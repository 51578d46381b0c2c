"""What learning asks of the CPU's kernels is what the torch posterior says."""

import numpy as np
import pytest
import torch

from tests.by_hand import by_dense_matrices, three_gaussians, with_rules
from tests.support import randn
from torch_mt.inference.reference.posterior import Posterior
from torch_mt.inference.reference.walk import mahalanobis
from torch_mt.inference.training import ModelQueries, drawn_among, evidence_among
from torch_mt.native.simd import WIDE, aligned

MODEL, Z = three_gaussians(), 2 * randn(40, 7, seed=2)


def posterior(share=0.0, variance=1.0):
    return Posterior(with_rules(MODEL, linear_share=share), Z.double(), torch.full((40,), variance).double(), None, 0)


def test_the_divergence_is_the_trace_of_the_jacobian():
    jacobian = torch.func.jacrev(lambda z: by_dense_matrices(MODEL.mixture, 0.1, z, 2.5).sum(0))(Z.double())
    np.testing.assert_allclose(posterior(0.1, 2.5).divergence(), torch.einsum("ibi->b", jacobian), rtol=1e-5)


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_moments(share):
    queries, expected = ModelQueries.unframed(MODEL, share), posterior(share)
    found = queries.moments(Z.numpy(), queries.ends(Z.numpy()))
    for own, other in zip(found, (expected.mean(), expected.divergence(), expected.weights[:, -1]), strict=True):
        np.testing.assert_allclose(own, other, atol=1e-4)
    np.testing.assert_allclose(queries.mean_among_all(Z.numpy(), 3.0), posterior(share, 3.0).mean(), atol=1e-4)


def test_the_e_step_drops_only_small_shares():
    _, owners, weights = ModelQueries.unframed(MODEL).assign(Z.numpy())
    expected = posterior().weights.numpy()
    assert (owners[:, 0] == expected.argmax(1)).all()
    np.testing.assert_allclose(weights, np.take_along_axis(expected, owners, 1) * (owners >= 0), atol=0.04)


def test_misfits():
    at = torch.arange(40) % 3
    expected = mahalanobis(MODEL.mixture, Z, torch.ones(40), at)
    np.testing.assert_allclose(ModelQueries.unframed(MODEL).misfits(Z.numpy(), at.numpy()), expected, rtol=1e-5)


def test_rivals_are_drawn_by_their_posterior():
    copies, rivals = 4000, np.array([[2, 0, 1]])
    rows, order = aligned(Z.numpy().repeat(copies, 0), WIDE), np.random.default_rng(0).permutation(40 * copies)
    arguments = (MODEL.mixture, torch.full((3,), 2.0), rows, order, np.array([0, len(rows)]), rivals)
    shares = np.eye(3)[drawn_among(*arguments, np.random.default_rng(1))].reshape(40, copies, 3).mean(1)
    np.testing.assert_allclose(shares, posterior(0, 2.0).weights[:, :3], atol=0.03)


def test_the_evidence_of_rivals():
    rows, order, rivals = aligned(Z.numpy(), WIDE), np.arange(40), np.tile(np.arange(3), (2, 1))
    found = evidence_among(MODEL.mixture, torch.full((3,), 2.0), rows, order, np.array([0, 25, 40]), rivals)
    np.testing.assert_allclose(torch.from_numpy(found).softmax(1), posterior(0, 2.0).weights[:, :3], atol=1e-5)
