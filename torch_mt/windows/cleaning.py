"""A call on one section of some recordings: what holds no noise is set aside, and what is no noise goes back."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.cache import cached
from ..inference.call import CallOptions, decode
from ..inputs.arrays import Shape
from ..model import Model
from ..noise.imputation import allowing_gaps
from ..noise.kinds.rounding import Rounding
from .blocks import along_channels, cropped, dilated, eroded, may_hold, neighbour_sums
from .centred_patches import PatchTileDenoiser
from .channels import in_data_units
from .events import REACH
from .exact import continued, exact_values
from .geometry import Box, Piece, by_kernel
from .noise.covariance import NoiseSums
from .noise.maps import GivenLevel
from .noise.rician import without_bias
from .noise.standardising import Standardised
from .plan import Plan, TileDenoiser
from .residual import ResidualTests

_UNEVEN = 2.0  # variance of a value over that of its surroundings, from which on it is weighed
_SHORT_GAP = 4  # places along an axis. A shorter gap is filled, however small the window is.


def for_white_noise(model: Model, plan: Plan) -> tuple[Model, Plan]:
    """Rescale a model to the data's units, in which the noise of a sampler or of `solve` is white."""

    def derive() -> tuple[Plan, Model, Plan]:
        assert plan.units is not None
        converted, reduction, bounds = in_data_units(model, plan.reduction, plan.bounds, plan.units.used)
        units = plan.units._replace(scales=plan.units.scales.sign(), uneven=False)
        return plan, converted, replace(plan, noise=None, reduction=reduction, bounds=bounds, units=units)

    # The plan is cached too, so that no other can come to have its id.
    return (model, plan) if plan.units is None else cached(model, ("data units", id(plan)), derive)[1:]


class _ChannelScaler(NamedTuple):
    """The `Units` of a plan, beside the data."""

    used: Tensor | None  # the indices of those that are denoised, unless all are
    scales: Tensor | None

    @classmethod
    def of(cls, plan: Plan, like: Tensor) -> "_ChannelScaler":
        if plan.units is None:
            return cls(None, None)
        used = plan.units.scales.nonzero()[:, 0].to(like.device) if plan.units.kept else None
        return cls(used, along_channels(plan.units.used.to(like.dtype).to(like.device), like))


def _given_level(plan: Plan, like: Tensor) -> GivenLevel | None:
    """The map that the user gave, for the channels that are denoised and on the device of the data."""
    if plan.given_level is None:
        return None
    scale = plan.given_level.scale
    return GivenLevel(
        (scale if plan.units is None or scale.shape[1] == 1 else scale[:, plan.units.scales > 0]).to(like.device)
    )


def _holding_a_box(gaps: Tensor, sides: Shape) -> Tensor:
    """The part of the gaps in which a box with these sides fits."""
    sides = tuple(map(min, sides, gaps.shape[2:]))
    return dilated(eroded(gaps, sides), sides)


def _tested(plan: Plan, call: CallOptions, extent: Shape, box: Box) -> Box:
    """The box whose residual is tested for a result in this section."""
    reach = REACH if call.tested and not plan.whole else 0
    return tuple(
        range(max(span.start - reach, 0), min(span.stop + reach, n)) for span, n in zip(box, extent, strict=True)
    )


def needs(model: Model, plan: Plan, call: CallOptions, extent: Shape, box: Box) -> Box:
    """What is read for a result in this section."""
    return plan.needs(model, extent, _tested(plan, call, extent, box))


