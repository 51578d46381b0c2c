"""Arrays in safetensors files."""

from pathlib import Path
from typing import IO

import safetensors
import torch

from ..tensor_header import tensor_header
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
    file.write(tensor_header({output.key: (output.dtype, output.shape)}))
    write_raw(file, output)
