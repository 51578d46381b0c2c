from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest

from tests.files.support import A, halved, read
from tests.support import python
from torch_mt import DenoiserWarning
from torch_mt.files.reading import FileRows
from torch_mt.files.stored import FileOptions

KELVIN = np.ma.masked_greater(273 + np.arange(35).reshape(7, 5) * 0.25, 281.2)


def save_netcdf(path, dtype, **options):
    with netCDF4.Dataset(path, "w") as file:
        file.title = "Bøje 4"
        file.createDimension("time", None)
        file.createDimension("depth", 5)
        file.createDimension("ends", 2)
        time = file.createVariable("time", "f8", ("time",))
        time.setncatts({"units": "days since 2001-01-01", "bounds": "spans"})
        time[:] = np.arange(7)
        file.createVariable("spans", "f8", ("time", "ends"))[:] = np.arange(14).reshape(7, 2)
        values = file.createVariable("t", dtype, ("time", "depth"), zlib=True, **options)
        values.setncatts({"units": "K", "scale_factor": 0.25, "add_offset": 273.0})
        values.setncattr_string("sensors", ["upper", "lower"])
        values[:] = KELVIN


@pytest.mark.parametrize(("dtype", "options"), [("i2", {"fill_value": -999}), ("i2", {}), ("i4", {}), ("f4", {})])
def test_netcdf_comes_back_whole_for_its_own_library(tmp_path, dtype, options):
    save_netcdf(path := tmp_path / "x.nc", dtype, **options)
    np.testing.assert_array_equal(read(path), KELVIN.filled(np.nan))
    with netCDF4.Dataset(halved(path)) as file:
        values = file["t"]
        np.testing.assert_array_equal(values[:].filled(np.nan), KELVIN.filled(np.nan) / 2)
        assert values.dimensions == ("time", "depth") and file.dimensions["time"].isunlimited()
        assert (values.units, values.sensors, file.title) == ("K", ["upper", "lower"], "Bøje 4")
        assert sorted(file.variables) == ["spans", "t", "time"] and file["time"][:].tolist() == list(range(7))


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        ([1, -9, 3], {"missing_value": np.int16([-9, 3])}, [1, np.nan, np.nan]),
        ([1, 50, 51], {"valid_range": np.int16([2, 50]), "scale_factor": 2.0}, [np.nan, 100, np.nan]),
        ([1, 50, 51], {"valid_max": 100.0, "scale_factor": 2.0}, [2, 100, np.nan]),
        ([1, -2, -1], {"_Unsigned": "true", "_FillValue": np.int16(-1)}, [1, 65534, np.nan]),
        ([1, 2, 3], {"add_offset": "10.5"}, [11.5, 12.5, 13.5]),
    ],
)
def test_packed_and_missing_values(tmp_path, stored, attributes, expected):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=np.int16([stored] * 2)).attrs.update(attributes)
    np.testing.assert_array_equal(read(path), [expected] * 2)
    np.testing.assert_array_equal(read(halved(path)), np.array([expected] * 2) / 2)


