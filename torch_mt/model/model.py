"""A model: frame, mixture and graph, with the numbers that go with them."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ..errors import expect
from .alignment import NO_PHASE, Alignment, Symmetry
from .checks import Sizes
from .frame import Frame
from .graph import Graph
from .mixture import Mixture
from .regression import Regression, Targets
from .traits import NoiseTraits

_MOST_AXES = 32


class InferenceRules(NamedTuple):
    """The numbers that steer a forward pass. They stay on the host, so reading them never waits for a GPU."""

    sigma: float  # the training noise level
    linear_share: float = 0.0  # prior probability of the linear model
    outside_variance: float = 0.0  # of the signal, along each direction outside the subspace
    walk_limit: float = 1.5  # above this noise variance every landmark is weighed, with no walk
    check: bool = False  # look along the edges before stopping, check the end, and scan all landmarks if it fails
    projection: bool = False  # given no sigma, project on the tangent basis
    quiet_directions: int = 0  # those without noise, as in constant or referenced channels
    training_misfit: float = 0.0  # a Mahalanobis distance² from their landmarks that few training rows pass
    scan: bool = False  # the graph is so small that a scan finds the landmark sooner than a walk
    coarsen: bool = False  # the mixture is so large that heavy noise weighs a coarser one


@dataclass
class FitSummary:
    """What learning found out besides. The operator reads only its error, and by default nothing is known."""

    shape: list[int] = field(default_factory=list)  # of one sample
    samples: int = 0
    intrinsic_dim: int = 0
    estimated_mse: float | None = None
    radius_scale: float = 0.0  # see `growth.radius.adaptive_law`
    noise_margin: float = 1.0  # see `noise.covariance.Noise`
    unseen_error: float = 0.0  # in units of σ²: that of signal which passed for noise, see `subspace.unseen`
    posterior_excess: float = 0.0  # in units of σ²: by how much the variance of the posterior overstates the error
    noise: NoiseTraits = field(default_factory=NoiseTraits)
    pooling: float = 0.0  # rows of its region that a cell's covariance counts; 0 on a manifold, see `refinement.pooled`
    # Of the Mahalanobis distances² of held-out rows, over their χ² law: the factor, and the coefficient of variation
    # that they have beyond it. Where they were not measured, they are taken to vary widely.
    misfit_scale: float = 1.0
    misfit_spread: float = 0.25
    outside_spread: float = 1.0  # likewise, of the energy of their signal outside the subspace
    double: bool = False  # the samples were in double precision


@dataclass
class Model:
    """A learned model. It is never changed in place: learning makes a new one, which shares the tensors that stay."""

    frame: Frame
    mixture: Mixture
    graph: Graph
    rules: InferenceRules
    facts: FitSummary
    # Where signals move, a second model holds them with their poses taken off. This one still serves the samples whose
    # pose is lost in the noise, and `solve`.
    aligned: "Model | None" = None
    alignment: Alignment | None = None  # of an aligned model: how samples are brought to it
    regression: Regression | None = None
    predictor: "Model | None" = None  # the model as it was with its regression, once a stream has gone on from that

    @classmethod
    def unframed(cls, mixture: Mixture, graph: Graph, linear_share: float = 0.0) -> "Model":
        """A model of rows that are in graph coordinates already, with the rules that refinement works by."""
        return cls(
            Frame.identity(mixture.rank), mixture, graph, InferenceRules(1.0, linear_share, check=True), FitSummary()
        )

    def sizes(self) -> tuple[int, int]:
        """D and r, for code that is compiled: torch 2.6 cannot trace the properties of a named tuple."""
        return self.frame.scaling[0].shape[0], self.mixture.spectrum.shape[0]

    def without_frame(self) -> "Model":
        """The model for rows that are in its graph coordinates already."""
        return Model(Frame.identity(self.mixture.rank), self.mixture, self.graph, self.rules, self.facts)

    def tensors(self) -> list[Tensor]:
        tensors = [*self.mixture, *self.graph]
        for stage in self.frame:
            tensors += stage or ()
        for part in (self.alignment, self.regression):
            tensors += part[1:] if part else ()
        return tensors

    def alone(self) -> "Model":
        """The frame, the mixture and the graph, without the parts that are added to them."""
        if not (self.aligned or self.alignment or self.regression or self.predictor):
            return self
        return Model(self.frame, self.mixture, self.graph, self.rules, self.facts)

    def with_those_within(self) -> list["Model"]:
        others = filter(None, (self.aligned, self.predictor))
        return [self, *(model for other in others for model in other.with_those_within())]

    def _check_parts(self, sizes: Sizes) -> None:
        pose_features = 0
        if self.alignment is not None:
            self.alignment.check(self.facts.shape, sizes["M"])
            pose_features = len(self.alignment.symmetry.axes) + 2 * (self.alignment.symmetry.phase != NO_PHASE)
        if self.regression is not None:
            self.regression.check(sizes, pose_features)
        if (aligned := self.aligned) is not None:
            alike = (aligned.regression and aligned.regression.targets) == (self.regression and self.regression.targets)
            whole = aligned.alignment and aligned.frame.subspace and not (aligned.aligned or aligned.predictor)
            expect(alike and whole and not self.alignment, "its aligned model is incomplete")
        if (predictor := self.predictor) is not None:
            expect(predictor.regression and not (predictor.predictor or predictor.alignment), "it has no regression")
        for other in filter(None, (self.aligned, self.predictor)):
            expect(other.facts.shape == self.facts.shape, "its models are of samples of different shapes")
            other.check()

    def check(self) -> Sizes:
        """Raise ValueError unless the kernels can safely run on this model. Returns the sizes of its axes."""
        sizes: Sizes = {}
        self.frame.check(sizes)
        self.mixture.check(sizes)
        self.graph.check(sizes)
        expect(self.frame.whitener is None or self.frame.subspace is not None, "a whitener needs a subspace")

        rules = self.rules
        finite = all(math.isfinite(value) and value >= 0 for value in rules)
        expect(finite and rules.sigma > 0 and rules.linear_share < 1, f"{rules} is out of range")

        facts = self.facts
        size = self.frame.size
        shaped = 0 < len(facts.shape) <= _MOST_AXES and min(facts.shape) > 0 and math.prod(facts.shape) == size
        expect(shaped, f"the sample shape does not make {size} coordinates")
        counted = 0 < facts.samples < 2**62 and 0 < facts.intrinsic_dim <= size
        expect(
            counted and min(facts.radius_scale, facts.unseen_error, facts.pooling) >= 0 and facts.noise_margin >= 1,
            f"{facts} is out of range",
        )
        expect(
            facts.misfit_scale > 0 and min(facts.misfit_spread, facts.outside_spread) >= 0, f"{facts} is out of range"
        )
        facts.noise.check(size)
        expect(
            (facts.noise.plain and not facts.noise.learned) or self.frame.subspace is not None,
            "the traits of the noise need a subspace",
        )
        expect(rules.quiet_directions < size, "no direction holds noise")
        self._check_parts(sizes)
        return sizes


class ModelScalars(NamedTuple):
    """What a model has beside its tensors."""

    rules: InferenceRules
    facts: FitSummary
    aligned: "ModelScalars | None" = None
    symmetry: Symmetry | None = None
    targets: Targets | None = None
    predictor: "ModelScalars | None" = None

    @classmethod
    def of(cls, model: Model) -> "ModelScalars":
        aligned, predictor = (None if other is None else cls.of(other) for other in (model.aligned, model.predictor))
        symmetry = None if model.alignment is None else model.alignment.symmetry
        targets = None if model.regression is None else model.regression.targets
        return cls(model.rules, model.facts, aligned, symmetry, targets, predictor)
