"""The noise of recordings is learned from them, and with nothing told only what is shown to be noise is removed."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import torch_mt
from tests.recordings import SIGMA, beats, blobs, gain, noisy
from tests.support import randn
from torch_mt import DenoiserWarning, WindowDenoiser

SERIES = beats(20_000)


def coloured(*shape, seed=1, coefficient=0.7):
    return torch.tensor(lfilter([(1 - coefficient**2) ** 0.5], [1, -coefficient], randn(*shape, seed=seed))).float()


@pytest.mark.parametrize("clean", [SERIES, blobs(30, 32, 32, channels=2)], ids=["series", "volume"])
def test_a_level_for_each_channel_and_counts(clean):
    scales = torch.tensor([0.05, 0.2]).view(2, *[1] * (clean.ndim - 2))
    model = WindowDenoiser().fit(x := clean + scales * randn(*clean.shape))
    assert model.noise.kind == "diagonal" and gain(model(x), x, clean) > 8
    assert model.noise.scale.flatten(1)[:, 0].tolist() == pytest.approx([0.05, 0.2], rel=0.1)
    assert gain(model(noisy(clean), SIGMA), noisy(clean), clean) > 6  # a given level is white

    rates = 5 * clean.square() + 0.2
    model = WindowDenoiser().fit(x := torch.poisson(rates, torch.Generator().manual_seed(0)))
    y = model(x)
    assert model.noise.kind == "counts" and model.noise.gain == pytest.approx(1, rel=0.1)
    assert gain(y, x, rates) > 6 and y.min() >= 0 and float(y.sum() / x.sum()) == pytest.approx(1, abs=0.03)


def test_correlated_noise_that_is_named_beats_white():
    x = SERIES + SIGMA * coloured(*SERIES.shape)
    model, white = WindowDenoiser(32, noise="stationary").fit(x), WindowDenoiser(32, SIGMA).fit(x)
    assert model.noise.kind == "stationary" and model.sigma == pytest.approx(SIGMA, rel=0.2)
    assert gain(model(x), x, SERIES) > gain(white(x), x, SERIES) + 3


def test_a_sample_of_the_noise_tells_its_correlation_and_its_bursts():
    def noise(seed, bursts):
        levels = torch.exp(randn(100, seed=seed + 10)).repeat_interleave(200) if bursts else 1
        return SIGMA * levels * (coloured(1, 2, 20_000, seed=seed) + coloured(1, 1, 20_000, seed=seed + 5)) / 2

    for bursts in (False, True):
        estimated = real = 0
        for x in (SERIES + noise(seed, bursts) for seed in (1, 3)):  # one draw's error scatters by a quarter
            model = WindowDenoiser(48, noise_sample=noise(2, bursts)[..., :15_000]).fit(x)
            assert (model.noise.kind, model.noise.bursts) == ("stationary", bursts)
            assert gain(model(x), x, SERIES) > 8
            estimated, real = estimated + model.estimated_mse, real + float((model(x) - SERIES).square().mean())
        assert 1 / 2 < estimated / real < 2


def test_a_loud_channel_of_its_own_keeps_its_values():
    clean = torch.cat([SERIES, 3 * randn(1, 1, 20_000, seed=3)], 1)
    with pytest.warns(DenoiserWarning, match=r"channels 2 \(counted from 0\) keep their values"):
        y = WindowDenoiser(16).fit(x := noisy(clean))(x)
    assert (y - x)[:, 2].std() < SIGMA and gain(y[:, :2], x[:, :2], SERIES) > 7


SIGNALS = {
    "walk": lambda r: r.normal(size=6000).cumsum(),
    "autoregressive": lambda r: lfilter([1], [1, -r.uniform(-0.9, 0.99)], r.normal(size=6000)),
    "events": lambda r: (r.random(6000) < 0.02) * r.uniform(3, 9, 6000),
    "steps": lambda r: ((r.random(6000) < 0.02) * r.normal(size=6000)).cumsum(),
    "bits": lambda r: (r.random(6000) < 0.5) * 1.0,
    "independent channels": lambda r: r.random((4, 2000)) * 10 ** r.random((4, 1)),
    "field": lambda r: gaussian_filter(r.normal(size=(1, 70, 70)), r.uniform(0.5, 2)),
    "volume": lambda r: gaussian_filter(r.normal(size=(1, 18, 18, 18)), r.uniform(0.5, 1.5)),
}


@pytest.mark.parametrize("signal", SIGNALS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_the_output_is_never_worse_than_the_input(signal, seed):
    r = np.random.default_rng(seed)
    clean = SIGNALS[signal](r)
    x = clean + 10 ** r.uniform(-2, -0.3) * clean.std() * r.normal(size=clean.shape)
    with warnings.catch_warnings(record=True, action="always") as said:
        y = torch_mt.denoise(x, ["T", "CT", "CYX", "CZYX"][x.ndim - 1])
    assert gain(y, x, clean) > -0.2
    assert np.array_equal(y, x) == any("no noise was found" in str(warning.message) for warning in said)


def test_columns_in_no_order_are_no_noise():
    clean = torch.poisson((randn(60) + randn(400, 1, seed=1)).exp(), torch.Generator().manual_seed(0)).log1p()
    with pytest.warns(DenoiserWarning, match="no noise was found"):
        assert torch.equal(torch_mt.denoise(x := noisy(clean, 0.03), "NT"), x)


def test_a_model_that_found_no_noise_still_serves_a_given_level():
    clean = coloured(1, 1, 8000, coefficient=0.95)
    with pytest.warns(DenoiserWarning, match="no noise was found.*sigma.*noise_sample"):
        model = WindowDenoiser().fit(clean)
    x = noisy(clean, 1.0)
    assert torch.equal(model(x), x) and model.sigma == 0 and model.estimated_mse is None
    assert gain(model(x, 1.0), x, clean) > 6
