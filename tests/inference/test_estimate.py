import math

import numpy as np
import pytest
import torch

from tests.by_hand import by_dense_matrices, model_of, three_gaussians, with_rules
from tests.support import SIGMA, SIZE, mse, one_gaussian, randn, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.inference.cpu.backend import NumbaBackend
from torch_mt.inference.interface import MIXED
from torch_mt.inference.reference.backend import TorchBackend

LEVELS = [0.003, 0.01, 0.03, 0.3, 157.0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("walk_limit", [0.0, 1e9])
@pytest.mark.parametrize("sigma", [0.5, 1.0, 4.0])
def test_every_kernel_gives_the_posterior_mean_of_the_mixture(sigma, walk_limit, dtype):
    model, z = (
        with_rules(three_gaussians(), linear_share=0.1, walk_limit=walk_limit),
        2 * randn(21, 7, seed=2, dtype=dtype),
    )
    expected = by_dense_matrices(model.mixture, 0.1, z.double(), sigma**2).to(dtype)
    for backend in (NumbaBackend(), TorchBackend()):
        torch.testing.assert_close(backend.denoise(model, z, sigma, MIXED)[0], expected, rtol=0, atol=3e-5)


def test_projection_worked_by_hand():
    model = with_rules(model_of([[1, 1, 1]], [[[0.6, 0.8, 0]]]), projection=True)
    result = NumbaBackend().denoise(model, torch.tensor([[6.0, 1.0, 9.0]]), None, MIXED)[0]
    torch.testing.assert_close(result, torch.tensor([[2.8, 3.4, 1.0]]))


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


@one_gaussian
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
