"""What the scripts share: data, baselines, clocks and tables."""

import ctypes
import math
import platform
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import Tensor

from torch_mt import ManifoldDenoiser, datasets

SIGMA = 0.01
CONFIGS = Path(__file__).parents[1] / "configs"


class Workload(NamedTuple):
    train: Tensor
    test: Tensor
    clean: Tensor  # beneath the test samples
    sigma: float

    def mse(self, estimate: Tensor) -> float:
        return float((estimate.cpu() - self.clean).square().sum(1).mean())

    def over_floor(self, estimate: Tensor, d: int = 2) -> float:
        return self.mse(estimate) / (self.sigma**2 * d)


def workload(name: str, train: int = 100_000, test: int = 20_000, sigma: float = SIGMA) -> Workload:
    noisy, _ = datasets.sample(name, train, sigma, 0, progress=True)
    return Workload(*map(torch.from_numpy, (noisy, *datasets.sample(name, test, sigma, 1, progress=True))), sigma)


def with_noise(clean: Tensor, sigma: float, seed: int = 0) -> Tensor:
    return clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))


def paper_denoiser(number: int) -> ManifoldDenoiser:
    return ManifoldDenoiser.from_config(CONFIGS / "paper" / f"denoiser_{number:02}.toml")


class Pca:
    """Exact PCA, and Wiener shrinkage along the axes above the Marchenko–Pastur edge. It is told σ."""

    def __init__(self, noisy: Tensor, sigma: float) -> None:
        self.mean = noisy.mean(0)
        covariance = sum(part.T @ part for part in (rows - self.mean for rows in noisy.split(4096))) / (len(noisy) - 1)
        variances, axes = torch.linalg.eigh(covariance)
        self.variances = variances.flip(0)
        self.axes = axes.flip(1).T.contiguous()
        self.sigma = sigma
        self.rank = int((self.variances > sigma**2 * (1 + math.sqrt(noisy.shape[1] / len(noisy))) ** 2).sum())

    def __call__(self, x: Tensor, sigma: float | None = None) -> Tensor:
        axes = self.axes[: self.rank]
        signal = self.variances[: self.rank] - self.sigma**2
        return self.mean + ((x - self.mean) @ axes.T * (signal / (signal + (sigma or self.sigma) ** 2))) @ axes


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def race(contestants: dict[str, Callable[[], object]], rounds: int = 9) -> dict[str, float]:
    """Median seconds a call. The contestants take turns, so that drift hits all alike, and each warms up first."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, function in contestants.items():
            time.sleep(0.02)  # for the threads of the last one to stop spinning
            calls = min(math.ceil(0.01 / seconds(function)), 50)
            times[name] += [seconds(function) for _ in range(calls)]
    return {name: float(np.median(values)) for name, values in times.items()}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, int | float):
            return (
                f"{value:,.0f}"
                if abs(value) >= 1000 or isinstance(value, int)
                else f"{value:.{4 if 1 <= value < 1.1 else 3}g}"
            )
        return "–" if value is None else str(value)

    lines = (header, ["---"] * len(header), *([cell(value) for value in row] for row in rows))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


def machine(device: str = "cpu") -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(": ")[2] for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    chip = torch.cuda.get_device_name() if device == "cuda" else (names or [platform.machine()])[0]
    return f"{chip}, {torch.get_num_threads()} threads, torch {torch.__version__}\n"


def peak_megabytes(function: Callable[[], object], device: str = "cpu") -> float:
    """The most memory that a call holds beyond what was held before it. On the CPU this needs Linux."""
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        function()
        return (torch.cuda.max_memory_allocated() - before) / 1e6

    def peak() -> float:
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    ctypes.CDLL(None).malloc_trim(0)  # or the call could reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")
    before_peak = peak()
    function()
    return peak() - before_peak


def training_curve(model: ManifoldDenoiser, noisy: Tensor, clean: Tensor, ax: Axes) -> None:
    """Fit the model, and draw its curves for TensorBoard without their last point, which is of another pass."""
    with tempfile.TemporaryDirectory() as folder:
        model.fit(noisy, clean=clean, log_dir=folder)
        run = EventAccumulator(folder, {"scalars": 0}).Reload()
    curves = {
        "running": ("running mean", "-"),
        "window": ("last window", "-"),
        "noisy": ("σ²D", "k--"),
        "floor": ("σ²d", "k:"),
    }
    for tag, (label, style) in curves.items():
        ax.plot(
            *zip(*((event.step, event.value) for event in run.Scalars(f"mse/{tag}")[:-1]), strict=True),
            style,
            label=label,
        )
    ax.set(xscale="log", yscale="log", xlabel="samples seen", ylabel="training MSE")
    ax.legend()