def test_attributes_scales_links_and_types_are_kept(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["count"] = np.dtype("i2")
        values = file.create_dataset("run/x", data=np.arange(12).reshape(4, 3), dtype=file["count"])
        values.attrs["unit"] = "µV"
        file["run/nm"] = [400, 500, 600]
        file["run/nm"].make_scale("wavelength")
        values.dims[1].attach_scale(file["run/nm"])
        values.dims[1].label = "band"
        file["latest"] = h5py.SoftLink("/run/x")
        file["gone"] = h5py.SoftLink("/nowhere")
        file["elsewhere"] = h5py.ExternalLink("absent.h5", "/x")
    assert np.array_equal(read(path), read(path, key="latest"))
    with h5py.File(halved(path)) as file:
        values = file["latest"]
        assert values == file["denoised"] and np.array_equal(values, np.arange(12).reshape(4, 3) / 2)
        assert values.attrs["unit"] == "µV" and values.dims[1].label == "band"
        assert values.dims[1]["wavelength"][:].tolist() == [400, 500, 600]
        assert file.get("elsewhere", getlink=True).filename == "absent.h5" and file["count"].dtype == "i2"
    with pytest.warns(DenoiserWarning, match=r"the dataset 'run/nm'.*the attribute 'unit'"):
        halved(path, ".npy")


def test_every_name_and_reference_of_a_dataset_leads_to_the_result(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file["entry/data/x"] = file.create_dataset("entry/detector/x", data=np.int16(A))
        file["entry"].attrs["signal"] = file["entry/data/x"].ref
        file.create_dataset("index", data=[file["entry/data/x"].ref], dtype=h5py.ref_dtype)
    with pytest.warns(DenoiserWarning, match="the references in '/index'"), h5py.File(halved(path)) as file:
        for name in ("entry/data/x", "entry/detector/x", file["entry"].attrs["signal"]):
            assert np.array_equal(file[name], np.int16(A) / 2)


@pytest.mark.parametrize(
    ("key", "complaint"),
    [
        ("outer", "link to another file"),
        ("soft/x", "link to another file"),
        ("loop", "leads nowhere"),
        ("virtual", "lie in other files"),
        ("raw", "lie in other files"),
    ],
)
def test_nothing_is_read_from_another_file(tmp_path, key, complaint):
    with h5py.File(other := tmp_path / "other.h5", "w") as file:
        file["x"] = A
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["outer"], file["folder"] = h5py.ExternalLink(other, "/x"), h5py.ExternalLink(other, "/")
        file["soft"], file["loop"] = h5py.SoftLink("/folder"), h5py.SoftLink("/loop")
        layout = h5py.VirtualLayout(A.shape, float)
        layout[:] = h5py.VirtualSource(other, "x", A.shape)
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", A.shape, float, external=[(other, 0, A.nbytes)])
    with pytest.raises(ValueError, match=complaint):
        read(tmp_path / "x.h5", key=key)


def test_an_array_becomes_a_file_that_netcdf_opens(tmp_path):
    np.save(tmp_path / "x.npy", A)
    with netCDF4.Dataset(halved(tmp_path / "x.npy", ".nc")) as file:
        assert np.array_equal(file["denoised"][:], A / 2)


def test_classic_netcdf_is_refused_by_name(tmp_path):
    netCDF4.Dataset(tmp_path / "x.nc", "w", format="NETCDF3_CLASSIC").close()
    with pytest.raises(ValueError, match=r"classic netCDF.*nccopy"):
        read(tmp_path / "x.nc")


@pytest.mark.parametrize("chunks", [(3000, 1, 500), (1500, 2, 100)])
def test_a_chunk_that_spans_many_rows_is_read_from_the_disk_once(tmp_path, chunks):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    values = np.random.default_rng(0).integers(100, size=(3000, 2, 500)).astype("f4")  # over HDF5's own cache
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.create_dataset("v", data=values, chunks=chunks, compression="gzip", compression_opts=1)
    before, rows = bytes_read(), FileRows([path], FileOptions())
    assert np.array_equal(np.concatenate([rows[n : n + 100] for n in range(0, 3000, 100)]), values)
    assert bytes_read() - before < 2 * path.stat().st_size
    assert np.array_equal(read(halved(path)), values / 2)


def test_many_shards_do_not_hold_as_many_files_open(tmp_path):
    for n in range(30):
        with h5py.File(tmp_path / f"{n}.h5", "w") as file:
            file["v"] = np.full((2, 3), n)
    before, rows = len(list(Path("/proc/self/fd").iterdir())), FileRows([tmp_path])
    assert rows[:][::2, 0].tolist() == list(range(30))
    assert len(list(Path("/proc/self/fd").iterdir())) < before + 10


@pytest.mark.parametrize(
    ("storage", "kept"), [({"scaleoffset": 1}, False), (hdf5plugin.Zfp(accuracy=0.1), False), (hdf5plugin.Zstd(), True)]
)
def test_only_a_lossless_filter_is_kept(tmp_path, storage, kept):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        before = file.create_dataset("v", data=np.random.default_rng(0).normal(size=(8, 8)), **storage)._filters
    out = halved(path)
    assert np.array_equal(read(out), read(path) / 2)
    with h5py.File(out) as file:
        assert (file["denoised"]._filters == before) == kept


def test_a_filter_that_h5py_lacks_is_loaded_or_named(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # which importing netCDF4 sets
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("zstd", data=A, **hdf5plugin.Zstd())
        file.create_dataset("own", data=A, compression=40_001, allow_unknown_filter=True)
    code = f"""
import pathlib, sys, pytest
from tests.files.support import A, read
path = pathlib.Path({str(tmp_path / "x.h5")!r})
sys.modules["hdf5plugin"] = None
with pytest.raises(ValueError, match="filter 32015 .*(zstd|Zstandard).*: install hdf5plugin"):
    read(path, key="zstd")
del sys.modules["hdf5plugin"]
assert (read(path, key="zstd") == A).all()
"""
    python("-c", code)
    with pytest.raises(ValueError, match="filter 40001: point HDF5_PLUGIN_PATH"):
        read(tmp_path / "x.h5", key="own")


@pytest.mark.parametrize("factor", [np.float32, np.float64])
def test_packed_output_has_the_type_of_its_scale_factor(tmp_path, factor):
    with h5py.File(path := tmp_path / "x.nc", "w") as file:
        file["v"] = np.int16([[1, 2], [3, 5]])
        file["v"].attrs.update(scale_factor=factor(0.5), add_offset=factor(8), _FillValue=np.int16(-1))
    with h5py.File(halved(path)) as file:
        assert {file["v"].dtype, *(own.dtype for own in file["v"].attrs.values())} == {np.dtype(factor)}
