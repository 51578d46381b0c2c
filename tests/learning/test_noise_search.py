"""Learning the noise with nothing told."""

import copy
import warnings

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

from tests import noises
from tests.noises import TEST, TRAIN, WIDE, training, truth, unseen
from tests.support import SIGMA, assert_same_model, mse, one_gaussian, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser, datasets
from torch_mt.learning.noise_search import learn_noise
from torch_mt.model import Settings

# The kind, whether levels differ, and whether there are spikes.
FOUND = {
    "white": ("white", False, False),
    "uneven": ("diagonal", False, False),
    "coloured": ("stationary", False, False),
    "rows": ("white", True, False),
    "spikes": ("white", False, True),
    "gaps": ("white", False, False),
    "counts": ("counts", False, False),
}
every_noise = pytest.mark.parametrize("name", FOUND)


def error(model, name):
    return mse(model(unseen(name)), truth(name))


def found(model):
    return model.noise.kind, model.noise.levels_differ, model.noise.spikes


@every_noise
def test_the_kind_and_the_level_are_found(learned, name):
    assert found(learned(name)) == FOUND[name]
    expected = noises.rates(TRAIN).mean().sqrt() if name == "counts" else SIGMA
    assert learned(name).sigma == pytest.approx(float(expected), rel=0.05)
    assert learned(name).noise.scale.shape == (WIDE,)


def test_white_noise_gives_the_model_of_that_kind(learned):
    assert torch.equal(ManifoldDenoiser(noise="white").fit(training("white")).landmarks, learned("white").landmarks)


@pytest.mark.parametrize("name", ["uneven", "coloured"])
def test_as_good_as_with_a_sample_of_the_noise(learned, name):
    told = ManifoldDenoiser(noise_sample=getattr(noises, name)(torch.zeros(5000, WIDE), seed=2)).fit(training(name))
    assert error(learned(name), name) < 1.15 * error(told, name)
    torch.testing.assert_close(learned(name).noise.scale, told.noise.scale, rtol=0.12, atol=0)


def test_the_weak_edge_of_the_signals_band_is_not_taken_for_noise():
    rows = noises.coloured(torch.from_numpy(datasets.clean("pulses", 8000)))
    noise = learn_noise(rows.numpy(), rows[:0].numpy(), (1024,), Settings(), None).noise
    white = noise.whitener.encode(noises.coloured(torch.zeros(1000, 1024), seed=1) / noise.scale.float())
    power = torch.fft.rfft(white, norm="ortho").abs().square().mean(0)[:512].view(-1, 8).mean(1)
    assert power.min() > 0.85 and power.max() < 1.15


@pytest.mark.parametrize(("name", "most"), [("rows", 1.15), ("spikes", 1.2), ("gaps", 1.3)])
def test_nearly_as_good_as_under_white_noise(learned, name, most):
    assert error(learned(name), name) < most * error(learned("white"), "white")


def test_spikes_do_not_make_a_true_sigma_look_too_low():
    assert ManifoldDenoiser(sigma=SIGMA, spikes=True).fit(training("spikes")).noise.spikes  # a warning is an error
    with pytest.warns(DenoiserWarning, match=r"looks too low.* about 0\.0(09|1)"):
        ManifoldDenoiser(sigma=SIGMA / 3, spikes=True).fit(training("spikes"))


def test_counts_come_close_to_the_oracle(learned):
    prior, x = noises.rates(TRAIN), unseen("counts")
    oracle = (x @ prior.log().T - prior.sum(1)).softmax(1) @ prior
    assert learned("counts").noise.gain == 1 and error(learned("counts"), "counts") < 2 * mse(oracle, truth("counts"))


@pytest.mark.parametrize("noise", ["auto", "counts"])
def test_counts_with_a_gain_and_a_gaussian_part(learned, noise):
    def camera(x, seed):
        return 2.5 * x + 2 * randn(*x.shape, seed=seed)

    model = ManifoldDenoiser(noise=noise).fit(camera(training("counts"), 1))
    assert model.noise.kind == "counts" and model.noise.gain == pytest.approx(2.5, rel=0.15)
    assert mse(model(camera(unseen("counts"), 2)) / 2.5, truth("counts")) < 1.6 * error(learned("counts"), "counts")


def test_negative_counts_are_refused_and_change_nothing():
    model = ManifoldDenoiser(noise="counts").fit(training("counts"))
    before, spoilt = copy.deepcopy(model), training("counts")
    spoilt[4000, 5] = -3
    for data in (spoilt, spoilt - 20, training("white")):
        with pytest.raises(ValueError, match="counts, which are not negative"):
            model.fit(data)
    with pytest.raises(ValueError, match="goes down to -3"):
        model.partial_fit(spoilt)
    assert_same_model(model.sync(), before)


