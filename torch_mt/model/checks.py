"""Checks of stored tensors. The kernels test no bounds, so nothing reaches them without passing these."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import expect

# For each tensor, its dtype (None for any) and a letter for each of its axes.
Layout = Mapping[str, tuple[torch.dtype | None, str]]
Sizes = dict[str, int]


def check_forms(holder: Any, layout: Layout, sizes: Sizes) -> None:
    """The dtypes and shapes of the attributes of `holder`. A letter is one size throughout, and is noted in `sizes`."""
    for name, (dtype, letters) in layout.items():
        tensor: Tensor = getattr(holder, name)
        expect(dtype in (None, tensor.dtype), f"{name} is {tensor.dtype}, expected {dtype}")
        expect(tensor.ndim == len(letters), f"{name} has {tensor.ndim} axes, expected {len(letters)}")
        expected = [sizes.setdefault(letter, n) for letter, n in zip(letters, tensor.shape, strict=True)]
        expect(list(tensor.shape) == expected, f"{name} has shape {list(tensor.shape)}, expected {expected}")


def check_tensors(holder: Any, layout: Layout, sizes: Sizes, gaps: bool = False) -> None:
    """Check the shapes and dtypes of a holder's tensors, and that they are finite."""
    check_forms(holder, layout, sizes)
    for name in layout:
        tensor: Tensor = getattr(holder, name)
        expect(not tensor.isinf().any() if gaps else tensor.isfinite().all(), f"{name} holds NaN or infinity")
