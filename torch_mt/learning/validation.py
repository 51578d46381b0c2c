"""The error of a model on rows that it does not learn from."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from ..inference.assessment import error_outside
from ..inference.call import decode_own
from ..inference.estimate import denoise
from ..inference.kept import error_left
from ..inputs.columns import Wanted
from ..inputs.samples import Chunk, Samples
from ..model import Facts, Model, Rules
from ..noise.imputation import impute_by
from ..refinement.risk import held_out, reported_risk
from ..refinement.selection import linear_trial
from ..subspace.search import SubspaceFit

_ALONG_THE_WAY = 1 << 23  # values that score each model but the last, which takes all


def squared_errors(model: Model, noisy: ndarray, clean: ndarray | None) -> ndarray:
    """The sums of ‖m(x) − x‖² and of ‖m(x) − clean‖² over these rows, in units of σ². Gaps count for nothing."""
    estimate = denoise(model, torch.tensor(noisy), decode_own(model), "mixed").numpy()
    targets = (noisy, estimate if clean is None else clean)
    return np.array([np.nansum(np.square((estimate - own) / model.rules.sigma), dtype=float) for own in targets])


def _risk(model: Model, noisy: ndarray) -> float:
    """The same sum for the clean rows, estimated without them by SURE."""
    imputed = impute_by(model, noisy, [0])
    z = imputed.coordinates(model.frame)
    if model.rules.projection:
        return float(squared_errors(model, noisy, None)[0]) - len(z) * (z.shape[1] - 2 * model.graph.tangents)
    inside = reported_risk(model, z, held_out(model, z, model.rules.linear_share)[1])
    return len(z) * (inside + error_outside(model, 1.0) + error_left(model))


def _mse(model: Model, chunks: Iterable[Chunk]) -> float | None:
    """None if there is neither clean data nor a known noise."""
    total = count = 0.0
    for noisy, clean in chunks:
        if clean is None and model.facts.noise.noiseless:
            return None
        total += _risk(model, noisy) if clean is None else squared_errors(model, noisy, clean)[1]
        count += len(noisy)
    return max(total, 0.0) / count * model.rules.sigma**2


class Validation:
    """It is called with each model, and gives the points of the curves."""

    def __init__(self, given: Any, training: Samples) -> None:
        noisy, clean = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        noisy, self._clean = (list(own) if isinstance(own, Iterator) else own for own in (noisy, clean))
        self._noisy = Samples(noisy, training.shape, "the validation data", training.gaps, Wanted(training.names))
        self._first: list[Chunk] = []
        for chunk in self._noisy.beside(self._clean):  # to its end, so that a fault shows before the fit and not after
            if sum(rows.size for rows, _ in self._first) < _ALONG_THE_WAY:
                self._first.append(chunk)
        if not self._first:
            raise ValueError("the validation data has no rows")
        self._linear: list[float | None] = []  # on the first rows, and on all

    def compare_with(self, subspace: SubspaceFit, facts: Facts) -> None:
        """With the Wiener filter in this subspace."""
        if (found := list(self._noisy.shape or ())) != facts.shape:
            raise ValueError(f"the validation data has samples of shape {found}, but the training data {facts.shape}")
        rules = Rules(
            subspace.sigma, 0.0, subspace.outside_variance, math.inf, quiet_directions=subspace.quiet_directions
        )
        model = replace(linear_trial(subspace, facts.samples, 1).model, frame=subspace.frame, rules=rules, facts=facts)
        self._linear = [_mse(model, chunks) for chunks in (self._first, self._noisy.beside(self._clean))]

    def __call__(self, model: Model, last: bool) -> dict[str, float]:
        error = _mse(model, self._noisy.beside(self._clean) if last else self._first)
        points = {"mse/validation": error, "mse/linear": self._linear[last] if self._linear else None}
        return {tag: value for tag, value in points.items() if value is not None}
