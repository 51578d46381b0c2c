"""What the CUDA path costs, as far as that needs no GPU: launches, waits, bytes and registers."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from skimage import data as photos
from torch import Tensor

from scripts.benchmarks import noises
from scripts.benchmarks.on_device import with_backward
from scripts.benchmarks.without_gpu import compiling_for, cost_of, hasten_interpreter, resources
from scripts.common import SIGMA, paper_denoiser, table, with_noise, workload
from torch_mt import ManifoldDenoiser, PatchDenoiser, WindowDenoiser, datasets

BATCH = 1024
INTERPRETED = 16  # rows, a whole tile. The interpreter is slow, so only one call takes the whole batch.
NOISES = ("uneven", "coloured", "rows", "impulses", "gaps")
Calls = dict[str, tuple[Callable[[], object], int]]  # each with the bytes of its input and output


def calls_of(model: ManifoldDenoiser, clean: Tensor, batch: int = BATCH) -> Calls:
    device = model.graph_buffers.landmarks.device
    levels = torch.logspace(-2, 1, batch)
    inputs = {
        "`m(x)`": (with_noise(clean[:batch], SIGMA), None),
        "σ = 0.01": (with_noise(clean[:batch], SIGMA), SIGMA),
        "σ = 1": (with_noise(clean[:batch], 1.0), 1.0),
        "a σ for each row, 0.01 to 10": (clean[:batch] + levels[:, None] * with_noise(0 * clean[:batch], 1), levels),
    }
    calls: Calls = {}
    for name, (x, sigma) in inputs.items():
        arguments = (x.to(device), sigma.to(device) if isinstance(sigma, Tensor) else sigma)
        calls[name] = (partial(model, *arguments), 2 * x.nbytes)
        calls[f"{name}, with backward"] = (partial(with_backward, model, *arguments), 4 * x.nbytes)
    return calls


def interpret(folder: Path) -> None:
    """In a process of its own, as Triton picks the interpreter on import."""
    hasten_interpreter()
    model, clean = ManifoldDenoiser.load(folder / "model"), torch.load(folder / "clean")
    calls = calls_of(model, clean, INTERPRETED) | {f"σ = 1, batch {BATCH:,}": calls_of(model, clean)["σ = 1"]}
    costs = ((name, cost_of(call, interpret=True), least) for name, (call, least) in calls.items())
    rows = ([name, len(c.launches), len(c.waits), len(c.in_float64), c.bytes / least] for name, c, least in costs)
    print(table(["gw", "launches", "waits", "in float64", "bytes ÷ input and output"], rows))


def counted(calls: dict[str, Callable[[], object]]) -> Iterator[list[object]]:
    for name, call in calls.items():
        cost = cost_of(call)
        yield [name, len(cost.launches), len(cost.waits), len(cost.in_float64)]


def compiled(calls: dict[str, list[Callable[[], object]]]) -> Iterator[list[object]]:
    """The most that any variant of each kernel takes."""
    for name, own in calls.items():
        by_kernel: dict[str, dict[int, list[tuple[int, int, int]]]] = {}
        for capability in (80, 90):
            with compiling_for(capability) as binaries:
                for call in own:
                    call()
            for binary in {binary.hash: binary for binary in binaries}.values():
                by_kernel.setdefault(binary.name, {}).setdefault(capability, []).append(resources(binary))
        for kernel, found in by_kernel.items():
            most = (" / ".join(f"{max(use[n] for use in uses):,}" for uses in found.values()) for n in range(3))
            yield [name, kernel.removesuffix("_kernel"), len(found[80]), *most]


def main() -> None:
    gw, pulses = (workload(name, test=BATCH) for name in ("gw", "pulses"))
    model = ManifoldDenoiser().fit(gw.train)
    with tempfile.TemporaryDirectory() as name:
        model.save(Path(name) / "model")
        torch.save(gw.clean, Path(name) / "clean")
        code = f"import sys, pathlib, {__spec__.name} as b; b.interpret(pathlib.Path(sys.argv[1]))"
        subprocess.run([sys.executable, "-c", code, name], env=os.environ | {"TRITON_INTERPRET": "1"}, check=True)

    photo = with_noise(torch.from_numpy(photos.astronaut()).permute(2, 0, 1) / 255, 0.1)
    patches = partial(PatchDenoiser(0.1).fit(photo), photo)
    others = {"`PatchDenoiser`, 512 × 512 in colour": patches, "the same with σ": partial(patches, 0.1)}
    small, levels = photo[:, :128].reshape(3, 4, 32, 16, 32).permute(1, 3, 0, 2, 4).flatten(0, 1), torch.rand(32) / 4
    for own in (patches.func, WindowDenoiser(8, 0.1).fit(photo[None])):
        for count in (1, 32):
            name = f"`{type(own).__name__}`, {count} of 32 × 32 with a σ for each"
            others[name] = partial(own, small[:count], levels[:count])
    others["`m(x)` on `pulses`, aligned"] = partial(ManifoldDenoiser().fit(pulses.train[:8000]), pulses.test)
    signals = torch.from_numpy(datasets.clean("gw", 8000))
    for name in NOISES:
        x = getattr(noises, name)(signals, SIGMA)
        others[f"`m(x)` under `{name}`"] = partial(ManifoldDenoiser(allow_missing=name == "gaps").fit(x), x[:BATCH])
    print(table(["other calls", "launches", "waits", "in float64"], counted(others)), flush=True)

    models = {
        "gw": (model, gw.clean),
        "pulses": (ManifoldDenoiser(align=None).fit(pulses.train), pulses.clean),
        "gw, denoiser 1": (paper_denoiser(1).fit(gw.train[:20_000]), gw.clean),
    }
    calls = {name: [call for call, _ in calls_of(*pair).values()] for name, pair in models.items()}
    header = ["sm_80 / sm_90", "kernel", "variants", "registers", "spilled bytes", "shared bytes"]
    print(table(header, compiled(calls | {"patches": [patches]})))


if __name__ == "__main__":
    main()
