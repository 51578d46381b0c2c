import pickle

import h5py
import numpy as np
import pytest
import safetensors.numpy
import torch

from torch_mt.files.reading import Options, Rows, Share
from torch_mt.files.writing import Output, write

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


PLAIN = "1.5,-2,0.25\n4,5000.5,-0.125\n7,8,9\n0,1e-21,3\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
TABLES = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16 with tabs and crlf": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "title and header": f"Run 5, detector H1\n\nt0,t1,t2\n{PLAIN}".encode(),
    "a padded title": f"2024,,\n,,\n{PLAIN},,\n\n".encode(),
    "a legacy header": f"Maß;Höhe;µ\n{EUROPEAN}".encode("cp1252"),
    "a separator line and groups": f"sep=;\n{EUROPEAN.replace('5000', '5.000')}".encode(),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN.split()).encode(),
    "pandas": (",0,1,2\n" + "".join(f"{n},{line}\n" for n, line in enumerate(PLAIN.split()))).encode(),
    "pandas without an index": f"0,1,2\n{PLAIN}".encode(),
    "spaces and a comment": ("# made by hand\n" + PLAIN.replace(",", "   ").replace("-2", "\u22122")).encode(),
    "tabs, and spaces in numbers": PLAIN.replace(",", "\t").replace("5000", "5 000").encode(),
    "trailing delimiters": PLAIN.replace("\n", ",\n").replace(",", ", ").encode(),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(tmp_path, name):
    (tmp_path / "x.csv").write_bytes(TABLES[name])
    assert np.array_equal(read(tmp_path / "x.csv"), A)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("1.5,oops,3\n4,5,6\n7,8,9", "line 1, column 2 holds 'oops'"),
        ("1.5,2,3\n#DIV/0!,5,6\n7,8,9", "line 2, column 1 holds '#DIV/0!'"),
        ("1.5,2,3\n4,,6\n7,8,9", "line 2, column 2 is empty"),
        ("1.5,2,3\n4,5\n7,8,9", "line 2 has 2 columns"),
        ("1.5,2,3\n4,5,6,7\n7,8,9", "line 2 has 4 columns"),
        ("1.5,2,3\n4,5,1_0", "holds '1_0'"),
        ("1.5,2,3\n4,5,1+2j", "complex"),
        ("(1+2j),(2+0j)\n(4+1j),(5-1j)", "complex"),
        ("0,5;2;3\n0.5;2;3", "line 2, column 1"),
        ("a,b\n\n", "no rows of numbers"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, complaint):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(ValueError, match=complaint):
        read(tmp_path / "x.csv")


@pytest.mark.parametrize(
    ("text", "flag", "option", "readings"),
    [
        ("1,234;5\n2,500;7", "--decimal", "decimal", {",": [[1.234, 5], [2.5, 7]], ".": [[1234, 5], [2500, 7]]}),
        ("0,1,2\n5,3,9", "--no-header", "header", {True: [[5, 3, 9]], False: [[0, 1, 2], [5, 3, 9]]}),
    ],
)
def test_an_ambiguous_table_names_its_flag(tmp_path, text, flag, option, readings):
    (path := tmp_path / "x.csv").write_text(text)
    with pytest.raises(ValueError, match=flag):
        read(path)
    assert {answer: read(path, **{option: answer}).tolist() for answer in readings} == readings
