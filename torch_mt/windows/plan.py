"""What a `WindowDenoiser` holds beside its model, and how the two denoise a tile."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..errors import expect
from ..inference import estimate
from ..inference.cache import cached
from ..inference.call import CallOptions
from ..inputs.arrays import Shape
from ..inputs.columns import ColumnNames
from ..inputs.recordings import SLIDING, checked_axes
from ..model import Model
from .blocks import cropped
from .channels import ChannelReduction, ChannelUnits
from .geometry import Box, Piece, Windows, tiles_in
from .levels import of_windows
from .noise.covariance import WindowNoise
from .noise.hum import Hum
from .noise.maps import GivenLevel, LevelByCell
from .noise.standardising import Standardiser
from .passes import Passes, first_pass, levels_in, needs, recentred, window_removal
from .rounds import Round
from .second_pass import GroupNoise

_MOST_ROUNDS = 8
_BURST_MARGIN = 2.0  # on the variance of a window


@dataclass(frozen=True, eq=False)
class Plan:
    """How a `WindowDenoiser` applies its model: the noise, the channels, the stride and the rounds that a fit chose."""

    channels: int  # of the data that are denoised, with two for each complex one
    stride: Shape
    rounds: tuple[Round, ...] = ()
    shares: tuple[float, ...] = (1.0,)  # of the first pass and of each round in the result
    noise: WindowNoise | None = None  # in those channels
    sigma: float = 1.0  # the unit of that
    reduction: ChannelReduction | None = None
    # [2, k]: the values of the model's channels in training. A window beyond them is denoised at the usual mean, so
    # that a model serves other baselines. Where the two are equal, it has learned windows without their means.
    bounds: Tensor | None = None
    whole: bool = False  # the model is a `ManifoldDenoiser` of whole samples, and knows its own noise
    centred_patches: bool = False  # the model is that of a `PatchDenoiser`, see `centred_patches.py`
    is_complex: bool = False
    estimated_mse: float | None = None  # of one value
    axes: str = ""  # the letters of the array that was learned from, if it had any
    units: ChannelUnits | None = None  # of the data's channels, if they differ or some keep their values
    names: ColumnNames | None = None  # of the data's channels
    standardiser: Standardiser | None = None  # if the level of the noise varies, or its tails are heavy
    rician: bool = False  # the data are magnitudes, whose bias is taken off the result
    guessed: bool = False  # the noise was named, and its level could not be told from the signal
    hum: Hum | None = None  # which comes off a series before all else
    given_level: GivenLevel | None = None  # for all of the data's channels
    extent: Shape = ()  # of the first recording that was learned from
    measured_level: LevelByCell | None = None  # over that, for `noise.level` alone
    removed_share: float = 1.0  # of the noise that the passes find, under the noise of training
    blotches: bool = False  # coarse noise is taken out of the colours before the passes, see `centred_patches.py`

    @property
    def all_channels(self) -> int:
        """The number of the data's channels, with those that keep their values."""
        return self.channels if self.units is None else len(self.units.scales)

    @property
    def given_channels(self) -> int:
        """The number of channels as the user counts them, with one for each complex channel."""
        return self.all_channels // (1 + self.is_complex)

    def check(self, model: Model) -> None:
        kept, *window = model.facts.shape
        expect(0 < len(window) == len(self.stride) <= len(SLIDING), "its windows and their stride differ in their axes")
        expect(
            all(0 < step <= size for step, size in zip(self.stride, window, strict=True)), "its stride is out of range"
        )
        expect(len(self.rounds) <= _MOST_ROUNDS and self.sigma > 0, "its rounds or its noise are out of range")
        expect(
            len(self.shares) == len(self.rounds) + 1 and 0 <= min(self.shares) < 2 * max(self.shares),
            "its shares are out of range",
        )
        expect(self.reduction is not None or kept == self.channels, "its windows have other channels than its data")
        expect(not (self.is_complex and self.all_channels % 2), "its channels are not in pairs")
        expect(self.bounds is None or self.bounds.shape == (2, kept), "its bounds do not fit its channels")
        for how in self.rounds:
            how.check(len(window))
        if self.noise is not None:
            self.noise.check(self.channels, len(window))
        if self.reduction is not None:
            self.reduction.check(self.channels, kept)
        if self.units is not None:
            self.units.check(self.channels)
        if self.hum is not None:
            expect(len(window) == 1, "it has hum, and is no model of series")
            self.hum.check()
        if self.standardiser is not None:
            self.standardiser.check(self.channels, len(window))
        if self.given_level is not None:
            self.given_level.check(self.all_channels, len(window))
        if self.measured_level is not None:
            self.measured_level.check(self.all_channels, self.extent)
        valid = len(self.extent) in (0, len(window)) and min(self.extent, default=1) > 0
        expect(valid and 0 < self.removed_share <= 1, "its extent or the share that it removes is out of range")
        if self.centred_patches:
            expect(len(window) == 2 and window[0] == window[1] and not self.reduction, "its patches are not square")
        if self.names is not None:
            expect(
                len(set(self.names.columns)) == len(self.names.columns) == self.given_channels, "its names do not fit"
            )
        if self.axes:
            checked_axes(self.axes, (1,) * len(self.axes), "its axes")

    def windows(self, model: Model) -> Windows:
        return Windows(tuple(model.facts.shape[1:]), self.stride, mirrored=self.centred_patches)

    def needs(self, model: Model, extent: Shape, box: Box) -> Box:
        """What is read of a recording for a result in this box."""
        return needs(self.windows(model), [how.on(extent) for how in self.rounds], extent, box)[0]

    @property
    def reduced_noise(self) -> tuple[WindowNoise | None, float]:
        """The noise of the model's channels, and its unit."""
        if self.noise is None or self.reduction is None:
            return self.noise, self.sigma
        noise = self.noise.mixed(self.reduction.encoder)
        variance = float(noise.scales().square().mean())
        return noise._replace(correlation=noise.correlation / variance), self.sigma * math.sqrt(variance)


