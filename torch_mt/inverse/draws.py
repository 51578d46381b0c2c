"""Draws of clean signals: from the whole prior, at the poses of training, or for given targets."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inference import aligned
from ..inference.reference.weighing import regression_gains
from ..inputs.arguments import whole
from ..inputs.columns import listing
from ..inputs.dataframes import is_dataframe
from ..inputs.targets import read_targets
from ..model import Model, Regression
from .prediction import bandwidths, labels_of, regressing
from .prior import Prior, random

_AT_ONCE = 1 << 20  # values in float64
_CANDIDATES = 16  # draws from a landmark, among which one of a given class is chosen
_SHIFT_KERNEL = 0.25  # the deviation of a shift around one of training, over that of all
_MARGIN = 0.05  # share of the range of training by which a given target may lie outside it
_LEAST_WIDTH = 1e-3  # of a kernel, in units of the target's spread


class _Components(NamedTuple):
    """What a draw starts from: a landmark, a pose, and one of the residuals of that landmark's regression."""

    owners: Tensor  # [c]
    poses: Tensor  # [c, Q]
    residuals: Tensor  # [c]
    log_weights: Tensor  # [c]

    @classmethod
    def of(cls, model: Model, like: Tensor) -> "_Components":
        kept = 1 if model.regression is None else model.regression.residuals.shape[1]
        if model.alignment is not None:
            owners, poses = model.alignment.pose_owners.long().to(like.device), model.alignment.poses.to(like)
            return cls(owners, poses, torch.arange(len(owners), device=like.device) % kept, like.new_zeros(len(owners)))
        places = torch.arange(model.mixture.size * kept, device=like.device)
        weights = model.mixture.counts.to(like).log()[places // kept]
        return cls(places // kept, like.new_zeros(len(places), 0), places % kept, weights)


def _chosen(log_weights: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Draw `count` indices, by one row of log weights [1, c] or by a row for each."""
    uniform = random("rand", (len(log_weights), count // len(log_weights)), log_weights, generator)
    return torch.searchsorted(log_weights.softmax(1).cumsum(1)[:, :-1].contiguous(), uniform).flatten()


def _wanted_classes(regression: Regression, given: Any) -> Tensor:
    names = regression.targets.names
    labels = (
        [given] if isinstance(given, str) else np.ravel(given.cpu() if isinstance(given, Tensor) else given).tolist()
    )
    places = {label: n for n, label in enumerate(labels_of(regression.targets))} | {
        name: n for n, name in enumerate(names)
    }
    if unknown := [label for label in labels if label not in places]:
        raise ValueError(f"given names the class {unknown[0]!r}, and the classes are {listing(list(names))}")
    return torch.tensor([places[label] for label in labels], dtype=torch.int64, device="cpu")


def _wanted_numbers(regression: Regression, given: Any) -> Tensor:
    """The standardised targets [1 or n, P] that are asked for, with NaN in the columns of those that are free."""
    targets = regression.targets
    if hasattr(given, "iloc") and not is_dataframe(given) and set(map(str, given.index)) <= set(targets.names):
        given = dict(given)
    table = read_targets(given, as_numbers=True)
    values = table.values
    if table.names and (isinstance(given, Mapping) or is_dataframe(given)):
        if unknown := [name for name in table.names if name not in targets.names]:
            raise ValueError(f"given names {unknown[0]!r}, and the targets are {listing(list(targets.names))}")
        values = np.full((len(values), len(targets.names)), np.nan)
        values[:, [targets.names.index(name) for name in table.names]] = table.values
    values = values.T if values.shape[1] == 1 < len(targets.names) else values
    if values.shape[1] != len(targets.names):
        raise ValueError(f"given has {values.shape[1]} values for a draw, and the model {len(targets.names)} targets")
    if (np.isnan(values).any(0) != np.isnan(values).all(0)).any():
        raise ValueError("a target that NaN leaves free must be free in all rows of given")
    means, deviations = np.array(targets.means), np.array(targets.deviations)
    least, largest = means + deviations * regression.bounds.cpu().numpy()
    outside = np.abs(values - (least + largest) / 2) > (0.5 + _MARGIN) * (largest - least) + 1e-6 * np.abs(means) * (
        deviations == 0
    )
    for row, n in np.argwhere(outside)[:1]:
        raise ValueError(
            f"given has {values[row, n]:g} for the target {targets.names[n]}, which training has only from "
            f"{least[n]:g} to {largest[n]:g}"
        )
    return torch.from_numpy((values - means) / np.where(deviations > 0, deviations, np.nan))


class _Sampler:
    """Draws from the landmarks of one model. Their latent values are a landmark's coordinates, and then the shifts."""

    def __init__(self, model: Model, generator: torch.Generator | None) -> None:
        self._model, self._generator, self._prior = model, generator, Prior.of(model)
        like = self._prior.origin
        self._components = _Components.of(model, like)
        self._bases, variances, _ = self._prior.shapes(slice(None))
        self._shifts = len(model.alignment.symmetry.axes) if model.alignment else 0
        self._variances = variances * self._bases.any(2)
        if model.regression is not None:
            k, slopes = variances.shape[1], model.regression.slopes.to(like)
            self._along = slopes[..., 1 : 1 + k] * regression_gains(model.mixture.variances.to(like), 0.0)[:, None]
            self._of_pose = slopes[..., 1 + k :]
            owners, poses = self._components[:2]
            features = aligned.pose_features(model, poses) if model.alignment else poses
            self._centres = slopes[owners, :, 0] + (self._of_pose[owners] * features[:, None]).sum(2)

    def _normal(self, *shape: int) -> Tensor:
        return random("randn", shape, self._variances, self._generator)

    def _signals(self, chosen: Tensor, coordinates: Tensor, shifts: Tensor | None = None) -> Tensor:
        at, poses = self._components.owners[chosen], self._components.poses[chosen]
        z = self._prior.mixture.landmarks[at] + (coordinates[:, None] @ self._bases[at])[:, 0]
        signals = self._prior.signals(z, self._generator)
        if shifts is not None:
            poses[:, : self._shifts] += shifts
        if self._model.alignment is None:
            return signals
        device = self._model.alignment.poses.device
        dtype = torch.float32 if device.type == "mps" else signals.dtype
        return aligned.moved(self._model, signals.to(device, dtype), poses.to(device, dtype))

    def freely(self, count: int) -> Tensor:
        chosen = _chosen(self._components.log_weights[None], count, self._generator)
        deviations = self._variances[self._components.owners[chosen]].sqrt()
        return self._signals(chosen, deviations * self._normal(*deviations.shape))

    def of_classes(self, wanted: Tensor, count: int) -> Tensor:
        """Choose a landmark by its share of the class, and then one of several draws from it by importance."""
        wanted, (owners, _, residuals, log_weights) = wanted.to(self._centres.device), self._components
        assert self._model.regression is not None
        shares = self._centres + self._model.regression.residuals.to(self._centres)[owners, residuals]
        chosen = _chosen(log_weights + 2 * shares.clamp(1e-6, 1).log().T[wanted], count, self._generator)
        at, wanted = owners[chosen], wanted.expand(count)
        candidates = self._variances[at, None].sqrt() * self._normal(count, _CANDIDATES, self._variances.shape[1])
        likely = self._centres[chosen, wanted, None] + (candidates * self._along[at, wanted, None]).sum(2)
        best = _chosen(likely.clamp(1e-6, 1).log(), count, self._generator)
        return self._signals(chosen, candidates[torch.arange(count, device=best.device), best])

    def _clean_residuals(self, regression: Regression) -> Tensor:
        """The residuals [M, R, P] of a regression, without the variance that the noise of training gave them."""
        residuals = regression.residuals.to(self._along)
        of_noise = (self._along.square() * (self._variances / (self._variances + 1))[:, None]).sum(2)
        shares = (1 - of_noise / residuals.square().mean(1)).nan_to_num(0).clamp(min=0)
        return residuals * shares.sqrt()[:, None]

    def of_numbers(self, wanted: Tensor, count: int) -> Tensor:
        """Condition each component's joint Gaussian of latent values and targets, by Matheron's rule."""
        model, (owners, poses, residuals, log_weights) = self._model, self._components
        assert model.regression is not None
        fixed = ~wanted[0].isnan().to(owners.device)
        wanted, lengths = wanted.to(self._centres)[:, fixed], poses.new_ones(self._shifts)
        if model.alignment is not None:
            lengths = poses.new_tensor([model.facts.shape[axis] for axis in model.alignment.symmetry.axes])
        of_shifts = (_SHIFT_KERNEL * poses[:, : self._shifts]).square().mean(0) - (
            _SHIFT_KERNEL * poses[:, : self._shifts]
        ).mean(0).square()
        variances = torch.cat([self._variances, of_shifts.clamp(min=0).expand(len(self._variances), -1)], 1)
        slopes = torch.cat([self._along, self._of_pose[..., : self._shifts] / lengths], 2)[:, fixed]
        widths = bandwidths(model.regression).to(slopes)[:, fixed].clamp(min=_LEAST_WIDTH)
        roots = torch.linalg.cholesky((slopes * variances[:, None]) @ slopes.mT + widths.square().diag_embed())
        inverses = torch.linalg.inv(roots)
        centres = (self._centres + self._clean_residuals(model.regression)[owners, residuals])[:, fixed]
        standard = torch.einsum("cpq,ncq->ncp", inverses[owners], wanted[:, None] - centres)
        volumes = roots.diagonal(dim1=1, dim2=2).log().sum(1)
        chosen = _chosen(log_weights - volumes[owners] - standard.square().sum(2) / 2, count, self._generator)
        at = owners[chosen]
        latent = variances[at].sqrt() * self._normal(count, variances.shape[1])
        drawn = (
            centres[chosen] + (slopes[at] * latent[:, None]).sum(2) + widths[at] * self._normal(count, widths.shape[1])
        )
        pull = slopes[at].mT @ inverses[at].mT @ inverses[at] @ (wanted - drawn)[..., None]
        return self._signals(
            chosen, *(latent + variances[at] * pull[..., 0]).tensor_split([self._variances.shape[1]], 1)
        )

    def given(self, given: Any, n: int, step: int) -> list[Tensor]:
        regression = regressing(self._model)[1]
        of_classes = bool(regression.targets.label_type)
        wanted = (_wanted_classes if of_classes else _wanted_numbers)(regression, given)
        if len(wanted) not in (1, n):
            raise ValueError(
                f"given has {len(wanted)} rows, and must have one for all draws or one for each of the {n}"
            )
        draw = self.of_classes if of_classes else self.of_numbers
        if len(wanted) == 1:
            return [draw(wanted, min(step, n - first)) for first in range(0, n, step)]
        return [draw(some, len(some)) for some in wanted.split(min(step, _AT_ONCE // self._centres.numel() + 1)) if n]


@torch.no_grad()
def sample(model: Model, n: int, generator: torch.Generator | None, given: Any = None) -> Tensor:
    """Draw n signals [n, *shape] from the prior, or from those with the `given` targets."""
    n, model = whole("n", n, 0), model if given is None else regressing(model)[0]
    shape, device, source = model.facts.shape, model.mixture.landmarks.device, model.aligned or model
    step = max(_AT_ONCE // max(math.prod(shape), source.mixture.bases[0].numel()), 1)
    if given is not None:
        parts = _Sampler(source, generator).given(given, n, step)
    elif model.aligned is not None:
        sampler = _Sampler(source, generator)
        parts = [sampler.freely(min(step, n - first)) for first in range(0, n, step)]
    else:
        parts = list(Prior.of(model).draws(n, step, generator))
    dtype = torch.float64 if model.facts.double and device.type != "mps" else torch.float32
    parts = [part.to(dtype).to(device) for part in parts] or [torch.empty(0, dtype=dtype, device=device)]
    return torch.cat(parts).view(n, *shape)
