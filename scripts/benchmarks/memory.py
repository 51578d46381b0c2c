"""Peak memory of the commands, at ten times the rows or the length, and at 24 megapixels. Linux only."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import click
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


def series(folder: Path) -> Iterator[list[float]]:
    """`clean` on two channels of a wave whose frequency drifts."""
    noisy, rng = folder / "series.npy", np.random.default_rng(0)
    for length in (50_000, 2_000_000, 20_000_000):
        times = np.arange(length)[:, None]
        np.save(
            noisy, (np.sin(times / [5, 9] + 9 * np.sin(times / 700)) + rng.normal(0, 0.3, (length, 2))).astype("f4")
        )
        yield [length, *command("clean", noisy, "--axes", "TC", "--out", folder / "out.npy")]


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


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(["images", "series", "files", "formats"]))
def main(parts: tuple[str, ...]) -> None:
    print(machine())
    tables = {
        images: ["megapixels", "image: peak MB", "seconds"],
        series: ["length of a series", "clean: peak MB", "seconds"],
        files: ["rows of pulses", "file, MB", "train: peak MB", "seconds", "denoise: peak MB", "seconds"],
        formats: ["denoise", "rows", "peak MB", "seconds", "ten times the rows: peak MB", "seconds"],
    }
    with tempfile.TemporaryDirectory() as name:
        for rows, header in tables.items():
            if not parts or rows.__name__ in parts:  # the first row of the others only compiles the kernels
                print(table(header, list(rows(Path(name)))[rows is not formats :]), flush=True)


if __name__ == "__main__":
    main()
