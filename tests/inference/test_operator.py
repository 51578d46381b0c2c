import io

import pytest
import torch

from tests.support import SIZE, randn, ribbon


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


X = ribbon(64, seed=1)[0]


def test_compile_without_graph_breaks(default):
    compiled = torch.compile(lambda x, sigma: default(2 * x, sigma).sin(), fullgraph=True)
    for sigma in (None, 0.02, 0.5, torch.linspace(0, 1, 64)):
        x = (X / 2).requires_grad_()
        results = [compiled(x, sigma), default(2 * x, sigma).sin()]
        torch.testing.assert_close(*results)
        torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in results), rtol=1e-3, atol=1e-3)
    default.partial_fit(X)
    torch.testing.assert_close(compiled(X / 2, None), default(X).sin())


def test_export_with_a_dynamic_batch(model):
    batch, levels = {0: torch.export.Dim("batch")}, torch.linspace(0, 1, 64)
    plain = torch.export.export(model, (X[:5],), dynamic_shapes=(batch,))
    torch.export.save(plain, file := io.BytesIO())
    assert torch.equal(torch.export.load(io.BytesIO(file.getvalue())).module()(X), model(X))
    with_sigma = torch.export.export(model, (X[:5], levels[:5]), dynamic_shapes=(batch, batch))
    assert torch.equal(with_sigma.module()(X, levels), model(X, levels))


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
@pytest.mark.parametrize("name", ["estimate", "estimate_backward", "unfamiliar"])
def test_the_compiler_is_told_to_keep_the_operators_out_of_its_cuda_graphs(name):
    assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torch_mt, name).default.tags
