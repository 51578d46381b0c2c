import math

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal

from torch_mt import ManifoldDenoiser
from torch_mt.estimate import dispatch, reference
from torch_mt.graph import Rules
from torch_mt.growth import appraise
from torch_mt.traversal.cpu import MIXED

from .support import SIGMA, SIZE, graph_of, mse, randn, ribbon

LEVELS = [0.003, 0.01, 0.03, 0.3, 157.0]


def mixture():
    bases = torch.linalg.qr(randn(3, 7, 5)).Q.mT.contiguous()
    fields = {
        "variances": torch.tensor([[9.0, 4, 3, 2, 1]]).repeat(3, 1),
        "slack": torch.tensor([0.1, 0.2, 0.3]),
        "ranks": torch.tensor([5, 1, 0]).int(),
        "counts": torch.tensor([6, 3, 1]),
        "spectrum": torch.arange(1.0, 8.0),
    }
    return graph_of(1.5 * randn(3, 7, seed=1), bases, [(0, 1), (0, 2), (1, 2)], **fields)


def by_dense_matrices(graph, share, z, v):
    eye, parts = torch.eye(7).double(), [(share, torch.zeros(7).double(), graph.spectrum.double().diag())]
    for i, k in enumerate(graph.ranks):
        u, slack = graph.bases[i, :k].double(), graph.slack[i].double()
        covariance = u.T @ (graph.variances[i, :k].double() - slack).diag() @ u + slack * eye
        parts.append(((1 - share) * int(graph.counts[i]) / 10, graph.landmarks[i].double(), covariance))
    weights = torch.stack([math.log(p) + MultivariateNormal(q, c + v * eye).log_prob(z) for p, q, c in parts]).softmax(
        0
    )
    return sum(
        w[:, None] * (q + (z - q) @ torch.linalg.solve(c + v * eye, c))
        for w, (_, q, c) in zip(weights, parts, strict=True)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("walk_limit", [0.0, 1e9])
@pytest.mark.parametrize("sigma", [0.5, 1.0, 4.0])
def test_every_kernel_gives_the_posterior_mean_of_the_mixture(sigma, walk_limit, dtype):
    graph, rules, z = mixture(), Rules(1.0, 0.1, walk_limit=walk_limit), 2 * randn(21, 7, seed=2, dtype=dtype)
    expected = by_dense_matrices(graph, 0.1, z.double(), sigma**2).to(dtype)
    in_torch = dispatch._on_device(graph, rules, z, np.array([sigma**2]), dispatch.POSTERIOR, MIXED)[0]
    for result in (dispatch.denoise(graph, rules, z, sigma, MIXED)[0], in_torch):
        torch.testing.assert_close(result, expected, rtol=0, atol=3e-5)


def test_sure_has_the_true_divergence():
    graph, z = mixture(), 2 * randn(5, 7, seed=2)
    jacobian = torch.func.jacrev(lambda x: by_dense_matrices(graph, 0.1, x, 1.0).sum(0))(z.double())
    residual = (by_dense_matrices(graph, 0.1, z.double(), 1.0) - z).square().sum(1)
    expected = residual + 2 * torch.einsum("ibi->b", jacobian) - 7
    np.testing.assert_allclose(appraise.held_out(graph, z.numpy(), 0.1)[1], expected, atol=1e-3)


def test_projection_worked_by_hand():
    graph, rules = graph_of([[1, 1, 1]], [[[0.6, 0.8, 0]]]), Rules(1.0, projection=True)
    result = dispatch.denoise(graph, rules, torch.tensor([[6.0, 1.0, 9.0]]), None, MIXED)[0]
    torch.testing.assert_close(result, torch.tensor([[2.8, 3.4, 1.0]]))


@pytest.mark.parametrize("sigma", [None, torch.tensor(LEVELS * 9).double()])
def test_the_torch_path_equals_the_fused_kernel(model, sigma, monkeypatch):
    monkeypatch.setattr("torch_mt.traversal.reference.BUDGET", 20_000)  # several parts
    x, graph, rules = ribbon(45, seed=1)[0], model.graph_buffers.tensors(), model._fitted()[0]
    x[3, 2] = torch.nan
    variance = dispatch._read(rules, sigma)[0]
    result = dispatch._on_device(graph, rules, x, variance, dispatch._task(rules, sigma), MIXED)[0]
    torch.testing.assert_close(result, model(x, sigma), rtol=0, atol=2e-4, equal_nan=True)


def test_the_torch_path_never_reads_a_tensor_or_mixes_devices(model, monkeypatch):
    """Meta tensors have no values and refuse CPU operands, as a captured CUDA graph would."""
    monkeypatch.setattr(reference, "walk_for", lambda _: lambda graph, z, *_: z.new_zeros(len(z), 3, dtype=torch.int64))
    rules, graph, x = model._fitted()[0], model.to("meta").graph_buffers.tensors(), torch.empty(9, SIZE, device="meta")
    for task, widest in ((dispatch.PROJECT, 5), (dispatch.POSTERIOR, 5), (dispatch.POSTERIOR, None)):
        out, ends = reference.forward(graph, rules, x, x.new_ones(9), task, MIXED, widest)
        in_x, _ = reference.backward(graph, rules, x, x.new_ones(9), ends, out, task, widest)
        assert out.is_meta and in_x.is_meta and in_x.shape == x.shape


def test_a_batch_equals_the_loop_over_its_rows(model):
    x, levels = ribbon(30, seed=1)[0], [0.0, *LEVELS] * 5
    assert torch.equal(model(x, levels), torch.stack([model(row, s) for row, s in zip(x, levels, strict=True)]))
    assert torch.equal(model(x), torch.stack([model(row) for row in x]))


@pytest.mark.parametrize(
    "form",
    [np.float32, np.array, torch.tensor, lambda s: [s], lambda s: [s] * 4, lambda s: torch.full((1,), s)]
    + [lambda s, shape=shape: torch.full(shape, s) for shape in [(4,), (4, 1), (4, 1, 1), (1, 1, 1)]],
)
def test_every_form_of_sigma(default, form):
    x = ribbon(4, seed=1)[0][:, None]
    assert torch.equal(default(x, form(0.25)), default(x, 0.25))


def test_zero_noise_returns_the_input_and_is_approached_smoothly(model):
    x = ribbon(20, seed=1)[0]
    assert torch.equal(model(x, 0), x) and torch.equal(model(x, torch.tensor(0.0)), x)
    torch.testing.assert_close(model(x, 1e-9), x, rtol=0, atol=1e-4)


@pytest.mark.parametrize("sigma", [-0.1, math.nan, math.inf, [0.1, -1, 0.1], torch.tensor(-1.0)])
def test_a_bad_sigma_is_an_error(default, sigma):
    with pytest.raises(ValueError, match="sigma must be finite and ≥ 0"):
        default(torch.zeros(3, SIZE), sigma)


@pytest.mark.parametrize("shape", [(2,), (3, SIZE), (SIZE,)])
def test_a_sigma_of_the_wrong_shape_is_an_error(default, shape):
    with pytest.raises(ValueError, match="one for each sample"):
        default(torch.zeros(3, SIZE), torch.ones(shape))


@pytest.mark.parametrize("sigma", [0.03, 0.1, 0.3, 1.0])
def test_other_noise_levels_come_close_to_the_oracle(default, sigma):
    (x, clean), prior = ribbon(1000, seed=1, sigma=sigma), ribbon(20_000, seed=2)[1].double()
    oracle = (torch.cdist(x.double(), prior).square() / (-2 * sigma**2)).softmax(1) @ prior
    assert mse(default(x, sigma), clean) < 1.1 * mse(oracle, clean)


def test_an_unexplained_sample_gets_the_linear_estimate(default):
    train, x = ribbon(4000)[0], ribbon(200, seed=1)[1].view(2, 100, SIZE).mean(0)  # on chords of the curl
    far = torch.cdist(x, default.landmarks).amin(1) > 0.4
    axes = torch.linalg.svd(train - train.mean(0), full_matrices=False).Vh[:10]
    assert far.sum() > 20
    torch.testing.assert_close(
        default(x[far]), (x[far] - train.mean(0)) @ axes.T @ axes + train.mean(0), rtol=0, atol=0.02
    )


@pytest.mark.parametrize("sigma", [None, 0.02, 0.5])
def test_gradients_are_right(model, sigma):
    x = ribbon(2, seed=1)[0].double().requires_grad_()
    inputs = (x,) if sigma is None else (x, torch.tensor([sigma, sigma * 2], dtype=torch.float64, requires_grad=True))
    assert torch.autograd.gradcheck(model, inputs, eps=1e-7, atol=2e-4, rtol=1e-3)


def test_second_derivatives_and_function_transforms(default):
    x, g = ribbon(3, seed=1)[0].double(), randn(3, SIZE).double()
    levels = torch.tensor([0.0, 0.02, 0.5], dtype=torch.float64)

    def denoise(x):
        return default(x, levels)

    assert torch.autograd.gradgradcheck(denoise, (x.clone().requires_grad_(),), eps=1e-7, atol=1e-3, fast_mode=True)
    expected = torch.autograd.grad(denoise(leaf := x.clone().requires_grad_()), leaf, g)[0]
    assert torch.equal(expected[0], g[0])
    torch.testing.assert_close(torch.func.vjp(denoise, x)[1](g)[0], expected)
    torch.testing.assert_close(torch.einsum("ab,abcd->cd", g, torch.func.jacrev(denoise)(x)), expected)
    assert torch.equal(torch.vmap(default)(x, levels), denoise(x))


def test_the_score_of_a_gaussian():
    scales = torch.tensor([3.0, 2.0, 1.0] + [0.0] * 9)
    model = ManifoldDenoiser(sigma=0.1).fit(randn(20_000, 12) * (scales**2 + 0.01).sqrt())
    x = randn(50, 12, seed=1)
    torch.testing.assert_close(model.score(x, 0.5), -x / (scales**2 + 0.25), rtol=0.05, atol=0.1)
    with pytest.raises(ValueError, match="score needs sigma > 0"):
        model.score(x, 0)


def test_the_training_level_is_the_default(default):
    x = ribbon(50, seed=1)[0]
    assert torch.equal(default(x), default(x, default.sigma))
    torch.testing.assert_close(default.score(x), (default(x) - x) / default.sigma**2, rtol=0, atol=1e-3 / SIGMA)
