"""How the frames and the records of a file are arranged."""

import edfio
import netCDF4
import nibabel
import numpy as np
import pytest
import tifffile

import torch_mt
from tests.recordings import beats, blobs, gain, noisy
from tests.support import cli

pytestmark = pytest.mark.usefixtures("in_a_folder")
CLEAN = blobs(6, 20, 22, channels=2)[0].numpy()  # [C, Z, Y, X]
STACK = noisy(blobs(6, 20, 22, channels=2))[0].numpy()
TOLD = ["--window", 3, "--sigma", 0.1]


def denoised(values, axes):
    return torch_mt.denoise(values, axes, window=3, sigma=0.1)


def test_the_pages_of_an_ome_tiff_may_lie_in_any_order():
    planes = [(channel, depth) for channel in range(2) for depth in range(6)]
    listed = "".join(
        f'<TiffData IFD="{n}" FirstC="{c}" FirstZ="{z}" PlaneCount="1"/>' for n, (c, z) in enumerate(planes)
    )
    description = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0">'
        '<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="float" SizeX="22" SizeY="20" SizeZ="6" SizeC="2" '
        f'SizeT="1">{listed}</Pixels></Image></OME>'
    )
    with tifffile.TiffWriter("x.ome.tif") as file:
        for number, plane in enumerate(planes):
            file.write(STACK[plane], description=None if number else description, metadata=None)
    cli("clean", "x.ome.tif", "--out", "y.ome.tif", *TOLD)
    np.testing.assert_array_equal(tifffile.imread("y.ome.tif"), denoised(STACK.swapaxes(0, 1), "ZCYX"))


@pytest.mark.parametrize("second", [STACK[1] + 50, STACK[1, 0, :, :15]], ids=["alike", "of another size"])
def test_the_series_of_an_ome_tiff_stay_apart(second):
    series = [(STACK[0], "ZYX"), (second, "TYX"[-second.ndim :])]
    with tifffile.TiffWriter("x.ome.tif", ome=True) as file:
        for values, axes in series:
            file.write(values, photometric="minisblack", metadata={"axes": axes})
    cli("clean", "x.ome.tif", "--out", "y.ome.tif", *TOLD)
    for number, (values, axes) in enumerate(series):
        np.testing.assert_array_equal(tifffile.imread("y.ome.tif", series=number), denoised(values, axes))
    assert "has 2 series: write a TIFF" in cli("clean", "x.ome.tif", "--out", "y.npy", *TOLD, fails=True)


def test_a_stack_that_is_stored_behind_one_page_keeps_its_shape():
    tifffile.imwrite("x.tif", STACK, truncate=True, photometric="minisblack", metadata={"axes": "TZYX"})
    cli("clean", "x.tif", "--out", "y.tif", "--window", 2, "--sigma", 0.1)
    assert gain(tifffile.imread("y.tif"), STACK, CLEAN) > 4


@pytest.mark.parametrize(("axes", "order"), [("CZYX", (3, 2, 1, 0)), ("XYZT", (0, 1, 2, 3)), ("TZXY", (2, 3, 1, 0))])
def test_nifti_has_x_first(axes, order):
    np.save("x.npy", STACK)
    for out in ("y.npy", "y.nii"):
        cli("clean", "x.npy", "--axes", axes, "--out", out, "--window", 2, "--sigma", 0.1)
    np.testing.assert_array_equal(nibabel.load("y.nii").get_fdata(), np.load("y.npy").transpose(order))


def test_valid_time_is_a_time():
    with netCDF4.Dataset("x.nc", "w") as file:
        names = ("valid_time", "latitude", "longitude")
        for name, size in zip(names, STACK.shape[1:], strict=True):
            file.createDimension(name, size)
        file.createVariable("t2m", "f4", names)[:] = STACK[0]
    assert "axes TYX" in cli("clean", "x.nc", "--out", "y.nc", *TOLD)


@pytest.mark.filterwarnings("default::torch_mt.DenoiserWarning")
@pytest.mark.parametrize("paused", [False, True])
def test_only_an_edf_with_pauses_is_said_to_have_them(tmp_path, paused):
    signal = edfio.EdfSignal(noisy(beats(900, 1))[0, 0].double().numpy(), 100, label="ECG")
    data = edfio.Edf([signal], annotations=[edfio.EdfAnnotation(0.5, 1, "x")]).to_bytes().replace(b"EDF+C", b"EDF+D")
    (tmp_path / "x.edf").write_bytes(data.replace(b"+8\x14\x14", b"+9\x14\x14") if paused else data)
    assert ("has pauses" in cli("clean", "x.edf", "--out", "y.edf", *TOLD)) == paused


def test_an_unknown_format_lists_those_that_are_read(tmp_path):
    (tmp_path / "x.wav").write_bytes(b"RIFF")
    said = cli("clean", "x.wav", "--out", "y.npy", fails=True)
    assert all(suffix in said for suffix in (".npy", ".edf", ".xlsx", ".png", ".tiff"))