def test_noise_that_is_stationary_along_two_axes():
    def noisy(clean, seed):
        return clean + noises.along(noises.along(noises.white(0 * clean, seed), 1, 0.7), 2, -0.5)

    train, test = TRAIN.view(-1, 8, 12), TEST.view(-1, 8, 12)
    model = ManifoldDenoiser().fit(noisy(train, 0))
    told = ManifoldDenoiser(noise_sample=noisy(0 * train, 2)).fit(noisy(train, 0))
    assert model.noise.kind == "stationary" and model.noise.scale.shape == (8, 12)
    assert mse(model(noisy(test, 1)), test) < 1.2 * mse(told(noisy(test, 1)), test)
    down, across = model.noise.spectra()
    assert float(down[0] / down[-1]) == pytest.approx((1.7 / 0.3) ** 2, rel=0.3)
    assert float(across[-1] / across[0]) == pytest.approx((1.5 / 0.5) ** 2, rel=0.3)


def test_kinds_combine(learned):
    def noisy(clean, seed):
        noise = noises.spread(WIDE) * noises.spread(len(clean), 1, seed=seed) * noises.spikes(0 * clean, seed)
        return clean + noise + 0 * noises.gaps(clean, seed)

    model = ManifoldDenoiser(allow_missing=True).fit(noisy(TRAIN, 0))
    assert found(model) == ("diagonal", True, True)
    assert mse(model(noisy(TEST, 1)), TEST) < 2 * error(learned("uneven"), "uneven")


def test_a_few_noisy_channels_are_kept_unless_the_user_says_otherwise():
    scale = torch.ones(WIDE).index_fill(0, torch.tensor([3, 50]), 30)
    train, x = TRAIN + scale * noises.white(0 * TRAIN), TEST + scale * noises.white(0 * TEST, 1)
    with pytest.warns(DenoiserWarning, match=r"the columns 3, 50 .* keep=\[\]"):
        assert torch.equal(ManifoldDenoiser().fit(train)(x)[:, [3, 50]], x[:, [3, 50]])
    told = ManifoldDenoiser(noise_scale=SIGMA * scale).fit(train)
    for options in ({"keep": []}, {"noise": "diagonal"}):
        assert mse(ManifoldDenoiser(**options).fit(train)(x), TEST) < 1.05 * mse(told(x), TEST)


@pytest.mark.parametrize(("size", "share"), [(1000, 0.01), (3000, 2e-5), (30, 0.05)])
@pytest.mark.filterwarnings("ignore:.*gross outliers")
def test_spikes_that_are_huge_rare_or_many(learned, size, share):
    model = ManifoldDenoiser().fit(noises.spikes(TRAIN, 0, size, share))
    assert mse(model(noises.spikes(TEST, 1, size, max(share, 1e-3))), TEST) < 1.5 * error(learned("white"), "white")


@pytest.mark.parametrize("name", ["white", "uneven"])
def test_directions_without_noise_do_no_harm(learned, name):
    def constant(x):
        return torch.cat([x, torch.full((len(x), 20), 7.0)], 1)

    def referenced(x):
        return x - x.mean(1, keepdim=True)

    for change in (constant, referenced)[: 2 if name == "white" else 1]:
        model = ManifoldDenoiser().fit(change(training(name)))
        assert mse(model(change(unseen(name))), change(TEST)) < 1.1 * error(learned(name), name)


@pytest.mark.parametrize("name", ["uneven", "coloured", "spikes"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-21, 0), (1e6, 1e11)])
def test_units_do_not_matter(learned, name, scale, offset):
    def moved(x):
        return x.double() * scale + offset if offset else x * scale

    y = ManifoldDenoiser().fit(moved(training(name)))(moved(unseen(name)))
    assert mse((y - offset) / scale, TEST) < 1.1 * error(learned(name), name)


@pytest.mark.parametrize("kind", ["diagonal", "stationary"])
def test_a_named_kind_is_learned_even_from_white_noise(learned, kind):
    model = ManifoldDenoiser(noise=kind).fit(training("white"))
    assert model.noise.kind == kind and error(model, "white") < 1.1 * error(learned("white"), "white")


@pytest.mark.parametrize("sigma", [0.001, 0.03, 0.1])
def test_fine_detail_is_not_taken_for_noise(sigma):
    clean = torch.tensor(load_digits().data).float() / 16
    noisy = clean + sigma * randn(*clean.shape)
    with pytest.warns(DenoiserWarning, match="no noise was found"):
        assert torch.equal(ManifoldDenoiser().fit(noisy)(noisy), noisy)
    with warnings.catch_warnings(action="ignore"):
        model = ManifoldDenoiser(noise="white").fit(noisy)
    assert found(model) == FOUND["white"] and mse(model(noisy), clean) < mse(noisy, clean)


@one_gaussian
def test_where_all_could_be_noise_a_warning_asks_for_a_sample():
    with pytest.warns(DenoiserWarning, match="cannot be told from the signal.*noise_sample"):
        assert ManifoldDenoiser().fit(noises.coloured(torch.zeros(3000, WIDE))).noise.kind == "none"


