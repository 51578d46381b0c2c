"""MATLAB's MAT-files. Version 7.3 is HDF5. Versions 5 to 7 are read here, as SciPy would hold a variable whole."""

import math
import re
import struct
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ..limits import check_unpacked
from ..stored import Options, Output, StoredArray, choose_array, copy_range, mapped
from . import hdf5

_HEADER = 128  # bytes of the file's
_HEAD = 1024  # bytes of a variable that hold its flags, shape and name
_MATRIX, _COMPRESSED = 14, 15  # types of elements
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_DOUBLE, _SINGLE = 6, 7  # classes of arrays; the integers' follow
_NUMERIC = range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200  # flags
_MOST_BYTES = (1 << 31) - 1  # of a variable


class _Variable(NamedTuple):
    start: int  # of its element in the file
    end: int
    compressed: bool
    flags: int
    shape: tuple[int, ...]
    values: int  # where they start in the element, once that is unpacked
    dtype: np.dtype | None  # in which they are stored; None unless it is a full array of numbers


def _inflated(file: IO[bytes], start: int, end: int, piece: int) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    file.seek(start)
    while not inflater.eof:
        data = inflater.unconsumed_tail or file.read(min(end - file.tell(), piece))
        try:
            unpacked = inflater.decompress(data, piece)
        except zlib.error as error:
            raise ValueError(f"a variable of it is damaged: {error}") from None
        if not (data or unpacked):
            raise ValueError("it is cut short")
        yield unpacked


def _element(data: bytes, at: int, order: str) -> tuple[int, int, int, int]:
    """Its type, the start and the size of its content, and where the next one starts."""
    if at + 8 > len(data):
        raise ValueError("a variable of it is cut short")
    kind, size = struct.unpack_from(order + "II", data, at)
    if kind >> 16:  # up to four bytes share the tag
        return kind & 0xFFFF, at + 4, kind >> 16, at + 8
    return kind, at + 8, size, at + 8 + size + -size % 8


def _described(head: bytes, order: str, place: tuple[int, int, bool]) -> tuple[str, _Variable]:
    parts = []
    at = 8
    for _ in range(3):
        _, start, size, at = _element(head, at, order)
        parts.append(head[start : start + size])
    flags = int.from_bytes(parts[0][:4], "little" if order == "<" else "big")
    if flags & 0xFF not in _NUMERIC:
        return parts[2].decode("latin-1"), _Variable(*place, flags, (), 0, None)
    shape = tuple(np.frombuffer(parts[1], order + "i4").tolist())
    kind, start, size, _ = _element(head, at, order)
    if kind not in _TYPES or min(shape, default=-1) < 0 or math.prod(shape) * int(_TYPES[kind][1]) != size:
        raise ValueError("a variable of it is damaged")
    return parts[2].decode("latin-1"), _Variable(*place, flags, shape, start, np.dtype(order + _TYPES[kind]))


def _variables(file: IO[bytes], order: str) -> dict[str, _Variable]:
    variables = {}
    at = _HEADER
    length = file.seek(0, 2)
    while at < length:
        file.seek(at)
        head = file.read(_HEAD)
        kind, _, size, _ = _element(head, 0, order)
        end = at + 8 + size
        if end > length or kind not in (_MATRIX, _COMPRESSED):
            raise ValueError("it is cut short, or damaged")
        if kind == _COMPRESSED:
            head = b""
            for piece in _inflated(file, at + 8, end, _HEAD):
                if len(head := head + piece) >= _HEAD:
                    break
        name, variable = _described(head, order, (at, end, kind == _COMPRESSED))
        variables[name] = variable
        at = end
    return variables


def _stored(path: Path, variable: _Variable, dtype: np.dtype, order: str) -> StoredArray:
    count, is_complex = math.prod(variable.shape), bool(variable.flags & _COMPLEX)
    size = count * dtype.itemsize
    source: Path | IO[bytes] = path
    start = variable.start + variable.values
    if variable.compressed:
        start, most = variable.values, variable.values + size + 8 + is_complex * (8 * count + 16)
        check_unpacked(most, path)
        source = unpacked = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as the array)
        with open(path, "rb") as file:
            for piece in _inflated(file, variable.start + 8, variable.end, 1 << 22):
                unpacked.write(piece)
                if unpacked.tell() > most:
                    raise ValueError("a variable of it is longer than it says")
    real = mapped(source, start, variable.shape, True, dtype)
    if not is_complex:
        return real
    tag = start + size + -(start - variable.start * (not variable.compressed) + size) % 8
    kind, offset, found, _ = _element(np.memmap(source, np.uint8, "r", tag, 8).tobytes(), 0, order)
    if kind not in _TYPES or count * int(_TYPES[kind][1]) != found:
        raise ValueError("a variable of it is damaged")
    imaginary = mapped(source, tag + offset, variable.shape, True, np.dtype(order + _TYPES[kind]))
    return StoredArray(variable.shape, lambda index: real.take(index) + np.complex64(1j) * imaginary.take(index))


