"""Mutates model files, data files and images, under a cap on memory. All but a result or a ValueError is a failure."""

import random
import resource
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import tifffile
import torch
from PIL import Image

from tests.files.support import halved, read
from tests.storage.test_model_file import rewrite
from tests.storage.test_stored import VERSIONS
from torch_mt import ManifoldDenoiser
from torch_mt.files.images import read_frames, write_frames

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


def fuzz_models(rng, folder):
    outcomes, x = Counter(), torch.from_numpy(np.load(VERSIONS[0] / "expected.npz")["default.x"])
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
        if model.summary()["recipe"] != "default":  # the kernel that writes to the graph
            model.partial_fit(x[:3] + 1)
        outcomes["loaded"] += 1
    return outcomes["loaded"], outcomes["refused"]


def data_files():
    """Samples of the tables in which the header and the rows must be found."""
    yield ".csv", [b"a,b,c\n" + b"1.5,-2e3,0.25\n" * 6, b"Title\r\n" + b'0,5;"1,25";3\r\n' * 6]
    yield ".tsv", [b"# note\nid\twhen\ta\tb\n\t\tmV\tmV\n" + b'007\t"1 May,\n=2"\t1.5\tNA\n' * 6]


def fuzz_data(rng, folder, suffix, originals):
    """What is read must also be written again."""
    outcomes, path = Counter(), folder / f"data{suffix}"
    for _ in range(1500):
        path.write_bytes(scramble(rng, rng.choice(originals)))
        try:
            read(path, gaps=True)
        except ValueError as error:
            assert isinstance(error.__cause__, ValueError | None), repr(error.__cause__)
            outcomes["rejected"] += 1
            continue
        assert halved(path, gaps=True).stat().st_size
        outcomes["read"] += 1
    return outcomes["read"], outcomes["rejected"]


def fuzz_images(rng, folder):
    """Libraries decode the pixels, but what lies beside them is carried over by hand."""
    exif, pixels, outcomes = Image.Exif(), np.arange(48, dtype="u1").reshape(4, 4, 3), Counter()
    exif.update({271: "Maker", 274: 6, 34665: {33434: 0.004, 40965: {1: "R98"}}, 34853: {1: "N"}})
    paths = [folder / name for name in ("a.png", "a.jpg", "a.tif", "b.tif")]
    for path in paths[:2]:
        Image.fromarray(pixels).save(path, exif=exif, dpi=(300, 150), comment="note")
    write_frames(read_frames(paths[0]), paths[2])
    tifffile.imwrite(paths[3], pixels[..., 0], imagej=True, resolution=(2, 3), metadata={"unit": "um", "Info": "x"})
    originals = {path: path.read_bytes() for path in paths}
    for _ in range(1500):
        data = bytearray(originals[path := rng.choice(paths)])
        data[rng.randrange(len(data))] = rng.choice([0, 1, 2, 3, 5, 7, 12, 128, 255])
        path.write_bytes(data)
        try:
            write_frames(read_frames(path), rng.choice(paths).with_stem("out"))
            outcomes["read"] += 1
        except ValueError:
            outcomes["rejected"] += 1
    return outcomes["read"], outcomes["rejected"]


def main(folder):
    """For each reader, the files that it accepted and those that it refused. The cap stays on the process."""
    # Each has a generator of its own, as the bytes of a model, and so the draws that it takes, vary with the processor.
    with warnings.catch_warnings(action="ignore"):
        counts = list(fuzz_models(random.Random(0), folder))
        for suffix, originals in data_files():
            counts += fuzz_data(random.Random(0), folder, suffix, originals)
        return [*counts, *fuzz_images(random.Random(0), folder)]
