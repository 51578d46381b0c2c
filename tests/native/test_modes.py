import torch

from tests.support import RECIPES, assert_same_model, over_floor, ribbon
from torch_mt import ManifoldDenoiser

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
