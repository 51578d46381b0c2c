"""Noise as instruments write it. Each decision is tried where it should act, and where it should do nothing."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner
from scipy import ndimage, stats

import torch_mt
from torch_mt import WindowDenoiser
from torch_mt.cli import main
from torch_mt.windows.noise import maps, rician
from torch_mt.windows.noise.along_axis import floor_along
from torch_mt.windows.noise.hum import MAINS, find_hum
from torch_mt.windows.noise.quiet import quiet_level
from torch_mt.windows.noise.tails import heavy_tails

RATE = 400


def smooth(shape, width, seed=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width, mode="wrap")
    return values / values.std()


def white(shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def batch(values):
    return torch.tensor(values, dtype=torch.float32)[None, None]


def left(result, noisy, clean, where=...):
    """The share of the input's squared error that a result still has."""
    return np.mean((np.asarray(result) - clean)[where] ** 2) / np.mean((noisy - clean)[where] ** 2)


def noise_along(values, axis):
    floor = floor_along(values, axis)
    return floor and floor.noise(values.shape[2:])


def film():
    """Noise that is blurred within each frame, and four times as loud on the right as on the left."""
    clean = 20 + smooth((48, 32, 32), (8, 3, 3)) + 3 * smooth((32, 32), 1, 2)
    level = np.linspace(0.25, 1, 32)
    return clean + level * smooth(clean.shape, (0, 0.7, 0.7), 1), clean, level


def loud_start():
    clean = 100 + smooth(12_000, 10)
    return clean + np.repeat([0.6, 0.1], [3000, 9000]) * white(12_000), clean


def loose_electrodes():
    """Two of three channels are loud for a while, each at its own time. A fourth holds codes."""
    clean = np.column_stack([np.arange(12_000) // 3000, smooth((12_000, 3), (10, 0))])
    level = np.full(clean.shape, 0.1) * [0, 1, 1, 1]
    level[:3000, 1] = level[7000:10_000, 3] = 0.5
    return clean + level * white(clean.shape), clean, level


def flat_fielded():
    """Counts that were divided by a sensitivity, which falls to a tenth at the right."""
    clean, gain = 60 + 15 * smooth((128, 128), 4).clip(-3, 3), np.geomspace(1, 10, 128)
    return gain * np.random.default_rng(1).poisson(clean / gain) / 15, clean / 15


def sky():
    """Two stars and a trail, under noise with a long tail downwards."""
    clean = np.zeros((96, 96))
    clean[20, 20], clean[60, 70] = 150, 60
    clean = ndimage.gaussian_filter(clean, 1) + smooth(clean.shape, 8)
    clean[80, 10:60] += 10
    tail = np.random.default_rng(2).exponential(4, clean.shape) * (np.random.default_rng(3).random(clean.shape) < 0.06)
    return clean + white(clean.shape) - tail + tail.mean(), clean


def magnitudes():
    radius = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 96)] * 2))
    clean = np.select([radius < 0.45, radius < 0.7], [6.0, 1.5])
    return np.hypot(clean + white(clean.shape), white(clean.shape, 2)), clean


def humming(frequency=50):
    times = np.arange(8000)[:, None] / RATE
    phase = 2 * np.pi * frequency * times + 1.5 * np.sin(times / 3) + np.array([0, 2, 4])
    hum = np.array([5, 2, 0]) * (1 + 0.2 * np.sin(times / 4)) * (np.sin(phase) + 0.2 * np.sin(3 * phase))
    clean = smooth(hum.shape, (12, 0)) + 1000
    return clean + hum + 0.1 * white(hum.shape), clean


def point_errors():
    """Most are 0.1. Some points are five times as precise, some ten times as loud, and a few exact."""
    return np.random.default_rng(3).choice([0.1, 0.02, 1, 0], 8000, p=[0.84, 0.1, 0.05, 0.01])


def with_errors():
    clean = 1000 + smooth(8000, 8)
    return clean + point_errors() * white(8000), clean


