import pytest
import torch

from tests.support import FLOOR, RECIPES, SIGMA, SIZE, mse, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser

TRAIN, (X, CLEAN) = ribbon(1500)[0], ribbon(300, seed=1)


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
    assert model.noise.kind == {"uneven": "diagonal", "general": "full"}.get(kind, kind)
    assert (len(model.graph_buffers.whitener) > 0) == (kind == "general")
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
def test_coloured_noise_that_is_taken_for_white_draws_a_warning(recipe, kind, method):
    with pytest.warns(DenoiserWarning) as caught:
        getattr(RECIPES[recipe](noise="white"), method)(ribbon(3000)[1] + coloured(kind, 3000, 1))
    assert any("not white" in str(w.message) and "noise_sample" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"noise_scale": [1.0, 0.0]}, "found 0 at coordinate 1"),
        ({"noise_scale": 1.0}, "pass sigma"),
        ({"noise_scale": [1.0, 1.0]}, r"shape \[45\], expected \[2\]"),
        ({"noise_sample": TRAIN[:3]}, "at least 20"),
        ({"noise_sample": TRAIN, "noise_scale": TRAIN[0]}, "not both"),
        ({"noise_sample": TRAIN, "noise": "diagonal"}, "no kind is left to learn"),
        ({"noise_scale": TRAIN[0].abs(), "sigma": 0}, "leave one out"),
        ({"noise_sample": torch.ones(30, SIZE)}, "holds no noise"),
    ],
)
def test_a_bad_noise_model(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        ManifoldDenoiser(**options).fit(TRAIN)


@pytest.mark.parametrize(("kind", "name"), [("uneven", "diagonal"), ("stationary", "stationary"), ("general", "full")])
def test_bursts_do_not_spoil_a_noise_sample(kind, name):
    train, x, sample = (
        ribbon(4000)[1] + coloured(kind, 4000, 1),
        CLEAN + coloured(kind, 300, 2),
        coloured(kind, 5000, 3),
    )
    expected = mse(ManifoldDenoiser(noise_sample=sample).fit(train)(x), CLEAN)
    sample[::1000, 10:20] += 300 * SIGMA * randn(5, 10)
    model = ManifoldDenoiser(noise_sample=sample).fit(train)
    assert model.noise.kind == name and mse(model(x), CLEAN) < 1.15 * expected


def test_a_noise_sample_may_have_a_constant_channel():
    def widened(x):
        return torch.cat([x, torch.full((len(x), 1), 7.0)], 1)

    train, x = ribbon(4000)[1] + coloured("uneven", 4000, 1), CLEAN + coloured("uneven", 300, 2)
    model = ManifoldDenoiser(noise_sample=widened(coloured("uneven", 5000, 3))).fit(widened(train))
    assert mse(model(widened(x)), widened(CLEAN)) < FLOOR


def test_sigma_scales_noise_that_was_described():
    model = ManifoldDenoiser(noise_sample=coloured("stationary", 5000, 3))
    model.fit(ribbon(3000)[1] + coloured("stationary", 3000, 1))
    x = CLEAN + coloured("stationary", 300, 2)
    assert torch.equal(model(x, model.sigma), model(x))


def test_a_sample_whose_rows_have_lost_their_mean():
    def referenced(count, seed):
        noise = coloured("stationary", count, seed)
        return noise - noise.mean(1, keepdim=True)

    sample = referenced(5000, 3)
    sample[::1000] *= 50
    model = ManifoldDenoiser(noise_sample=sample).fit(ribbon(4000)[1] + referenced(4000, 1))
    assert model.noise.kind == "stationary" and mse(model(CLEAN + referenced(300, 2)), CLEAN) < 1.5 * FLOOR
