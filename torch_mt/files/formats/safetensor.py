"""Arrays in safetensors files."""

import json
import math
import struct
from pathlib import Path
from typing import IO

import safetensors
import torch

from .interface import Options, Output, StoredArray, choose_array, write_raw


def read(path: Path, options: Options) -> StoredArray:
    with safetensors.safe_open(path, "pt") as file:
        shapes = {name: file.get_slice(name).get_shape() for name in file.keys()}  # noqa: SIM118
    name = choose_array(shapes, options.key)

    def take(index: tuple) -> torch.Tensor:
        with safetensors.safe_open(path, "pt") as file:
            return file.get_tensor(name)[index].clone()

    return StoredArray(tuple(shapes[name]), take)


def write(file: IO[bytes], output: Output) -> None:
    size = math.prod(output.shape) * output.dtype.itemsize
    entry = {"dtype": f"F{8 * output.dtype.itemsize}", "shape": output.shape, "data_offsets": [0, size]}
    header = json.dumps({output.key: entry}).encode()
    header += b" " * (-len(header) % 8)
    file.write(struct.pack("<Q", len(header)) + header)
    write_raw(file, output)