CASES = {
    "errors": (with_errors, "T", {"window": 32, "noise_scale": point_errors()}),
    "film": (film, "TYX", {"window": (8, 2, 2)}),
    "loud start": (loud_start, "T", {"window": 32}),
    "loose electrodes": (loose_electrodes, "TC", {"window": 16}),
    "flat-fielded": (flat_fielded, "YX", {"window": 6}),
    "sky": (sky, "YX", {"window": 6}),
    "magnitudes": (magnitudes, "YX", {"window": 6}),
    "hum": (humming, "TC", {"window": 24, "hum": "auto", "rate": RATE}),
}


@pytest.fixture(scope="module")
def fit():
    fitted = {}

    def of(name):
        make, axes, settings = CASES[name]
        if name not in fitted:
            fitted[name] = WindowDenoiser(**settings).fit(make()[0], axes=axes)
        return fitted[name], *make()

    return of


def test_a_film_loses_noise_that_is_independent_only_from_frame_to_frame(fit):
    model, noisy, clean, level = fit("film")
    assert (model.noise.kind, model.noise.varies) == ("stationary", True)
    assert model.sigma == pytest.approx(np.sqrt(np.mean(level**2)), rel=0.1)
    assert left(model(noisy), noisy, clean, np.s_[..., :8]) < 0.4
    assert left(model(noisy), noisy, clean, np.s_[..., -8:]) < 0.2


def test_the_correlation_along_the_other_axes_is_measured():
    noise = smooth((32, 48, 48), (0, 0.7, 0), 1)
    found = noise_along(batch(smooth(noise.shape, 6) + 0.5 * noise), 0)
    correlation = found.noise.correlation[0, 0, 0]
    assert found.sigma == pytest.approx(0.5, rel=0.03)
    assert correlation[8, 7] == pytest.approx(np.mean(noise[:, 1:] * noise[:, :-1]), abs=0.03)
    assert correlation[7, 8] == pytest.approx(0, abs=0.03)


def test_faint_differences_between_slices_are_no_noise():
    shape = (48, 64, 64)
    clean = 4 * smooth(shape, 4) + 0.4 * smooth(shape, (0, 0.8, 0.8), 1)
    assert WindowDenoiser(4).fit(batch(clean + white(shape, 2))).noise.kind == "white"


NO_NOISE = {
    "a texture": smooth((32, 48, 48), 0.8),
    "a texture that pans": np.stack([np.roll(smooth((48, 256), 0.7), 3 * t, 1)[:, :48] for t in range(32)]),
    "unrelated pictures": smooth((32, 48, 48), (0, 3, 3)),
    "a random walk in each pixel": white((32, 48, 48)).cumsum(0),
    "sparks": white((32, 48, 48)) ** 5,
}


@pytest.mark.parametrize("name", NO_NOISE)
def test_no_axis_of_a_signal_has_a_floor(name):
    assert [noise_along(batch(NO_NOISE[name]), axis) for axis in range(3)] == [None] * 3


def test_channels_tell_noise_that_no_place_is_flat_enough_to_show():
    shape = (16, 32, 32)
    clean = 10 * smooth((*shape, 3), (0.8, 0.8, 0.8, 0)) @ white((3, 10), 3)
    noisy = clean + np.linspace(0.5, 2, 32)[:, None] * smooth(clean.shape, (0, 0.6, 0.6, 0), 1)
    assert left(torch_mt.denoise(noisy, "ZYXC", window=1), noisy, clean) < 0.5


def test_a_loud_stretch_is_cleaned_and_so_is_the_rest(fit):
    model, noisy, clean = fit("loud start")
    assert model.noise.varies
    assert left(model(noisy), noisy, clean, np.s_[:2500]) < 0.25
    assert left(model(noisy), noisy, clean, np.s_[3000:]) < 0.25
    assert left(model(noisy), noisy, clean, np.s_[3000:3064]) < 1


def test_the_level_is_measured_in_each_recording_anew(fit):
    model, noisy, clean = fit("loud start")
    assert left(model(noisy[::-1].copy()), noisy[::-1], clean[::-1], np.s_[:9000]) < 0.25


