"""Every kind of noise under autograd and the tracers."""

import pytest
import torch

from tests.noises import TEST, WIDE, gaps, spikes, training, unseen, white
from tests.support import SIGMA, mse, randn
from torch_mt import ManifoldDenoiser, datasets

IRREGULAR = ["rows", "spikes", "gaps", "counts"]
CALLS = [
    *((name, None) for name in IRREGULAR),
    ("coloured", "auto"),
    ("coloured", 0.02),
    ("uneven", 0.3),
    ("gaps", 0.02),
]


@pytest.mark.parametrize(("name", "sigma"), CALLS)
def test_gradients_are_right(learned, name, sigma):
    model, x = learned(name), unseen(name)[:8].double()
    g, direction = randn(2, 8, WIDE).double()
    (gradient,) = torch.autograd.grad(model(leaf := x.clone().requires_grad_(), sigma), leaf, g)
    step = 1e-5 * model.sigma * direction
    expected = ((model(x + step, sigma) - model(x - step, sigma)) * g).sum(1) / 2
    torch.testing.assert_close((gradient * step).sum(1), expected, rtol=2e-3, atol=1e-3 * float(expected.abs().max()))


@pytest.mark.parametrize(("name", "sigma"), CALLS)
def test_compile_and_vmap_follow(learned, name, sigma):
    model, x = learned(name), unseen(name)[:8].requires_grad_()
    torch.compiler.reset()
    compiled = torch.compile(lambda x: model(x, sigma), fullgraph=True, backend="aot_eager")
    results = [compiled(x), model(x, sigma)]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in results), rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(torch.vmap(lambda row: model(row, sigma))(x), results[1], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", IRREGULAR)
def test_a_row_that_is_infinite_stays_alone_and_a_batch_may_be_empty(learned, name):
    model, x = learned(name), unseen(name)[:8].clone()
    expected = model(x)
    x[5, 7], expected[5] = torch.inf, torch.nan
    torch.testing.assert_close(model(x), expected, equal_nan=True)
    assert model(x[:0]).shape == (0, WIDE) and model(x.half()).dtype == torch.half


def test_huge_spikes_on_a_pulse_do_not_lead_to_another_pulse():
    train, clean = torch.from_numpy(datasets.clean("pulses", 2200)).tensor_split([2000])
    model, x = ManifoldDenoiser(sigma=SIGMA, spikes=True).fit(spikes(train)), white(clean, 1)
    pair = clean.abs().argmax(1, keepdim=True) + torch.tensor([10, 11])
    assert mse(model(x.scatter(1, pair, -60 * SIGMA, reduce="add")), clean) < 3 * mse(model(x), clean)


def test_an_unfamiliar_signal_loses_its_spikes(learned):
    clean = 20 * SIGMA * torch.sin(0.8 * torch.arange(WIDE)).expand(100, -1)
    x = white(clean) + 500 * SIGMA * (torch.arange(WIDE) == 40)
    assert not learned("spikes").assess(x).familiar.any()
    assert mse(learned("spikes")(x), clean) < 1.2 * WIDE * SIGMA**2


def test_a_complete_row_with_spikes_does_not_depend_on_the_gaps_of_others():
    model, x = ManifoldDenoiser(allow_missing=True).fit(training("spikes")), unseen("spikes")[:8]
    assert model.noise.spikes
    torch.testing.assert_close(model(torch.cat([x, gaps(TEST[:1])]))[:8], model(x), rtol=0, atol=1e-6)
