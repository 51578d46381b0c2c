"""A large function gives what its matrix gives, though it is not written out."""

from functools import cache

import pytest
import torch

from tests import noises
from tests.support import SIGMA, bumps, randn
from torch_mt import ManifoldDenoiser
from torch_mt.inverse import operators

SIZE = 1200
X, KEPT = bumps(5, (SIZE,), seed=1), randn(SIZE // 2 + 1) > 0
FUNCTIONS = {
    "blur": lambda x: (x + x.roll(1, -1) + x.roll(-1, -1)) / 3,
    "smaller": lambda x: x.unflatten(-1, (-1, 2)).mean(-1),
    "spectrum": lambda x: torch.view_as_real(torch.fft.rfft(x, norm="ortho")[..., KEPT]).flatten(-2),
}


@cache
def model():
    return ManifoldDenoiser(align=None).fit(noises.white(bumps(600, (SIZE,))))


def answers(y, operator, sigma):
    found = model().solve(y := y.clone().requires_grad_(), operator, sigma)
    return found, torch.autograd.grad(found.mean.square().sum(), y)[0]


@pytest.mark.parametrize("sigma", [SIGMA, SIGMA / 20])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_agrees_with_the_matrix(name, sigma, monkeypatch):
    function = FUNCTIONS[name]
    y = function(X) + sigma * randn(*function(X).shape)
    expected, its_gradient = answers(y, function(torch.eye(SIZE)).T, sigma)
    monkeypatch.setattr(operators, "_MOST_ENTRIES", 0)
    found, gradient = answers(y, function, sigma)
    assert (found.mean - expected.mean).norm() < 0.01 * expected.std.norm()
    assert (gradient - its_gradient).norm() < 1e-3 * its_gradient.norm()
    torch.testing.assert_close(found.std, expected.std, rtol=0.05, atol=0)
    torch.testing.assert_close(found.log_evidence, expected.log_evidence, rtol=0, atol=1)
    torch.testing.assert_close(found.p_value, expected.p_value, rtol=0, atol=0.02)
    draws = 2000 if (name, sigma) == ("spectrum", SIGMA) else 100  # there a rare component holds much of the variance
    assert float((found.sample(draws).std(0) / found.std).detach().mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("sigma", "foreign"), [(0.0, 0), (SIGMA, 1)])
def test_what_needs_the_matrix_gets_it(sigma, foreign):
    function = FUNCTIONS["smaller"]
    y = function(X + foreign * torch.arange(SIZE).div(9).sin())
    expected, found = (model().solve(y, own, sigma) for own in (function(torch.eye(SIZE)).T, function))
    torch.testing.assert_close((found.mean, found.std), (expected.mean, expected.std), rtol=0.01, atol=1e-4)


def test_a_function_that_changes_later_leaves_the_solution_alone():
    gain = 1.0
    with torch.inference_mode():
        found, expected = (model().solve(X, lambda x: gain * FUNCTIONS["blur"](x), SIGMA) for _ in range(2))
        draws = expected.sample(2, torch.Generator().manual_seed(0))
        gain = 5.0
        assert torch.equal(found.sample(2, torch.Generator().manual_seed(0)), draws)