def read(path: Path, options: Options) -> StoredArray:
    with open(path, "rb") as file:
        header = file.read(_HEADER)
        if header.startswith(b"\x89HDF") or header[124:] in (b"\0\2IM", b"\2\0MI"):
            return hdf5.read(path, options, matlab=True)
        if header[124:] not in (b"\0\1IM", b"\1\0MI"):
            raise ValueError("it is no MAT-file of version 5 or later: save it with -v7 or -v7.3")
        order = "<" if header.endswith(b"IM") else ">"
        variables = _variables(file, order)
    shapes = {name: own.shape for name, own in variables.items() if own.dtype is not None and name}
    unread = variables.keys() - shapes.keys()
    only_scalars = options.key is None and all(math.prod(shape) < 2 for shape in shapes.values())
    if options.key in unread or (unread and only_scalars):
        raise ValueError(
            "structs, cells and sparse matrices are not read: save the samples as a full array of their own"
        )
    name = choose_array(shapes, options.key, {name for name in shapes if variables[name].flags & _LOGICAL})
    variable = variables[name]
    assert variable.dtype is not None
    stored = _stored(path, variable, variable.dtype, order)
    is_double = variable.flags & 0xFF == _DOUBLE  # whose values may be stored in any type that holds them

    def rewrite(target: IO[bytes], output: Output) -> None:
        with open(path, "rb") as source:
            copy_range(source, target, 0, variable.start)
            _write_variable(target, name, output, order)
            moved = target.tell() - variable.end
            copy_range(source, target, variable.end, path.stat().st_size)
        subsystem = struct.unpack_from(order + "Q", header, 116)[0]  # where the data of its objects lies
        if variable.start < subsystem < path.stat().st_size:
            target.seek(116)
            target.write(struct.pack(order + "Q", subsystem + moved))

    others = [f"the variable {other!r}" for other in variables if other and other != name]
    take = (
        (lambda index: stored.take(index).astype(complex if variable.flags & _COMPLEX else float))
        if is_double
        else stored.take
    )
    return StoredArray(variable.shape, take, others, rewrite)


def _write_variable(file: IO[bytes], name: str, output: Output, order: str) -> None:
    """Uncompressed, so that each chunk of rows can go to its place in every column."""
    shape = output.shape if len(output.shape) > 1 else (1, *output.shape)
    parts = (np.real, np.imag) if output.dtype.kind == "c" else (np.real,)
    dtype = np.dtype(f"{order}f{output.dtype.itemsize // len(parts)}")
    size = math.prod(shape) * dtype.itemsize
    if len(parts) * size + _HEAD > _MOST_BYTES:
        raise ValueError(
            f"a variable of a MAT-file holds at most {_MOST_BYTES:,} bytes, not {len(parts) * size:,}: write .h5"
        )

    def element(kind: int, content: bytes) -> bytes:
        return struct.pack(order + "II", kind, len(content)) + content + bytes(-len(content) % 8)

    single = dtype.itemsize == 4
    head = element(6, struct.pack(order + "II", (_SINGLE if single else _DOUBLE) | _COMPLEX * (len(parts) - 1), 0))
    head += element(5, np.array(shape, order + "i4").tobytes()) + element(1, name.encode("latin-1"))
    file.write(struct.pack(order + "II", _MATRIX, len(head) + len(parts) * (8 + size + -size % 8)) + head)
    for part in parts:
        file.write(struct.pack(order + "II", 7 if single else 9, size))
        if output.whole is None and len(parts) == 1:
            _write_rows(file, output, shape, dtype)
        else:
            file.writelines(part(values).astype(dtype).tobytes() for values in output.in_fortran_order())
        file.write(bytes(-size % 8))


def _write_rows(file: IO[bytes], output: Output, shape: tuple[int, ...], dtype: np.dtype) -> None:
    start, done = file.tell(), 0
    for chunk in output.chunks:
        columns = np.ascontiguousarray(chunk.reshape(len(chunk), *shape[1:]).T, dtype).reshape(output.size, len(chunk))
        for n, column in enumerate(columns):
            file.seek(start + (n * shape[0] + done) * dtype.itemsize)
            file.write(column.tobytes())
        done += len(chunk)
    file.seek(start + math.prod(shape) * dtype.itemsize)


def write(file: IO[bytes], output: Output) -> None:
    file.write(b"MATLAB 5.0 MAT-file, written by torch_mt".ljust(116) + bytes(8) + b"\0\1IM")
    name = re.sub(r"\W", "_", output.key.strip("/"), flags=re.A)
    _write_variable(file, (name if name[:1].isalpha() else "x" + name)[:63], output, "<")
