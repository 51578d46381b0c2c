"""Learning the targets: a ridge regression at each landmark, on the labelled samples that are nearest to it.

How many those are, and how strong the ridge is, is chosen for each target by leave-one-out errors.
"""

import math
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..inference import aligned
from ..inference.dispatch import backend_for
from ..inputs.samples import Samples
from ..inputs.targets import TargetTable, classes_in, read_targets
from ..model import Model, Regression, Targets
from ..model.regression import SPARE_DIRECTIONS
from ..native.team import Team
from ..noise.imputation import impute_by
from ..noise.standardise import encode
from .alignment import aligned_rows

_FEWEST_LABELLED, _MOST_LABELLED = 8, 1 << 17
_RESIDUALS = 32  # kept for each landmark. No fewer samples tell its residual variance.
_CELLS = 8  # of average size, which the largest neighbourhood covers
_FEWEST_NEAREST = 512  # samples that it holds at least
_DIRECTIONS = 48  # of a landmark, that are features
_RIDGES = (1e-3, 1.0)  # for each sample, in units of the noise variance
_FREE = 1e-6  # factor on the ridge of a shift, which is known far better than a coordinate
_AT_ONCE = 1 << 22  # values
_FEWEST_HELD, _MOST_HELD = 100, 4096  # samples that calibrate the variances
_NINETY = 1.645  # standard deviations, within which nine tenths of a normal law lie


class LabelledData(NamedTuple):
    """The targets of one rank's samples as they are regressed, [N, P] with NaN where they are unknown."""

    targets: Targets
    values: ndarray
    chance: float  # with which a labelled sample is used


def _encoded(table: TargetTable, everything: ndarray) -> tuple[Targets, ndarray]:
    if table.are_labels:
        classes, label_type = classes_in(everything[:, 0].tolist())
        names = [str(label) for label in classes]
        places = {name: n for n, name in enumerate(names)}
        own, all_ranks = (
            np.array([-1 if label is None else places.get(str(label), -1) for label in labels[:, 0]], int)
            for labels in (table.values, everything)
        )
        shares = np.bincount(all_ranks[all_ranks >= 0]) / max((all_ranks >= 0).sum(), 1)
        indicators = np.where(own[:, None] < 0, np.nan, own[:, None] == np.arange(len(names))).astype(np.float32)
        return Targets(tuple(names), tuple(shares.tolist()), (1.0,) * len(names), label_type), indicators
    least, largest = np.nanmin(everything, 0), np.nanmax(everything, 0)
    means = np.where(least < largest, np.nanmean(everything, 0), least)
    deviations = np.where(least < largest, np.nanstd(everything, 0), 0)
    names = table.names or [str(n) for n in range(len(means))]
    targets = Targets(tuple(names), tuple(means.tolist()), tuple(deviations.tolist()), double=table.double)
    return targets, (table.values - means) / np.where(deviations > 0, deviations, 1)


def labelled_data(given: Any, samples: Samples, team: Team) -> LabelledData:
    """Read the targets and check them against the samples, before anything is learned."""
    table = read_targets(given)
    if not samples.rereadable or samples.fingerprint() != samples.fingerprint():
        raise ValueError(
            "targets go with the samples by their order, and the data is read twice: pass an array, or a loader that "
            "does not shuffle, and not an iterator"
        )
    count = sum(map(len, samples)) if samples.count is None else samples.count
    if count != len(table.values):
        raise ValueError(f"there are {len(table.values):,} targets for {count:,} samples: mark unknown ones by NaN")
    everything = np.concatenate(team.gather(table.values))
    known = np.not_equal(everything, None) if table.are_labels else ~np.isnan(everything)  # type: ignore[call-overload]
    if (fewest := int(known.sum(0).min())) < _FEWEST_LABELLED:
        raise ValueError(f"a target is known for only {fewest} samples, and needs at least {_FEWEST_LABELLED}")
    return LabelledData(*_encoded(table, everything), _MOST_LABELLED / known.any(1).sum())


class _Examples(NamedTuple):
    """Labelled samples in the coordinates of one model."""

    z: Tensor  # [n, r]
    of_pose: Tensor  # [n, Q]
    values: Tensor  # [n, P]

    def some(self, index: Any) -> "_Examples":
        return _Examples._make(tensor[index] for tensor in self)