class SectionCleaner:
    """Denoises sections of recordings of one extent, and gives back what is no noise.

    It works on the device of `like` and in its precision. `call.sigma` is a `Level` or None.

    With `masked`, the caller has made some values NaN. A call that is not `tested` is a step of a loop, and pulls every
    other value to the manifold: it seeks no exact values and gives nothing back. On a device it seeks no NaN either.
    """

    def __init__(
        self,
        model: Model,
        plan: Plan,
        call: CallOptions,
        extent: Shape,
        like: Tensor,
        tile: int | None,
        masked: bool = False,
    ) -> None:
        if call.given and plan.units is not None and (call.white or plan.units.uneven):
            (model, plan), call = for_white_noise(model, plan), call._replace(white=True)
        self._model, self._plan, self._call, self._extent, self._tile = model, plan, call, extent, tile
        self._finds_exact = call.tested and model.facts.noise.kind != Rounding.name()
        self._tests = call.tested and not plan.whole  # a model of whole samples tests its own residual
        self._finds_nan = masked or call.traits.gaps or call.tested or by_kernel(like.detach())
        self._denoising = (PatchTileDenoiser if plan.centred_patches else TileDenoiser)(model, plan, call, extent, like)
        noise = None if call.white else plan.noise
        _, self._channels, self._sums, self._given_level = cached(
            model,
            ("channels", id(plan), like.dtype, call.white),
            lambda: (plan, _ChannelScaler.of(plan, like), NoiseSums(noise, like), _given_level(plan, like)),
        )
        if plan.given_level is not None and not call.given:
            plan.given_level.check_fits(extent)

    def _standardised(self, values: Tensor, box: Box) -> Standardised:
        standardiser, own_noise = self._plan.standardiser, not self._call.given
        if self._given_level is not None:
            return self._given_level.standardised(values, box, own_noise)
        return Standardised(values) if standardiser is None else standardiser(values, own_noise)

    def _estimate(self, standard: Standardised, holes: Tensor | None, needed: Box, tested: Box) -> Tensor:
        """The result of the passes. Values that are known to be loud count for less in a second run of them."""
        values, denoising = (
            (standard.values, self._denoising) if holes is None else self._bridged(standard.values, holes)
        )
        noisy = Piece(values, needed, self._extent)
        estimate = denoising.estimate(noisy, tested, self._tile)
        if standard.variances is None:
            return estimate
        variances = noisy._replace(values=standard.variances).over(tested)
        if not may_hold(variances > _UNEVEN):
            return estimate
        weighed = values.clone()
        corner = [inner.start - outer.start for inner, outer in zip(tested, needed, strict=True)]
        cropped(weighed, corner, estimate.shape[2:]).copy_(
            estimate.lerp(noisy.over(tested), 1 / variances.clamp(min=1))
        )
        return denoising.estimate(noisy._replace(values=weighed), tested, self._tile)

    def _bridged(self, values: Tensor, holes: Tensor) -> tuple[Tensor, TileDenoiser]:
        """Values that the passes can take, for values with NaN in these holes; and the passes."""
        model, plan, call = self._model, self._plan, self._call
        if plan.centred_patches:  # which fill their gaps themselves
            return values, self._denoising
        if plan.whole:  # the model tells what a sample lacks better than its neighbours do
            call = call._replace(traits=call.traits._replace(gaps=True), plain=False)
            with_gaps = cached(model, "with gaps", lambda: allowing_gaps(model))
            return values, TileDenoiser(with_gaps, plan, call, self._extent, values)
        values = self._denoising.filled_across_channels(values)
        holes = values.isnan()
        if call.traits.gaps:  # the windows fill those that they reach across
            holes = _holding_a_box(holes, plan.windows(model).shape)
        return continued(values, holes) if may_hold(holes) else values, self._denoising

    def _fillable(self, values: Tensor) -> Tensor:
        """The NaN that a window reaches across, or that the other channels tell."""
        gaps = self._denoising.filled_across_channels(values).isnan()
        sides = tuple(max(side, _SHORT_GAP) for side in self._plan.windows(self._model).shape)
        return ~_holding_a_box(gaps, sides)

    def _noise_in(self, values: Tensor, estimate: Tensor, holes: Tensor | None, known: Tensor | None = None) -> Tensor:
        """The part of the residual that looks like noise. To autograd, which part that is counts as a constant.

        `known` are the variances of single values, if the user gave them.
        """
        residual = values - estimate
        residual = residual if holes is None else residual.masked_fill(holes, 0)
        if not self._tests:
            return residual
        plan, bursts = self._plan, self._plan.noise is not None and self._plan.noise.bursts
        with torch.no_grad():
            variances, scales = self._denoising.noise_at(values, estimate)
            sigma = plan.sigma if self._call.sigma is None else self._call.sigma
            unit = sigma if scales is None else sigma * along_channels(scales, values)
            if known is not None:  # a sum of squares follows its χ² law only if no value outweighs the others
                largest = known.maximum(known.median())
                variances, unit = (known / largest).expand_as(values), unit * largest.sqrt()
            if holes is not None:
                variances = (~holes).to(values.dtype) if variances is None else variances.masked_fill(holes, 0)
            tested = ResidualTests(
                residual / unit if residual.requires_grad else residual.div_(unit), variances, self._sums
            )
            tested.give_back_slow_parts()
            error = (plan.estimated_mse or 0) / plan.sigma**2
            tested.give_back_other_laws(error)
            tested.give_back_events()
            if not bursts:  # each window is denoised at its own level
                tested.give_back_by_energy(lambda: values / unit, error)
            noise = tested.values.mul_(unit)
        return (
            noise + reduce(torch.mul, tested.shares, residual - residual.detach()) if residual.requires_grad else noise
        )

    def __call__(self, read: Callable[[Box], Tensor], box: Box) -> Tensor:
        plan, call = self._plan, self._call
        needed, tested, (used, scales) = (
            needs(self._model, self._plan, self._call, self._extent, box),
            _tested(self._plan, self._call, self._extent, box),
            self._channels,
        )

        def over(values: Tensor, wanted: Box, held: Box = needed) -> Tensor:
            return Piece(values, held, self._extent).over(wanted)

        everything = read(needed).contiguous()
        given = everything if used is None else everything.index_select(1, used)
        gaps = given.isnan() if self._finds_nan and not (by_kernel(given) and given.sum().isfinite()) else None
        exact = exact_values(given.detach()) if self._finds_exact else None
        holes = exact if gaps is None else gaps if exact is None else gaps | exact
        values = given if scales is None else given / scales
        values = values if exact is None else values.masked_fill(exact, torch.nan)
        standard = self._standardised(values, needed)
        values = standard.values
        if standard.level is not None and may_hold(noiseless := standard.level == 0):
            holes = noiseless.expand_as(values) if holes is None else holes | noiseless
        estimate = self._estimate(standard, holes, needed, tested)

        beside = (None if part is None else over(part, tested) for part in (holes, standard.variances))
        noise = self._noise_in(over(values, tested), estimate, *beside)
        noise, estimate = over(noise, box, tested), over(estimate, box, tested)
        if plan.removed_share < 1 and not call.given:
            noise = noise * plan.removed_share
        if standard.variances is not None:  # a value that is more precise than the estimate keeps its say
            error = (plan.estimated_mse or 0) / plan.sigma**2
            noise = noise / (1 + error * (1 / over(standard.variances, box) - 1).clamp(min=0))
        if standard.cut is not None:
            noise = noise + over(standard.cut if holes is None else standard.cut.masked_fill(holes, 0), box)
        if standard.level is not None:
            noise, estimate = noise * over(standard.level, box), estimate * over(standard.level, box)
        if standard.baseline is not None:
            estimate = estimate + over(standard.baseline.expand_as(values), box)
        result = over(given, box) - noise if scales is None else over(given, box).addcmul(noise, scales, value=-1)
        if self._call.traits.nonnegative:
            result = result.where(noise == 0, result.clamp(min=0))
        elif call.tested:  # a channel that is never negative stays so
            signed = (given if gaps is None else given.nan_to_num(0)).amin(list(range(2, given.ndim)), keepdim=True) < 0
            result = result.where(signed | ~(result < 0), 0) if may_hold(~signed) else result
        if plan.rician and not call.given:
            unbiased = without_bias(result, plan.sigma if scales is None else plan.sigma * scales)
            result = unbiased if holes is None else result.where(over(holes, box), unbiased)
        if gaps is not None and self._call.traits.gaps:
            filled = gaps & self._fillable(given if scales is None else given / scales)
            result = (estimate if scales is None else estimate * scales).where(over(filled, box), result)
        return result if used is None else over(everything, box).index_copy(1, used, result)

    def levels(self, everything: Tensor, box: Box) -> Tensor:
        """The standard deviation of the noise in each value of a section, and 0 where there is none."""
        plan, (used, scales) = self._plan, self._channels
        given = everything if used is None else everything.index_select(1, used)
        exact = exact_values(given) if self._finds_exact else None
        holes = given.isnan() if exact is None else given.isnan() | exact
        values = (given if scales is None else given / scales).masked_fill(holes, torch.nan)
        standard = self._standardised(values, box)
        levels = torch.full_like(given, plan.sigma)
        if plan.whole:
            unit = self._model.frame.scaling.to(given.dtype).unit.view(self._model.facts.shape)
            levels = unit.expand_as(given) if unit.shape == given.shape[1:] else levels
        elif plan.noise is not None:
            filled = continued(standard.values, holes)
            smooth = neighbour_sums(filled) / neighbour_sums(torch.ones_like(filled))
            noise = plan.noise.to(given)
            factors = (
                self._denoising.variances(filled).sqrt()
                if noise.bursts
                else noise.amplitude(smooth.movedim(1, -1)).movedim(-1, 1)
            )
            levels = levels * factors * along_channels(noise.scales(), given)
        for factor in (standard.level, None if standard.variances is None else standard.variances.sqrt(), scales):
            levels = levels if factor is None else levels * factor
        levels = levels.masked_fill(holes, 0)
        return levels if used is None else torch.zeros_like(everything).index_copy(1, used, levels)

    def residual_energies(self, values: Tensor, estimate: Tensor) -> tuple[float, float]:
        """The energy of the residual that goes back, and of all of it, for recordings in the model's units."""
        holes, sigma = values.isnan(), self._plan.sigma
        residual = (values - estimate).nan_to_num(0) / sigma
        given_back = residual - self._noise_in(values, estimate, holes) / sigma
        return float(given_back.square().sum()), float(residual.square().sum())


def share_given_back(model: Model, plan: Plan, denoised: Iterable[tuple[Tensor, Tensor]]) -> float:
    """The share that fails the tests for noise, of the energy that the passes removed from recordings.

    `denoised` pairs each recording with its estimate.
    """
    call = decode(model, None)
    energies = [
        SectionCleaner(model, plan, call, tuple(crop.shape[2:]), crop, None).residual_energies(crop, estimate)
        for crop, estimate in denoised
    ]
    given_back, total = (sum(pair[n] for pair in energies) for n in range(2))
    return min(given_back / total, 1.0) if total else 0.0
