"""ManifoldDenoiser, the module that users hold."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.compiler import is_compiling

from .errors import expect, warn
from .files.records import Path
from .files.text import read_toml
from .inference import aligned, direct, estimate
from .inference.assessment import Assessment, assess
from .inference.call import CallOptions, decode, decode_own
from .inference.compiled import Handle, Method
from .inference.dispatch import backend_for, widest
from .inference.estimate import score
from .inference.interface import SEARCHES, Location
from .inference.kept import kept_columns
from .inference.log_prob import log_prob
from .inference.reference import three_phase
from .inputs import arguments
from .inputs.arguments import positive
from .inputs.arrays import is_complex
from .inputs.columns import ColumnNames, ColumnRequest
from .inputs.dataframes import TabularInput, is_tabular, names_in
from .inverse import draws, solution
from .inverse.gaps import error_with_gaps
from .inverse.prediction import Prediction, regressing
from .inverse.solution import Solution
from .learning import recipes
from .learning.curves import TensorBoardCallback
from .learning.learner import Learner, LearnerMemory
from .learning.run import Checkpoint
from .model import Model, Settings
from .model.settings import from_table
from .native.modes import exact_products, plain_torch
from .native.torch_private import only_compiling, submodule
from .noise import kinds
from .noise.covariance import NoiseCovariance
from .noise.given import given_noise
from .noise.imputation import allowing_gaps
from .noise.report import NoiseReport
from .storage.base import Denoiser, RecordPurpose, check_model


@dataclass
class ManifoldRecord:
    """The stored state of a `ManifoldDenoiser`."""

    settings: Settings
    model: Model | None = None
    memory: LearnerMemory = field(default_factory=LearnerMemory)
    noise: NoiseCovariance | None = None  # as `noise_scale` or `noise_sample` described it

    def check(self, max_bytes: int | None) -> None:
        settings, model = self.settings, self.model
        kinds.check_name(settings.noise)
        expect(self.noise is None, "only a pickle holds the noise that was described")
        if model is None:
            return
        self.memory.check(model, check_model(model, max_bytes, scatter_matrices=settings.radius is None))
        if (names := settings.names) is not None:
            expect(len(set(names.columns)) == len(names.columns) == model.frame.size, "its names do not fit")
        if settings.radius is None:
            expect(model.frame.subspace is not None, "the default recipe needs a subspace")
        else:
            fits = model.mixture.rank == model.frame.size and model.graph.tangents == settings.intrinsic_dim
            expect(fits, "the graph does not fit its radius")

    def with_gaps_filled(self) -> "ManifoldRecord":
        model = self.model and allowing_gaps(self.model)
        return replace(self, settings=replace(self.settings, allow_missing=True), model=model)


class ManifoldDenoiser(Denoiser):
    """Learns the manifold of clean signals from noisy samples, and denoises by walking a graph on it.

    A sample may have any shape. Its D values are its coordinates, and a complex value counts as two.

    Args:
        intrinsic_dim: the manifold's dimension d, which is below D. Estimated if None.
        sigma: the standard deviation of the noise in one coordinate, in the data's units. Estimated if None,
            and 0 for clean data.
        seed: fixes every random choice of learning.
        landmarks: grow about this many, in place of the search for the best number.
        max_landmarks: a cap on the landmarks, which draws a warning if it is reached. By default it is as many as
            2²⁶ values hold, and at most 131,072.
        max_rank: a cap on the rank of the signal subspace.
        noise_scale: the noise's standard deviation in each coordinate, shaped like a sample.
        noise_sample: at least 20 samples of the noise alone, [n, *shape], from which its covariance is estimated.
        radius: selects the paper's recipe, Algorithm 2 as published, and needs `intrinsic_dim`. It is a dict of the
            radii's `scale` and `neighbours`, and optionally `shrinking`, `power` and `tangent`.
        check: whether a walk tries all edges before it stops, and is followed by an exhaustive search if its last
            landmark does not explain the sample.
        projection: whether a call with no `sigma` projects on the tangent space, as the paper does, in place of
            taking the posterior mean.
        noise: the kind to learn: "white", "diagonal", "stationary", "counts", "speckle", "interpolated" or "rounding".
            "auto" removes only what the data shows to be noise, and is white if `sigma` is given.
        allow_missing: whether NaN, and the mask of a masked array, mean "not measured". A call fills such gaps.
        keep: the columns that keep their values, by name or by index in the flattened sample. Found if None.
        spikes: whether gross errors in single values are removed. Found if None.
        levels: whether each sample has a noise level of its own. Found if None.
        screen: whether repeated samples and gross outliers are left out of learning.
        align: "shift" learns the signals modulo a circular shift along their axes, and "phase" modulo a shift and a
            phase, for series and complex data. "auto" does either where it clearly lowers the error, and None neither.
        half_life: lets a stream forget, so that it follows data that drifts. Half of the samples are forgotten after so
            many more have come. A `fit` to an array weighs all alike.
    """

    __module__ = "torch_mt"  # by which pickles name it
    _KIND = "ManifoldDenoiser"
    _RECORD = ManifoldRecord
    _RESTORED = ("_learner", "_curves", "_handle")
    _learner: Learner
    _handle: Handle
    _curves: TensorBoardCallback | None  # of `partial_fit`, whose curves go on from call to call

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
        noise: str = "auto",
        allow_missing: bool = False,
        keep: Sequence[int | str] | None = None,
        spikes: bool | None = None,
        levels: bool | None = None,
        screen: bool = True,
        align: str | None = "auto",
        half_life: float | None = None,
    ) -> None:
        super().__init__()
        settings = Settings(
            intrinsic_dim=intrinsic_dim,
            sigma=sigma,
            seed=seed,
            landmarks=landmarks,
            max_landmarks=max_landmarks,
            max_rank=max_rank,
            radius=radius,
            check=check,
            projection=projection,
            noise=noise,
            allow_missing=allow_missing,
            names=names_in(noise_scale if noise_sample is None else noise_sample),
            keep=keep,  # type: ignore[arg-type]  # it makes a list of any sequence
            spikes=spikes,
            levels=levels,
            screen=screen,
            align=align,
            half_life=half_life,
        )
        self._restore(ManifoldRecord(settings, noise=given_noise(settings, noise_scale, noise_sample)))

    @classmethod
    def from_config(cls, path: Path, **overrides: Any) -> Self:
        """A denoiser with the settings of a TOML file, and with `overrides`, which take precedence.

        The file may hold any keyword of the constructor but `noise_scale` and `noise_sample`.
        """
        settings = vars(from_table(Settings, read_toml(path), os.fspath(path)))
        return cls(**{name: value for name, value in settings.items() if name != "names"} | overrides)

    # Learning

    def fit(
        self,
        noisy: Any,
        *,
        targets: Any = None,
        clean: Any = None,
        log_dir: Path | None = None,
        progress: bool = False,
        columns: Sequence[str] | None = None,
        labels: Sequence[str] | None = None,
        validation: Any = None,
        checkpoint: Path | Checkpoint | None = None,
        distributed: Any = False,
    ) -> Self:
        """Learn from noisy samples, and forget what was learned before. If it fails, the model stays as it was.

        Args:
            noisy: samples [N, *shape] as a tensor, an array, a memory map, an HDF5 dataset, a DataFrame or a sparse
                matrix; or an iterable of batches, such as a DataLoader. An iterator is learned in one pass.
            targets: what `predict` is to tell of a sample: numbers [N] or [N, P], class labels [N], or the names of
                such columns of a DataFrame. NaN or None marks one that is unknown. They change no denoised value.
            clean: the same samples without their noise. They are not learned from, and only give TensorBoard the
                training error.
            log_dir: a folder for a TensorBoard run.
            progress: whether to show progress bars.
            columns: of a DataFrame, the columns of values, by names, patterns with * or numbers from 1. By default
                they are found. Of an array, a name for each coordinate, by which tables are matched later.
            labels: the columns of a DataFrame that are not denoised, such as identifiers. By default they are found.
            validation: other noisy samples, or a tuple of those and their clean ones. TensorBoard shows their error as
                `mse/validation`. They do not change the model.
            checkpoint: a file or a `Checkpoint` in which progress is saved. Repeat the call to go on from there.
            distributed: True or a process group, to learn one model from the samples of all its ranks. Each passes its
                own share, and all get the model. By default a fit is local, also within a process group.
        """
        given = recipes.FitOptions(clean, validation, log_dir, progress, checkpoint, distributed, targets)
        wanted = ColumnRequest(columns=columns, labels=labels)
        self._learner = recipes.fit(noisy, self._learner.settings, self._learner.noise, wanted, given)
        self._curves = None
        return self.sync()

    def partial_fit(
        self,
        batch: Any,
        *,
        clean: Any = None,
        log_dir: Path | None = None,
        sync: bool = True,
        columns: Sequence[str] | None = None,
        labels: Sequence[str] | None = None,
        validation: Any = None,
        writer: Any = None,
        step: int | None = None,
    ) -> Self:
        """Learn from one more batch, on the CPU. The arguments that are not listed here are those of `fit`.

        Args:
            sync: if False the buffers, and so the calls, stay as they are until `sync()`.
            writer: a `SummaryWriter` in the place of `log_dir`, to share a run with a network. It stays open.
            step: the step of this call's points. By default it is the number of samples so far.
        """
        if writer is not None and log_dir is not None:
            raise ValueError("pass log_dir or writer, and not both: a writer has a folder of its own")
        curves, run = None, writer if log_dir is None else os.fspath(log_dir)
        if run is not None:
            if self._curves is None or self._curves.monitor.run != run:
                numbers = self.graph_buffers.numbers
                self._curves = TensorBoardCallback(run, numbers.facts.samples if numbers else 0)
            curves = self._curves
            curves.monitor.given_step = None if step is None else arguments.whole("step", step, 0)
        elif validation is not None or step is not None:
            warn("validation and step are only for TensorBoard, so they have no effect without log_dir or writer")
        wanted = ColumnRequest(columns=columns, labels=labels)
        recipes.partial_fit(self._learner, batch, clean, wanted, curves, validation)
        return self.sync() if sync else self

    def sync(self) -> Self:
        """Bring the buffers up to date with what has been learned. Only rows that changed go to a GPU."""
        with plain_torch():
            self.graph_buffers.hold(self._learner.model())
        return self

    # Denoising

    def forward(self, x: Tensor, sigma: Any = None, *, search: str = "mixed") -> Tensor:
        """Denoise: the posterior mean of the clean samples, as a tensor shaped like x.

        Args:
            x: noisy samples [..., *shape]. One that is not finite comes out as NaN, unless `allow_missing` makes its
                NaN a gap. A DataFrame gives a tensor of its columns of values, in its own order.
            sigma: by default the noise is that of training, and with "auto" it has the level that each sample shows.
                A number, or one for each sample, is the level of white noise, or of the noise that `noise_scale` or
                `noise_sample` described. 0 returns x.
            search: how the nearest landmark is found. "mixed" is the paper's Algorithm 1, though a graph that is
                cheaper to scan is scanned. "first" takes only first-order steps, "zero" only zero-order steps over
                edges and tunnels, and "exhaustive" compares all landmarks.
        """
        buffers = submodule(self, "graph_buffers")
        if not is_compiling() and search == "mixed" and (y := direct.denoise(buffers, x, sigma)) is not None:
            return y
        if is_tabular(x):
            return self._tabular(x).by_value(partial(self.forward, search=search), sigma)
        _check_search(search)
        return self._applied(search, x, sigma)

    def _applied(self, method: str, x: Tensor, sigma: Any) -> Tensor:
        x = torch.view_as_complex(arguments.paired(x)) if is_complex(x) else arguments.floating(x)
        if not only_compiling():
            return _method(method)(self.graph_buffers.model(), x, sigma)
        axes = len(self.graph_buffers.numbers.facts.shape) - x.is_complex() if method == "log_prob" else 0  # type: ignore[union-attr]
        return self._handle.call(method, x, sigma, axes)

    def score(self, x: Tensor, sigma: Any = None) -> Tensor:
        """∇ log p(x) for samples with noise of the level `sigma` > 0, by Tweedie's formula.

        By default that is the training noise. For a model of clean data it is about the spacing of its samples.
        """
        if is_tabular(x):
            return self._tabular(x).by_value(self.score, sigma)
        return self._applied("score", x, sigma)

    def log_prob(self, x: Tensor, sigma: Any = None) -> Tensor:
        """log p(x) for each sample, under noise of the level `sigma` > 0 and in the data's units.

        It is the `log_density` of `assess`, in the precision of x. Gradients pass to `sigma`, and that in x is `score`.
        """
        if is_tabular(x):
            return self._tabular(x).by_row(lambda *given: [self.log_prob(*given)], sigma)[0]
        return self._applied("log_prob", x, sigma)

    def assess(self, x: Tensor, sigma: Any = None) -> Assessment:
        """Estimate each sample's noise level, error and log density, and test how like the training data it is.

        x and `sigma` are as in a call.
        """
        if is_tabular(x):
            return Assessment._make(self._tabular(x).by_row(self.assess, sigma))
        model = self.graph_buffers.model()
        rows, batch = _rows(model, arguments.paired(x).detach())
        rows, call = rows.contiguous(), _call(model, sigma, batch)
        found = assess(model, rows, call)
        if call.traits.gaps:
            found = found._replace(mse=error_with_gaps(model, rows, call, found.mse))
        return Assessment._make(values.reshape(batch) for values in found)

    def locate(
        self,
        x: Tensor,
        search: str = "mixed",
        *,
        step_radius: float | None = None,
        eps1: float | None = None,
        eps2: float | None = None,
    ) -> Location:
        """Find each sample's landmark, and count the steps and multiplications that the search took.

        Args:
            x: noisy samples [..., *shape].
            search: as in a call, though no scan takes the place of a walk; or "101", the paper's Algorithm 3.
            step_radius: R_a of Algorithm 3, in the data's units. By default a step is unlimited.
            eps1: its ε₁, in the data's units. By default σ√d.
            eps2: its ε₂, likewise.
        """
        given = {"step_radius": step_radius, "eps1": eps1, "eps2": eps2}
        if is_tabular(x):
            return Location._make(self._tabular(x).by_row(lambda rows, _: self.locate(rows, search, **given), None))
        model = self.graph_buffers.model()
        rows, batch = _rows(model, arguments.paired(x).detach())
        lengths = [
            None if value is None else positive(name, value, zero=name != "step_radius") / model.rules.sigma
            for name, value in given.items()
        ]
        traits = model.facts.noise
        if traits.gaps or traits.weighs_values or traits.kept:
            rows = estimate.prepare(model, rows, decode_own(model), "mixed").rows
        rows = rows.contiguous()
        if search == "101":
            found = three_phase.locate(model, rows, *lengths)
        elif any(length is not None for length in lengths):
            raise ValueError(f'step_radius, eps1 and eps2 belong to search="101", not to {search!r}')
        else:
            _check_search(search)
            found = backend_for(rows).locate(model, rows, SEARCHES[search])
        return Location(*(column.reshape(batch) for column in found.T.contiguous()))

    def denoise_table(self, table: Any, sigma: Any = None) -> Any:
        """A copy of a DataFrame with its values denoised, and its index and labels as they were."""
        return self._tabular(table).refilled(self.forward, sigma)

    def _tabular(self, x: Any) -> TabularInput:
        return TabularInput(x, ColumnRequest(self._learner.settings.names, self.graph_buffers.model().frame.size))

    # The prior

    def solve(self, y: Any, operator: Any, sigma: Any) -> Solution:
        """The posterior of x, given y = operator(x) + white noise: its `mean`, `std`, `sample(n)` and `p_value`.

        Args:
            y: the measurements, real or complex, with any leading axes for a batch.
            operator: a matrix [m, D] for the flattened x; a mask that broadcasts to y, which then has the shape of x;
                a linear function of a batch [B, *shape]; or one of deepinv's linear physics.
            sigma: the standard deviation of the noise in y: one number, one for each row, or one for each value.
                It may be 0.
        """
        return solution.solve(self.graph_buffers.model(), y, operator, sigma)

    def sample(self, n: int, generator: torch.Generator | None = None, *, given: Any = None) -> Tensor:
        """Draw n independent clean signals [n, *shape] from the learned mixture, in the precision of training.

        Each is drawn along the principal directions of its Gaussian. The small variance in all other directions, which
        `solve` allows for, would only add speckle.

        Args:
            n: the number of draws.
            generator: the source of their randomness.
            given: the targets that they are to have: numbers [P] or [n, P], a dict by their names, or one class label
                or n of them. A number that is NaN, or that a dict leaves out, is free.
        """
        return draws.sample(self.graph_buffers.model(), n, generator, given)

    def predict(self, x: Tensor, sigma: Any = None) -> Prediction:
        """The posterior of the `targets` of each sample: its `mean`, `std` and `sample(n)`, or `probabilities`.

        x and `sigma` are as in a call, but NaN is always a gap, and a model of clean data takes each sample at the
        noise level that it shows. After `partial_fit` the answers stay those of the last `fit`.
        """
        if is_tabular(x):
            x = self._tabular(x).whole()
        model = regressing(self.graph_buffers.model())[0]
        rows, batch = _rows(model, arguments.paired(x).detach())
        return Prediction(
            model, rows.contiguous(), decode_own(model) if sigma is None else _call(model, sigma, batch), batch
        )

    # What was learned

    @property
    def _names(self) -> ColumnNames | None:
        return self._learner.settings.names

    @property
    def allow_missing(self) -> bool:
        """Whether NaN is a gap that is filled."""
        return self._learner.settings.allow_missing

    @property
    def landmarks(self) -> Tensor:
        """The landmarks [M, *shape], in the data's coordinates and in their precision."""
        model = self.graph_buffers.model()
        points = model.mixture.landmarks
        double = model.facts.double and not points.is_mps
        with exact_products(points):
            points = model.frame.decode(points.to(torch.float64 if double else widest(points)))
        columns = kept_columns(model, points)
        points = points if columns is None else points + columns.mean
        return (points if double else points.float()).reshape(-1, *model.facts.shape)

    @property
    def num_landmarks(self) -> int:
        """The number of landmarks M, which is 0 before a fit."""
        return self.graph_buffers.model().mixture.size if self.graph_buffers.numbers else 0

    @property
    def sigma(self) -> float | None:
        """The training noise level: 0 if none was found, and None while it is neither given nor estimated."""
        numbers = self.graph_buffers.numbers
        if numbers is None:
            return self._learner.settings.sigma
        return 0.0 if numbers.facts.noise.noiseless else (numbers.aligned or numbers).rules.sigma

    @property
    def noise(self) -> NoiseReport:
        """What is known of the training noise."""
        return NoiseReport.of(self.graph_buffers.model(), self.columns)

    @property
    def intrinsic_dim(self) -> int | None:
        """The manifold's dimension d, as given or estimated."""
        given = self._learner.settings.intrinsic_dim
        if self.graph_buffers.numbers is None:
            return given
        model = self.graph_buffers.model()
        return (model.aligned and given) or aligned.intrinsic_dim(model)

    @property
    def estimated_mse(self) -> float | None:
        """The mean squared error of a call, summed over coordinates, estimated from noisy data alone.

        It is None for the paper's recipe, and if no noise is known.
        """
        return aligned.estimated_mse(self.graph_buffers.model())

    def _details(self) -> dict[str, Any]:
        model, variance = self.graph_buffers.model(), (self.sigma or 0.0) ** 2
        details: dict[str, Any] = {
            "recipe": "default" if self._learner.settings.radius is None else "given radius, as in the paper",
            "noisy MSE": variance * model.frame.size or None,
            "estimated MSE": self.estimated_mse,
            "intrinsic dim": self.intrinsic_dim,
            "floor σ²d": variance * (self.intrinsic_dim or 0),
            "alignment": "none",
        }
        if (inner := model.aligned) is not None:
            size = f"{inner.mixture.size} landmarks in a subspace of rank {inner.mixture.rank}"
            details["alignment"] = f"{aligned.alignment_of(inner).describe()}, which leaves {size}"
        if (regression := (model.predictor or model).regression) is not None:
            details["classes" if regression.targets.label_type else "targets"] = list(regression.targets.names)
        return details

    def extra_repr(self) -> str:
        linear = " (one Gaussian)" if self.num_landmarks == 1 else ""
        return f"intrinsic_dim={self.intrinsic_dim}, sigma={self.sigma}, landmarks={self.num_landmarks}{linear}"

    # Storing

    def save(self, path: Path, *, exact_resume: bool = False) -> None:
        """Write one safetensors file, atomically, from which learning can go on. It holds no training sample.

        With `exact_resume`, `partial_fit` goes on from the file exactly as it would from here. The file then also
        holds a stream's running statistics, and up to 16,384 of its samples.
        """
        self.sync()._save(path, RecordPurpose.EXACT_FILE if exact_resume else RecordPurpose.FILE)

    def _record(self, purpose: RecordPurpose) -> ManifoldRecord:
        learner = self._learner
        if purpose is RecordPurpose.STATE_DICT:
            return ManifoldRecord(learner.settings)
        memory = learner.memory()
        if purpose not in (RecordPurpose.EXACT_FILE, RecordPurpose.COPY):
            memory = memory.without_rows()
        noise = learner.noise if purpose in (RecordPurpose.PICKLE, RecordPurpose.COPY) else None
        return ManifoldRecord(learner.settings, learner.model(), memory, noise)

    def _restore(self, record: ManifoldRecord) -> None:
        self._learner = recipes.learner_for(record.settings, record.noise, record.model, record.memory)
        self._curves = None
        self._handle = getattr(self, "_handle", None) or Handle(self.graph_buffers, _method)


