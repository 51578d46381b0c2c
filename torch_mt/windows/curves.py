"""The errors that TensorBoard shows of a model of windows, on crops of some recordings and for one value."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.call import decode
from ..inputs.arrays import cube
from ..inputs.recordings import Recording, check_not_infinite
from ..model import Graph, Mixture, Model
from .blocks import along_channels
from .cleaning import SectionCleaner
from .geometry import whole
from .plan import Plan

ALONG_THE_WAY, AT_THE_END = 1 << 17, 1 << 23  # values that score a model
_STEP = 0.2  # of SURE's probe, in units of the noise


class Crop(NamedTuple):
    """Recordings [N, C, *axes], with their clean values if those are known."""

    noisy: Tensor
    clean: Tensor | None = None


def _middle(recording: Recording, values: int, whole_samples: bool) -> Tensor:
    """About so many values: the middles of the first samples."""
    places = max(values // recording.channels, 1)
    sides = recording.extent if whole_samples else cube(recording.extent, places)
    box = tuple(range((n - side) // 2, (n + side) // 2) for n, side in zip(recording.extent, sides, strict=True))
    crop = recording.read(range(min(max(places // math.prod(sides), 1), recording.count)), box)
    check_not_infinite(crop, recording.name)
    return crop


def crops_of(
    noisy: Iterable[Recording], clean: Iterable[Recording] | None, values: int, whole_samples: bool
) -> Iterator[Crop]:
    """Crops of the first recordings, with about so many values in all."""
    partners = None if clean is None else iter(clean)
    for recording in noisy:
        partner = None if partners is None else next(partners, None)
        if partners and (partner is None or partner.shape != recording.shape):
            raise ValueError("the clean validation data must have the shapes of the noisy")
        crop = _middle(recording, values, whole_samples)
        yield Crop(crop, None if partner is None else _middle(partner, values, whole_samples))
        if (values := values - crop.numel()) < ALONG_THE_WAY // 8:
            return


def linear_filter(model: Model, plan: Plan) -> tuple[Model, Plan]:
    """PCA with a Wiener filter on the same windows, which is one Gaussian and no second pass."""
    spectrum, rank = model.mixture.spectrum, model.mixture.rank
    shape = (torch.zeros(1, rank), torch.eye(rank)[None], spectrum[None].clone(), spectrum.min()[None])
    mixture = Mixture(spectrum, *shape, torch.tensor([rank], dtype=torch.int32), model.mixture.counts.sum()[None])
    rules = model.rules._replace(walk_limit=0.0, coarsen=False)
    linear = replace(model, mixture=mixture, graph=Graph.unlinked(1, 1), rules=rules)
    return linear, replace(plan, rounds=(), shares=(1.0,))


def _correlated(model: Model, plan: Plan, values: Tensor) -> Tensor:
    """Values [N, C, *axes] times the correlation matrix of the noise."""
    if plan.whole and (whitener := model.frame.whitener) is not None and values[0].numel() == model.frame.size:
        return whitener.decode(whitener.decode_adjoint(values.flatten(1))).view_as(values)
    if plan.noise is None:
        return values
    used = torch.arange(plan.channels) if plan.units is None else plan.units.scales.nonzero()[:, 0]
    scales = along_channels(plan.noise.scales().to(values.dtype), values)
    return values.index_copy(1, used, plan.noise.times(values[:, used] / scales) / scales)


def _sums(model: Model, plan: Plan, crop: Crop) -> Tensor:
    """Sums of the result's squared error, of a lower bound on that, of the input's, and of the values.

    Without clean values the error is Monte Carlo SURE, which is a small difference and may be negative. That of a
    posterior mean equals its covariance with the noise, and half of this is the bound.
    """
    noisy, box = crop.noisy, whole(extent := tuple(crop.noisy.shape[2:]))
    x = noisy if plan.hum is None else noisy - plan.hum.in_series(noisy)
    cleaner = SectionCleaner(model, plan, decode(model, None), extent, x, None)
    y = cleaner(lambda _: x, box)
    if crop.clean is not None:
        errors = [(own - crop.clean).double().square() for own in (y, y, noisy)]
    else:
        levels = cleaner.levels(x, box)
        signs = 2 * torch.randint(2, x.shape, generator=torch.Generator().manual_seed(0)).to(x.dtype) - 1
        unit = float(levels.max()) or 1.0
        push = levels / unit * _correlated(model, plan, levels / unit * signs)
        size = _STEP * unit * float((levels / unit).norm() / push.norm().clamp(min=1e-30))
        passed = ((cleaner(lambda _: x + size * push, box) - y).double() / (size or 1.0)) * signs * unit**2
        variances = levels.double().square()
        errors = [(x - y).double().square() + 2 * passed - variances, passed / 2, variances]
    measured = errors[0].isfinite() & errors[2].isfinite()
    return torch.stack([*(error[measured].sum() for error in errors), measured.sum()])


def errors_on(crops: list[Crop], model: Model, plan: Plan) -> tuple[float, float]:
    """The mean squared errors of a call, and of its input."""
    result, bound, given, count = torch.stack([_sums(model, plan, crop) for crop in crops]).sum(0).tolist()
    return max(result, bound, 0.0) / max(count, 1), given / max(count, 1)
