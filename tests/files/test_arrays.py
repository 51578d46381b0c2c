import pickle
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import safetensors.torch
import scipy.io
import torch

from tests.files.support import A, halved, read
from torch_mt import DenoiserWarning
from torch_mt.files.reading import FileRows
from torch_mt.files.stored import FileOptions, Output
from torch_mt.files.writing import write


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def load_hdf5(path):
    with h5py.File(path) as file:
        return file["denoised"][:]


FORMATS = {
    "npy": (lambda path, a: np.save(path, a), np.load),
    "npz": (lambda path, a: np.savez(path, x=a, rate=2048), lambda path: np.load(path)["denoised"]),
    "z.npz": (lambda path, a: np.savez_compressed(path, x=a), lambda path: np.load(path)["denoised"]),
    "h5": (lambda path, a: save_hdf5(path, **{"H1/strain": a, "gps": [1]}), load_hdf5),
    "pt": (
        lambda path, a: torch.save({"x": torch.tensor(a.astype(a.dtype.name))}, path),
        lambda path: torch.load(path, mmap=True),
    ),
    "safetensors": (
        lambda path, a: safetensors.numpy.save_file({"x": a.astype(a.dtype.name, order="C")}, path),
        lambda path: safetensors.numpy.load_file(path)["denoised"],
    ),
    "mat": (lambda path, a: scipy.io.savemat(path, {"x": a}), lambda path: scipy.io.loadmat(path)["denoised"]),
    "z.mat": (
        lambda path, a: scipy.io.savemat(path, {"rate": 2048, "x": a}, do_compression=True),
        lambda path: scipy.io.loadmat(path)["denoised"],
    ),
    "parquet": (lambda path, a: pd.DataFrame(a.astype(a.dtype.name)).to_parquet(path), pd.read_parquet),
    "xlsx": (
        lambda path, a: pd.DataFrame(a.astype(a.dtype.name)).to_excel(path, header=False, index=False),
        lambda path: pd.read_excel(path, header=None),
    ),
    "csv": (lambda path, a: np.savetxt(path, a, delimiter=","), lambda path: np.loadtxt(path, delimiter=",")),
    "tsv": (lambda path, a: np.savetxt(path, a, delimiter="\t"), np.loadtxt),
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("dtype", ["<f2", ">f4", ">f8", "u1", ">i2", "<i8"])
def test_every_format_dtype_and_order_reads_the_same(tmp_path, suffix, dtype):
    values = np.arange(35).reshape(7, 5) * 3
    FORMATS[suffix][0](path := tmp_path / f"x.{suffix}", np.asfortranarray(values.astype(dtype)))
    assert np.array_equal(read(path), values) and np.array_equal(FileRows([path])[2:5], values[2:5])
    assert np.array_equal(FileRows([path], FileOptions(turned=True))[1:4], values.T[1:4])


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_is_written_opens_in_the_formats_own_library(tmp_path, suffix, dtype):
    values = (A / 3).astype(dtype)
    write(path := tmp_path / f"y.{suffix}", Output(np.split(values, [1, 1]), values.shape, values.dtype))
    assert np.array_equal(np.asarray(FORMATS[suffix][1](path)).astype(dtype), values)
    assert np.array_equal(read(path).astype(dtype), values)


@pytest.mark.parametrize("suffix", ["npy", "npz", "h5", "pt", "safetensors", "mat"])
def test_complex_files_are_read_and_truncated_ones_named(tmp_path, suffix):
    if suffix == "safetensors":
        pytest.importorskip("safetensors", "0.7", "it writes complex numbers from that version on")
    FORMATS[suffix][0](path := tmp_path / f"x.{suffix}", values := (A + 1j * A[::-1]).astype(np.complex64))
    assert np.array_equal(read(path), values)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"cannot read .*x.{suffix}"):
        read(path)


