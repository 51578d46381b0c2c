import pickle

import h5py
import numpy as np
import pytest
import safetensors.numpy
import torch

from torch_mt.files.formats.interface import Options, Output
from torch_mt.files.reading import Rows, Share
from torch_mt.files.writing import write

A = np.array([[1.5, -2, 0.25], [4, 5000.5, -0.125], [7, 8, 9], [0, 1e-21, 3]])


def read(path, **options):
    return Rows([path], Options(**options))[:]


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
    "csv": (lambda path, a: np.savetxt(path, a, delimiter=","), lambda path: np.loadtxt(path, delimiter=",")),
    "tsv": (lambda path, a: np.savetxt(path, a, delimiter="\t"), np.loadtxt),
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("dtype", ["<f2", ">f4", ">f8", "u1", ">i2", "<i8"])
def test_every_format_dtype_and_order_reads_the_same(tmp_path, suffix, dtype):
    values = np.arange(35).reshape(7, 5) * 3
    FORMATS[suffix][0](path := tmp_path / f"x.{suffix}", np.asfortranarray(values.astype(dtype)))
    assert np.array_equal(read(path), values) and np.array_equal(Rows([path])[2:5], values[2:5])
    assert np.array_equal(Rows([path], Options(columns=True))[1:4], values.T[1:4])


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_what_is_written_opens_in_the_formats_own_library(tmp_path, suffix, dtype):
    values = (A / 3).astype(dtype)
    write(path := tmp_path / f"y.{suffix}", Output(np.split(values, [1, 1]), values.shape, values.dtype))
    assert np.array_equal(np.asarray(FORMATS[suffix][1](path)).astype(dtype), values)
    assert np.array_equal(read(path).astype(dtype), values)


@pytest.mark.parametrize("suffix", ["npy", "npz", "h5", "pt", "safetensors"])
def test_complex_and_truncated_files_are_named(tmp_path, suffix):
    if suffix == "safetensors":
        pytest.importorskip("safetensors", "0.7", "it writes complex numbers from that version on")
    FORMATS[suffix][0](path := tmp_path / f"x.{suffix}", A.astype(np.complex64))
    with pytest.raises(ValueError, match="is complex"):
        read(path)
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
    assert np.array_equal(np.concatenate([Share(Rows([tmp_path]), rank, 3)[:] for rank in range(3)]), A)
    np.save(tmp_path / "part11.npy", A.T)
    with pytest.raises(ValueError, match=r"part11.npy are \[4\]"):
        read(tmp_path)
