"""A file that is cut short, lies in its header or is too large gets an error that names the cause."""

import gzip
import os
import struct

import edfio
import nibabel
import numpy as np
import pytest
import tifffile

from tests.support import cli
from torch_mt.files.images import read_frames, tiff
from torch_mt.files.reading import opened
from torch_mt.files.stored import FileOptions

STACK = np.random.default_rng(0).normal(size=(12, 16, 16)).astype("f4")
TIFFS = {
    "plain": {"metadata": None},
    "compressed": {"metadata": None, "compression": "zlib"},
    "big": {"bigtiff": True},
    "big-endian": {"byteorder": ">"},
    "one page listed": {"truncate": True},
    "ImageJ": {"imagej": True, "metadata": {"axes": "ZYX"}},
    "ImageJ with one page listed": {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
    "OME": {"ome": True, "metadata": {"axes": "TYX"}},
}


@pytest.mark.parametrize("kind", TIFFS)
def test_a_truncated_stack_is_refused_wherever_it_was_cut(tmp_path, kind):
    tifffile.imwrite(path := tmp_path / "x.tif", STACK, **TIFFS[kind])
    whole = path.read_bytes()
    assert len(read_frames(path).frames) == len(STACK)
    for length in [*range(400, len(whole) - 40, 97), len(whole) - 40]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"truncated|corrupted"):
            read_frames(path)


@pytest.mark.parametrize("command", ["clean", "image"])
def test_the_commands_write_nothing_for_it(tmp_path, command):
    tifffile.imwrite(path := tmp_path / "x.tif", STACK, **TIFFS["ImageJ"])
    path.write_bytes(path.read_bytes()[:8000])
    assert "truncated" in cli(command, path, "--out", tmp_path / "y.tif", fails=True)
    assert not (tmp_path / "y.tif").exists()


@pytest.mark.parametrize("kind", ["compressed", "one page listed"])
def test_a_tiff_that_the_machine_cannot_hold(tmp_path, monkeypatch, kind):
    tifffile.imwrite(path := tmp_path / "x.tif", STACK, **TIFFS[kind])
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 4, "SC_PAGE_SIZE": 4096}.get)
    with pytest.raises(ValueError, match=r"3,072 values need about .* of memory.*Convert it to \.npy"):
        read_frames(path)


def test_a_tiff_for_which_the_memory_runs_out(tmp_path, monkeypatch):
    tifffile.imwrite(path := tmp_path / "x.tif", STACK)
    monkeypatch.setattr(tiff, "picture_of", lambda *_: np.empty(1 << 50))
    assert "too large for the free memory" in cli("clean", path, "--out", tmp_path / "y.tif", fails=True)


def edf_with(path, place=0, text="0"):
    """Two signals in ten records, with one field of the header replaced."""
    edfio.Edf([edfio.EdfSignal(STACK.ravel()[:1000] * 1.0, 100, label=name) for name in ("Fp1", "Cz")]).write(path)
    content = bytearray(path.read_bytes())
    width = 4 if place == 252 else 8
    content[place : place + width] = text.ljust(width).encode()
    path.write_bytes(content)
    return path


@pytest.mark.parametrize(
    ("place", "text", "complaint"),
    [
        (184, "1024", "claims 1024 bytes, but 2 signals take 768"),
        (184, "", "the length of the header is ''"),
        (236, "ten", "the number of records is 'ten'"),
        (236, "99999999", "truncated.* 10 whole records of 99,999,999"),
        (244, "0", "the duration of a record is 0"),
        (244, "-1", "the duration of a record is '-1'"),
        (252, "0", "the number of signals is '0'"),
        (252, "9999", "truncated within its header"),
        (256 + 2 * 104, "-3,5", "physical minimum of signal 'Fp1' is '-3,5'"),
        (256 + 2 * 112 + 8, "nan", "physical maximum of signal 'Cz' is 'nan'"),
        (256 + 2 * 128, "", "digital maximum of signal 'Fp1'"),
        (256 + 2 * 216, "0", "samples in a record of signal 'Fp1' is '0'"),
        (256 + 2 * 216, "70", "10 records of 170 values do not fit its size"),
        (256 + 2 * 216, "200", "6 whole records of 10"),
    ],
)
def test_a_bad_field_of_an_edf_header_is_named(tmp_path, place, text, complaint):
    with pytest.raises(ValueError, match=complaint):
        opened(edf_with(tmp_path / "x.edf", place, text), FileOptions())


@pytest.mark.filterwarnings("ignore:.*data records")
def test_an_edf_whose_recording_still_ran_is_read_whole(tmp_path):
    assert opened(edf_with(tmp_path / "x.edf", 236, "-1"), FileOptions()).shape == (2, 1000)


def test_a_truncated_edf_is_refused(tmp_path):
    (path := edf_with(tmp_path / "x.edf")).write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match=r"truncated.* 8 whole records of 10"):
        opened(path, FileOptions())


@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz"])
@pytest.mark.parametrize(
    ("values_start", "size", "complaint"),
    [
        (2**31, 2**31 - 352, "extensions of its header take 2,147,483,296 bytes"),
        (384, 2**31 - 16, "an extension claims 2,147,483,632 bytes, and 32 are left"),
        (0, 32, "an extension claims 32 bytes, and 0 are left"),
    ],
)
def test_a_huge_nifti_extension_is_refused_unread(tmp_path, name, values_start, size, complaint):
    image = nibabel.Nifti1Image(STACK, np.eye(4))
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"scanned at night"))
    content = bytearray(image.to_bytes())
    struct.pack_into("f", content, 108, values_start)
    struct.pack_into("i", content, 352, size)
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    with pytest.raises(ValueError, match=complaint):
        opened(tmp_path / name, FileOptions())