def test_several_arrays_need_a_key(tmp_path):
    save_hdf5(path := tmp_path / "x.hdf5", **{"H1/strain": A, "L1/strain": 2 * A})
    with pytest.raises(ValueError, match=r"'H1/strain' \[4, 3\].*--key"):
        read(path)
    with pytest.raises(ValueError, match="no array 'V1'"):
        read(path, key="V1")
    assert np.array_equal(read(path, key="/L1/strain"), 2 * A)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_loading_runs_no_code(tmp_path):
    trap = Trap(tmp_path / "sprung")
    torch.save({"x": torch.ones(2, 2), "trap": trap}, tmp_path / "x.pt")
    np.save(tmp_path / "x.npy", np.array([[trap]], object))
    (tmp_path / "y.pt").write_bytes(pickle.dumps(trap, 2))
    for name in ("x.pt", "x.npy", "y.pt"):
        with pytest.raises(ValueError, match="could run code"):
            read(tmp_path / name)
    assert not trap.path.exists()


def test_a_folder_of_shards(tmp_path, default):
    np.save(tmp_path / "part10.npy", A[3:])
    np.savez(tmp_path / "part2.npz", A[:3])
    np.save(tmp_path / "part3.npy", A[:0])
    (tmp_path / "notes.txt").write_text("no data")
    default.save(tmp_path / "model.safetensors")
    assert np.array_equal(read(tmp_path), A)
    np.save(tmp_path / "part11.npy", A.T)
    with pytest.raises(ValueError, match=r"part11.npy are \[4\]"):
        read(tmp_path)


def test_all_else_in_an_archive_comes_through(tmp_path):
    others = {"rate": np.array([2048], np.int16), "flags": np.array([True, False, True]), "gps": np.array([1.5e9])}
    np.savez_compressed(tmp_path / "x.npz", x=A[:3].astype("f4"), **others)
    safetensors.numpy.save_file({"x": A[:3].astype("f4")} | others, tmp_path / "x.safetensors", {"unit": "µV"})
    for found in (np.load(halved(tmp_path / "x.npz")), safetensors.torch.load_file(halved(tmp_path / "x.safetensors"))):
        np.testing.assert_equal(
            {name: np.asarray(found[name]) for name in found}, {"denoised": A[:3].astype("f4") / 2} | others
        )
    with safetensors.safe_open(tmp_path / "out.safetensors", "np") as file:
        assert file.metadata() == {"unit": "µV"}


def test_the_other_entries_of_a_pt_come_through(tmp_path):
    def content(values):
        return {"meta": {"rate": 2048, "unit": "mV"}, "runs": [torch.arange(5), (torch.tensor(values), None)]}

    torch.save(content(A), tmp_path / "x.pt")
    np.testing.assert_equal(repr(torch.load(halved(tmp_path / "x.pt"))), repr(content(A / 2)))


def test_what_an_output_cannot_hold_is_named(tmp_path):
    torch.save({"x": torch.tensor(A), "meta": {"rate": 2048}}, tmp_path / "x.pt")
    with pytest.warns(DenoiserWarning, match="does not keep the entry 'meta/rate'"):
        assert np.array_equal(np.load(halved(tmp_path / "x.pt", ".npy")), A / 2)
    np.savez(tmp_path / "x.npz", x=A, rate=2048)
    with pytest.warns(DenoiserWarning, match="does not keep the array 'rate'"):
        assert np.array_equal(np.load(halved(tmp_path / "x.npz", ".npy")), A / 2)


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("shift", range(1, 4))
def test_a_tensor_is_read_wherever_it_lies_in_its_archive(tmp_path, compression, shift):
    torch.save({"other": torch.ones(3, dtype=torch.uint8), "x": torch.tensor(A)[1:, 1:]}, tmp_path / "saved.pt")
    with zipfile.ZipFile(tmp_path / "saved.pt") as old, zipfile.ZipFile(tmp_path / "x.pt", "w", compression) as new:
        for name in old.namelist():
            new.writestr("a" * shift + name, old.read(name))
    assert np.array_equal(read(tmp_path / "x.pt"), A[1:, 1:])


def test_a_file_that_would_unpack_too_far_is_refused_at_once(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (1 << 30, 64), "f4", chunks=(64, 64))
    torch.save(torch.ones(1).expand(1 << 30, 64), tmp_path / "x.pt")
    np.savez_compressed(tmp_path / "x.npz", x=A)
    pd.DataFrame(A).to_excel(tmp_path / "x.xlsx")
    for name in ("x.npz", "x.xlsx"):
        with zipfile.ZipFile(tmp_path / name, "a") as archive:
            archive.writestr("more", b"")
            archive.getinfo("more").file_size = 1 << 40
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"would unpack to .* over the limit"):
            FileRows([path])