def _examples(model: Model, samples: Samples, labelled: LabelledData, seed: list[int]) -> list[list[_Examples]]:
    """Those for the model, and if it has one for its aligned model, chunk by chunk."""
    found, first = [], 0
    for chunk in samples:
        values, own_seed = labelled.values[first : first + len(chunk)], [*seed, first]
        first += len(chunk)
        used = ~np.isnan(values).all(1) & (np.random.default_rng(own_seed).random(len(chunk)) < labelled.chance)
        if not used.any():
            continue
        rows, known = chunk[used], torch.from_numpy(values[used]).float()
        views = [(model, rows, torch.zeros(len(rows), 0))]
        if model.aligned is not None:
            moved, poses = aligned_rows(model, model.aligned, rows, own_seed)
            views.append((model.aligned, moved, aligned.pose_features(model.aligned, poses)))
        found.append(
            [
                _Examples(torch.from_numpy(encode(impute_by(own, x, own_seed).rows, own.frame)), of_pose, known)
                for own, x, of_pose in views
            ]
        )
    return found


class _LocalFits(NamedTuple):
    slopes: Tensor  # [M, P, G]
    variances: Tensor  # [M, P]
    residuals: Tensor  # [M, R, P]


def _fit_around(design: Tensor, values: Tensor, cells: Tensor, penalties: Tensor, size: int) -> _LocalFits:
    """Regress values [M, K, P] on a design [M, K, G] in the first `size` rows. The first `cells` [M] judge it.

    The rows come nearest first, and their weights fall linearly, as in LOESS: curvature biases the far ones most.
    """
    weights = (2 - 2 * torch.arange(design.shape[1], dtype=design.dtype) / size).clamp(min=0)
    weighted, judged = design[:, :size] * weights[:size, None], design[:, : int(cells.max())]
    inverse = torch.linalg.inv(weighted.mT @ design[:, :size] + (size * penalties).diag())
    slopes = inverse @ (weighted.mT @ values[:, :size])
    places = torch.arange(judged.shape[1])
    leverage = ((judged @ inverse) * judged).sum(2) * weights[: len(places)]
    residuals = (values[:, : len(places)] - judged @ slopes) / (1 - leverage).clamp(min=1e-3)[..., None]
    variances = (residuals.square() * (places < cells[:, None])[..., None]).sum(1) / cells[:, None]
    picked = torch.arange(_RESIDUALS) * cells[:, None] // _RESIDUALS
    return _LocalFits(slopes.mT, variances, residuals.take_along_dim(picked[..., None], 1))