@every_noise
def test_a_stream_learns_the_noise_and_goes_on_from_a_file(learned, name, tmp_path, monkeypatch):
    monkeypatch.setattr("torch_mt.learning.stream._WARM_UP_ROWS", 2000)
    model, batches = ManifoldDenoiser(allow_missing=name == "gaps"), training(name).split(1000)
    for n, batch in enumerate(batches):
        model.partial_fit(batch)
        if n in (0, 2):
            model.save(tmp_path / "m", exact_resume=True)
            assert_same_model(
                ManifoldDenoiser.load(tmp_path / "m").partial_fit(batches[n + 1]),
                copy.deepcopy(model).partial_fit(batches[n + 1]),
            )
    assert found(model) == FOUND[name] and error(model, name) < 1.5 * error(learned(name), name)


@every_noise
def test_a_state_dict_keeps_the_noise_and_a_new_fit_forgets_it(learned, name):
    model = ManifoldDenoiser()
    model.load_state_dict(learned(name).state_dict())
    assert torch.equal(model(unseen(name)), learned(name)(unseen(name)))
    assert error(model.partial_fit(training(name)[:500] + 0), name) < 1.2 * error(learned(name), name)
    assert found(model.fit(training("white")[:1000])) == FOUND["white"]


def test_gaps_in_every_form(learned):
    model, x = learned("gaps"), unseen("gaps")
    x[3] = torch.nan
    y = model(x)
    assert y[3].isnan().all() and y[torch.arange(len(x)) != 3].isfinite().all()
    masked = np.ma.masked_invalid(x.numpy())
    masked.data[masked.mask] = 1e9
    torch.testing.assert_close(model(masked), y, rtol=0, atol=0, equal_nan=True)
    assert torch.equal(model(x, 0)[x.isfinite()], x[x.isfinite()]) and mse(model(x, 0)[4:], TEST[4:]) < WIDE * SIGMA**2
    assert (model.locate(x).landmark < 0).nonzero().tolist() == [[3]]
    train = torch.cat([torch.full((2, WIDE), torch.nan), training("gaps")])
    assert_same_model(ManifoldDenoiser(allow_missing=True).fit(np.ma.masked_invalid(train.numpy())), model)
    with pytest.raises(ValueError, match="row 0 of the data holds infinity"):
        ManifoldDenoiser(allow_missing=True).fit(train.nan_to_num(torch.inf))
    with pytest.raises(ValueError, match="allow_missing=True"):
        ManifoldDenoiser().fit(train)


def test_one_long_gap(learned):
    x = unseen("white")
    x[:, 20:68] = torch.nan
    assert mse(learned("gaps")(x), TEST) < 4 * error(learned("white"), "white")


@pytest.mark.parametrize("sigma", [0.03, 0.3])
@pytest.mark.parametrize("name", ["uneven", "coloured", "spikes", "clean"])
def test_a_given_sigma_is_white_noise(learned, name, sigma):
    model = ManifoldDenoiser(sigma=0).fit(TRAIN) if name == "clean" else learned(name)
    x = TEST + sigma * randn(*TEST.shape, seed=3)
    assert mse(model(x, sigma), TEST) < (1.02 if name == "clean" else 1.1) * mse(learned("white")(x, sigma), TEST)
    torch.testing.assert_close(model.score(x, sigma), (model(x, sigma) - x) / sigma**2, rtol=1e-3, atol=1e-2)


def test_a_model_of_clean_data_needs_a_level():
    model = ManifoldDenoiser(sigma=0).fit(TRAIN.repeat(2, 1)).partial_fit(ribbon(500, seed=2, size=WIDE)[1])
    assert model.sigma == 0 and model.estimated_mse is None and not model.noise.scale.any()
    for call in (model, model.score, model.assess):
        with pytest.raises(ValueError, match="learned from clean data"):
            call(TEST)
    assert mse(model(unseen("white"), "auto"), TEST) < 3 * SIGMA**2


@pytest.mark.filterwarnings("ignore::torch_mt.DenoiserWarning")
@pytest.mark.parametrize(
    "options", [{}, {"noise": "diagonal"}, {"noise": "stationary"}, {"noise": "counts"}, {"sigma": 0}]
)
@pytest.mark.parametrize("shape", [(1, 9), (3, 2), (70, 9), (70, 300)])
def test_few_rows_constant_rows_and_a_column_that_is_never_measured(options, shape):
    counted = noises.counts(torch.full(shape, 5.0))
    counted[:, 0] = torch.nan
    for x in (counted, torch.ones(shape)):
        model = ManifoldDenoiser(allow_missing=True, **options).fit(x).partial_fit(x[:2] + 1)
        assert model(x, "auto").isfinite().all() and model.assess(x, 0.3).mse.isfinite().all()


@pytest.mark.parametrize("count", [1000, 1500])
def test_the_rounding_of_float32_is_not_taken_for_noise(count):
    rows = ribbon(count)[1].numpy()
    assert learn_noise(rows, rows[:0], (45,), Settings(), None).noise.traits.kind == "none"
