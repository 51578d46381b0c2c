"""Training curves and figures for TensorBoard."""

import math
import os
import time
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import torch
from numpy import ndarray

from . import plots
from .inference.call import decode_own
from .inference.estimate import denoise
from .model import Model
from .noise.report import NoiseReport


class Monitor:
    """Writes one run. Its step is the number of samples processed, counting each pass."""

    def __init__(self, log_dir: str | os.PathLike[str], step: int = 0, validates: bool = False) -> None:
        self.log_dir = os.fspath(log_dir)
        self.step = step
        self.example: tuple[ndarray, ndarray | None] | None = None  # a noisy row to draw, and its clean one
        self._validates = validates  # whether the run has curves of validation data
        self._error_sum = 0.0
        self._error_count = 0
        self._drawn_at = 0
        self.restart_clock()

    @cached_property
    def _writer(self) -> Any:
        """Opened on first use, so that a rank that only observes leaves no file."""
        from torch.utils.tensorboard import SummaryWriter

        writer = SummaryWriter(self.log_dir)
        curves = ["mse/running", "mse/window", "mse/estimated", "mse/floor"]
        charts = {"MSE and the floor": curves, "MSE and the noisy input": [*curves, "mse/noisy"]}
        if self._validates:
            charts = {"Validation": ["mse/validation", "mse/linear", "mse/floor"]} | charts
        writer.add_custom_scalars({"error": {title: ["Multiline", tags] for title, tags in charts.items()}})
        return writer

    def restart_clock(self) -> None:
        self._clock = time.perf_counter()

    def restart_mean(self) -> None:
        """Start the curve `mse/running` anew, as it is the mean since the start of a pass."""
        self._error_sum, self._error_count = 0.0, 0

    def record(
        self, model: Model, count: int, residual: float, error: float | None, totals: dict[str, int], risk: float | None
    ) -> None:
        """A point of each curve, for `count` more samples. Their `residual`, `error` and `risk` are in units of σ²."""
        seconds = max(time.perf_counter() - self._clock, 1e-9)
        self.restart_clock()
        self.step += count
        variance = model.rules.sigma**2
        values = {f"graph/{name}": float(total) for name, total in totals.items()} | {
            "speed/samples_per_second": count / seconds,
            "residual/window": variance * residual,
            "mse/floor": variance * model.facts.intrinsic_dim,
            "mse/noisy": variance * math.prod(model.facts.shape),
        }
        if model.facts.estimated_mse is not None:
            values["mse/estimated"] = model.facts.estimated_mse
        elif risk is not None:
            values["mse/estimated"] = variance * risk
        if error is not None:
            self._error_sum += variance * error * count
            self._error_count += count
            values |= {"mse/window": variance * error, "mse/running": self._error_sum / self._error_count}
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, self.step)

    def record_more(self, values: dict[str, float]) -> None:
        """Add points of other curves, at the step of the last point."""
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, self.step)
        self.restart_clock()

    def conclude(self, model: Model) -> None:
        """Log the noise and the figures, as often as the samples double."""
        if self.step < 2 * self._drawn_at:
            return self._writer.flush()
        self._drawn_at = self.step
        noise, figures = NoiseReport.of(model), {}
        if self.example is not None and find_spec("matplotlib"):
            noisy, clean = self.example
            signal = plots.signal(
                noisy, denoise(model, torch.tensor(noisy[None]), decode_own(model), "mixed")[0], clean
            )
            figures = {"signal": signal, "graph": plots.draw_graph(model), "noise": noise.plot()}
        self.show(noise.describe(), figures)

    def trial(self, count: int, values: dict[str, Any], words: str) -> None:
        """A point of these curves for a model that was tried on `count` more samples, and what it is."""
        self.step += count
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, self.step)
        self._writer.add_text("model", words, self.step)

    def show(self, noise: str, figures: dict[str, Any]) -> None:
        self._writer.add_text("noise", noise, self.step)
        for tag, figure in figures.items():
            self._writer.add_image(tag, plots.pixels(figure), self.step, dataformats="HWC")
        self._writer.flush()

    def close(self) -> None:
        if "_writer" in vars(self):
            self._writer.close()
