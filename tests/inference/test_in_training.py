"""The denoiser beside a network: `log_prob`, compiled calls of a model that learns on, and mistakes that are named."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch.utils.data import DataLoader

from tests import noises
from tests.moving import burst_model, bursts
from tests.support import SIGMA, SIZE, assert_checkpointing_changes_nothing, randn, ribbon
from torch_mt import ManifoldDenoiser, PatchDenoiser, WindowDenoiser

X = ribbon(20, seed=1)[0]


def with_gradients(function, *inputs):
    leaves = [own.clone().requires_grad_() for own in inputs]
    y = function(*leaves)
    return y.detach(), *torch.autograd.grad(y, leaves, torch.ones_like(y))


@pytest.mark.parametrize("sigma", [None, 0.3, torch.linspace(0.02, 1, 20)])
@pytest.mark.parametrize("name", ["white", "coloured", "gaps", "aligned"])
def test_log_prob_is_the_density_of_assess_and_its_gradient_the_score(name, sigma, learned):
    model, x = (burst_model(), bursts(20)[0]) if name == "aligned" else (learned(name), noises.unseen(name)[:20])
    value, gradient = with_gradients(lambda x: model.log_prob(x, sigma), x)
    torch.testing.assert_close(value, model.assess(x, sigma).log_density.float(), rtol=1e-4, atol=0.02)
    torch.testing.assert_close(gradient, model.score(x, sigma))


def test_the_derivatives_of_log_prob_are_those_of_its_values(default):
    """In x they differ by what the regression of the decoder adds to the estimate, which is no gradient."""
    x, sigma = X[:2].double().requires_grad_(), torch.tensor([SIGMA, 0.3], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda sigma: default.log_prob(x.detach(), sigma), sigma, rtol=5e-3, atol=0.1)
    steps = 1e-5 * torch.eye(SIZE)
    slopes = (default.log_prob(x[:, None] + steps) - default.log_prob(x[:, None] - steps)) / 2e-5
    assert (slopes - default.score(x)).norm() < 0.1 * slopes.norm()
    assert torch.autograd.gradgradcheck(lambda x: default.log_prob(x, 0.05), x, rtol=1e-3, atol=0.1, fast_mode=True)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(default.log_prob))(X), default.score(X))
    assert default.log_prob(X.view(4, 5, SIZE), 0.1).shape == (4, 5) and default.log_prob(X[:0], 0.1).shape == (0,)
    with pytest.raises(ValueError, match="needs sigma > 0"):
        default.log_prob(X, 0.0)


def test_a_compiled_model_follows_a_stream():
    torch.compiler.reset()
    model, levels = ManifoldDenoiser(), torch.linspace(0.01, 0.5, len(X))

    def loss(x, sigma):
        return (model(x) * model(x, sigma)).sum(1) + model.log_prob(x, 0.1) + model.score(x, 0.2).sum(1)

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for seed in range(12):
        model.partial_fit(ribbon(200, seed=seed)[0])
        with torch.compiler.set_stance("fail_on_recompile" if seed else "default"):
            found = with_gradients(compiled, X, levels)
        torch.testing.assert_close(found, with_gradients(loss, X, levels), rtol=1e-4, atol=1e-3)
    y = compiled(x := X.clone().requires_grad_(), levels.requires_grad_())
    model.partial_fit(ribbon(500, seed=20)[0])
    torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0], found[1])


def test_the_gradient_of_a_buffer_is_refused(default):
    model = copy.deepcopy(default)
    model(X)
    model.graph_buffers.landmarks.requires_grad_()
    for call in (model, model.score, model.log_prob):
        with pytest.raises(RuntimeError, match="the buffer landmarks requires a gradient"):
            call(X)


@pytest.mark.parametrize("kind", [ManifoldDenoiser, WindowDenoiser, PatchDenoiser])
def test_a_loader_of_dicts_is_told_how_to_pick_the_entry(kind):
    loader = DataLoader([{"label": 0, "image": image} for image in randn(8, 1, 12, 12)], 4)
    for data in (loader, next(iter(loader))):
        with pytest.raises(ValueError, match=r"keys 'label', 'image'.*default_collate\(items\)\['image'\]"):
            kind().fit(data)


@pytest.mark.parametrize("sigma", [None, 0.05, 1.0])
def test_the_first_call_may_come_under_activation_checkpointing(default, sigma):
    assert_checkpointing_changes_nothing(copy.deepcopy(default), ribbon(8, seed=1)[0], sigma)


@pytest.mark.parametrize("around", [nullcontext, torch.no_grad, torch.inference_mode, torch.autograd.graph.save_on_cpu])
def test_a_change_in_place_is_seen_whatever_was_active_at_the_first_call(default, around):
    model, x = copy.deepcopy(default), ribbon(1, seed=1)[0]
    with around():
        before = model(x)
    model.graph_buffers.landmarks.mul_(1.1)
    assert not torch.equal(model(x), before)
    assert torch.equal(model(x), copy.deepcopy(model)(x))
