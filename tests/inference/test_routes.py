import copy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch

from tests.by_hand import by_dense_matrices, holding, three_gaussians
from tests.support import held, mse, randn, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.inference.routes import coarser
from torch_mt.refinement import wiring

X, CLEAN = ribbon(600, seed=1)


def with_rules(denoiser, **rules):
    twin = copy.deepcopy(denoiser)
    twin.graph_buffers.hold(replace(held(twin), rules=held(twin).rules._replace(**rules)))
    return twin


@pytest.fixture(scope="module")
def coarsening(fitted):
    return with_rules(fitted["default"], coarsen=True, walk_limit=1.5)


@pytest.mark.parametrize("sigma", [0.1, 0.3, 3.0])
def test_a_coarser_mixture_errs_little_more(coarsening, sigma):
    x = CLEAN + sigma * randn(*CLEAN.shape)
    exact = coarsening(x, sigma, search="exhaustive")
    assert 0 < mse(coarsening(x, sigma), exact) < 0.03 * mse(exact, CLEAN)


def test_a_coarser_mixture_keeps_the_mean_and_the_variance(coarsening):
    def moments(mixture):
        shares = mixture.counts / mixture.counts.sum()
        used = torch.arange(mixture.variances.shape[1]) < mixture.ranks[:, None]
        within = (mixture.variances * used).sum(1) + (mixture.rank - mixture.ranks) * mixture.normal_variance
        return shares @ mixture.landmarks, shares @ (within + mixture.landmarks.square().sum(1))

    model = held(coarsening)
    assert coarser(model, 0) is model
    sizes = [coarser(model, rung).mixture.size for rung in (16, 20, 200)]
    assert model.mixture.size / 2 >= sizes[0] >= sizes[1] >= sizes[2] == 32
    torch.testing.assert_close(moments(coarser(model, 16).mixture), moments(model.mixture), rtol=1e-4, atol=1e-3)


def gradients(model, x, sigma):
    inputs = x.clone().requires_grad_(), sigma.clone().requires_grad_()
    y = model(*inputs)
    return y, *torch.autograd.grad(y, inputs, randn(*x.shape).to(x.dtype))


def test_rows_of_every_route_share_a_batch(coarsening, monkeypatch):
    sigma = torch.cat([torch.zeros(1), torch.logspace(-4, 2, 39)]).double()
    x = CLEAN[:40].double() + sigma[:, None] * randn(40, CLEAN.shape[1])
    found = gradients(coarsening, x, sigma)
    assert torch.equal(
        found[0], torch.stack([coarsening(row, float(level)) for row, level in zip(x, sigma, strict=True)])
    )
    monkeypatch.setenv("TORCH_MT_BACKEND", "torch")
    torch.testing.assert_close(found, gradients(coarsening, x, sigma), rtol=1e-4, atol=1e-5)


def test_the_gradient_at_a_huge_level_is_that_of_the_data_covariance(default):
    g = randn(4, CLEAN.shape[1])
    x = (1e3 * randn(4, CLEAN.shape[1], seed=1)).requires_grad_()
    found = torch.autograd.grad(default(x, 1e3), x, g)[0] * 1e6
    torch.testing.assert_close(found, g @ ribbon(4000)[1].T.cov(), rtol=0, atol=0.01)


def test_a_small_graph_is_scanned_and_a_large_one_walked():
    x = ribbon(12_000)[0]
    small, large = (ManifoldDenoiser(landmarks=count).fit(x) for count in (20, 1200))
    assert (held(small).rules.scan, held(large).rules.scan) == (True, False)
    assert torch.equal(small(X), small(X, search="exhaustive"))


def test_small_calls_follow_the_buffers(default):
    before = default(X[:2])
    assert torch.equal(before, default(X)[:2])
    default.graph_buffers.landmarks = default.graph_buffers.landmarks * 0.5
    assert torch.equal(default(X[:2]), default(X)[:2])
    assert not torch.allclose(default(X[:2]), before)
    default.graph_buffers.landmarks.mul_(2)
    assert torch.equal(default(X[:2]), before)


def test_threads_may_call_one_model_at_once(default):
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.cat(list(pool.map(default, X.split(3)))), default(X))


def test_a_model_that_never_walks_weighs_all_landmarks_in_a_plain_call_too():
    apart = wiring.with_edges(three_gaussians(), torch.zeros(0, 2, dtype=torch.int64))
    model, z = with_rules(holding(apart), walk_limit=0.0, linear_share=0.1), randn(20, 7)
    expected = by_dense_matrices(apart.mixture, 0.1, z.double(), 1.0).float()
    torch.testing.assert_close(model(z), expected, atol=1e-4, rtol=0)
