"""ManifoldDenoiser, the module that users hold."""

import math
import os
from typing import Any, Self

import torch
from torch import Tensor, nn

from . import arguments, saved, storage
from .buffers import GraphBuffers
from .config import Settings, from_table, positive, read_toml
from .errors import NotFittedError
from .estimate import dispatch, operator
from .graph import Graph, Rules, empty_graph
from .growth import noise as noise_models
from .growth.fit import fit, plain_torch
from .growth.job import Job
from .growth.learner import Learner
from .model import Facts, Model
from .monitor import Monitor
from .samples import Samples
from .traversal import SEARCHES
from .traversal.reference import Location

Path = str | os.PathLike[str]


class ManifoldDenoiser(nn.Module):
    """Learns the manifold of clean signals from noisy samples, and denoises by walking a graph on it.

    Args:
        intrinsic_dim: the manifold's dimension d. Estimated if None.
        sigma: the standard deviation of the noise in one coordinate, in the data's units. Estimated if None.
        seed: fixes every random choice of learning.
        landmarks: grow about this many, in place of the search for the best number.
        max_landmarks: a cap on the landmarks. By default, what a few hundred megabytes hold.
        max_rank: a cap on the rank of the signal subspace.
        noise_scale: the noise's standard deviation in each coordinate, if they differ.
        noise_sample: samples of the noise alone, [n, *shape], to whiten by.
        radius: the paper's radii as a dict, in place of the learned subspace, radius and refinement.
        check: whether to check where each walk ends, and mend a miss.
        projection: whether `m(x)` projects on the tangent basis, in place of the posterior mean.
    """

    def __init__(
        self,
        intrinsic_dim: int | None = None,
        sigma: float | None = None,
        *,
        seed: int = 0,
        landmarks: int | None = None,
        max_landmarks: int | None = None,
        max_rank: int | None = None,
        noise_scale: Any = None,
        noise_sample: Any = None,
        radius: Any = None,
        check: bool = True,
        projection: bool = False,
    ) -> None:
        super().__init__()
        settings = Settings(intrinsic_dim, sigma, seed, landmarks, max_landmarks, max_rank, radius, check, projection)
        if noise_scale is not None and noise_sample is not None:
            raise ValueError("pass noise_scale or noise_sample, not both: the sample gives the scales")
        with plain_torch():
            noise = None if noise_scale is None else noise_models.from_scale(noise_scale)
            noise = noise if noise_sample is None else noise_models.from_sample(noise_sample)
        self.graph_buffers = GraphBuffers()
        self._learner = Learner(settings, noise)
        self._monitor: Monitor | None = None
        self._synced: tuple[Rules, Facts] | None = None  # what goes with the buffers

    @classmethod
    def from_config(cls, path: Path, **overrides: Any) -> Self:
        """A denoiser with the settings of a TOML file. Keywords of the constructor take precedence."""
        return cls(**vars(from_table(Settings, read_toml(path), os.fspath(path))) | overrides)

    # Learning

    def fit(self, noisy: Any, *, clean: Any = None, log_dir: Path | None = None, progress: bool = False) -> Self:
        """Learn afresh from [N, *shape] or from an iterable of batches. `clean` only feeds TensorBoard."""
        return self._fit(noisy, log_dir, Job(clean, progress=progress))

    def _fit(self, noisy: Any, log_dir: Path | None, job: Job) -> Self:
        settings, noise = self._learner.settings, self._learner.noise
        samples = Samples(noisy, tuple(noise.shape) if noise else None)
        job.monitor = None if log_dir is None else Monitor(log_dir)
        try:
            with plain_torch():
                learner = fit(samples, settings, noise, job)
                if job.monitor is not None and job.team.rank == 0 and (model := learner.model()) is not None:
                    job.monitor.conclude(model)
        finally:
            if job.monitor is not None:
                job.monitor.close()
        self._learner, self._monitor = learner, None
        return self.sync()

    def partial_fit(self, batch: Any, *, clean: Any = None, log_dir: Path | None = None, sync: bool = True) -> Self:
        """Learn from one more batch, on the CPU. With `sync=False` the buffers wait for `sync()`."""
        samples = Samples(batch, self._learner.shape)
        chunks = list(samples.beside(clean))  # all of it is checked before any of it is learned
        if log_dir is not None and (self._monitor is None or self._monitor.log_dir != os.fspath(log_dir)):
            self._monitor = Monitor(log_dir, self._synced[1].samples if self._synced else 0)
        monitor = None if log_dir is None else self._monitor
        with plain_torch():
            for rows, _ in chunks:
                self._learner.check(rows)
            for rows, partner in chunks:
                self._learner.add(rows, samples.shape or (), partner, monitor)
            if monitor is not None and (model := self._learner.model()) is not None:
                monitor.conclude(model)
        return self.sync() if sync else self

    def sync(self) -> Self:
        """Bring the buffers up to date with what has been learned. Only rows that changed go to a GPU."""
        with plain_torch():
            model = self._learner.model()
            self.graph_buffers.show(model.graph if model else empty_graph())
        self._synced = (model.rules, model.facts) if model else None
        return self

    # Denoising

    def forward(self, x: Tensor, sigma: Any = None, *, search: str = "mixed") -> Tensor:
        """The posterior mean of x [..., *shape] at noise `sigma`: by default the training noise.

        `sigma` is one number or one per sample, and 0 returns x. A sample that is not finite comes out as NaN.
        """
        rules, facts = self._fitted()
        x, shape = arguments.floating(x), tuple(facts.shape)
        batch = arguments.batch_shape(x, shape)
        levels = None if sigma is None else arguments.noise_levels(sigma, batch)
        flat = x.ndim == 2 and len(shape) == 1
        rows = arguments.working(x if flat else x.reshape(-1, math.prod(shape)))
        y = operator.denoise(self.graph_buffers.tensors(), rules, rows, levels, _search(search))
        return y if rows is x else y.reshape(x.shape).to(x.dtype)

    def score(self, x: Tensor, sigma: Any = None) -> Tensor:
        """∇ log p(x) for samples with noise `sigma` > 0, by Tweedie's formula."""
        (rules, facts), graph, x = self._fitted(), self.graph_buffers.tensors(), arguments.floating(x)
        levels = arguments.noise_levels(
            rules.sigma if sigma is None else sigma, arguments.batch_shape(x, tuple(facts.shape))
        )
        levels = torch.as_tensor(levels, dtype=torch.float64).reshape(-1)
        if not torch.compiler.is_compiling() and levels.is_cpu and (levels == 0).any():
            raise ValueError("the score needs sigma > 0: clean samples have no density")
        exact = x.double()  # the step below is a small difference, divided by σ²
        unit = graph.unit * (levels.to(x.device)[:, None] / rules.sigma)
        step = (self(exact, sigma if sigma is not None else rules.sigma) - exact).reshape(-1, len(graph.unit)) / unit
        if len(graph.whitener):
            step = step @ graph.whitener.double().T @ graph.whitener.double()
        return (step / unit).reshape(x.shape).to(x.dtype)

    def locate(
        self,
        x: Tensor,
        search: str = "mixed",
        *,
        step_radius: float | None = None,
        eps1: float | None = None,
        eps2: float | None = None,
    ) -> Location:
        """Each sample's landmark, and the steps and multiplications that found it.

        `search` is "mixed" (Algorithm 1), "first" or "zero" (one kind of step alone), "exhaustive", or
        "101" (Algorithm 3, whose R_a, ε₁ and ε₂ are the three keywords, in the data's units).
        """
        (rules, facts), graph, x = self._fitted(), self.graph_buffers.tensors(), arguments.floating(x)
        batch = arguments.batch_shape(x, tuple(facts.shape))
        given = {"step_radius": step_radius, "eps1": eps1, "eps2": eps2}
        lengths = tuple(
            None if v is None else positive(k, v, zero=k != "step_radius") / rules.sigma for k, v in given.items()
        )
        if search != "101" and any(length is not None for length in lengths):
            raise ValueError(f'step_radius, eps1 and eps2 belong to search="101", not to {search!r}')
        dispatch.check_device(graph, x)
        rows = arguments.working(x.detach().reshape(-1, len(graph.origin))).contiguous()
        found = dispatch.locate(graph, rules, rows, lengths if search == "101" else _search(search))
        return Location(*(column.reshape(batch) for column in found.T.contiguous()))

    # What was learned

    def _fitted(self) -> tuple[Rules, Facts]:
        if self._synced is None:
            raise NotFittedError(
                "the denoiser is not fitted: call fit or partial_fit (and sync, after sync=False), or load"
            )
        return self._synced

    @property
    def landmarks(self) -> Tensor:
        """[M, *shape], in the data's coordinates."""
        shape, graph = self._fitted()[1].shape, self.graph_buffers.tensors()
        return graph.frame.decode(graph.landmarks.double()).float().reshape(-1, *shape)

    @property
    def num_landmarks(self) -> int:
        return len(self.graph_buffers.tensors().landmarks)

    @property
    def sigma(self) -> float | None:
        """The training noise level. None while it is neither given nor estimated."""
        return self._synced[0].sigma if self._synced else self._learner.settings.sigma

    @property
    def intrinsic_dim(self) -> int | None:
        return self._synced[1].intrinsic_dim if self._synced else self._learner.settings.intrinsic_dim

    @property
    def estimated_mse(self) -> float | None:
        """The error of `m(x)`, summed over coordinates, from noisy data alone. None with a given radius."""
        return self._fitted()[1].estimated_mse

    def extra_repr(self) -> str:
        return f"intrinsic_dim={self.intrinsic_dim}, sigma={self.sigma}, landmarks={self.num_landmarks}"

    # Storing

    def _saved(self) -> saved.Saved:
        self.sync()._fitted()
        with plain_torch():
            model = self._learner.model()
            assert model is not None
            return saved.Saved(self._learner.settings, model, self._learner.memory())

    def _adopt(self, settings: Settings, model: Model | None, memory: Any = None) -> Self:
        self._learner = Learner(settings, noise_models.behind(model) if model else None, model, memory)
        return self.sync()

    def save(self, path: Path) -> None:
        """Write one safetensors file, atomically, from which learning can go on."""
        storage.save(path, "ManifoldDenoiser", self._saved())

    @classmethod
    def load(cls, path: Path, *, max_bytes: int = storage.MAX_BYTES) -> Self:
        """Read a saved model onto the CPU. It is checked, and refused if it needs more than `max_bytes`."""
        with plain_torch():
            content = storage.load(path, "ManifoldDenoiser", saved.Saved, max_bytes)
            return cls()._adopt(content.settings, content.model, content.memory)

    def get_extra_state(self) -> Tensor:
        return saved.to_extra_state(self._learner.settings, *(self._synced or (None, None)))

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: `_load_from_state_dict` reads it together with the buffers."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        keys = [f"{prefix}_extra_state", *(f"{prefix}graph_buffers.{name}" for name in Graph._fields)]
        if any(key in state_dict for key in keys):
            try:
                with plain_torch():
                    extra, *arrays = (state_dict[key].detach().to("cpu", copy=True).contiguous() for key in keys)
                    self._adopt(*saved.from_state_dict(extra, Graph(*arrays)))
            except (KeyError, ValueError, TypeError) as error:
                cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                raise RuntimeError(f"the state dict holds no sound ManifoldDenoiser: {cause}") from error
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_monitor": None}


def _search(name: str) -> int:
    if name not in SEARCHES:
        raise ValueError(f'search must be one of {", ".join(SEARCHES)} (or "101" in locate), found {name!r}')
    return SEARCHES[name]
