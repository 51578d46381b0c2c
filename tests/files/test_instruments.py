"""MRC, FITS, BDF and HyperSpy, written by their own libraries and denoised by the command."""

import edfio
import h5py
import mrcfile
import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from tests.support import cli

pytestmark = pytest.mark.usefixtures("in_a_folder")
RNG = np.random.default_rng(0)
CLEAN = 1000 + 2000 * ndimage.gaussian_filter(RNG.standard_normal((64, 64)), 5)
NOISY = (CLEAN + 20 * RNG.standard_normal(CLEAN.shape)).round()


def clean(name, *flags):
    return cli("clean", f"in.{name}", "--out", f"out.{name}", "--window", "6", *flags)


def is_denoised(values):
    return np.std(values - CLEAN) < 8


@pytest.mark.parametrize("dtype", ["<i2", ">f4"])
def test_mrc_keeps_its_header(dtype):
    with mrcfile.new("in.mrc", NOISY.astype(dtype)) as file:
        file.voxel_size, file.header.origin.x = 13.5, 7
        file.add_label("a label")
        file.set_extended_header(np.frombuffer(b"extended", "V1"))
    clean("mrc")
    with mrcfile.open("out.mrc") as file:
        assert is_denoised(file.data)
        assert (file.voxel_size.x, file.header.origin.x, file.get_labels()[-1]) == (13.5, 7, "a label")
        assert file.extended_header.tobytes() == b"extended"
        assert file.header.dmax == file.data.max()


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_keeps_its_headers_and_its_other_extensions(kind):
    science = kind(NOISY.astype(np.uint16), fits.Header({"CRVAL1": 250.4, "BUNIT": "ADU"}), name="SCI")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    flags = fits.ImageHDU(np.full(NOISY.shape, 40_000, np.uint16), name="DQ")
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"OBJECT": "M13"})), science, flags, table]).writeto("in.fits")
    clean("fits", "--noise-map", "map.npy", "--plot", "plot.png")
    with fits.open("out.fits") as units:
        assert is_denoised(units["SCI"].data)
        assert (units[0].header["OBJECT"], units["SCI"].header["CRVAL1"]) == ("M13", 250.4)
        assert (units["DQ"].data == 40_000).all()
        assert units[3].data["flux"].tolist() == [1, 2]
    np.testing.assert_allclose(np.load("map.npy"), np.full(NOISY.shape, 20), rtol=0.1)
    assert np.asarray(Image.open("plot.png")).std() > 10


def test_blank_pixels_of_fits_stay_blank_and_its_checksum_holds():
    image = fits.PrimaryHDU(np.where(np.eye(64), -1, NOISY).astype(np.int16))
    image.header["BLANK"] = -1
    image.writeto("in.fits", checksum=True)
    clean("fits")
    with fits.open("out.fits") as units:
        assert units[0].verify_checksum() == 1
        assert np.array_equal(np.isnan(units[0].data), np.eye(64))


def test_fits_without_one_image_says_so():
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(NOISY, name="SCI", ver=n) for n in (1, 2))]).writeto("in.fits")
    assert "'SCI,2' [64, 64]): name one with --key" in cli("clean", "in.fits", "--out", "out.fits", fails=True)
    fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1])]).writeto("table.fits")
    assert "FITS tables are not read" in cli("clean", "table.fits", "--out", "out.fits", fails=True)


@pytest.mark.parametrize(("name", "read"), [("mrc", mrcfile.read), ("fits", fits.getdata)])
def test_they_are_written_from_other_formats(name, read):
    np.save("in.npy", NOISY)
    cli("clean", "in.npy", "--out", f"out.{name}", "--axes", "YX", "--window", "6")
    assert is_denoised(read(f"out.{name}"))


def test_hyperspy_keeps_its_layout():
    with h5py.File("in.hspy", "w") as file:
        signal = file.create_group("Experiments/scan")
        signal["data"], signal["metadata/mask"] = NOISY, np.ones((8, 8))
        for axis, name in enumerate(["height", "width"]):
            signal.create_group(f"axis-{axis}").attrs["name"] = name
    assert "axes YX" in clean("hspy")
    with h5py.File("out.hspy") as file:
        assert list(file) == ["Experiments"]
        assert is_denoised(file["Experiments/scan/data"][...])


def write_bdf(path, rate):
    times = np.arange(20 * rate) / rate
    slow = 20_000 + 50 * np.sin(times)
    noisy = slow + 30 * np.sin(2 * np.pi * 50 * times) + np.random.default_rng(1).standard_normal(len(times))
    signals = [
        edfio.BdfSignal(noisy, rate, label="Cz", physical_range=(-262_144, 262_143)),
        edfio.BdfSignal(times // 3, rate, label="Status"),
    ]
    edfio.Bdf(signals, annotations=[edfio.EdfAnnotation(2, None, "go")]).write(path)
    return slow


def test_bdf_loses_its_hum_by_default_and_keeps_all_else():
    slow = write_bdf("in.bdf", 256)
    assert "mains hum at 50 Hz" in clean("bdf", "--plot", "plot.png", "--save-model", "model.safetensors")
    before, after = edfio.read_bdf("in.bdf"), edfio.read_bdf("out.bdf")
    assert np.std(after.signals[0].data - slow) < 0.7
    assert np.array_equal(after.signals[1].digital, before.signals[1].digital)
    assert after.annotations == before.annotations

    write_bdf("faster.bdf", 512)
    assert "the file has 512 Hz" in cli("denoise", "model.safetensors", "faster.bdf", "--out", "out.bdf", fails=True)
    clean("bdf", "--hum", "0", "--sigma", "1")
    assert np.std(edfio.read_bdf("out.bdf").signals[0].data - slow) > 20


@pytest.mark.parametrize("name", ["mrc", "fits", "bdf"])
def test_a_truncated_file_is_refused(name, tmp_path):
    writers = {"mrc": mrcfile.write, "fits": fits.writeto, "bdf": lambda path, _: write_bdf(path, 256)}
    writers[name](path := tmp_path / f"in.{name}", NOISY.astype(np.float32))
    path.write_bytes(path.read_bytes()[:-5000])
    assert "cannot read" in cli("clean", path, "--out", f"out.{name}", fails=True)
    assert not (tmp_path / f"out.{name}").exists()


@pytest.mark.filterwarnings("default::torch_mt.DenoiserWarning")
def test_a_recording_without_noise_is_copied_and_a_level_is_suggested():
    np.save("in.npy", walk := np.random.default_rng(0).standard_normal(5000).cumsum())
    said = cli("clean", "in.npy", "--out", "out.npy")
    assert "A sigma to try is 0.5" in said
    assert "model:" not in said
    assert np.array_equal(np.load("out.npy"), walk)
    said = cli("clean", "in.npy", "--out", "out.npy", "--noise", "white", "--window", "8")
    assert "is a guess" in said
    assert "estimated gain" not in said
