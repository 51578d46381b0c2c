"""Columns that keep their values. The operator sees zeros there, and each is modelled as a Gaussian of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model import KeptColumn, Model
from ..native.modes import plain_torch, tensor_cache


class KeptColumns(NamedTuple):
    """The columns of a model that keep their values. All fields are [D], and 0 in the other columns."""

    mask: Tensor
    mean: Tensor
    spread: Tensor

    def blanked(self, x: Tensor) -> Tensor:
        """What is not finite stays, to be filled or to spoil its row."""
        return torch.where(self.mask & x.isfinite(), 0, x)

    def gains(self, noise: Tensor) -> Tensor:
        """The gains of the Wiener filter under noise of these standard deviations."""
        return torch.where(noise > 0, 1 / (1 + (noise / self.spread.clamp(min=noise / 1e9 + 1e-37)).square()), 1)

    def restored(self, x: Tensor, estimate: Tensor, noise: Tensor | None) -> Tensor:
        """The estimate with these columns of x. Under `noise` that the caller gave they are filtered as well."""
        values = torch.where(x.isnan(), self.mean, x)
        values = values if noise is None else values + (1 - self.gains(noise)) * (self.mean - values)
        return torch.where(self.mask & ~estimate.isnan(), values, estimate)


def _columns(kept: tuple[KeptColumn, ...], size: int, dtype: torch.dtype, device: torch.device) -> KeptColumns:
    table = [(0.0, 0.0, 0.0)] * size
    for column in kept:
        table[column.column] = (1.0, column.mean, column.spread)
    mask, mean, spread = torch.tensor(table, dtype=dtype, device=device).unbind(1)
    return KeptColumns(mask > 0, mean, spread)


@tensor_cache(16)
def _remembered(kept: tuple[KeptColumn, ...], size: int, dtype: torch.dtype, device: torch.device) -> KeptColumns:
    with plain_torch():
        return _columns(kept, size, dtype, device)


def kept_columns(model: Model, like: Tensor) -> KeptColumns | None:
    """A model's kept columns on the device of `like`, or None if it has none."""
    kept = model.facts.noise.kept
    if len(kept) == 0:
        return None
    return (_columns if torch.compiler.is_compiling() else _remembered)(kept, model.sizes()[0], like.dtype, like.device)


def error_left(model: Model) -> float:
    """What the noise in these columns adds to the error, in units of σ², if it is as strong as in the others."""
    return sum(
        1 / (1 + (model.rules.sigma / column.spread) ** 2)
        for column in model.facts.noise.kept
        if column.spread and not column.exact
    )
