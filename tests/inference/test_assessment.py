import math

import pytest
import torch
from torch.distributions import MultivariateNormal

from tests import noises
from tests.noises import TEST, WIDE, truth, unseen
from tests.support import SIGMA, SIZE, mse, one_gaussian, randn, ribbon
from torch_mt import ManifoldDenoiser

NAMES = ["white", "uneven", "coloured", "rows", "spikes", "gaps"]


@pytest.mark.parametrize("name", NAMES)
def test_the_expected_error_is_the_real_one(learned, name):
    model, x = learned(name), unseen(name)
    real = mse(model(x), truth(name))
    assert float(model.assess(x).mse.mean()) == pytest.approx(real, rel=0.2)
    assert model.estimated_mse == pytest.approx(real, rel=0.25)


@pytest.mark.parametrize("sigma", [0.03, 0.3])
@pytest.mark.parametrize("name", ["white", "coloured"])
def test_the_expected_error_at_a_given_level(learned, name, sigma):
    x = TEST + sigma * randn(*TEST.shape, seed=3)
    found = learned(name).assess(x, sigma)
    assert (found.sigma == sigma).all()
    assert found.familiar.float().mean() >= 0.995  # one in a thousand is not, by chance
    assert float(found.mse.mean()) == pytest.approx(mse(learned(name)(x, sigma), TEST), rel=0.2)


@one_gaussian
def test_the_log_density_of_a_gaussian():
    axes, scale = torch.linalg.qr(randn(12, 3)).Q.T * torch.tensor([[3.0], [2], [1]]), torch.linspace(0.1, 0.3, 12)
    x = randn(20_000, 3, seed=1) @ axes + scale * randn(20_000, 12, seed=2)
    expected = MultivariateNormal(torch.zeros(12), axes.T @ axes + scale.square().diag()).log_prob(x[:50])
    found = ManifoldDenoiser(noise_scale=scale).fit(x).assess(x[:50]).log_density
    torch.testing.assert_close(found.float(), expected, rtol=0, atol=0.3)


def test_auto_finds_each_rows_level(model):
    clean, levels = ribbon(2000, seed=1)[1], SIGMA * torch.logspace(0, 1, 2000)
    x = clean + levels[:, None] * randn(2000, SIZE, seed=5)
    ratios = model.assess(x, "auto").sigma / levels
    assert ratios.median() == pytest.approx(1, abs=0.08) and ratios.std() < 1.3 / math.sqrt(2 * 35)
    assert mse(model(x, "auto"), clean) < 1.1 * mse(model(x, levels), clean)
    with pytest.raises(ValueError, match='or "auto"'):
        model(x, "automatic")


@pytest.mark.parametrize("name", NAMES)
def test_random_vectors_are_unfamiliar_and_the_manifolds_are_not(learned, name):
    random = torch.nn.functional.normalize(randn(1000, WIDE, seed=4), dim=1)
    assert (~learned(name).assess(unseen(name)).familiar).float().mean() <= 0.005
    assert learned(name).assess(getattr(noises, name)(random)).familiar.float().mean() <= 0.01


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("sigma", [None, "auto"])
@pytest.mark.parametrize("frequency", [0.05, 0.8, 2.5])
def test_an_unfamiliar_signal_comes_out_no_worse_than_it_went_in(learned, name, sigma, frequency):
    clean = torch.sin(frequency * torch.arange(WIDE)).expand(100, -1)
    x = getattr(noises, name)(clean)
    measured = x.isfinite()
    assert (learned(name)(x, sigma) - clean)[measured].square().sum() <= 1.001 * (x - clean)[measured].square().sum()
    assert not learned(name).assess(x, sigma).familiar.any()


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_an_unfamiliar_row_alone_is_left_as_it_is_with_its_gradient(learned, backend, monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", backend)
    model, x, g = learned("white"), unseen("white")[:4].clone(), randn(4, WIDE)
    x[2] += torch.sin(0.3 * torch.arange(WIDE))
    y = model(x.requires_grad_())
    assert (y == x).all(1).tolist() == [False, False, True, False]
    assert torch.equal(torch.autograd.grad(y, x, g)[0][2], g[2])
    assert mse(model(x, SIGMA)[2:3], x[2:3].detach()) > 1  # a loop that names its level needs the pull


@pytest.mark.parametrize("name", ["white", "uneven", "coloured"])
def test_a_drift_of_the_noise_is_not_mistaken_for_a_signal(learned, name):
    x = TEST + 1.1 * (unseen(name) - TEST)
    assert not (learned(name)(x) == x).all(1).any()
    assert mse(learned(name)(x), TEST) < 1.3 * mse(learned(name)(x, "auto"), TEST)


@pytest.mark.parametrize("name", ["white", "uneven", "coloured"])
def test_far_louder_noise_is_unfamiliar_until_its_level_is_measured(learned, name):
    model, x = learned(name), TEST + 3 * (unseen(name) - TEST)
    assert not model.assess(x).familiar.any()
    assert mse(model(x), TEST) < mse(x, TEST)
    assert model.assess(x, "auto").familiar.float().mean() > 0.99
    assert mse(model(x, "auto"), TEST) < 0.25 * mse(x, TEST)


@pytest.mark.parametrize("name", NAMES)
def test_p_values_are_uniform_on_samples_like_those_of_training(learned, name):
    p_values = learned(name).assess(getattr(noises, name)(ribbon(6000, seed=2, size=WIDE)[1], seed=2)).p_value
    assert 0.003 < (p_values < 0.01).float().mean() < 0.03
    assert 0.04 < (p_values < 0.1).float().mean() < 0.15


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_rare_line_comes_back_and_raises_the_expected_error(learned, backend, monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", backend)
    model, line = learned("white"), 6 * SIGMA * (abs(torch.arange(WIDE) - 40) < 3)
    x, clean = unseen("white") + line, TEST + line
    found, real = model.assess(x), mse(model(x), clean)
    assert real < mse(x, clean)
    assert not found.familiar.any()
    assert float(found.mse.mean()) == pytest.approx(real, rel=0.3)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("factor", [0.5, 0.2, 0.05, 0.001])
def test_quieter_rows_are_not_made_worse(learned, backend, factor, monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", backend)
    x = TEST + factor * (unseen("white") - TEST)
    assert mse(learned("white")(x), TEST) < 1.05 * mse(x, TEST)


@pytest.mark.parametrize(
    "hidden", [noises.uniform(300, WIDE, seed=0) < 0.6, torch.arange(WIDE) > 7], ids=["strewn", "block"]
)
def test_the_expected_error_grows_with_the_gaps(learned, hidden):
    model, x = learned("gaps"), unseen("white")[:300].masked_fill(hidden, torch.nan)
    assert 0.5 < float(model.assess(x).mse.mean()) / mse(model(x), TEST[:300]) < 2


def test_shapes_and_rows_that_are_not_finite(model):
    x = ribbon(6, seed=1)[0].view(2, 3, SIZE)
    x[1, 1, 0] = torch.inf
    found = model.assess(x, torch.tensor([0.0, SIGMA]))
    assert [values.shape for values in found] == [(2, 3)] * 5 and (found.mse[0] == 0).all()
    assert found.mse.isnan().tolist() == [[False] * 3, [False, True, False]] and not found.familiar[1, 1]
    assert model.assess(x[:0]).mse.shape == (0, 3)
