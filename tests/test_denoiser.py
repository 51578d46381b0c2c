import copy

import pytest
import torch
from torch import nn

from tests.support import RECIPES, assert_same_model, over_floor, ribbon
from torch_mt import ManifoldDenoiser, NotFittedError

X = ribbon(64, seed=1)[0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_dtypes_in_and_out(model, dtype):
    x = X.to(dtype)
    expected = model(x.float()).to(dtype)
    torch.testing.assert_close(nn.Sequential(model).to(dtype)(x), expected, rtol=0, atol=1e-5)
    assert model.graph_buffers.counts.dtype == torch.int64 and over_floor(model.half().partial_fit(X)) < 8


def test_shapes_and_strides(recipe):
    model = RECIPES[recipe]().fit(ribbon(1000)[0].view(-1, 5, 9))
    x = X.view(4, 16, 5, 9)
    assert model.landmarks.shape == (model.num_landmarks, 5, 9)
    assert torch.equal(model(x.transpose(0, 1)), model(x).transpose(0, 1))
    assert torch.equal(model(x.mT.contiguous().mT), model(x))
    assert torch.equal(model(x[0, 0]), model(x)[0, 0])
    assert torch.equal(model(x.numpy()), model(x))
    assert model(x[:0]).shape == model(x[:0], 0.5).shape == (0, 16, 5, 9)
    with pytest.raises(ValueError, match=r"shape \[64, 45\], expected \[..., 5, 9\]"):
        model(X)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("sigma", [None, 0.0, 0.01, 5.0])
def test_a_row_that_is_not_finite_stays_alone(model, bad, sigma):
    x, expected = X.clone(), model(X, sigma)
    x[5, 7], expected[5] = bad, torch.nan
    torch.testing.assert_close(model(x, sigma), expected, rtol=0, atol=0, equal_nan=True)


def test_forward_changes_no_state(model):
    before, x = copy.deepcopy(model), X.clone()
    model.train()(x, [0.01, 3.0] * 32)
    assert_same_model(model, before)
    assert torch.equal(x, X)


def test_use_before_fitting(tmp_path):
    model = ManifoldDenoiser()
    for use in (lambda: model(X), lambda: model.locate(X), lambda: model.landmarks, lambda: model.save(tmp_path / "m")):
        with pytest.raises(NotFittedError, match="call fit"):
            use()
