import copy
import functools

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from tests.support import (
    FLOOR,
    RECIPES,
    SIGMA,
    SIZE,
    assert_same_fit,
    assert_same_model,
    mse,
    one_gaussian,
    over_floor,
    ribbon,
)
from torch_mt import DenoiserWarning, ManifoldDenoiser

TRAIN, (X, CLEAN) = ribbon(1500)[0], ribbon(300, seed=1)
both_recipes = pytest.mark.parametrize("name", RECIPES)
unchanged = functools.cache(lambda name: RECIPES[name]().fit(TRAIN))


@both_recipes
@given(exponent=st.floats(-21, 12))
@example(exponent=-21)
@example(exponent=12)
def test_scaling_scales_the_result(name, exponent):
    scale, plain = 10**exponent, unchanged(name)
    model = RECIPES[name](SIGMA * scale if name == "paper" else None).fit(TRAIN * scale)
    assert model.sigma == pytest.approx(plain.sigma * scale, rel=1e-4)
    for sigma in (None, 0.3):
        torch.testing.assert_close(
            model(X * scale, sigma and sigma * scale) / scale, plain(X, sigma), rtol=0, atol=SIGMA / 20
        )
    x, y = (X[:4] * scale).requires_grad_(), X[:4].clone().requires_grad_()
    torch.testing.assert_close(
        torch.autograd.grad(model(x).sum(), x), torch.autograd.grad(plain(y).sum(), y), rtol=0, atol=0.02
    )


@both_recipes
@given(offset=st.floats(-1e9, 1e9))
@example(offset=995907279.3515625)
def test_an_offset_shifts_the_result(name, offset):
    model = RECIPES[name]().fit(TRAIN.double() + offset)
    expected = unchanged(name)(X).double()
    torch.testing.assert_close(model(X.double() + offset) - offset, expected, rtol=0, atol=SIGMA / 20)


def test_an_offset_that_float32_barely_holds(recipe):
    model = RECIPES[recipe]().fit(TRAIN + 2000)
    assert mse(model(X + 2000) - 2000, CLEAN) < 1.15 * mse(RECIPES[recipe]().fit(TRAIN)(X), CLEAN)


@given(rows=st.lists(st.integers(0, 299), min_size=1, max_size=40), sigma=st.sampled_from([None, 0.02, 2.0]))
def test_a_row_does_not_depend_on_its_batch(fitted, rows, sigma):
    for model in fitted.values():
        assert torch.equal(model(X[rows], sigma), model(X, sigma)[rows])


@pytest.mark.parametrize("dtype", [np.int16, np.uint16, np.int32, np.int64])
def test_integers_keep_their_units(recipe, dtype):
    train, x = ((1000 * rows + 2000).round().numpy().astype(dtype) for rows in (TRAIN, X))
    model = RECIPES[recipe](10).fit(train)
    assert_same_fit(model, RECIPES[recipe](10).fit(train.astype(float)))
    torch.testing.assert_close(model(torch.from_numpy(x)).double(), model(x.astype(float)), rtol=0, atol=0.01)


def test_constant_columns(recipe):
    def widened(x):
        return torch.cat([torch.full((len(x), 30), 7.0), x], 1)

    model = RECIPES[recipe]().fit(widened(TRAIN))
    assert model.sigma == pytest.approx(SIGMA, rel=0.02)
    assert mse(model(widened(X)), widened(CLEAN)) < 1.5 * mse(RECIPES[recipe]().fit(TRAIN)(X), CLEAN)


@one_gaussian
def test_one_row_over_and_over(recipe):
    with pytest.warns(DenoiserWarning, match="no noise was found"):
        model = RECIPES[recipe](None).fit(torch.full((50, 5), 3.0))
    torch.testing.assert_close(model(torch.full((5,), 3.0)), torch.full((5,), 3.0))


def test_noiseless_data(recipe):
    clean = ribbon(1500)[1]
    assert over_floor(RECIPES[recipe](SIGMA).fit(clean)) < 8
    with pytest.warns(DenoiserWarning, match="no noise was found|cap"):
        model = ManifoldDenoiser().fit(clean)
    assert mse(model(CLEAN), CLEAN) < FLOOR / 100


def test_a_value_out_of_all_range_changes_nothing(model):
    before, batch = copy.deepcopy(model), ribbon(20_000, seed=2)[0]
    batch[-1, 0] = 1e30
    with pytest.raises(ValueError, match="times sigma from the rest"):
        model.partial_fit(batch)
    assert_same_model(model.sync(), before)


@pytest.mark.parametrize("size", [300, 5000])
def test_fewer_samples_than_dimensions(size):
    model, (x, clean) = ManifoldDenoiser().fit(ribbon(120, size=size)[0]), ribbon(100, seed=1, size=size)
    assert model.sigma == pytest.approx(SIGMA, rel=0.02) and mse(model(x), clean) < mse(x, clean) / 5


def test_a_last_batch_of_one_row(model):
    before = over_floor(model)
    assert over_floor(model.partial_fit(X[:1]).partial_fit(X[1])) < 1.05 * before


@pytest.mark.parametrize("options", [{}, {"radius": {"scale": 2, "neighbours": 3}}])
def test_d_must_be_below_the_number_of_coordinates(options):
    with pytest.raises(ValueError, match="intrinsic_dim = 45 leaves no noise to remove"):
        ManifoldDenoiser(SIZE, SIGMA, **options).fit(TRAIN)


def test_a_sigma_in_other_units_is_refused(recipe):
    with pytest.raises(ValueError, match="units"):
        RECIPES[recipe](1e-23).fit(TRAIN)
