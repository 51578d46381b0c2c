"""Training curves and figures for TensorBoard."""

import math
import os
import time
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from .estimate import dispatch
from .graph import Frame, Graph
from .growth.moments import standardise
from .growth.online import OnlineGraph
from .growth.refine import unframed
from .model import Model
from .traversal.cpu import MIXED

_WINDOW = 1000  # samples behind each point of a curve
_MOST_POINTS = 100  # in a pass; longer passes get longer windows


class Monitor:
    """Writes one run. Its step is the number of samples processed, counting each pass."""

    def __init__(self, log_dir: str | os.PathLike[str], step: int = 0) -> None:
        self.log_dir, self.step = os.fspath(log_dir), step
        self._error, self._errors, self._clock, self._drawn = 0.0, 0, time.perf_counter(), 0
        self._example: tuple[ndarray, ndarray | None] | None = None

    @cached_property
    def _writer(self) -> Any:
        """Opened on first use, so that a rank that only observes leaves no file."""
        from torch.utils.tensorboard import SummaryWriter

        writer, curves = SummaryWriter(self.log_dir), ["mse/running", "mse/window", "mse/estimated", "mse/floor"]
        charts = {"MSE and the floor": curves, "MSE and the noisy input": [*curves, "mse/noisy"]}
        writer.add_custom_scalars({"error": {title: ["Multiline", tags] for title, tags in charts.items()}})
        return writer

    def observe(self, frame: Frame, rows: ndarray, clean: ndarray | None) -> ndarray:
        """What the curves need of raw rows [n, D]: the energy outside the subspace, and if there is clean
        data, its energy outside and its graph coordinates."""
        if len(rows):
            self._example = (rows[-1].copy(), None if clean is None else clean[-1].copy())
        columns = []
        for x in (standardise(array, frame) for array in (rows, clean) if array is not None):
            z = frame.reduce(x)
            columns.append((x - frame.expand(z)).square().sum(1, keepdim=True))
        return torch.cat(columns if clean is None else [*columns, z], 1).numpy()

    def _record(
        self,
        model: Model,
        z: ndarray,
        denoised: ndarray,
        observed: ndarray,
        sizes: dict[str, int],
        seconds: float,
    ) -> None:
        variance, self.step = model.rules.sigma**2, self.step + len(z)
        values = {f"graph/{name}": float(size) for name, size in sizes.items()} | {
            "speed/samples_per_second": len(z) / seconds,
            "residual/window": variance * float((np.square(z - denoised).sum(1) + observed[:, 0]).mean()),
            "mse/floor": variance * model.facts.intrinsic_dim,
            "mse/noisy": variance * math.prod(model.facts.shape),
        }
        if observed.shape[1] > 1:
            error = variance * float((np.square(denoised - observed[:, 2:]).sum(1) + observed[:, 1]).sum())
            self._error, self._errors = self._error + error, self._errors + len(z)
            values |= {"mse/window": error / len(z), "mse/running": self._error / self._errors}
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, self.step)

    def _lap(self) -> float:
        before, self._clock = self._clock, time.perf_counter()
        return max(self._clock - before, 1e-9)

    def grow(self, online: OnlineGraph, z: ndarray, observed: ndarray, model: Model) -> None:
        """Run Algorithm 2 on z, scoring each sample before it is learned from."""
        window = math.ceil(len(z) / min(max(len(z) // _WINDOW, 1), _MOST_POINTS))  # equal, so that none is tiny
        for part in (slice(first, first + window) for first in range(0, len(z), window)):
            self._lap()
            denoised = online.grow(z[part], denoise=True)[1]
            self._record(model, z[part], denoised, observed[part], online.sizes(), self._lap())

    def review(self, model: Model, z: ndarray, observed: ndarray, denoised: ndarray | None = None) -> None:
        """Score a whole pass or batch: by its estimates if it has them, or by the model that it led to."""
        if denoised is None:
            rules = model.rules._replace(outside=0.0)
            denoised = dispatch.denoise(unframed(model.graph), rules, torch.from_numpy(z), None, MIXED)[0].numpy()
        self._record(model, z, denoised, observed, sizes_of(model.graph), self._lap())

    def learned(self, model: Model, rows: ndarray, clean: ndarray | None, denoised: ndarray | None) -> None:
        frame = model.graph.frame
        self.review(model, frame.reduce(standardise(rows, frame)).numpy(), self.observe(frame, rows, clean), denoised)

    def conclude(self, model: Model) -> None:
        """Log the estimated error and, as often as the samples double, the figures. They need matplotlib."""
        if model.facts.estimated_mse is not None:
            self._writer.add_scalar("mse/estimated", model.facts.estimated_mse, self.step)
        if self._example is not None and self.step >= 2 * self._drawn and find_spec("matplotlib"):
            from . import plots

            (noisy, clean), self._drawn = self._example, self.step
            denoised = dispatch.denoise(model.graph, model.rules, torch.from_numpy(noisy[None]), None, MIXED)[0]
            for tag, figure in (
                ("signal", plots.signal(noisy, denoised[0], clean)),
                ("graph", plots.draw_graph(model.graph)),
            ):
                self._writer.add_image(tag, plots.pixels(figure), self.step, dataformats="HWC")
        self._writer.flush()

    def close(self) -> None:
        if "_writer" in vars(self):
            self._writer.close()


def sizes_of(graph: Graph) -> dict[str, int]:
    edges, tunnels = (int(spans[:, 1].sum()) for spans in (graph.edge_spans, graph.tunnel_spans))
    return {"landmarks": len(graph.landmarks), "edges": edges, "tunnels": tunnels}
