import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.files.support import A, halved, read

CUBE = np.arange(60).reshape(5, 4, 3)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2"])
def test_the_other_variables_come_through(tmp_path, compressed, dtype):
    variables = {"fs": 250.0, "cube": CUBE.astype(dtype), "t": np.arange(5), "info": {"unit": "mV"}, "ok": CUBE > 5}
    scipy.io.savemat(path := tmp_path / "x.mat", variables, do_compression=compressed)
    assert np.array_equal(read(path), CUBE)
    found = scipy.io.loadmat(halved(path), simplify_cells=True)
    np.testing.assert_equal({name: found[name] for name in variables}, variables | {"cube": CUBE / 2})


@pytest.mark.parametrize("order", "<>")
def test_doubles_stored_as_bytes_in_either_byte_order(tmp_path, order):
    """MATLAB stores whole numbers in the smallest type that holds them, and a short name within its tag."""
    body = struct.pack(order + "8II4sII", 6, 8, 6, 0, 5, 8, 2, 3, 1 << 16 | 1, b"x", 2, 6) + bytes(
        [1, 2, 3, 4, 5, 6, 0, 0]
    )
    head = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(order + "HHII", 0x100, 0x4D49, 14, len(body))
    (path := tmp_path / "x.mat").write_bytes(head + body)
    assert read(path).tolist() == scipy.io.loadmat(path)["x"].tolist() == [[1, 3, 5], [2, 4, 6]]
    assert read(path).dtype == float and np.array_equal(scipy.io.loadmat(halved(path))["x"], read(path) / 2)


@pytest.mark.parametrize(("dtype", "kind", "after"), [("f8", "double", b"double"), ("i2", "int16", b"single")])
def test_version_7_3_has_its_axes_in_reverse(tmp_path, dtype, kind, after):
    with h5py.File(path := tmp_path / "x.mat", "w", userblock_size=512) as file:
        file.create_dataset("cube", data=CUBE.T.astype(dtype)).attrs["MATLAB_class"] = np.bytes_(kind)
        file.create_dataset("names", data=np.full((4, 3), 65, "u2")).attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(header := b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert np.array_equal(read(path), CUBE) and np.array_equal(read(path, turned=True), np.moveaxis(CUBE, -1, 0))
    with h5py.File(out := halved(path)) as file:
        assert sorted(file) == ["cube", "names"] and file["cube"].attrs["MATLAB_class"] == after
        assert np.array_equal(file["cube"], CUBE.T / 2) and out.read_bytes().startswith(header)


@pytest.mark.parametrize(
    ("variables", "options", "complaint"),
    [
        ({"s": {"x": A}}, {}, "structs, cells and sparse"),
        ({"s": {"x": A}, "fs": 250}, {}, "structs, cells and sparse"),
        ({"s": scipy.sparse.csc_matrix(A)}, {}, "structs, cells and sparse"),
        ({"a": A, "b": A}, {}, "--key"),
        ({"a": A, "b": A}, {"format": "4"}, "--key"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, variables, options, complaint):
    scipy.io.savemat(tmp_path / "x.mat", variables, **options)
    with pytest.raises(ValueError, match=complaint):
        read(tmp_path / "x.mat")
