import copy
import weakref
from contextlib import nullcontext

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests import noises
from tests.support import RECIPES, assert_same_model, lowered_products, over_floor, randn, ribbon
from torch_mt import ManifoldDenoiser, PatchDenoiser
from torch_mt.native import modes

X = ribbon(64, seed=1)[0]


def test_modes_of_torch_change_nothing(recipe):
    train = ribbon(1000)[0]
    expected = RECIPES[recipe]().fit(train).partial_fit(X)
    with torch.inference_mode(), torch.autocast("cpu"):
        model = RECIPES[recipe]().fit(train)
        model(X)
    assert_same_model(model.partial_fit(X.clone().requires_grad_()), expected)
    assert not any(buffer.requires_grad or buffer.is_inference() for buffer in model.buffers())
    gradients = []
    for enabled in (False, True):
        with torch.autocast("cpu", enabled=enabled):
            gradients += torch.autograd.grad(model(x := X.clone().requires_grad_(), 0.05).square().sum(), x)
    assert torch.equal(*gradients)


def test_float64_as_the_default_dtype(recipe):
    train = ribbon(3000)[0]
    torch.set_default_dtype(torch.float64)
    try:
        model = RECIPES[recipe]().fit(train[:2000]).partial_fit(train[2000:])
        ManifoldDenoiser().load_state_dict(model.state_dict())
    finally:
        torch.set_default_dtype(torch.float32)
    assert over_floor(model) < 8


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_default_device_changes_nothing(learned, backend, monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", backend)
    image = torch.linspace(0, 1, 24) + 0.1 * randn(1, 24, 24)
    patches = PatchDenoiser(0.1, patch_size=4).fit(image)
    models = [(copy.deepcopy(learned(name)), noises.unseen(name)[:3]) for name in ("white", "coloured", "gaps")]
    levels = (None, 0, 0.02, 5.0, [0, 0.01, 5], torch.tensor(0.0), "auto")

    def answers():
        found = [(m(x, sigma), m.assess(x, sigma), m.score(x), m(x.numpy())) for m, x in models for sigma in levels]
        return found, patches(image), patches(image, 0), [m.state_dict() for m, _ in models]

    with torch.device("meta"):
        found = answers()
    torch.testing.assert_close(found, answers(), rtol=0, atol=0, equal_nan=True)


def test_a_call_only_reads_the_precision_of_products(default, monkeypatch):
    def refuse(*_):
        raise AssertionError("a setting of the whole process was written")

    def answers():
        found = default.solve(X[:, :9], torch.eye(9, X.shape[1]), 0.01)
        return default(X), default.assess(X).mse, default.landmarks, found.mean, found.std

    expected = answers()
    with lowered_products(), monkeypatch.context() as patch:
        for name in ("_set_float32_matmul_precision", "_set_fp32_precision_setter", "_set_cublas_allow_tf32"):
            patch.setattr(torch._C, name, refuse, raising=False)
        patch.setattr(modes, "_cpu_follows", lambda _: True)
        torch.testing.assert_close(answers(), expected)


class RoundingToTF32(TorchDispatchMode):
    """Multiplies as a GPU does that is allowed TF32, in the backward pass too."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default):
            arguments = [(x.contiguous().view(torch.int32) & -(1 << 13)).view(torch.float32) for x in arguments]
        return function(*arguments, **options or {})


@pytest.mark.parametrize("shapes", [((20, 30), (30, 10)), ((4, 20, 30), (30, 10)), ((4, 20, 30), (4, 30, 10))], ids=str)
def test_split_products_and_their_gradients_keep_float32s_digits_under_tf32(shapes):
    def worst_error(context):
        def answers(dtype):
            a, b = (randn(*shape, seed=seed).to(dtype).requires_grad_() for seed, shape in enumerate(shapes))
            return (product := a @ b), *torch.autograd.grad(product, (a, b), randn(*product.shape, seed=3).to(dtype))

        expected = answers(torch.float64)
        with RoundingToTF32(), context:
            found = answers(torch.float32)
        return max((own - exact).abs().max() / exact.abs().max() for own, exact in zip(found, expected, strict=True))

    assert worst_error(nullcontext()) > 1e-4
    assert worst_error(modes.ReplacingProducts(modes.split_product)) < 3e-6


def test_what_a_cuda_graph_has_captured_outlives_the_cache(monkeypatch):
    indices = modes.tensor_cache(2)(torch.arange)
    plain = weakref.ref(indices(5))
    with monkeypatch.context() as patch:
        patch.setattr(modes, "_is_capturing", lambda: True)
        captured = weakref.ref(indices(6))
    for length in (7, 8):
        indices(length)
    assert plain() is None
    assert captured() is not None
