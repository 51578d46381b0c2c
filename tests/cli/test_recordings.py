"""`clean`, and `train` and `denoise` with axes."""

import datetime
from pathlib import Path

import edfio
import h5py
import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image

from tests.files.support import read
from tests.files.test_arrays import FORMATS
from tests.processes import two_ranks
from tests.recordings import beats, blobs, gain, noisy
from tests.support import cli, ribbon
from torch_mt import WindowDenoiser

SERIES, VOLUME = beats()[0].T.contiguous(), blobs(12, 20, 22)[0, 0]
X, V = noisy(SERIES).numpy(), noisy(VOLUME).numpy()
pytestmark = pytest.mark.usefixtures("in_a_folder")
warnings_shown = pytest.mark.filterwarnings("default::torch_mt.DenoiserWarning")


def test_clean_says_what_it_found_and_draws_it():
    np.save("x.npy", X)
    output = cli("clean", "x.npy", "--axes", "TC", "--out", "y.npy", "--plot", "p.png", "--save-model", "m.st")
    said = float(output.partition("estimated gain: ")[2].split()[0])
    assert "axes TC (time 6000, channels 2)" in output and "noise: white; sigma = 0." in output
    assert said == pytest.approx(gain(np.load("y.npy"), X, SERIES), abs=3) and Image.open("p.png").width > 900
    assert np.array_equal(WindowDenoiser.load("m.st")(X, axes="TC"), np.load("y.npy"))
    assert "windows of" in cli("inspect", "m.st")


@pytest.mark.parametrize("suffix", ["npy", "npz", "h5", "pt", "safetensors", "mat"])
def test_complex_files_come_back_complex(tmp_path, suffix):
    x, clean = (np.ascontiguousarray(own).view(np.complex64) for own in (X, SERIES))
    FORMATS[suffix][0](tmp_path / f"x.{suffix}", x)
    cli("clean", f"x.{suffix}", "--axes", "TC", "--window", 24, "--out", out := tmp_path / f"y.{suffix}")
    y = read(out)
    assert y.dtype == np.complex64 and gain(y, x, clean) > 9
    assert "cannot hold complex64" in cli("clean", f"x.{suffix}", "--axes", "TC", "--out", "y.csv", fails=True)


def test_complex_rows_too():
    x, clean = (own.double().numpy().view(complex) for own in ribbon(2000, size=40))
    scipy.io.savemat("x.mat", {"fid": x, "te": 0.03}, do_compression=True)
    cli("train", "x.mat", "--out", "m.st")
    cli("denoise", "m.st", "x.mat", "--out", "y.mat")
    found = scipy.io.loadmat("y.mat")
    assert gain(found["fid"], x, clean) > 10 and found["te"] == 0.03


@pytest.mark.parametrize(("source", "target"), [("nii", "nii.gz"), ("nii.gz", "nii")])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_keeps_its_header(source, target, kind):
    affine = np.array([[0, -2, 0, 90], [1.5, 0, 0, -40], [0, 0, 3, 7], [0, 0, 0, 1]])
    clean = VOLUME[..., None] * torch.tensor([1, 0.5]) + 100
    image = kind(noisy(clean).numpy(), affine, kind.header_class(endianness=">"), dtype=np.int16)
    image.header.set_xyzt_units("mm", "msec")
    image.header["descrip"] = b"T1"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"scanned at night"))
    nibabel.save(image, f"x.{source}")
    assert "axes XYZC" in cli("clean", f"x.{source}", "--out", f"y.{target}", "--window", 3, "--plot", "p.png")
    before, after = nibabel.load(f"x.{source}"), nibabel.load(f"y.{target}")
    assert (
        type(after) is kind
        and np.array_equal(after.affine, affine)
        and after.header.extensions == before.header.extensions
    )
    changed = {key for key in before.header if before.header[key].tobytes() != after.header[key].tobytes()}
    assert changed == {"datatype", "bitpix"} and before.dataobj.slope != 1
    assert gain(after.get_fdata(), before.get_fdata(), clean) > 6


