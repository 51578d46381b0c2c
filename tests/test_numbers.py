"""Numbers as users have them: scales, offsets, integers, degenerate data and coloured noise."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from torch_mt import DenoiserWarning, ManifoldDenoiser

from .support import FLOOR, RECIPES, SIGMA, SIZE, assert_same_model, mse, over_floor, randn, ribbon

TRAIN, (X, CLEAN) = ribbon(1500)[0], ribbon(300, seed=1)
both_recipes = pytest.mark.parametrize("name", RECIPES)


@both_recipes
@given(exponent=st.floats(-21, 12))
@example(exponent=-21)
@example(exponent=12)
def test_scaling_scales_the_result(name, exponent):
    scale, plain = 10**exponent, RECIPES[name]().fit(TRAIN)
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
def test_an_offset_shifts_the_result(name, offset):
    model = RECIPES[name]().fit(TRAIN.double() + offset)
    expected = RECIPES[name]().fit(TRAIN)(X).double()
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
    assert_same_model(model, RECIPES[recipe](10).fit(train.astype(float)))
    torch.testing.assert_close(model(torch.from_numpy(x)).double(), model(x.astype(float)), rtol=0, atol=0.01)


def test_constant_columns(recipe):
    def widened(x):
        return torch.cat([torch.full((len(x), 30), 7.0), x], 1)

    model = RECIPES[recipe]().fit(widened(TRAIN))
    assert model.sigma == pytest.approx(SIGMA, rel=0.02)
    assert mse(model(widened(X)), widened(CLEAN)) < 1.5 * mse(RECIPES[recipe]().fit(TRAIN)(X), CLEAN)


def test_repeated_rows():
    with pytest.warns(DenoiserWarning, match="18000 rows repeat"):
        assert_same_model(ManifoldDenoiser().fit(TRAIN.repeat(13, 1)), ManifoldDenoiser().fit(TRAIN))
    assert over_floor(RECIPES["paper"]().fit(TRAIN.repeat_interleave(2, 0))) < 15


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


@pytest.mark.parametrize("size", [1e2, 1e6])
def test_gross_outliers(size):
    train = TRAIN.clone()
    train[[7, 500, 900]] = size * randn(3, SIZE)
    with pytest.warns(DenoiserWarning, match="3 gross outliers"):
        assert over_floor(ManifoldDenoiser().fit(train)) < 1.2 * over_floor(ManifoldDenoiser().fit(TRAIN))
    assert over_floor(RECIPES["paper"]().fit(train)) < 1.2 * over_floor(RECIPES["paper"]().fit(TRAIN))


def test_a_lone_outlier_in_a_stream(default):
    before = over_floor(default)
    with pytest.warns(DenoiserWarning, match="1 gross outliers"):
        assert over_floor(default.partial_fit(1e6 * X[:1])) == before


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


def coloured(kind, count, seed):
    white = SIGMA * randn(count, SIZE + 2, seed=seed)
    if kind == "uneven":
        return white[:, :SIZE] * torch.logspace(-1, 0.3, SIZE)
    smooth = (white[:, 2:] + 0.9 * white[:, 1:-1] + 0.4 * white[:, :-2]) / 1.4
    return smooth if kind == "stationary" else smooth[:, torch.arange(SIZE) * 7 % SIZE]


@pytest.mark.parametrize("kind", ["uneven", "stationary", "general"])
def test_coloured_noise_is_whitened_by_a_sample(kind, tmp_path):
    train, x = ribbon(6000)[1] + coloured(kind, 6000, 1), CLEAN + coloured(kind, 300, 2)
    model = ManifoldDenoiser(noise_sample=coloured(kind, 5000, 3)).fit(train[:5000])
    assert mse(model(x), CLEAN) < 1.5 * FLOOR
    assert (len(model.graph_buffers.whitener) > 0) == (kind != "uneven")
    model.save(tmp_path / "m")
    assert mse(ManifoldDenoiser.load(tmp_path / "m").partial_fit(train[5000:])(x), CLEAN) < 1.2 * mse(model(x), CLEAN)


def test_a_noise_sample_equals_whitening_by_hand_in_the_paper_recipe():
    train, x = ribbon(2000)[1] + coloured("general", 2000, 1), CLEAN + coloured("general", 300, 2)
    model = RECIPES["paper"](None, noise_sample=coloured("general", 5000, 3)).fit(train)
    whitening = (model.graph_buffers.whitener / model.graph_buffers.unit).T
    by_hand = RECIPES["paper"](1.0).fit(train.double() @ whitening)(x.double() @ whitening)
    torch.testing.assert_close(model(x).double(), by_hand @ whitening.inverse(), rtol=0, atol=SIGMA / 20)


def test_a_noise_scale_equals_dividing_by_it(recipe):
    scale = torch.logspace(-2, 2, SIZE)
    model = RECIPES[recipe](None, noise_scale=SIGMA * scale).fit(TRAIN * scale)
    plain = RECIPES[recipe](SIGMA).fit(TRAIN)
    torch.testing.assert_close(model(X * scale) / scale, plain(X), rtol=0, atol=SIGMA / 20)
    torch.testing.assert_close(model.score(X * scale) * scale, plain.score(X), rtol=0, atol=0.05 / SIGMA)


@pytest.mark.parametrize("kind", ["uneven", "stationary"])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_coloured_noise_draws_a_warning(recipe, kind, method):
    with pytest.warns(DenoiserWarning) as caught:
        getattr(RECIPES[recipe](), method)(ribbon(3000)[1] + coloured(kind, 3000, 1))
    assert any("not white" in str(w.message) and "noise_sample" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"noise_scale": [1.0, 0.0]}, "found 0 at coordinate 1"),
        ({"noise_scale": 1.0}, "pass sigma"),
        ({"noise_scale": [1.0, 1.0]}, r"shape \[45\], expected \[2\]"),
        ({"noise_sample": TRAIN[:3]}, "at least 20"),
        ({"noise_sample": TRAIN, "noise_scale": TRAIN[0]}, "not both"),
    ],
)
def test_a_bad_noise_model(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        ManifoldDenoiser(**options).fit(TRAIN)
