"""Arrays in safetensors files."""

from pathlib import Path
from typing import IO

import safetensors
import torch

from ...errors import warn
from ..stored import FileOptions, Output, StoredArray, choose_array, copy_range, write_raw
from ..tensor_header import header_with, tensor_header


def read(path: Path, options: FileOptions) -> StoredArray:
    with safetensors.safe_open(path, "pt") as file:
        shapes = {name: file.get_slice(name).get_shape() for name in file.keys()}  # noqa: SIM118
        metadata = ["its metadata"] if file.metadata() else []
    name = choose_array(shapes, options.key)

    def take(index: tuple) -> torch.Tensor:
        with safetensors.safe_open(path, "pt") as file:
            return file.get_tensor(name)[index].clone()

    def rewrite(target: IO[bytes], output: Output) -> None:
        if output.key != name and output.key in shapes:
            warn(f"the result takes the place of the input's own {output.key!r}")
        with open(path, "rb") as source:
            header, others = header_with(source, name, output.key, output.dtype, output.shape)
            target.write(header)
            write_raw(target, output)
            for start, end in others:
                copy_range(source, target, start, end)

    others = [f"the tensor {other!r}" for other in shapes if other != name]
    return StoredArray(tuple(shapes[name]), take, others + metadata, rewrite)


def write(file: IO[bytes], output: Output) -> None:
    file.write(tensor_header({output.key: (output.dtype, output.shape)}))
    write_raw(file, output)