def test_edf_keeps_all_but_the_values_of_its_signals(tmp_path):
    told = {"physical_dimension": "uV", "physical_range": (-500, 500), "prefiltering": "HP:0.1Hz"}
    signals = [edfio.EdfSignal(50 * X[:, n].astype(float), 200, label=f"ECG {n}", **told) for n in range(2)]
    signals.insert(1, edfio.EdfSignal(np.arange(30.0), 1, label="SpO2"))
    signals.append(edfio.EdfSignal(np.arange(6000.0) // 500 % 2, 200, label="Status"))
    notes = [edfio.EdfAnnotation(3.5, 1, "cough")]
    edfio.Edf(signals, annotations=notes, starttime=datetime.time(9, 30), patient=edfio.Patient(code="p7")).write(
        "x.edf"
    )
    output = cli("clean", "x.edf", "--out", "y.edf")
    before, after = edfio.read_edf("x.edf"), edfio.read_edf("y.edf")
    header = slice(before.bytes_in_header_record)
    assert "axes CT (channels 2, time 6000)" in output and "take no part: 'SpO2', 'Status'" in output
    assert (tmp_path / "x.edf").read_bytes()[header] == (tmp_path / "y.edf").read_bytes()[header]
    assert after.annotations == before.annotations == tuple(notes)
    assert all(np.array_equal(after.signals[n].digital, before.signals[n].digital) for n in (1, 3))
    assert gain(np.stack([after.signals[n].data for n in (0, 2)], 1) / 50, X, SERIES) > 10
    np.save("x.npy", X)
    assert "needs the header" in cli("clean", "x.npy", "--axes", "TC", "--out", "z.edf", fails=True)


def test_an_edf_keeps_its_codes_and_a_channel_in_other_units():
    codes = (np.arange(6000) % 190 < 3) * 4.0
    signals = [
        edfio.EdfSignal(50 * X[:, 0].astype(float), 200, label="EEG", physical_range=(-500, 500)),
        edfio.EdfSignal(0.05 * X[:, 1].astype(float), 200, label="ECG", physical_range=(-1, 1)),
        edfio.EdfSignal(codes, 200, label="DC1", physical_range=(-32768, 32767)),
    ]
    edfio.Edf(signals).write("x.edf")
    cli("clean", "x.edf", "--out", "y.edf", "--window", 32)
    eeg, ecg, after = (signal.data for signal in edfio.read_edf("y.edf").signals)
    assert np.array_equal(after, codes)
    assert gain(eeg / 50, X[:, 0], SERIES[:, 0]) > 9
    assert gain(ecg / 0.05, X[:, 1], SERIES[:, 1]) > 9


@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("flags", [(), ("--allow-missing",)], ids=["plain", "filling"])
def test_land_gets_no_sea_temperature(dtype, flags):
    land = np.zeros(V.shape, bool)
    land[:, :9, :10] = True
    with netCDF4.Dataset("x.nc", "w") as file:
        names = [
            file.createDimension(name, size).name for name, size in zip(("time", "lat", "lon"), V.shape, strict=True)
        ]
        variable = file.createVariable("sst", dtype, names, fill_value=-9999)
        variable.scale_factor = np.float32(0.001)
        variable[...] = np.ma.array(V + 15, mask=land)
    cli("clean", "x.nc", "--out", "y.nc", "--window", 3, *flags)
    with netCDF4.Dataset("y.nc") as file:
        found = file["sst"][...]
    assert np.array_equal(found.mask, land)
    assert gain(found.data[~land] - 15, V[~land], VOLUME[~land]) > 6


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_empty_cells_of_a_series_stay_empty(suffix):
    table = pd.DataFrame(X[:2000], columns=["a", "b"])
    table.iloc[500:504, 1] = np.nan
    writer, reader = (f"{verb}_{'excel' if suffix == 'xlsx' else suffix}" for verb in ("to", "read"))
    getattr(table, writer)(f"x.{suffix}", index=False)
    cli("clean", f"x.{suffix}", "--axes", "TC", "--window", 24, "--out", f"y.{suffix}")
    found = getattr(pd, reader)(f"y.{suffix}")
    assert found.isna().equals(table.isna())
    assert suffix != "csv" or "nan" not in Path("y.csv").read_text()
    assert gain(found["a"].to_numpy(copy=True), X[:2000, 0], SERIES[:2000, 0]) > 8


@pytest.mark.parametrize("name", ["mask.npy", "mask.png", "mask.tif"])
def test_a_mask_from_a_file(name):
    mask = np.hypot(*np.mgrid[-10:10, -11:11]) < 8
    np.save(name, mask) if name.endswith("npy") else Image.fromarray(mask.astype("u1") * 255).save(name)
    np.save("x.npy", V)
    cli("clean", "x.npy", "--axes", "TYX", "--window", 3, "--mask", name, "--out", "y.npy", "--save-model", "m.st")
    cli("denoise", "m.st", "x.npy", "--mask", name, "--out", "z.npy")
    assert np.array_equal(np.load("y.npy")[:, ~mask], V[:, ~mask])
    assert gain(np.load("y.npy")[:, mask], V[:, mask], VOLUME[:, mask]) > 5
    assert np.array_equal(np.load("y.npy"), np.load("z.npy"))


@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz", "x.edf"])
@warnings_shown
def test_damaged_files_are_named(tmp_path, name):
    if name == "x.edf":
        edfio.Edf([edfio.EdfSignal(X[:, 0].astype(float), 200)]).write(name)
    else:
        nibabel.save(nibabel.Nifti1Image(V, np.eye(4)), name)
    whole = (tmp_path / name).read_bytes()
    for damaged in (whole[:400], b"", whole[::-1]):
        (tmp_path / name).write_bytes(damaged)
        assert f"cannot read {name}" in cli("clean", name, "--out", "y.npy", fails=True)


def test_axes_are_taken_from_the_names_that_a_file_has():
    with netCDF4.Dataset("x.nc", "w") as file:
        names = [
            file.createDimension(name, size).name for name, size in zip(("time", "lat", "lon"), V.shape, strict=True)
        ]
        file.createVariable("sst", "f4", names)[:] = V
        file["sst"].units = "K"
    assert "axes TYX" in cli("clean", "x.nc", "--out", "y.nc", "--window", "3x4x4")
    with netCDF4.Dataset("y.nc") as file:
        assert file["sst"].units == "K" and gain(file["sst"][:].data, V, VOLUME) > 6
    pd.DataFrame({"Time (s)": np.arange(len(X)) / 200, "I": X[:, 0], "II": X[:, 1]}).to_csv("x.csv", index=False)
    assert "axes TC" in cli("clean", "x.csv", "--out", "y.csv", "--window", 24)
    found = pd.read_csv("y.csv")
    assert found["Time (s)"].equals(pd.read_csv("x.csv")["Time (s)"]) and gain(found[["I", "II"]].values, X, SERIES) > 9


@warnings_shown
@pytest.mark.parametrize("command", ["clean", "image"])
def test_a_stack_is_denoised_along_time_and_depth(command):
    clean = 2000 + 500 * blobs(4, 5, 30, 32)[0, 0]
    x = noisy(clean, 100).round().numpy().astype(np.uint16)
    tifffile.imwrite("x.tif", x, imagej=True, metadata={"axes": "TZYX", "spacing": 2.5})
    assert "TZYX" in cli(command, "x.tif", "--out", "y.tif")
    cli("image", "x.tif", "--out", "frames.tif", "--save-model", "m.st")
    with tifffile.TiffFile("y.tif") as file:
        y = file.asarray()
        assert y.dtype == x.dtype and file.imagej_metadata["spacing"] == 2.5
    together, apart = (gain(own.astype(float), x.astype(float), clean) for own in (y, tifffile.imread("frames.tif")))
    assert together > apart + 2


@warnings_shown
@pytest.mark.parametrize("ome", [False, True])
def test_integers_become_floats_where_rounding_would_cost_the_gain(ome):
    rates = (1.2 + blobs(60, 64)[0, 0]) * torch.tensor([0.2, 2, 20, 2, 0.2])[:, None, None]
    x = torch.poisson(rates.clamp(min=0), torch.Generator().manual_seed(0)).numpy().astype(np.uint16)
    tifffile.imwrite("x.tif", x, ome=ome, photometric="minisblack", metadata={"axes": "TYX"})
    assert "so the output holds floats" in cli("image", "x.tif", "--out", "y.tif")
    y = tifffile.imread("y.tif")
    assert y.dtype == np.float32 and y.mean((1, 2)) == pytest.approx(x.mean((1, 2)), rel=0.05)
    assert "write a TIFF with --float" in cli("clean", "x.tif", "--out", "y.tif", "--no-float")
    assert tifffile.imread("y.tif").dtype == np.uint16
    assert "--float needs a TIFF" in cli("clean", "x.tif", "--out", "y.png", "--float", fails=True)


def test_one_model_serves_many_recordings_in_any_layout(tmp_path):
    (tmp_path / "runs").mkdir()
    for n, part in enumerate(np.split(X, [2500])):
        np.save(f"runs/{n}.npy", part)
    assert "estimated gain" in cli("train", "runs", "--axes", "TC", "--out", "m.st")
    clean = beats(3000, seed=4)[0]
    with h5py.File("x.h5", "w") as file:
        file["a"], file.attrs["rate"] = (x := noisy(clean, 0.3)), 200
    np.save("x.npy", x.T)
    cli("denoise", "m.st", "x.h5", "--axes", "CT", "--sigma", 0.3, "--out", "y.h5")
    cli("denoise", "m.st", "x.npy", "--sigma", 0.3, "--out", "y.npy")
    with h5py.File("y.h5") as file:
        assert file.attrs["rate"] == 200 and gain(file["denoised"][:], x, clean) > 9
        np.testing.assert_allclose(np.load("y.npy").T, file["denoised"], atol=1e-6)
    assert "expected 2 real channels" in cli("denoise", "m.st", "x.h5", "--out", "z.h5", fails=True)


def test_whole_samples_and_a_sample_of_the_noise():
    rows, truth = ribbon(1500)
    np.save("x.npy", rows.T)
    assert "estimated gain" in cli("clean", "x.npy", "--axes", "CN", "--out", "y.npy", "--plot", "p.png")
    assert gain(np.load("y.npy").T, rows, truth) > 10
    np.save("x.npy", X)
    np.save("n.npy", noisy(0 * SERIES, seed=5)[:3000])
    cli("clean", "x.npy", "--axes", "TC", "--noise-sample", "n.npy", "--window", 24, "--out", "y.npy")
    assert gain(np.load("y.npy"), X, SERIES) > 9


def test_ranks_share_the_tiles(tmp_path):
    WindowDenoiser(24, tile=5000).fit(X, axes="TC").save("m.st")
    np.save("x.npy", X)
    cli("denoise", "m.st", "x.npy", "--out", "alone.npy")
    two_ranks(cli, "denoise", tmp_path / "m.st", tmp_path / "x.npy", "--out", tmp_path / "y.npy")
    assert np.array_equal(np.load("y.npy"), np.load("alone.npy"))
    said = two_ranks(cli, "clean", tmp_path / "x.npy", "--axes", "TC", "--out", tmp_path / "y.npy")
    assert "estimated gain" in said[0] and not said[1] and gain(np.load("y.npy"), X, SERIES) > 10


@warnings_shown
@pytest.mark.parametrize(
    ("array", "advice", "fails"),
    [
        (X[:, 0], "--axes T", True),
        (X.T, "--axes CT", True),
        (X, "--axes TC", False),
        (V, "--axes YXC, ZYX or TYX", False),
    ],
)
def test_without_axes_a_recording_draws_advice_about_its_layout(array, advice, fails):
    np.save("x.npy", array)
    output = cli("train", "x.npy", "--out", "m.st", fails=fails)
    assert advice in output and "--noise-sample" not in output


def test_mistakes_are_named_and_write_nothing(tmp_path, default):
    np.save("v.npy", V)
    np.save("empty.npy", V[:0])
    default.save("rows.st")
    for arguments, complaint in [
        (["clean", "v.npy"], "does not say what its axes are: pass --axes"),
        (["clean", "v.npy", "--axes", "YX"], "has 2 letters"),
        (["clean", "v.npy", "--axes", "HWD"], "must be made of the letters"),
        (["clean", "empty.npy", "--axes", "ZYX"], "is empty"),
        (["clean", "v.npy", "--axes", "ZYX", "--window", "4x4"], "window has 2 sides"),
        (["clean", "v.npy", "--axes", "ZYX", "--window", "big"], "whole numbers"),
        (["clean", "v.npy", "--axes", "ZYX", "--plot", "p.xyz"], "no picture can be written"),
        (["train", "v.npy", "--axes", "ZYX", "--spikes"], "--spikes: only for whole samples"),
        (["train", "v.npy", "--window", "4"], "only with --axes"),
        (["denoise", "rows.st", "v.npy", "--axes", "ZYX"], "the model is of whole samples"),
    ]:
        assert complaint in cli(*arguments, "--out", "y.npy", fails=True)
    assert "overwrite the input" in cli("clean", "v.npy", "--axes", "ZYX", "--out", "v.npy", fails=True)
    assert {path.name for path in tmp_path.iterdir()} == {"v.npy", "empty.npy", "rows.st"}
