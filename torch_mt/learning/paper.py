"""The paper's recipe: Algorithm 2 with a given radius, in all D coordinates."""

from dataclasses import replace

import torch
from numpy import ndarray

from ..errors import NoiseWarning, warn
from ..growth.online_graph import OnlineGraph
from ..growth.radius import given_law, warn_of_cap
from ..inputs.arrays import Shape
from ..model import FitSummary, Frame, InferenceRules, Model, NoiseTraits, Scaling, Settings, Subspace
from ..noise import advice
from ..noise.covariance import NoiseCovariance
from ..noise.level import RESOLUTION
from ..noise.standardise import check_range, encode
from ..noise.whiteness import check_whiteness
from ..subspace.moments import Moments
from ..subspace.search import SubspaceFit, find_subspace, find_subspace_under
from .callback import Callback
from .learner import Learner, LearnerMemory
from .noise_search import learn_noise

_COARSE = 8  # times the noise
_SETTLED = 1000  # samples after which residuals are noise rather than a lack of landmarks


class PaperLearner(Learner):
    """The learner of the paper's recipe. Its graph grows ahead of its model, a snapshot that is taken on request."""

    def __init__(
        self, settings: Settings, noise: NoiseCovariance | None, model: Model | None, memory: LearnerMemory
    ) -> None:
        super().__init__(settings, noise, model, memory)
        self._online: OnlineGraph | None = None
        self._ahead = 0  # samples that the graph has seen and the model has not

    def _latest(self) -> Model | None:
        if self._online is not None and self._model is not None and self._ahead:
            mixture, graph = self._online.snapshot()
            facts = replace(self._model.facts, samples=self._model.facts.samples + self._ahead)
            self._model = replace(self._model, mixture=mixture, graph=graph, facts=facts)
            self._ahead = 0
        return self._model

    def memory(self) -> LearnerMemory:
        return self._memory if self._online is None else LearnerMemory(growth=self._online.state())

    def _add(self, rows: ndarray, shape: Shape, clean: ndarray | None, callback: Callback) -> None:
        if self._model is None:
            self._online, self._model = self._start(rows, shape)
            if callback.shows_first_fit:
                callback.subspace_found(_subspace_of(rows, self._model), replace(self._model.facts, samples=len(rows)))
        model = self._model
        if self._online is None:
            law = given_law(self.settings, model.frame.size)
            self._online = OnlineGraph.resume(law, model.mixture, model.graph, self._memory.growth)
        online = self._online
        was_full = bool(online.turned_away)
        callback.grow(model, online, encode(rows, model.frame), rows, clean)
        self._ahead += len(rows)
        seen = model.facts.samples + self._ahead
        if seen - len(rows) < _SETTLED <= seen and not online.turned_away:
            check_whiteness(self._latest() or model, rows)
        if online.turned_away and not was_full:
            warn_of_cap(online.law.max_landmarks)

    def _start(self, rows: ndarray, shape: Shape) -> tuple[OnlineGraph, Model]:
        """An empty graph and its model, in a frame that suits the first rows."""
        settings = self.settings
        settings.check_size(rows.shape[1])
        sigma = settings.sigma or (self.noise.level if self.noise else _estimate_sigma(rows, shape))
        frame = self._frame(rows, sigma)
        check_range(rows, frame.scaling)
        d = settings.intrinsic_dim or 1
        online = OnlineGraph(given_law(settings, frame.size), d)
        rules = InferenceRules(sigma, check=settings.check, projection=settings.projection)
        return online, Model(
            frame,
            *online.snapshot(),
            rules,
            FitSummary(
                list(shape), 0, d, noise=self.noise.traits if self.noise else NoiseTraits(), double=rows.itemsize == 8
            ),
        )

    def _frame(self, rows: ndarray, sigma: float) -> Frame:
        # The first row is the one point that no cut of the stream changes. It is rounded, so that no file holds it.
        origin = (torch.tensor(rows[0], dtype=torch.float64) / (_COARSE * sigma)).round() * (_COARSE * sigma)
        if self.noise is None:
            return Frame(Scaling(origin, torch.full_like(origin, sigma)))
        whitener = self.noise.whitener
        subspace = None if whitener is None else Subspace.whitening(whitener, len(origin))
        return Frame(Scaling(origin, self.noise.relative_scale * sigma), whitener, subspace)


def _subspace_of(rows: ndarray, model: Model) -> SubspaceFit:
    moments = Moments.empty(model.frame, precise=True)
    moments.add(rows)
    return find_subspace(moments, model.rules.sigma)


def _estimate_sigma(rows: ndarray, shape: Shape) -> float:
    """The paper takes the noise to be white, so a level is needed even where none is shown."""
    learned = learn_noise(rows, rows[:0], shape, Settings(noise="white", spikes=False, levels=False), None)
    moments = Moments.suiting(rows, None)
    moments.add(rows)
    if not learned.noise.traits.noiseless:
        if learned.advice:
            warn(learned.advice, NoiseWarning)
        return find_subspace_under(moments, learned.noise).sigma
    sigma = RESOLUTION * moments.unit * (float(moments.variances().sum()) ** 0.5 or 1)
    warn(advice.least(len(rows), sigma), NoiseWarning)
    return sigma
