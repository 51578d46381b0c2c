"""What the calls of users' loops cost: gradients, heavy noise, small batches of a stream, and the very first."""

import copy
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from scripts.benchmarks import scale
from scripts.common import SIGMA, Workload, machine, race, seconds, table, with_noise, workload
from torch_mt import ManifoldDenoiser

BATCH = 1024
_FIRST_CALL = """
import time, torch
from torch_mt import ManifoldDenoiser, datasets
x = torch.from_numpy(datasets.sample("gw", 5000)[0])
start = time.perf_counter()
ManifoldDenoiser().fit(x)(x)
print(time.perf_counter() - start)
"""


def with_gradient(model: ManifoldDenoiser, x: Tensor, sigma: float) -> None:
    leaf = x.detach().requires_grad_()
    torch.autograd.grad(model(leaf, sigma), leaf, x)


def in_loops(model: ManifoldDenoiser, data: Workload) -> list[float]:
    calls = {}
    for sigma in (SIGMA, 0.3):
        x = with_noise(data.clean[:BATCH], sigma)
        calls |= {
            ("forward", sigma): partial(model, x, sigma),
            ("both", sigma): partial(with_gradient, model, x, sigma),
        }
    t = race(calls)
    both = (t["both", sigma] / t["forward", sigma] for sigma in (SIGMA, 0.3))
    return [1e6 * t["forward", SIGMA] / BATCH, *both, t["forward", 0.3] / t["forward", SIGMA]]


def online(model: ManifoldDenoiser, data: Workload) -> list[float]:
    times = [1e3 * seconds(lambda x=x: model.partial_fit(x)(x)) for x in data.test.split(16)]
    return [float(np.median(times)), float(np.mean(times))]


def searching_by(fitted: ManifoldDenoiser, scan: bool) -> ManifoldDenoiser:
    twin = copy.deepcopy(fitted)
    model = twin.graph_buffers.model()
    twin.graph_buffers.hold(replace(model, rules=model.rules._replace(scan=scan)))
    return twin


def walk_and_scan(models: Iterable[tuple[str, ManifoldDenoiser, Tensor]]) -> Iterator[list[object]]:
    for name, fitted, x in models:
        t = race({scan: partial(searching_by(fitted, scan), x[:BATCH]) for scan in (False, True)}, rounds=25)
        chosen = "scan" if fitted.graph_buffers.model().rules.scan else "walk"
        yield [name, fitted.num_landmarks, t[True] / t[False], chosen]


def wrinkled_models() -> Iterator[tuple[str, ManifoldDenoiser, Tensor]]:
    x = with_noise(scale.wrinkled(300_000, 0), scale.SIGMA)
    for size in (100, 300, 1000, 3000, 10_000):
        yield "wrinkled", ManifoldDenoiser(sigma=scale.SIGMA, landmarks=size).fit(x[: 30 * size]), x[-BATCH:]


def first_calls() -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _FIRST_CALL]
        return [float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": folder})) for _ in range(2)]


def main() -> None:
    print(machine())
    sets = {name: workload(name, test=8000) for name in ("gw", "pulses")}
    models = {name: ManifoldDenoiser().fit(data.train) for name, data in sets.items()}
    header = ["µs a sample", "with backward ÷ forward, σ = 0.01", "the same, σ = 0.3", "σ = 0.3 ÷ σ = 0.01"]
    print(table(["batch 1,024", *header], ([name, *in_loops(models[name], sets[name])] for name in sets)))
    unaligned = ((name, ManifoldDenoiser(align=None).fit(data.train), data.test) for name, data in sets.items())
    graphs = chain(unaligned, wrinkled_models())
    print(table(["data", "landmarks", "a call by scan ÷ by walk", "chosen"], walk_and_scan(graphs)))
    header = ["`partial_fit` and a call on 16 rows", "median, ms", "mean, ms"]
    print(table(header, ([name, *online(models[name], sets[name])] for name in sets)))
    print(
        table(
            ["first fit and call, on 5,000 rows of gw", "no kernel compiled", "from the cache"],
            [["seconds", *first_calls()]],
        )
    )


if __name__ == "__main__":
    main()
