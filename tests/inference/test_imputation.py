"""Every kind of noise under autograd and the tracers."""

import pytest
import torch

from tests.noises import TEST, WIDE, gaps, training, unseen
from tests.support import randn
from torch_mt import ManifoldDenoiser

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


def test_a_complete_row_with_spikes_does_not_depend_on_the_gaps_of_others():
    model, x = ManifoldDenoiser(allow_missing=True).fit(training("spikes")), unseen("spikes")[:8]
    assert model.noise.spikes
    torch.testing.assert_close(model(torch.cat([x, gaps(TEST[:1])]))[:8], model(x), rtol=0, atol=1e-6)
