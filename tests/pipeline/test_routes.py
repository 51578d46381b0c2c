"""The same data and settings give the same result by every route, and every model opens everywhere."""

import edfio
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import torch_mt
from tests.processes import two_ranks
from tests.recordings import beats, blobs, gain, noisy
from tests.support import cli, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser, WindowDenoiser

pytestmark = pytest.mark.usefixtures("in_a_folder")
SERIES = beats(3000, 3)[0].T * torch.tensor([1, 3, 0.5])
X = noisy(SERIES).double().numpy()
ROWS, CLEAN_ROWS = (values.double().numpy() for values in ribbon(1500))
PICTURE = (40 + 60 * blobs(64, 72, channels=3)[0].movedim(0, -1)).clamp(0, 255)
PIXELS = noisy(PICTURE, 25).round().clamp(0, 255).numpy().astype(np.uint8)  # much of its noise is clipped at black


def flags_for(settings):
    return [word for name, value in settings.items() for word in (f"--{name}", value)]


@pytest.mark.parametrize(
    ("values", "axes", "settings"),
    [
        (X, "TC", {}),
        (X.T, "CT", {"window": 16, "sigma": 0.1}),
        (PIXELS, "YXC", {"window": 3, "sigma": 25}),
        (ROWS, "NC", {}),
        (ROWS.T, "CN", {"sigma": 0.01}),
    ],
    ids=["series", "told", "clipped", "samples", "samples in columns"],
)
@pytest.mark.parametrize("masked", [False, True])
def test_every_route_gives_one_result(values, axes, settings, masked):
    np.save("x.npy", values)
    np.save("mask.npy", mask := np.random.default_rng(0).random(values.shape) > 0.02)
    layout = ["--axes", axes, *(["--mask", "mask.npy"] if masked else [])]
    expected = torch_mt.denoise(values, axes, mask=mask if masked else None, **settings)
    cli("clean", "x.npy", *layout, *flags_for(settings), "--out", "clean.npy", "--save-model", "clean.st")
    cli("train", "x.npy", *layout, *flags_for(settings), "--out", "train.st")
    for model in ("clean", "train"):
        cli("denoise", f"{model}.st", "x.npy", *layout, "--out", f"by_{model}.npy")
    for name in ("clean", "by_clean", "by_train"):
        np.testing.assert_array_equal(np.load(f"{name}.npy"), expected, err_msg=name)
    assert np.mean(expected[mask] != values[mask]) > 0.9
    assert not masked or np.array_equal(expected[~mask], values[~mask])


def test_the_models_of_images_open_in_both_commands():
    Image.fromarray(PIXELS).save("x.png")
    for command in ("clean", "image"):
        cli(command, "x.png", "--out", "direct.png", "--save-model", "m.st")
        cli("image", "x.png", "--model", "m.st", "--out", "image.png")
        cli("denoise", "m.st", "x.png", "--out", "denoise.png")
        direct, *others = (np.asarray(Image.open(f"{name}.png")) for name in ("direct", "image", "denoise"))
        assert gain(direct.astype(float), PIXELS.astype(float), PICTURE) > 6
        for other in others:
            np.testing.assert_array_equal(other, direct)


def test_a_model_of_patches_takes_a_bare_array_and_one_of_samples_takes_an_image():
    np.save("x.npy", PIXELS)
    Image.fromarray(PIXELS).save("x.png")
    torch_mt.PatchDenoiser().fit(PIXELS.transpose(2, 0, 1)).save("patches.st")
    cli("denoise", "patches.st", "x.npy", "--axes", "YXC", "--out", "y.npy")
    assert gain(np.load("y.npy"), PIXELS.astype(float), PICTURE) > 6

    small, clean = ((100 + 200 * rows.reshape(-1, 5, 9)) for rows in (ROWS, CLEAN_ROWS))
    Image.fromarray(small[0].astype("f4")).save("x.tif")
    ManifoldDenoiser().fit(small).save("samples.st")
    cli("image", "x.tif", "--model", "samples.st", "--out", "y.tif")
    assert gain(np.array(Image.open("y.tif"), float), small[0], clean[0]) > 6


def test_clipped_noise_is_undone_and_other_noise_is_left():
    def bias(values, **options):
        return (torch_mt.denoise(values, "YXC", window=3, sigma=25, **options) - PICTURE.numpy())[PICTURE < 15].mean()

    assert abs(bias(PIXELS)) < bias(PIXELS, unclip=False) / 2
    unclipped = noisy(PICTURE, 25).numpy()
    assert bias(unclipped) == bias(unclipped, unclip=False)


def test_a_given_level_keeps_what_holds_no_noise():
    WindowDenoiser(16).fit(X, axes="TC").save("m.st")
    louder = noisy(SERIES, 0.3).numpy()
    louder[1000:1200], louder[2000, 1] = 0, -9999
    np.save("x.npy", louder)
    cli("denoise", "m.st", "x.npy", "--sigma", 0.3, "--out", "y.npy")
    y = np.load("y.npy")
    assert not y[1000:1200].any()
    assert y[2000, 1] == -9999
    assert gain(y[:1000], louder[:1000], SERIES[:1000]) > 6


# Names and axes


