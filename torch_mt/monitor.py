"""Training curves and figures for TensorBoard."""

import math
import time
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import torch
from numpy import ndarray

from . import plots
from .inference import aligned
from .inference.call import decode_own
from .inference.estimate import denoise
from .model import Model
from .noise.report import NoiseReport


class Monitor:
    """Writes to a `run`: a folder, or someone else's `SummaryWriter`.

    Its step is the number of samples processed, counting each pass.
    """

    def __init__(self, run: Any, step: int = 0) -> None:
        self.run, self.step = run, step
        self.given_step: int | None = None  # at which points are written instead
        self.charts: dict[str, list[str]] = {}  # of the tab Custom Scalars: the tags of each, by its title
        self.example: tuple[ndarray, ndarray | None] | None = None  # a noisy row to draw, and its clean one
        self._error_sum = 0.0
        self._error_count = 0
        self._drawn_at = 0
        self.restart_clock()

    @cached_property
    def _writer(self) -> Any:
        """Opened on first use, so that a rank that only observes leaves no file."""
        if not isinstance(self.run, str):
            return self.run
        from torch.utils.tensorboard import SummaryWriter

        writer = SummaryWriter(self.run)
        writer.add_custom_scalars({"error": {title: ["Multiline", tags] for title, tags in self.charts.items()}})
        return writer

    @property
    def _at(self) -> int:
        return self.step if self.given_step is None else self.given_step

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
            "mse/floor": variance * aligned.intrinsic_dim(model),
            "mse/noisy": variance * math.prod(model.facts.shape),
        }
        if (estimated := aligned.estimated_mse(model)) is not None:
            values["mse/estimated"] = estimated
        elif risk is not None:
            values["mse/estimated"] = variance * risk
        if error is not None:
            self._error_sum += variance * error * count
            self._error_count += count
            values |= {"mse/window": variance * error, "mse/running": self._error_sum / self._error_count}
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, self._at)

    def record_more(self, values: dict[str, float]) -> None:
        """Add points of other curves, at the step of the last point."""
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, self._at)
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
            self._writer.add_scalar(tag, value, self._at)
        self._writer.add_text("model", words, self._at)

    def show(self, noise: str, figures: dict[str, Any]) -> None:
        self._writer.add_text("noise", noise, self._at)
        for tag, figure in figures.items():
            self._writer.add_image(tag, plots.pixels(figure), self._at, dataformats="HWC")
        self._writer.flush()

    def close(self) -> None:
        if "_writer" in vars(self):
            self._writer.close()