def _local_fits(model: Model, examples: _Examples) -> _LocalFits:
    """The best regressions of targets that are known for all the examples."""
    mixture, (count, poses) = model.mixture, examples.of_pose.shape
    k, directions = mixture.bases.shape[1], min(mixture.bases.shape[1], _DIRECTIONS)
    most = min(max(_CELLS * count // mixture.size, _FEWEST_NEAREST), count)
    sizes = [most >> n for n in range(8) if n == 0 or most >> n >= 2 * (1 + int(mixture.ranks.median()) + poses)]
    cells = (mixture.counts * count // mixture.counts.sum()).clamp(min=_RESIDUALS).clamp(max=most)
    penalties = torch.tensor([0.0] + [1.0] * directions + [1e-2] * poses, dtype=torch.float64)
    if model.alignment is not None:
        penalties[1 + directions :][: len(model.alignment.symmetry.axes)] = _FREE
    parts = []
    for some in torch.arange(mixture.size).split(max(_AT_ONCE // max(count, most * mixture.rank), 1)):
        nearest = torch.cdist(mixture.landmarks[some].double(), examples.z.double()).topk(most, largest=False).indices
        bases = (mixture.bases[some] * (torch.arange(k) < mixture.ranks[some, None] + SPARE_DIRECTIONS)[..., None])[
            :, :directions
        ]
        coordinates = (examples.z[nearest] - mixture.landmarks[some, None]).double() @ bases.double().mT
        design = torch.cat([torch.ones_like(coordinates[..., :1]), coordinates, examples.of_pose[nearest]], 2)
        values = examples.values[nearest].double()
        fits = (
            _fit_around(design, values, cells[some], ridge * penalties, size) for ridge, size in product(_RIDGES, sizes)
        )
        parts.append([torch.stack(field).float() for field in zip(*fits, strict=True)])
    slopes, variances, residuals = (torch.cat(field, 1) for field in zip(*parts, strict=True))
    best, every = (variances * mixture.counts[:, None]).sum(1).argmin(0), torch.arange(variances.shape[2])
    slopes = slopes[best, :, every].transpose(0, 1)
    unused = slopes.new_zeros(*slopes.shape[:2], k - directions)
    slopes = torch.cat([slopes[..., : 1 + directions], unused, slopes[..., 1 + directions :]], 2)
    return _LocalFits(slopes, variances[best, :, every].T, residuals[best, :, :, every].permute(1, 2, 0))


def _regression(model: Model, examples: _Examples, targets: Targets) -> Regression:
    """Targets that are known for the same samples are regressed together."""
    known, values = ~examples.values.isnan(), examples.values
    patterns, groups = known.unique(dim=1, return_inverse=True) if not known.all() else (known[:, :1], known[0] * 0)
    fits = [
        _local_fits(model, examples._replace(values=values[:, groups == n]).some(rows))
        for n, rows in enumerate(patterns.T)
    ]
    order = groups.argsort(stable=True).argsort()
    slopes, variances, residuals = (
        torch.cat(field, axis).index_select(axis, order).contiguous()
        for field, axis in zip(zip(*fits, strict=True), (1, 1, 2), strict=True)
    )
    bounds = torch.stack([values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0)])
    return Regression(targets, slopes, variances, residuals, bounds)


def _variance_factors(model: Model, examples: _Examples, targets: Targets) -> Tensor:
    """The factors [P] on the residual variances with which nine in ten held-out targets lie within their 90 % bars.

    Where a target has several modes, its deviation stays at least the median error.
    """
    held, rest = examples.some(slice(count := min(len(examples.z) // 5, _MOST_HELD))), examples.some(slice(count, None))
    if targets.label_type or int((~held.values.isnan()).sum(0).min()) < _FEWEST_HELD:
        return torch.ones(len(targets.names))
    regression, features = _regression(model, rest, targets), torch.stack([held.of_pose, 0 * held.of_pose], 1)
    between, both = (
        backend_for(held.z).weigh(replace(model.without_frame(), regression=own), held.z, torch.ones(1), features)
        for own in (regression._replace(residual_variances=0 * regression.residual_variances), regression)
    )
    squares, within = (held.values - both.means).square(), (both.variances - between.variances).clamp(min=1e-20)
    covering = ((squares / _NINETY**2 - between.variances) / within).nanquantile(0.9, 0)
    return covering.maximum(((squares - between.variances) / within).nanquantile(0.5, 0)).clamp(1 / 4, 16).float()


def _with_regression(model: Model, chunks: list[_Examples], targets: Targets, seed: int) -> Model:
    examples = _Examples._make(map(torch.cat, zip(*chunks, strict=True)))
    examples = examples.some(torch.from_numpy(np.random.default_rng(seed).permutation(len(examples.z))))
    regression = _regression(model, examples, targets)
    factors = _variance_factors(model, examples, targets)
    variances, residuals = regression.residual_variances * factors, regression.residuals * factors.clamp(min=1).sqrt()
    return replace(model, regression=regression._replace(residual_variances=variances, residuals=residuals))


def with_targets(model: Model, samples: Samples, labelled: LabelledData, seed: int, team: Team) -> Model:
    """Add a regression to a model of these samples, and to its aligned model. Nothing else changes."""
    chunks = [chunk for own in team.gather(_examples(model, samples, labelled, [seed, team.rank])) for chunk in own]

    def fit() -> Model:
        outer, *inner = (
            _with_regression(own, [chunk[n] for chunk in chunks], labelled.targets, seed)
            for n, own in enumerate(model.with_those_within())
        )
        return replace(outer, aligned=inner[0] if inner else None)

    return team.by_first(fit)