def test_each_channel_is_cleaned_where_it_is_loud_and_where_it_is_not(fit):
    model, noisy, clean, level = fit("loose electrodes")
    result = model(noisy)
    for where in np.s_[:2500, 1], np.s_[:2500, 2], np.s_[3000:, 1], np.s_[7500:9500, 3], np.s_[7500:9500, 2]:
        assert left(result, noisy, clean, where) < 0.3
        assert float(model.noise.level[where].median()) == pytest.approx(np.median(level[where]), rel=0.15)
    assert np.array_equal(result[:, 0], noisy[:, 0])


@pytest.mark.parametrize(("channels", "frequency"), [(3, 2.4), (1, 2.8)])
def test_a_fast_oscillation_is_no_loud_stretch(channels, frequency):
    clean = smooth((12_000, channels), (10, 0))
    clean[2000:5000, 0] += 2 * np.sin(np.cumsum(frequency + 0.3 * smooth(3000, 30)))
    noisy = clean + 0.1 * white(clean.shape)
    assert left(torch_mt.denoise(noisy, "TC", window=16), noisy, clean, np.s_[2000:5000, 0]) < 0.7


def test_fine_stripes_are_neither_a_loud_place_nor_a_sign_of_correlated_noise():
    clean, places = smooth((192, 192), 6), np.arange(96)
    clean[:96, :96] += 2 * np.sin(2.4 * (places[:, None] + places) + 3 * smooth((96, 96), 10, 4))
    noisy = clean + 0.1 * white(clean.shape)
    assert left(torch_mt.denoise(noisy, "YX", window=6), noisy, clean, np.s_[:96, :96]) < 0.4


def test_counts_are_cleaned_where_their_gain_is_high_and_where_it_is_low(fit):
    model, noisy, clean = fit("flat-fielded")
    result = model(noisy)
    assert left(result, noisy, clean, np.s_[:, -32:]) < 0.1 and left(result, noisy, clean, np.s_[:, :32]) < 0.2


def test_counts_of_one_gain_need_no_map_however_their_brightness_varies():
    noisy = np.random.default_rng(1).poisson(np.exp(4 + smooth((128, 128), 8))).astype(float)
    assert WindowDenoiser(4).fit(noisy, axes="YX").noise.kind == "counts"


def test_even_noise_has_one_level_and_light_tails():
    clean = smooth(12_000, 10)
    clean[5000:5040] += 2 * white(40, 3)
    noisy = clean + 0.1 * white(12_000)
    model = WindowDenoiser(32).fit(noisy, axes="T")
    assert model.noise.describe() == "white"
    assert left(model(noisy), noisy, clean, np.s_[5000:5040]) < 2


def test_heavy_tails_leave_no_specks_and_a_star_stays(fit):
    model, noisy, clean = fit("sky")
    result = model(noisy).numpy()
    assert model.noise.heavy_tails
    assert left(result, noisy, clean) < 0.1
    specks, before = (np.sum((values - clean)[clean < 5] < -5) for values in (result, noisy))
    assert specks <= 2 < 100 < before
    assert result[20, 20] == pytest.approx(clean[20, 20], rel=0.15)
    assert result[80, 12:58].mean() == pytest.approx(clean[80, 12:58].mean(), rel=0.15)
    assert np.mean(result - clean) == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("height", [6, 20])
def test_frequent_spikes_of_one_height_are_no_tail(height):
    values = white(20_000)
    values[::100] += height
    assert heavy_tails([batch(values)], 0) == ()


def test_the_peaks_of_faint_stars_and_of_a_texture_are_no_tail():
    noise = white((192, 192))
    stars = ndimage.gaussian_filter(25.0 * (np.random.default_rng(2).random(noise.shape) < 0.02), 0.7)
    assert heavy_tails([batch(stars + noise)], 0) == ()
    assert heavy_tails([batch(noise * np.where(smooth(noise.shape, 4) > 0.8, 3, 1))], 0) == ()


def test_the_bias_of_magnitudes_is_removed(fit):
    model, noisy, clean = fit("magnitudes")
    result = model(noisy).numpy()
    assert model.noise.kind == "rician"
    assert model.sigma == pytest.approx(1, rel=0.05)
    assert noisy[clean == 1.5].mean() > 1.85
    assert result[ndimage.binary_erosion(clean == 1.5, iterations=3)].mean() == pytest.approx(1.5, abs=0.15)
    assert result[clean == 0].mean() < 0.4
    assert result.min() >= 0


