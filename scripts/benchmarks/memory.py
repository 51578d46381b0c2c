"""Peak memory of the commands, at ten times the rows and at 24 megapixels. Linux only."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from PIL import Image
from skimage import data

from scripts.common import machine, table
from torch_mt import ManifoldDenoiser, datasets
from torch_mt.files.stored import Output
from torch_mt.files.writing import write

# The child reports its own peak: the kernel's account of children starts from the size of their parent.
_REPORTING = """
import atexit, pathlib
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]))
from torch_mt.cli import main
main()
"""


def command(*arguments: object) -> tuple[float, float]:
    """Peak megabytes and seconds."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _REPORTING, *map(str, arguments)], capture_output=True, check=True, text=True
    )
    return int(done.stdout.split()[-1]) * 1024 / 1e6, time.perf_counter() - start


def images(folder: Path) -> Iterator[list[float]]:
    noisy = folder / "noisy.png"
    for across in (1, 4, 10):
        pixels = np.tile(data.coffee(), (across, across, 1))
        pixels = pixels + 25 * np.random.default_rng(0).standard_normal(pixels.shape, np.float32)
        Image.fromarray(pixels.round().clip(0, 255).astype(np.uint8)).save(noisy, compress_level=1)
        yield [pixels.size / 3e6, *command("image", noisy, "--out", folder / "out.png")]


def files(folder: Path) -> Iterator[list[float]]:
    noisy, model, out = (folder / name for name in ("noisy.npy", "model.safetensors", "out.npy"))
    for parts in (1, 3, 30):
        chunks = (datasets.sample("pulses", 50_000, seed=seed)[0] for seed in range(parts))
        write(noisy, Output(chunks, (50_000 * parts, 1024), np.dtype(np.float32)))
        costs = (*command("train", noisy, "--out", model), *command("denoise", model, noisy, "--out", out))
        yield [50_000 * parts, noisy.stat().st_size / 1e6, *costs]


def formats(folder: Path) -> Iterator[list[object]]:
    """`denoise` from each format into itself. A table has a column of labels beside its 16 of values."""
    rows = datasets.sample("sphere", 2_000_000)[0] @ np.eye(3, 16, dtype=np.float32)
    rows[:, 3:] = 0.01 * np.random.default_rng(0).standard_normal((len(rows), 13))
    ManifoldDenoiser(sigma=0.01).fit(rows[:20_000]).save(model := folder / "model.safetensors")
    frame = pd.DataFrame(rows).add_prefix("x").assign(id=lambda table: table.index.astype(str) + "a")
    savers: dict[str, Callable[[Path, int], object]] = {
        ".csv": lambda path, count: frame[:count].to_csv(path, index=False),
        ".parquet": lambda path, count: frame[:count].to_parquet(path),
        ".xlsx": lambda path, count: frame[:count].to_excel(path, index=False),
        ".h5": lambda path, count: write(path, Output([rows[:count]], (count, 16), rows.dtype)),
        ".mat": lambda path, count: scipy.io.savemat(path, {"x": rows[:count]}, do_compression=True),
    }
    for suffix, save in savers.items():
        fewer = 20_000 if suffix == ".xlsx" else 200_000
        costs: list[float] = []
        for count in (fewer, 10 * fewer):
            save(noisy := folder / f"noisy{suffix}", count)
            costs += command("denoise", model, noisy, "--out", folder / f"out{suffix}")
        yield [suffix, fewer, *costs]


def main() -> None:
    print(machine())
    with tempfile.TemporaryDirectory() as name:  # the first row of each only compiles the kernels
        print(table(["megapixels", "image: peak MB", "seconds"], list(images(Path(name)))[1:]), flush=True)
        header = ["rows of pulses", "file, MB", "train: peak MB", "seconds", "denoise: peak MB", "seconds"]
        print(table(header, list(files(Path(name)))[1:]), flush=True)
        header = ["denoise", "rows", "peak MB", "seconds", "ten times the rows: peak MB", "seconds"]
        print(table(header, list(formats(Path(name)))))


if __name__ == "__main__":
    main()
