"""Inverse problems on whole recordings, under a model of their windows."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inference.cache import cached
from ..inputs.arguments import whole
from ..inputs.arrays import Shape
from ..inverse import solution
from ..inverse.loop import mean_by_admm
from ..inverse.problem import function_of, measured_values, pose, unstacked
from ..model import Model, flat
from ..native.modes import exact_products
from .channels import ChannelReduction
from .geometry import Piece


class WindowPrior(NamedTuple):
    """What `solve` needs of a `WindowDenoiser`: its call, and the layout of the recordings that it takes."""

    model: Model
    denoise: Callable[[Tensor, Tensor], Tensor]  # of [B, C, *axes], under white noise of the levels [B]
    stride: Shape
    channels: int  # of the data, with two for each complex one
    is_complex: bool = False
    reduction: ChannelReduction | None = None
    whole: bool = False  # its windows are whole samples
    kept: tuple[int, ...] = ()  # channels that the model knows nothing of

    def tone(self, dtype: torch.dtype) -> tuple[Tensor, float]:
        """The usual value of each channel [C], and the standard deviation of a value about that."""

        def derive() -> tuple[Tensor, float]:
            frame, spectrum = flat.joined_frame(self.model.frame), self.model.mixture.spectrum.cpu().double()
            origin, unit = frame.scaling
            variance = (frame.expand(spectrum.sqrt().diag()) * unit).square().sum() + unit.square().sum()
            usual = origin.view(self.model.facts.shape[0], -1).mean(1)
            spread = float(variance / len(origin) * len(usual) / (self.channels - len(self.kept))) ** 0.5
            usual = usual if self.reduction is None else self.reduction.mean + usual @ self.reduction.basis
            known = torch.tensor([channel not in self.kept for channel in range(self.channels)])
            usual = usual.new_zeros(self.channels).masked_scatter(known, usual)
            return usual.to(dtype).to(self.model.mixture.landmarks.device), spread

        return cached(self.model, ("tone", self.channels, dtype), derive)


def _shape_behind(y: Tensor, operator: Any, prior: WindowPrior) -> Shape:
    """Infer the shape of x where the caller gave none: that of y, unless the operator tells another."""
    count = len(prior.model.facts.shape)
    if callable(getattr(operator, "A_adjoint", None)):
        return tuple(operator.A_adjoint(y).shape[-count:])
    if y.ndim < count:
        raise ValueError(f"y of shape {list(y.shape)} does not tell that of x: pass shape=(channels, *axes)")
    shape = (prior.channels // (1 + prior.is_complex), *y.shape[1 - count :])
    if function := function_of(operator):
        with suppress(RuntimeError, ValueError, IndexError, TypeError, ZeroDivisionError):  # `pose` will name the fault
            given = function((y if prior.is_complex else y.real).new_zeros(1, *shape)).shape[1 - count :]
            return (shape[0], *(n * n // m for n, m in zip(shape[1:], given, strict=True)))  # as in downsampling
    return shape


def solve(prior: WindowPrior, y: Any, operator: Any, sigma: Any, shape: Sequence[int] | None) -> solution.Solution:
    model, channels = prior.model, prior.channels // (1 + prior.is_complex)
    if shape is None and hasattr(operator, "physics_list"):
        shape = operator.A_adjoint(y).shape[-len(model.facts.shape) :]
    y, operator, sigma = unstacked(y, operator, sigma)
    y = measured_values(y, model.mixture.landmarks.device)
    window = tuple(model.facts.shape)
    if shape is not None:
        shape = tuple(whole("shape", n) for n in shape)
    elif (
        prior.whole and not prior.is_complex and y.shape[-len(window) :][:1] != window[:1]
    ):  # y has no axis of channels
        shape = window
    else:
        shape = _shape_behind(y, operator, prior)
    if len(shape) != len(window) or shape[0] != channels:
        raise ValueError(f"shape must be {channels} channels and {len(window) - 1} axes, as in training, found {shape}")
    if prior.whole and not prior.is_complex and shape == window:
        return solution.solve(model, y, operator, sigma)
    generator = np.random.default_rng(0)

    def denoise(x: Tensor, levels: Tensor) -> Tensor:
        """Denoise on a grid that shifts from step to step, or the loop would print that grid on its result."""
        x = torch.view_as_complex(x.contiguous()) if prior.is_complex else x
        before = (generator.random(len(prior.stride)) * prior.stride).astype(int).tolist()
        wider = Piece.of(x).over(tuple(range(-shift, n) for shift, n in zip(before, shape[1:], strict=True)))
        result = prior.denoise(wider, levels)[:, :, *(slice(shift, None) for shift in before)]
        return torch.view_as_real(result) if prior.is_complex else result

    usual, spread = prior.tone(y.real.dtype)
    usual = usual.view(-1, channels).T.reshape(channels, *[1] * len(prior.stride), *[2] * prior.is_complex)
    with exact_products(y):
        problem = pose(y, operator, sigma, shape, prior.is_complex)
        return solution.Solution(mean_by_admm(problem, denoise, usual, spread))