def test_the_correction_inverts_the_mean_of_rices_law():
    signal = np.linspace(0, 10, 41)
    np.testing.assert_allclose(
        rician.without_bias(torch.tensor(3 * stats.rice.mean(signal)), 3.0), 3 * signal, atol=0.1
    )


@pytest.mark.parametrize("kind", ["counts", "speckle", "gaussian"])
def test_other_noise_on_a_dark_background_is_not_rician(kind):
    clean, rng = magnitudes()[1], np.random.default_rng(0)
    noisy = {
        "counts": rng.poisson(3.66 + 2 * clean),
        "speckle": rng.rayleigh(1 + 2 * clean),
        "gaussian": np.abs(clean + 4 + white(clean.shape)),
    }
    assert rician.background_level(batch(noisy[kind])) is None


def test_rician_noise_can_be_named():
    noisy = np.hypot(1.5 + white((48, 48)), white((48, 48), 2))
    assert torch_mt.denoise(noisy, "YX", noise="rician", sigma=1, window=6).mean() == pytest.approx(1.5, abs=0.1)
    with pytest.raises(ValueError, match="negative values"):
        torch_mt.denoise(noisy - 1, "YX", noise="rician")


def test_a_wandering_hum_goes_with_its_harmonics(fit):
    model, noisy, clean = fit("hum")
    assert model.noise.hum == [50, 150]
    assert "mains hum at 50, 150 Hz" in model.noise.describe()
    assert np.mean((model(noisy).numpy() - clean) ** 2) < 0.1**2 / 2
    assert np.abs(model(noisy).numpy() - clean).max() < 0.5
    torch.testing.assert_close(model(torch.tensor(noisy)), model(noisy), atol=1e-3, rtol=0)


def test_hum_is_sought_at_both_frequencies_and_found_in_no_other_series():
    assert find_hum([torch.tensor(humming(60)[0].T[None])], MAINS, RATE).lines == [60, 180]
    for seed, length in enumerate([1000, 3000, 20_000]):
        assert find_hum([torch.tensor(white((1, 16, length), seed).cumsum(2))], MAINS, RATE) is None


def test_a_flat_stretch_gets_no_hum(fit):
    model, noisy, _ = fit("hum")
    noisy[3000:3500] = 7
    assert (model(noisy)[3000:3500] == 7).all()


def test_a_sine_stays_unless_hum_is_asked_for():
    sine = np.sin(2 * np.pi * 50 * np.arange(4000) / RATE + 0.3)
    assert np.std(torch_mt.denoise(sine + 0.1 * white(4000), window=32) - sine) < 0.05


@pytest.mark.parametrize(
    ("settings", "axes", "message"),
    [
        ({"hum": 50}, "TC", "needs rate"),
        ({"hum": 50, "rate": 90}, "TC", "above 100 Hz"),
        ({"hum": "mains", "rate": 400}, "TC", "frequency of the mains"),
        ({"hum": 50, "rate": 400}, "YX", "removed from series"),
        ({"hum": 50, "rate": 400}, "NC", "removed from series"),
    ],
)
def test_hum_that_cannot_be_removed_is_named(settings, axes, message):
    with pytest.raises(ValueError, match=message):
        torch_mt.denoise(white((100, 20)), axes, **settings)


def test_what_is_never_negative_stays_so():
    noisy = np.abs(np.maximum(smooth(4000, 10), 0) ** 4 + 0.02 * white(4000))
    assert torch_mt.denoise(noisy, sigma=0.3, noise="white", window=32, unclip=False).min() >= 0


@pytest.mark.parametrize("name", CASES)
def test_the_model_is_stored_whole(fit, name, tmp_path):
    model, noisy = fit(name)[:2]
    model.save(tmp_path / "model.safetensors")
    loaded = WindowDenoiser()
    loaded.load_state_dict(model.state_dict())
    for other in (torch_mt.load(tmp_path / "model.safetensors"), pickle.loads(pickle.dumps(model)), loaded):
        assert other.noise.describe() == model.noise.describe()
        assert torch.equal(other(noisy), model(noisy))


