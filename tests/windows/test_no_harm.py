"""Recordings with nothing told: no signal is erased, no value invented, and no result depends on a channel's unit."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tests.support import one_gaussian, ribbon
from torch_mt import WindowDenoiser, denoise
from torch_mt.windows import events
from torch_mt.windows.exact import exact_values
from torch_mt.windows.noise.covariance import NoiseSums

LENGTH = 4000
EXTENTS = {"TC": (LENGTH, 3), "YX": (96, 96), "TYX": (40, 24, 24)}


def smooth(r, shape, width):
    values = ndimage.gaussian_filter(r.normal(size=shape), width, mode="wrap")
    return values / values.std()


def slow(r, channels=1, length=LENGTH):
    return smooth(r, (length, channels), (15, 0))


def made(r, axes, sigma=0.2):
    """A smooth recording, and the same with noise."""
    clean = 5 + smooth(r, EXTENTS[axes], [0 if letter == "C" else 15 if axes == "TC" else 4 for letter in axes])
    return clean, clean + sigma * r.normal(size=clean.shape)


def error_ratio(out, x, clean, where=...):
    return np.mean((out - clean)[where] ** 2) / np.mean((x - clean)[where] ** 2)


def kept_share(found, event):
    return (found * event).sum() / (event**2).sum()


def box_in(r, axes, side):
    """The index of a random box, in one channel if there are any."""
    sides = [1 if letter == "C" else side for letter in axes]
    starts = [r.integers(length - own + 1) for length, own in zip(EXTENTS[axes], sides, strict=True)]
    return tuple(slice(start, start + own) for start, own in zip(starts, sides, strict=True))


@pytest.mark.parametrize("axes", EXTENTS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_planted_events_exact_values_and_units(axes, seed):
    r = np.random.default_rng(seed)
    sigma, side = 10 ** r.uniform(-1.5, -0.6), {"TC": 64, "YX": 16, "TYX": 8}[axes]
    clean, x = made(r, axes, sigma)
    event = np.zeros_like(clean)
    event[box_in(r, axes, r.integers(1, 4))] = r.choice([-1, 1]) * r.uniform(9, 20) * sigma
    clean, x = clean + event, x + event
    exact = np.zeros(clean.shape, bool)
    exact[box_in(r, axes, 2 * side)] = True
    exact &= ~ndimage.binary_dilation(event != 0, iterations=3)
    clean[exact] = x[exact] = r.choice([0, 5.5, -9999, np.nan])
    unit = 10 ** r.uniform(-6, 6, 3 if axes == "TC" else 1)
    out = denoise(x * unit, axes)

    assert np.array_equal(out[exact], (x * unit)[exact], equal_nan=True)
    after, before = (np.nan_to_num((own - clean) ** 2) for own in (out / unit, x))
    assert kept_share(np.nan_to_num(out / unit - clean) + event, event) > 0.6
    assert after.sum() < 0.4 * before.sum()
    stretch = [1 if letter == "C" else side for letter in axes]
    assert ndimage.uniform_filter(after, stretch).max() < 1.05 * sigma**2


# Events


def test_a_ripple_in_one_of_many_channels_stays():
    r = np.random.default_rng(0)
    background, ripples, t = 2 * slow(r, 3) @ r.normal(size=(3, 16)), np.zeros((LENGTH, 16)), np.arange(-30, 30)
    for start in (700, 2900):
        ripples[start : start + 60, 11] = 4 * np.cos(2 * np.pi * t / 8) * np.exp(-((t / 16) ** 2))
    x = background + ripples + r.normal(size=ripples.shape)
    out = denoise(x)
    assert kept_share(out - background, ripples) > 0.8
    assert error_ratio(out, x, background + ripples) < 0.1


def test_a_weak_activation_of_a_few_voxels_stays():
    r = np.random.default_rng(0)
    clean, task = 100 + 10 * smooth(r, (12, 12, 10), 1.5)[..., None] + np.zeros(120), np.arange(120) // 10 % 2 - 0.5
    clean[5:7, 5:7, 4] += 1.5 * task
    out = denoise(clean + r.normal(size=clean.shape), "XYZC")
    assert 1 + ((out - clean)[5:7, 5:7, 4] @ task).mean() / (1.5 * task @ task) > 0.7


def test_the_steady_detail_of_a_film_stays():
    r = np.random.default_rng(0)
    detail = 0.2 * r.normal(size=(24, 24))
    clean = smooth(r, (300, 24, 24), 4) + detail
    x = clean + r.normal(size=clean.shape)
    out = denoise(x, "TYX")
    assert 1 + kept_share((out - clean).mean(0), detail) > 0.9
    assert error_ratio(out, x, clean) < 0.1


def logistic(r):
    values = np.full(LENGTH, r.uniform(0.1, 0.9))
    for n in range(1, LENGTH):
        values[n] = 3.99 * values[n - 1] * (1 - values[n - 1])
    return values


FLAT_SPECTRA = {
    "bits": lambda r: 0.2 * r.choice([-1, 1], LENGTH),
    "rare bits": lambda r: 0.4 * (r.random(LENGTH) < 0.2),
    "four levels": lambda r: 0.1 * r.choice([-3, -1, 1, 3], LENGTH),
    "chaos": logistic,
}


@pytest.mark.filterwarnings("ignore:no noise was found")
@pytest.mark.parametrize("name", FLAT_SPECTRA)
def test_a_flat_spectrum_that_is_no_noise_stays(name):
    r = np.random.default_rng(1)
    clean = slow(r)[:, 0] + FLAT_SPECTRA[name](r)
    x = clean + 0.02 * r.normal(size=LENGTH)
    assert error_ratio(denoise(x), x, clean) < 1.05


def test_uniform_noise_is_still_noise():
    r = np.random.default_rng(0)
    clean = slow(r)[:, 0]
    x = clean + r.uniform(-0.3, 0.3, LENGTH)
    assert error_ratio(denoise(x), x, clean) < 0.15


# Other recordings


@pytest.fixture(scope="module")
def leads():
    """A model of eight leads; and the signal and the noise of another recording."""
    r = np.random.default_rng(0)
    mixing = r.normal(size=(2, 8))
    model = WindowDenoiser().fit(slow(r, 2) @ mixing + 0.3 * r.normal(size=(LENGTH, 8)), axes="TC")
    return model, slow(r, 2) @ mixing, 0.3 * r.normal(size=(LENGTH, 8))


@pytest.mark.parametrize(
    ("change", "most"),
    [
        (lambda clean, noise: (clean, noise), 0.05),
        (lambda clean, noise: (clean + np.arange(8) % 3, noise), 0.1),
        (lambda clean, noise: (clean[:, ::-1], noise), 1.05),
        (lambda clean, noise: (1e-3 * clean, 1e-3 * noise), 1.05),
        (lambda clean, noise: (1e3 * clean, 1e3 * noise), 1.05),
        (lambda clean, noise: (clean, noise / 30), 1.05),
        (lambda clean, noise: (clean, noise * np.r_[1e-2, np.ones(7)]), 1.05),
    ],
    ids=["alike", "offsets", "other leads", "volts", "microvolts", "less noise", "one quiet lead"],
)
def test_a_model_that_meets_another_recording_harms_no_channel(leads, change, most):
    model, *parts = leads
    clean, noise = change(*parts)
    out = model(clean + noise, axes="TC").numpy()
    assert error_ratio(out, clean + noise, clean) < most
    assert (((out - clean) ** 2).mean(0) < 1.05 * (noise**2).mean(0)).all()


def test_a_given_sigma_still_pulls_to_the_manifold(leads):
    model, clean, noise = leads
    spiked = clean + noise
    spiked[2000, 3] += 2
    assert abs(model(spiked, 0.3, axes="TC")[2000, 3] - clean[2000, 3]) < 0.7
    assert model(spiked, axes="TC")[2000, 3] == spiked[2000, 3]


# Units


@pytest.mark.parametrize("channels", [2, 8])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_scaling_a_channel_changes_its_own_result_by_that_factor_and_no_other(channels, factor):
    r = np.random.default_rng(0)
    x = slow(r, 2) @ r.normal(size=(2, channels)) + 0.3 * r.normal(size=(LENGTH, channels))
    factors = np.r_[1, factor, np.ones(channels - 2)]
    np.testing.assert_allclose(denoise(x * factors) / factors, denoise(x), rtol=0, atol=0.3e-3)


def chirps_and_tones(r, count=1500, length=64):
    t, (rate, height) = np.linspace(-1, 1, length), 1 + r.random((2, count, 1))
    return np.stack([np.sin(4 * rate * (t + 1) ** 2) * np.exp(-2 * t**2), height * np.cos(3 * rate * t)], 1)


@pytest.mark.parametrize(
    "make", [chirps_and_tones, lambda _: ribbon(2000, size=60)[1].view(-1, 3, 20).numpy()], ids=["chirps", "no order"]
)
def test_whole_samples_gain_as_much_in_channels_as_in_one_row(make):
    clean = make(r := np.random.default_rng(0))
    x, units = clean + 0.01 * r.normal(size=clean.shape), np.logspace(0, 6, clean.shape[1])[:, None]
    in_one_row = denoise(x.reshape(len(x), -1), "NC").reshape(x.shape)
    assert error_ratio(denoise(x * units, "NCT") / units, x, clean) < 1.15 * error_ratio(in_one_row, x, clean)


@pytest.fixture(scope="module")
def with_units():
    """Three sensors in different units and a channel of codes: their model, the signal and the recording."""
    r = np.random.default_rng(0)
    clean = np.c_[slow(r, 3) * [1, 3, 0.5], (r.random(LENGTH) < 0.01) * 4]
    x = clean + r.normal(size=clean.shape) * [0.1, 0.6, 0.02, 0]
    return WindowDenoiser(32).fit(x, axes="TC"), clean, x


def test_such_a_model_serves_white_noise_and_inverse_problems(with_units):
    model, clean, _ = with_units
    x = clean + 0.3 * np.random.default_rng(1).normal(size=clean.shape)
    assert model.noise.kept_channels == [3]
    assert error_ratio(model(x, 0.3, axes="TC").numpy(), x, clean, np.s_[:, :3]) < 0.15
    y = torch.tensor(x.T[None])
    solved = model.solve(y, torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.7, 0.3).mean
    assert error_ratio(solved[0].T.numpy(), x, clean, np.s_[:, :3]) < 0.25


def test_such_a_model_is_stored(with_units, tmp_path):
    model, _, x = with_units
    model.save(tmp_path / "m")
    assert torch.equal(WindowDenoiser.load(tmp_path / "m")(x, axes="TC"), model(x, axes="TC"))


# Values without noise

T = np.arange(LENGTH)
CODES = {
    "rare events": lambda r: (r.random(LENGTH) < 0.01) * r.integers(1, 9, LENGTH),
    "a switch": lambda r: np.cumsum(r.random(LENGTH) < 0.01) % 2,
    "random bits": lambda r: r.integers(2, size=LENGTH),
    "a held percentage": lambda r: np.repeat(r.integers(95, 99, 20), LENGTH // 20),
    "a counter": lambda r: T % 256,
    "a clock": lambda r: 1.7e9 + T / 4,
    "a constant": lambda r: np.full(LENGTH, 7),
}


@pytest.mark.filterwarnings("ignore:the channels 3")
@pytest.mark.parametrize("name", CODES)
def test_a_channel_of_codes_comes_back_and_stops_nothing(name):
    r = np.random.default_rng(0)
    (clean, x), codes = made(r, "TC"), CODES[name](r)
    out = denoise(np.c_[x, codes], window=32)
    assert np.array_equal(out[:, 3], codes)
    assert error_ratio(out[:, :3], x, clean) < 0.15


@pytest.mark.parametrize("values", [[-9999], [-999, -9999], [-999, -888], [-1, 999], [0], [9.96921e36]], ids=str)
def test_sentinels_come_back_and_stop_nothing(values):
    r = np.random.default_rng(0)
    clean, places = 20 + slow(r)[:, 0], r.random(LENGTH) < 0.01
    x = clean + 0.2 * r.normal(size=LENGTH)
    x[places] = r.choice(values, places.sum())
    out = denoise(x, window=32)
    assert np.array_equal(out[places], x[places])
    assert error_ratio(out, x, clean, ~places) < 0.15


def flagged(values):
    found = exact_values(torch.tensor(values * 1.0)[None, None])
    return np.zeros(values.shape, bool) if found is None else found[0, 0].numpy()


@pytest.mark.parametrize("rate", [0.05, 1, 50])
def test_the_zeros_of_sparse_counts_are_measurements(rate):
    r = np.random.default_rng(0)
    assert not flagged(r.poisson(rate * (smooth(r, (128, 128), 4) > 0.8) + 0.01)).any()


@pytest.mark.parametrize("rate", [0.7, 3, 50])
def test_the_padding_of_counts_is_not(rate):
    counts = np.random.default_rng(0).poisson(rate, (128, 128))
    found = flagged(np.pad(counts, 10))
    assert found[np.pad(np.zeros_like(counts, bool), 10, constant_values=True)].all()
    assert found[12:-12, 12:-12].mean() < 0.001


def test_clipped_highlights_are_measurements():
    r = np.random.default_rng(0)
    assert not flagged((smooth(r, (128, 128), 6) + 0.2 * r.normal(size=(128, 128))).clip(max=1)).any()


def test_a_blank_frame_and_a_dead_pixel():
    x = made(np.random.default_rng(0), "TYX")[1]
    x[20], x[:, 5, 5] = 0, 9
    assert np.array_equal(flagged(x), (x == 0) | (x == 9))


def test_the_rim_of_a_zeroed_background_keeps_its_brightness():
    clean, x = made(np.random.default_rng(0), "YX")
    inside = np.hypot(*np.mgrid[-48:48, -48:48]) < 36
    out, rim = denoise(x * inside, "YX"), inside & ~ndimage.binary_erosion(inside)
    assert not out[~inside].any()
    assert error_ratio(out, x, clean, rim) < 0.5


# Masks and gaps


@pytest.mark.parametrize("axes", EXTENTS)
def test_what_a_mask_hides_comes_back_and_has_no_say(axes):
    r = np.random.default_rng(0)
    clean, x = made(r, axes)
    mask = smooth(r, x.shape, 5) > -0.7
    one, other = (np.where(mask, x, 100 * r.normal(size=x.shape)) for _ in range(2))
    out = denoise(one, axes, mask=mask, window=4)
    assert np.array_equal(out[~mask], one[~mask])
    assert np.array_equal(out[mask], denoise(other, axes, mask=mask, window=4)[mask])
    assert error_ratio(out, x, clean, mask) < 0.5


def test_a_mask_may_lack_time_and_may_hide_infinity():
    clean, x = made(np.random.default_rng(0), "TYX")
    x[:, :6] = np.inf
    out = denoise(x, "TYX", mask=np.isfinite(x[0]), window=3)
    assert np.isinf(out[:, :6]).all()
    assert error_ratio(out, x, clean, np.s_[:, 6:]) < 0.2


@one_gaussian
def test_masks_of_complex_data_of_lists_and_of_whole_samples():
    r = np.random.default_rng(0)
    x, mask = (made(r, "TC")[1] @ [1, 1j, 0])[None], (T // 500 != 3)[None]
    model = WindowDenoiser(16).fit([x, x[:, :3000]], mask=[mask, mask[:, :3000]])
    assert np.array_equal(model(x, mask=mask).numpy() == x, ~mask)
    rows = smooth(r, (600, 40), (0, 6)) + 0.1 * r.normal(size=(600, 40))
    mask = r.random(rows.shape) > 0.05
    assert np.array_equal(denoise(rows, "NC", mask=mask) == rows, ~mask)


def test_a_mask_of_another_shape_is_an_error():
    with pytest.raises(ValueError, match=r"the mask has shape \[10\], expected that of the data"):
        denoise(np.ones((50, 3)), mask=np.ones(10))


@pytest.mark.parametrize("filling", [False, True])
def test_a_gap_is_filled_only_on_request_and_only_near_measurements(filling):
    clean, x = made(np.random.default_rng(0), "TC")
    x[500:505] = x[2000:2400] = np.nan
    out = denoise(x, window=32, allow_missing=filling)
    assert np.isnan(out[2000:2400]).all()
    assert (abs(out - clean)[500:505] < 0.3).all() if filling else np.isnan(out[500:505]).all()
    assert error_ratio(out, x, clean, np.r_[1980:2000, 2400:2420]) < 0.5


def test_tiles_change_none_of_this():
    x = made(np.random.default_rng(0), "YX")[1]
    x[:20], x[50, 47:50] = 0, 9
    model, tiled = WindowDenoiser(5).fit(x, axes="YX"), WindowDenoiser(5, tile=900).fit(x, axes="YX")
    torch.testing.assert_close(tiled(x, axes="YX"), model(x, axes="YX"), rtol=0, atol=1e-4)


# Shapes


@pytest.mark.parametrize("shape", [(4, 2000), (30, 20_000), (3000, 5000)])
def test_swapped_axes_are_named(shape):
    with pytest.raises(ValueError, match='axes="CT"'):
        denoise(np.random.default_rng(0).standard_normal(shape, np.float32))


@pytest.mark.parametrize("shape", [(2, 20, 37, 41), (1, 16, 901), (1, 17, 3, 50)])
def test_screening_many_channels_misses_no_event(shape, monkeypatch):
    values = torch.randn(shape)
    values[0, 3, ..., 10:14] += 4
    values[-1, 9].view(-1)[-1] = -9
    values[0, ..., 30] *= 3
    screened = events.events_in(values, None, NoiseSums(None, values))
    monkeypatch.setattr(events, "_MANY_CHANNELS", 99)
    assert screened.any() and torch.equal(screened, events.events_in(values, None, NoiseSums(None, values)))
