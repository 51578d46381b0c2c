import copy

import pytest
import torch

from tests import noises
from tests.support import RECIPES, assert_same_model, lowered_products, over_floor, randn, ribbon
from torch_mt import ManifoldDenoiser, PatchDenoiser
from torch_mt.native.precision import exact_products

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


def test_lowered_products_are_held_off_and_come_back():
    with lowered_products():
        with exact_products(X):
            with exact_products(X):
                pass
            assert torch.get_float32_matmul_precision() == "highest"
        assert torch.get_float32_matmul_precision() == "medium"


@pytest.mark.skipif(torch.__version__ < (2, 9), reason="one setting served all devices")
def test_so_is_the_setting_of_one_device():
    setting = torch.backends.cuda.matmul
    before, setting.fp32_precision = setting.fp32_precision, "tf32"
    try:
        with exact_products(X):
            assert setting.fp32_precision == "ieee"
        assert setting.fp32_precision == "tf32"
    finally:
        setting.fp32_precision = before