@pytest.mark.parametrize("name", CASES)
def test_gaps_gradients_short_inputs_and_a_given_level(fit, name):
    model, noisy, clean = fit(name)[:3]
    x = torch.tensor(noisy, requires_grad=True)
    model(x).square().sum().backward()
    assert x.grad.isfinite().all()
    noisy[10:14] = np.nan
    assert np.array_equal(model(noisy).isnan(), np.isnan(noisy))
    assert model(noisy[:3], 0.1 if name == "errors" else None).isfinite().all()
    again = clean + 0.3 * white(clean.shape, 5)
    assert left(model(again, 0.3), again, clean) < 0.6


@pytest.mark.parametrize("name", CASES)
def test_a_call_would_not_wait_for_a_gpu(fit, name):
    model, noisy = fit(name)[:2]
    x, without_gpu = torch.tensor(noisy, dtype=torch.float32), pytest.importorskip("scripts.benchmarks.without_gpu")
    assert not without_gpu.cost_of(lambda: model(x)).waits


def test_the_map_of_the_level_has_the_layout_of_the_data(fit):
    model, noisy, _, level = fit("film")
    assert model.noise.level.shape == noisy.shape
    np.testing.assert_allclose(model.noise.level.mean((0, 1))[2:-2], level[2:-2], rtol=0.15)
    loud_start_level = fit("loud start")[0].noise.level
    assert [loud_start_level[:2500].mean(), loud_start_level[3500:].mean()] == pytest.approx([0.6, 0.1], rel=0.1)
    np.testing.assert_allclose(fit("hum")[0].noise.level, np.full((8000, 3), 0.1), rtol=0.1)


def test_the_map_of_a_large_recording_is_sampled(monkeypatch):
    monkeypatch.setattr(maps, "_WHOLE", 1000)
    monkeypatch.setattr(maps, "_SAMPLED_CELLS", 12)
    level = WindowDenoiser(32).fit(loud_start()[0], axes="T").noise.level
    assert [level[:2400].mean(), level[3600:].mean()] == pytest.approx([0.6, 0.1], rel=0.1)


def test_a_column_of_errors_beats_their_mean_and_harms_no_precise_value(fit):
    model, noisy, clean = fit("errors")
    result, errors = model(noisy), point_errors()
    even = torch_mt.denoise(noisy, sigma=np.sqrt(np.mean(errors**2)), window=32)
    assert left(result, noisy, clean) < 0.7 * left(even, noisy, clean)
    assert left(result, noisy, clean, (errors > 0) & (errors < 0.03)) < 1.05
    assert np.array_equal(result[errors == 0], noisy[errors == 0])
    np.testing.assert_allclose(model.noise.level, errors, rtol=1e-4)


def test_a_few_loud_values_do_not_bring_back_the_noise_of_the_rest():
    clean, errors = smooth(8000, 8), np.random.default_rng(0).choice([0.1, 1], 8000, p=[0.95, 0.05])
    noisy = clean + errors * white(8000)
    assert left(torch_mt.denoise(noisy, noise_scale=errors, window=32), noisy, clean, errors < 1) < 0.5


def test_errors_are_taken_by_name_from_a_frame_and_from_a_file(fit, tmp_path):
    model, noisy, _ = fit("errors")
    frame = pd.DataFrame({"time": np.arange(len(noisy)) / 8, "flux": noisy, "flux_err": point_errors()})
    result = torch_mt.denoise(frame, noise_scale="flux_err", labels=["time"], window=32)
    np.testing.assert_allclose(result["flux"], model(noisy), atol=1e-6)
    assert result["flux_err"].equals(frame["flux_err"])
    frame.to_csv(source := tmp_path / "curve.csv", index=False)
    words = ["clean", source, "--out", tmp_path / "out.csv", "--window", 32, "--noise-map", tmp_path / "map.npy"]
    done = CliRunner().invoke(main, [*map(str, words), "--noise-scale", "flux_err"])
    assert done.exit_code == 0, done.output
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv"), result, atol=1e-4)
    np.testing.assert_allclose(np.load(tmp_path / "map.npy")[:, 0], frame["flux_err"], rtol=1e-4)
    assert "'error'" in CliRunner().invoke(main, [*map(str, words), "--noise-scale", "error"]).output


