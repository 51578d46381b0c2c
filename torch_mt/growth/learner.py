"""Online learning: the state behind `partial_fit`."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..config import Radius, Settings
from ..errors import warn
from ..graph import Frame, Rules, check_arrays, expect
from ..model import Facts, Model
from ..monitor import Monitor
from ..samples import Samples, Shape
from . import passes, subspace
from .moments import Moments, encode, standardise
from .noise import Noise, check_whiteness
from .online import Momentum, OnlineGraph
from .radius import given_law, warn_of_cap
from .screen import Screen
from .stream import Stream

_WARM_UP_VALUES, _WARM_UP_ROWS = 1 << 23, 1 << 14  # 32 MB, in which σ, d and the radius can be told
_SETTLED = 1000  # samples after which residuals are noise rather than a lack of landmarks


@dataclass
class Memory:
    """What a learner knows beyond its model. Learning can go on without it, from the model's own summary."""

    momentum: Momentum | None = None
    stream: Stream | None = None
    # A stream's first rows are kept, and fitted afresh whenever they have doubled.
    warm_up: Tensor | None = None
    fitted: int = 0

    def check(self, model: Model) -> None:
        graph = model.graph
        sizes = dict(zip("MEdD", (len(graph.landmarks), *graph.edge_embeddings.shape, len(graph.origin)), strict=True))
        if self.momentum is not None:
            shapes = {"energy": "Md", "spread": "M", "edge_embeddings": "Ed", "entry_points": "Sr"}
            check_arrays(vars(self.momentum), shapes, sizes | {"S": len(graph.entries), "r": len(graph.spectrum)})
            kinds = [array.dtype for array in vars(self.momentum).values()]
            expect(kinds == [torch.float64] * 2 + [torch.float32] * 2, "the learning state has wrong dtypes")
        if self.stream is not None:
            self.stream.check(graph)
        if self.warm_up is not None:
            check_arrays(vars(self), {"warm_up": "nD"}, sizes)


def _check_range(rows: ndarray, frame: Frame) -> None:
    """Squared distances must fit float32."""
    extremes = np.stack([rows.min(0), rows.max(0)])
    if not (farthest := float(standardise(extremes, frame, torch.float64).abs().max())) < 1e15:
        raise ValueError(f"a value lies {farthest:.3g} times sigma from the rest: check it, and the units of sigma")


class Learner:
    def __init__(
        self,
        settings: Settings,
        noise: Noise | None,
        model: Model | None = None,
        memory: Memory | None = None,
    ) -> None:
        self.settings, self.noise = settings, noise
        self._model, self._memory = model, memory or Memory()
        self._online: OnlineGraph | None = None  # with a given radius, growth runs ahead of `_model`
        self._ahead = 0

    @property
    def shape(self) -> Shape | None:
        known = self._model.facts if self._model else self.noise
        return tuple(known.shape) if known else None

    def model(self) -> Model | None:
        if self._online is not None and self._model is not None and self._ahead:
            facts = replace(self._model.facts, samples=self._model.facts.samples + self._ahead)
            self._model, self._ahead = (
                Model(self._online.snapshot(self._model.graph.frame), self._model.rules, facts),
                0,
            )
        return self._model

    def memory(self) -> Memory:
        return self._memory if self._online is None else Memory(self._online.momentum())

    def check(self, rows: ndarray) -> None:
        """Raise ValueError if these finite rows are out of the range that the model can learn from."""
        if self._model is not None:
            _check_range(rows, self._model.graph.frame)

    def add(self, rows: ndarray, shape: Shape, clean: ndarray | None = None, monitor: Monitor | None = None) -> None:
        """Learn from rows [n, D] that passed `check`."""
        if self.settings.radius is not None:
            self._grow(self.settings.radius, rows, shape, clean, monitor)
            return
        screen, memory, denoised = Screen(), self._memory, None
        keep = screen.keep(rows, self._model.graph if self._model else None)
        rows, clean = rows[keep], None if clean is None else clean[keep]
        screen.report()
        if not len(rows):
            return
        if not self._warm_up(rows, shape) and self._model is not None:
            memory.stream = memory.stream or Stream.behind(self._model)
            self._model, denoised = memory.stream.absorb(self._model, rows, self.settings, monitor is not None)
        if monitor is not None and self._model is not None:
            monitor.learned(self._model, rows, clean, denoised)

    def _warm_up(self, rows: ndarray, shape: Shape) -> bool:
        """Keep the rows if the stream is young. True if the model was fitted afresh, to them and all before."""
        memory = self._memory
        if self._model is not None and memory.warm_up is None:
            return False
        kept = torch.tensor(rows) if memory.warm_up is None else torch.cat([memory.warm_up, torch.tensor(rows)])
        full = len(kept) >= min(_WARM_UP_ROWS, max(_WARM_UP_VALUES // rows.shape[1], 256))
        if due := full or len(kept) >= 2 * memory.fitted:
            self._model = passes.fit(Samples(kept.view(-1, *shape)), self.settings, self.noise)
            memory.stream, memory.fitted = None, len(kept)
        memory.warm_up = None if full else kept
        return due

    def _start(self, radius: Radius, rows: ndarray, shape: Shape) -> None:
        settings, noise, size = self.settings, self.noise, rows.shape[1]
        d = passes.checked_dimension(settings, size) or 1
        sigma = settings.sigma or (noise and noise.level)
        if not sigma:
            moments = Moments.suiting(rows, noise)
            moments.add(rows)
            found = subspace.find(moments, None, 1.0, None, rows)
            sigma = found.sigma
            if found.complaint:
                warn(found.complaint)
        origin = torch.tensor(rows[0], dtype=torch.float64)  # the one point that no cut of the stream changes
        frame = Frame.plain(
            origin, torch.full_like(origin, sigma) if noise is None else noise.scale / noise.level * sigma
        )
        if noise is not None and len(noise.whitener):
            decoder = torch.linalg.inv(noise.whitener.double()).T.float().contiguous()
            frame = frame._replace(whitener=noise.whitener, encoder=noise.whitener.clone(), decoder=decoder)
        _check_range(rows, frame)
        self._online = OnlineGraph(given_law(settings, radius, size, d), d)
        rules = Rules(sigma, check=settings.check, projection=settings.projection)
        self._model = Model(self._online.snapshot(frame), rules, Facts(list(shape), 0, d))

    def _grow(
        self, radius: Radius, rows: ndarray, shape: Shape, clean: ndarray | None, monitor: Monitor | None
    ) -> None:
        if self._model is None:
            self._start(radius, rows, shape)
        assert self._model is not None
        graph, facts = self._model.graph, self._model.facts
        if self._online is None:
            law = given_law(self.settings, radius, rows.shape[1], facts.intrinsic_dim)
            self._online = OnlineGraph.resume(law, graph, self._memory.momentum)
        z, refused = encode(rows, graph.frame), self._online.turned_away
        if monitor is None:
            self._online.grow(z)
        else:
            monitor.grow(self._online, z, monitor.observe(graph.frame, rows, clean), self._model)
        self._ahead += len(rows)
        seen = facts.samples + self._ahead
        if seen - len(rows) < _SETTLED <= seen and not self._online.turned_away:
            check_whiteness(self.model() or self._model, rows)
        if self._online.turned_away and not refused:
            warn_of_cap(self._online.law.max_landmarks)
