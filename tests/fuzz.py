"""Mutates model files and tables, under a cap on memory. Anything but a result or a ValueError is a failure."""

import random
import resource
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import torch

from tests.storage.test_model_file import rewrite
from tests.storage.test_stored import VERSIONS
from torch_mt import ManifoldDenoiser
from torch_mt.files.reading import Rows

NUMBERS = [0, 1, -1, 2, 7, 2**31 - 1, -(2**31), 10**9]
TOKENS = [*b',;\t"\n\r .-e#\x00\xff', *b"0123456789"]


def mutate(rng, header, tensors):
    name = rng.choice(sorted(tensors))
    tensor, choice = tensors[name], rng.random()
    if choice < 0.5 and tensor.numel():
        tensor.view(-1)[rng.randrange(tensor.numel())] = rng.choice(NUMBERS)
    elif choice < 0.7:
        tensors[name] = rng.choice(
            [tensor[:-1], tensor[..., :1], tensor[None], tensor.double(), tensor.int(), tensor[:0]]
        ).contiguous()
    else:
        parent, key = header, "state"
        while isinstance(parent[key], dict):
            parent, key = parent[key], rng.choice(sorted(parent[key]))
        parent[key] = rng.choice([*NUMBERS, None, "x", [], {}, 1e300, 10**400, True])


def scramble(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(data), 3000))
        data[at : at + rng.choice([0, 1, 1, 9])] = bytes(rng.choices(TOKENS, k=rng.choice([0, 1, 1, 3])))
    return bytes(data)


def main(folder):
    rng, outcomes, x = random.Random(0), Counter(), torch.from_numpy(np.load(VERSIONS[0] / "expected.npz")["default.x"])
    originals = [
        version / f"{name}.safetensors" for version in VERSIONS for name in ("default", "stream", "whitened", "paper")
    ] + [VERSIONS[1] / f"{name}.safetensors" for name in ("learned", "irregular")]
    for original in originals:  # compiling comes before the cap
        ManifoldDenoiser.load(original).partial_fit(x)(x, 1.0)
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + (2 << 30),) * 2)
    path = folder / "model.safetensors"
    for n in range(900):
        data = rng.choice(originals).read_bytes()
        path.write_bytes(scramble(rng, data) if n % 5 == 0 else data)
        if n % 5:
            rewrite(path, lambda header, tensors: mutate(rng, header, tensors))
        try:
            model = ManifoldDenoiser.load(path)
        except ValueError:
            outcomes["refused"] += 1
            continue
        assert model(x).shape == model(x, 1.0).shape == x.shape
        if model._learner.settings.radius is not None:  # the kernel that writes to the graph
            model.partial_fit(x[:3] + 1)
        outcomes["loaded"] += 1
    path, tables = folder / "table.csv", [b"a,b,c\n" + b"1.5,-2e3,0.25\n" * 6, b"Title\r\n" + b'0,5;"1,25";3\r\n' * 6]
    for _ in range(2000):
        path.write_bytes(scramble(rng, rng.choice(tables)))
        try:
            assert Rows([path])[:].ndim == 2
            outcomes["read"] += 1
        except ValueError as error:
            assert isinstance(error.__cause__, ValueError | None), repr(error.__cause__)
            outcomes["rejected"] += 1
    print(*(outcomes[name] for name in ("loaded", "refused", "read", "rejected")))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(Path(sys.argv[1]))