def test_the_columns_of_a_series_are_matched_by_name():
    table = pd.DataFrame(X, columns=list("uvw"))
    table.to_csv("x.csv", index=False)
    table[list("wuv")].rename(columns=str.upper).to_csv("shuffled.csv", index=False)
    table[list("uv")].to_csv("fewer.csv", index=False)
    cli("clean", "x.csv", "--axes", "TC", "--window", 16, "--out", "y.csv", "--save-model", "m.st")
    cli("denoise", "m.st", "shuffled.csv", "--out", "z.csv")
    np.testing.assert_array_equal(pd.read_csv("z.csv")[list("UVW")], pd.read_csv("y.csv"))
    assert "lacks the column 'w'" in cli("denoise", "m.st", "fewer.csv", "--out", "z.csv", fails=True)

    model = torch_mt.load("m.st")
    assert model.columns == list("uvw")
    torch.testing.assert_close(model(table[list("wuv")]), model(table)[:, [2, 0, 1]], rtol=0, atol=0)


@pytest.mark.filterwarnings("default::torch_mt.DenoiserWarning")
def test_the_signals_of_an_edf_are_matched_by_label():
    def written(labels, order):
        signals = [edfio.EdfSignal(X[:, n], 100, label=labels[n], physical_range=(-9, 9)) for n in order]
        edfio.Edf(signals).write("x.edf")
        return "x.edf"

    cli("clean", written("ABC", [0, 1, 2]), "--window", 16, "--out", "y.edf", "--save-model", "m.st")
    cli("denoise", "m.st", written("ABC", [2, 0, 1]), "--out", "z.edf")
    before, after = (edfio.read_edf(name, False) for name in ("y.edf", "z.edf"))
    for label in "ABC":
        np.testing.assert_array_equal(after.get_signal(label).digital, before.get_signal(label).digital)
    assert "lacks the signal 'B'" in cli("denoise", "m.st", written("ABC", [0, 2]), "--out", "z.edf", fails=True)
    assert "taken in their order" in cli("denoise", "m.st", written("DEF", [0, 1, 2]), "--out", "z.edf")


def test_a_model_of_samples_that_clean_saved_knows_its_columns():
    pd.DataFrame(ROWS).add_prefix("band ").to_csv("x.csv", index=False)
    cli("clean", "x.csv", "--axes", "NC", "--out", "y.csv", "--save-model", "m.st", "--plot", "p.png")
    assert torch_mt.load("m.st").columns == [f"band {n}" for n in range(45)]
    assert gain(pd.read_csv("y.csv").to_numpy(copy=True), ROWS, CLEAN_ROWS) > 10


def test_a_dataframe_keeps_its_labels_dtypes_and_attrs():
    stamps = 1_700_000_000_000_000_000 + 1_000_003 * np.arange(len(X))
    table = pd.DataFrame(X, 5 * np.arange(len(X)), list("abc")).astype({"a": "float32", "b": "Float64"})
    table = table.assign(timestamp=stamps, date=pd.to_datetime(stamps), site=pd.Categorical(["x"] * len(X)))
    table.attrs["rate"] = 250
    with pytest.warns(DenoiserWarning, match="'timestamp' are taken for labels"):
        result = torch_mt.denoise(table, window=16)
    pd.testing.assert_frame_equal(result.assign(**table[list("abc")]), table)
    pd.testing.assert_series_equal(result.dtypes, table.dtypes)
    assert result.attrs == {"rate": 250}
    assert gain(result[list("abc")].to_numpy(float), X, SERIES) > 8
    pd.testing.assert_frame_equal(torch_mt.denoise(table, window=16, columns=list("abc")), result)


def test_a_model_uses_the_axes_that_it_stored():
    model = WindowDenoiser(16).fit(X, axes="TC")
    expected = model(X, axes="TC")
    assert torch.equal(model(X), expected)
    torch.testing.assert_close(model(X.T), expected.T)  # which cannot have them

    film = noisy(blobs(6, 20, 22)[0, 0]).numpy()
    first, *others = map(Image.fromarray, film)
    first.save("x.tif", save_all=True, append_images=others)
    cli("train", "x.tif", "--axes", "NYX", "--window", 3, "--sigma", 0.1, "--out", "m.st")
    assert "axes NYX" in cli("denoise", "m.st", "x.tif", "--out", "y.tif")


def test_a_sample_of_the_noise_has_the_axes_of_the_fit():
    alone = noisy(0 * SERIES, seed=5)
    models = [WindowDenoiser(16, noise_sample=sample).fit(X, axes="TC") for sample in (alone, alone.T[None])]
    assert torch.equal(models[0](X), models[1](X))
    assert gain(models[0](X), X, SERIES) > 8


def test_whole_samples_have_no_window():
    with pytest.raises(ValueError, match=r'no axis along which a window could slide.*axes="NT"'):
        torch_mt.denoise(ROWS, "NC", window=4)


def test_ranks_denoise_complex_rows(tmp_path):
    np.save("x.npy", rows := ROWS[:, :44].copy().view(complex))
    model = ManifoldDenoiser(landmarks=16).fit(rows)
    model.save("m.st")
    two_ranks(cli, "denoise", tmp_path / "m.st", tmp_path / "x.npy", "--out", tmp_path / "y.npy")
    np.testing.assert_array_equal(np.load("y.npy"), model(rows))
