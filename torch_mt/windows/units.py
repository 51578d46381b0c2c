"""The channels of a recording in units of their own noise, so that no result depends on the units that they came in."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import expect
from ..model import Frame, Model, Scaling, Subspace, flat
from ..model.checks import check_tensors
from ..model.scaling import SplitScaling
from .blocks import along_channels
from .channels import Reduction


class Units(NamedTuple):
    """From the data's channels to those that a model sees."""

    scales: Tensor  # [C]: what each is divided by, with a mean square of 1; or 0 for one that keeps its values
    uneven: bool = False  # the noise that was learned differs among the channels, beyond the error of their scales

    @classmethod
    def of(cls, scales: Tensor, uneven: bool = False) -> "Units | None":
        """From scales of any size. None if they would change nothing."""
        scales = scales.double() / scales.max()
        return None if (scales == 1).all() else cls(scales / scales[scales > 0].square().mean().sqrt(), uneven)

    @property
    def kept(self) -> list[int]:
        return (self.scales == 0).nonzero()[:, 0].tolist()

    @property
    def used(self) -> Tensor:
        """The scales of the other channels."""
        return self.scales[self.scales > 0]

    def entered(self, values: Tensor) -> Tensor:
        """Of [N, C, *axes] on the CPU."""
        return values[:, self.scales > 0] / along_channels(self.used.to(values.dtype), values)

    def check(self, channels: int) -> None:
        check_tensors(self, {"scales": (torch.float64, "C")}, {})
        expect((self.scales >= 0).all() and len(self.used) == channels, "the units of its channels are out of range")


def in_data_units(
    model: Model, reduction: Reduction | None, bounds: Tensor | None, scales: Tensor
) -> tuple[Model, Reduction | None, Tensor | None]:
    """The same signals, for channels that are not divided by their `scales`. It serves calls under white noise.

    With a reduction it serves nothing else, as only its decoder is right.
    """
    device, model = model.mixture.landmarks.device, flat.joined(model)
    frame, count = model.frame, model.facts.shape[0]
    origin, unit = frame.scaling
    if reduction is None:
        turn, factors = scales.diag(), scales.repeat_interleave(frame.size // count)
        frame = frame._replace(scaling=Scaling(origin * factors, unit * factors))
        traits = model.facts.noise
        kept = ((own, float(factors[own.column])) for own in traits.kept)
        traits = traits._replace(kept=tuple(own._replace(mean=own.mean * f, spread=own.spread * f) for own, f in kept))
        model = replace(model, facts=replace(model.facts, noise=traits))
    else:
        assert frame.subspace is not None
        basis, turn = torch.linalg.qr((reduction.basis * scales).T)
        reduction = Reduction(reduction.mean * scales, *[basis.T.contiguous()] * 2)
        vectors = (frame.subspace.decoder * (unit / model.rules.sigma)).unflatten(1, (count, -1))
        scaling = Scaling((turn @ origin.view(count, -1)).flatten(), torch.full_like(unit, model.rules.sigma))
        frame = Frame(scaling, None, Subspace(*[(turn @ vectors).flatten(1).float()] * 2))
    if bounds is not None:
        middle, reach = turn @ bounds.mean(0), turn.abs() @ (bounds[1] - bounds[0]) / 2
        bounds = torch.stack([middle - reach, middle + reach])
    frame = frame._replace(scaling=SplitScaling.of(frame.scaling))  # type: ignore[arg-type]
    return flat.on_device(replace(model, frame=frame), device), reduction, bounds