def _rows(model: Model, x: Tensor) -> tuple[Tensor, tuple[int, ...]]:
    """Flatten x to rows [B, D] in a working precision. Returns them and the shape of the batch."""
    shape = tuple(model.facts.shape)
    batch = arguments.batch_shape(x, shape)
    arguments.check_device(x, model.mixture.landmarks)
    flat = x.ndim == 2 and len(shape) == 1
    return arguments.working(x if flat else x.reshape(-1, model.sizes()[0])), batch


def _by_value(function: Callable[[Model, Tensor, CallOptions], Tensor], model: Model, x: Tensor, sigma: Any) -> Tensor:
    """Apply a function of rows, which gives a value for each of theirs, to samples of any shape and dtype."""
    if x.is_complex():
        return torch.view_as_complex(_by_value(function, model, arguments.paired(x), sigma).contiguous())
    rows, batch = _rows(model, x)
    y = function(model, rows, _call(model, sigma, batch))
    return y if rows is x and y.dtype == x.dtype else y.reshape(x.shape).to(x.dtype)


def _log_prob(model: Model, x: Tensor, sigma: Any) -> Tensor:
    rows, batch = _rows(model, arguments.paired(x))
    return log_prob(model, rows, _call(model, sigma, batch)).reshape(batch).to(x.real.dtype)


def _method(name: str) -> Method:
    """The function behind `log_prob`, `score`, or a call with this search."""
    if name == "log_prob":
        return _log_prob
    return partial(_by_value, score if name == "score" else partial(estimate.denoise, search=name))


def _call(model: Model, sigma: Any, batch: tuple[int, ...]) -> CallOptions:
    return decode(model, arguments.levels_or_auto(sigma, batch))


def _check_search(name: str) -> None:
    if name not in SEARCHES:
        raise ValueError(f'search must be one of {", ".join(SEARCHES)} (or "101" in locate), found {name!r}')