def _whole_removal(model: Model, call: CallOptions, rows: Tensor, recordings: Tensor) -> Tensor:
    call = call if call.sigma is None else call._replace(sigma=of_windows(call.sigma, recordings))
    result = estimate.denoise(model, rows, call, "mixed")
    if not call.traits.gaps:
        return rows - result
    return rows.nan_to_num(0) - torch.where(result.isnan(), model.frame.scaling.to(rows.dtype).origin, result)


class TileDenoiser:
    """Runs a plan's passes on tiles of recordings of one extent.

    It works on the device of `like` and in its precision. `call.sigma` is a `Level` or None.

    Their channels are in the units of the model.
    """

    def __init__(self, model: Model, plan: Plan, call: CallOptions, extent: Shape, like: Tensor) -> None:
        rounds = [how.on(extent) for how in plan.rounds]

        def derive() -> tuple[
            Plan, GroupNoise | None, WindowNoise | None, ChannelReduction | None, Tensor | None, bool
        ]:
            noise, shapes = plan.reduced_noise[0], (how.shape for how in rounds)
            on_device = plan.noise and plan.noise.to(like), plan.reduction and plan.reduction.to(like)
            bounds = None if plan.bounds is None else plan.bounds.to(like.dtype).to(like.device)
            return (
                plan,
                noise and GroupNoise.of(noise, shapes, like),
                *on_device,
                bounds,
                bool(plan.noise and plan.noise.law[1].any()),
            )

        # The plan is cached too, so that no other can come to have its id.
        key = ("plan", id(plan), like.dtype, *(how.shape for how in rounds))
        _, groups, self._noise, self._reduction, bounds, varies = cached(model, key, derive)
        if call.white:
            groups = self._noise = None
            self._reduction = self._reduction and self._reduction._replace(encoder=self._reduction.basis)
        unit = model.rules.sigma
        self._sigma = plan.sigma if call.sigma is None else call.sigma
        level = self._sigma if call.white else self._sigma * (unit / plan.sigma)
        noise = None if groups is None or call.given else groups.noise
        removal = partial(window_removal, model, call, level, noise, bounds)
        removal = partial(_whole_removal, model, call) if plan.whole else removal
        self._levels = lambda rows: levels_in(model, noise, rows if bounds is None else recentred(model, bounds, rows))
        self._needs = partial(plan.needs, model, extent)
        self._passes = Passes(
            extent, plan.windows(model), removal, rounds, level, unit, groups, call.traits.gaps, plan.shares
        )
        self._nonnegative = call.traits.nonnegative and not plan.whole
        self._model, self._plan, self._call = model, plan, call
        self._predicts = plan.reduction is not None and plan.reduction.predicts
        self._varies = varies

    def filled_across_channels(self, values: Tensor) -> Tensor:
        """Fill the gaps of each place from its other channels, as far as those tell them."""
        if self._reduction is None or not self._predicts:
            return values
        return self._reduction.filled(values)

    def noise_at(self, values: Tensor, estimate: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The variance of each value over the mean of its channel, and the scales [C]. Each is None if it is 1."""
        noise = self._noise
        if noise is None:
            return None, None
        if noise.bursts:  # they differ in their spectra too, so a level is a rough guide to any one sum
            shape = self._passes.windows.shape
            sparse = Windows(shape, tuple(max(side // 2, 1) for side in shape))
            variances = self.variances(estimate.where(values.isnan(), values), sparse) * _BURST_MARGIN
            return variances.expand_as(values), noise.scales()
        # Halfway to the value, as the tail of a count is that of a larger variance than its mean has.
        brightness = estimate.lerp(values, 0.5).nan_to_num(0)
        return noise.amplitude(brightness.movedim(1, -1)).movedim(
            -1, 1
        ).square() if self._varies else None, noise.scales()

    def _entered(self, values: Tensor) -> Tensor:
        """Reduce values to the model's channels."""
        return values if self._reduction is None else self._reduction.reduced(values)

    def _left(self, result: Tensor, values: Tensor) -> Tensor:
        if self._reduction is not None and self._call.given:
            result = self._reduction.restored(result, values, self._sigma, self._noise)
        elif self._reduction is not None:  # the test of the residual gives back what the reduction leaves out
            result = self._reduction.expanded(result)
        return result.clamp(min=0) if self._nonnegative else result

    def stages(self, batch: Tensor) -> Iterator[Tensor]:
        """Yield for whole recordings the result of the first pass, and of each round of the second."""
        noisy = Piece.of(self._entered(batch))
        return (self._left(result.over(noisy.box), batch) for result in self._passes.stages(noisy, noisy.box))

    def variances(self, batch: Tensor, windows: Windows | None = None) -> Tensor:
        """The noise variance [N, 1, *axes] at each place of whole recordings, relative to its mean."""

        def of_rows(rows: Tensor, _recordings: Tensor) -> Tensor:
            levels = self._levels(rows)
            return torch.ones_like(rows) if levels is None else levels.square()[:, None].expand_as(rows)

        noisy = Piece.of(self._entered(batch))
        return first_pass(noisy, noisy.box, windows or self._passes.windows, of_rows)[:, :1]

    def estimate(self, values: Piece, box: Box, tile: int | None) -> Tensor:
        """The result of both passes in a box, worked out in tiles of so many values."""
        return self._by_tiles(self._passes, values, box, tile)

    def _by_tiles(self, passes: Passes, values: Piece, box: Box, tile: int | None) -> Tensor:
        def of_tile(part: Box) -> Tensor:
            needed = self._needs(part)
            entered = Piece(self._entered(values.over(needed)), needed, values.extent)
            return self._left(passes(entered, part), values.over(part))

        tiles = tiles_in(box, values.values.shape[1], tile)
        if len(tiles) == 1:
            return of_tile(box)
        estimate = torch.empty_like(values.over(box))
        for part in tiles:
            corner = [inner.start - outer.start for inner, outer in zip(part, box, strict=True)]
            cropped(estimate, corner, list(map(len, part))).copy_(of_tile(part))
        return estimate