def test_a_map_serves_channels_in_other_units_and_films_of_any_length():
    clean, level = smooth((24, 24, 24, 2), (4, 3, 3, 0)) * [1, 1e6], np.linspace(0.1, 1, 24)[None, :, None] * [1, 1e6]
    noisy = clean + level * white(clean.shape)
    model = WindowDenoiser(4, noise_scale=level[None]).fit(noisy, axes="TYXC")
    for channel, side in product(range(2), (np.s_[:6], np.s_[-6:])):
        assert left(model(noisy[:20]), noisy[:20], clean[:20], np.s_[:, :, side, channel]) < 0.4
    with pytest.raises(ValueError, match="noise_scale for recordings of the extent"):
        model(noisy[:, :, :20])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise_scale": np.ones(7)}, r"noise_scale has shape \[7\]"),
        ({"noise_scale": -np.ones(100)}, "not negative"),
        ({"noise_scale": np.ones((3, 100))}, "one map for all samples"),
        ({"noise_scale": "errors"}, "only a DataFrame"),
        ({"noise_scale": np.ones(100), "noise": "counts"}, "no kind is left"),
    ],
)
def test_a_map_that_does_not_fit_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        torch_mt.denoise(white((3, 100)), "NT", **settings)


def print_on_a_page():
    page = np.ones((96, 96))
    page[np.arange(96) % 12 < 9] = smooth((72, 96), 0.7) > 0
    return page


PLAIN_NOISE = {
    "a chirp": (np.sin(1.4 * np.arange(6000) ** 2 / 6000), 0.05, "T"),
    "a chirp on a drift": (np.sin(1.4 * np.arange(6000) ** 2 / 6000) + 3 * smooth(6000, 100), 0.05, "T"),
    "a short series": (np.sin(np.arange(110) / 9), 0.15, "T"),
    "a short and wide one": (smooth((28, 2), (3, 0)) @ white((2, 150), 4), 0.25, "TC"),
    "print": (print_on_a_page(), 0.04, "YX"),
}


@pytest.mark.parametrize("name", PLAIN_NOISE)
def test_plain_noise_is_found_where_no_window_is_flat(name):
    clean, sigma, axes = PLAIN_NOISE[name]
    assert WindowDenoiser(8).fit(clean + sigma * white(clean.shape), axes=axes).sigma == pytest.approx(sigma, rel=0.25)


def test_short_random_walks_and_textures_have_no_quiet_floor():
    assert sum(quiet_level(batch(white(100, seed).cumsum()), 0) is not None for seed in range(100)) <= 3
    assert quiet_level(batch(white(8000).cumsum()), 0) is None
    assert quiet_level(batch(smooth((96, 96), 0.6)), 0) is None
    assert quiet_level(torch.tensor(smooth((200, 30), (0, 2)) + 5 * smooth(30, 3))[None], 0) is None


def test_a_texture_without_noise_stays_amid_noise():
    clean, level = smooth((128, 128), 6), np.full((128, 128), 0.3)
    clean[:50, :50], level[:50, :50] = 0.3 * smooth((50, 50), 0.65), 0
    noisy = clean + level * white(clean.shape)
    result = torch_mt.denoise(noisy, "YX", window=6)
    assert np.array_equal(result[:50, :50], noisy[:50, :50])
    assert left(result, noisy, clean, np.s_[80:]) < 0.2


def test_outliers_to_both_sides_go_from_their_own_channel_and_spikes_in_another_stay():
    rng, values = np.random.default_rng(0), white((2, 12_000))
    values[0, rng.choice(12_000, 40)] += rng.choice([-1, 1], 40) * 5 * (1 + rng.pareto(2.5, 40))
    values[1, rng.choice(12_000, 40)] += 5 * (1 + rng.pareto(2.5, 40))
    assert [tail.channel for tail in heavy_tails([batch(values)[0]], 0)] == [0]
