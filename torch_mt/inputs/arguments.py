"""Checks of numbers and of the arguments of a forward pass, in a form that `torch.compile` can trace."""

import math
import numbers
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .arrays import is_complex, real_array


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a float if it is one finite number above zero, and raise otherwise."""
    if getattr(value, "shape", None) in ((), (1,)):
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise ValueError(f"{name} must be a finite number {'≥' if zero else '>'} 0, found {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not least <= int(value) < 2**63:
        raise ValueError(f"{name} must be a whole number ≥ {least}, found {value!r}")
    return int(value)


_WORKING = (torch.float32, torch.float64)


def floating(x: Any) -> Tensor:
    """Convert x to a tensor of floats. Integers keep their values, in a precision that holds them."""
    if not isinstance(x, Tensor):
        return torch.tensor(real_array(x, "the input"), device="cpu")
    if x.is_floating_point():
        return x
    if x.is_complex():
        raise ValueError("the input is complex, and must be real")
    return x.to(torch.float32 if x.itemsize <= 2 else torch.float64)


def paired(x: Any) -> Tensor:
    """Convert x to a tensor of floats, with a last axis for the two parts of complex values."""
    if not is_complex(x):
        return floating(x)
    return torch.view_as_real(x.resolve_conj()) if isinstance(x, Tensor) else floating(real_array(x, pairs=True))


def noisy_and_clean(validation: Any) -> tuple[Any, Any]:
    """Validation data is noisy, or a tuple of that and the clean. Either comes back so that it can be read again."""
    noisy, clean = validation if isinstance(validation, tuple) and len(validation) == 2 else (validation, None)
    noisy, clean = (list(own) if isinstance(own, Iterator) else own for own in (noisy, clean))
    return noisy, clean


def working(x: Tensor) -> Tensor:
    """Half precision is computed in float32."""
    return x if x.dtype in _WORKING else x.float()


def batch_shape(x: Tensor, shape: tuple[int, ...]) -> tuple[int, ...]:
    if x.shape[-len(shape) :] != shape:
        raise ValueError(
            f"the input has shape {list(x.shape)}, expected [..., {', '.join(map(str, shape))}] as in training"
        )
    return x.shape[: -len(shape)]


def noise_levels(sigma: Any, batch: tuple[int, ...]) -> float | Tensor:
    """σ as a float, or as float32 or float64 values: one for the whole batch, or one for each sample, flattened."""
    if not isinstance(sigma, Tensor) and isinstance(sigma, (int, float, numbers.Real)):  # torch 2.6 traces no union
        return float(sigma)
    if isinstance(sigma, (list, tuple)):
        sigma = [float(s) if isinstance(s, Tensor) else s for s in sigma]
    levels = working(sigma if isinstance(sigma, Tensor) else torch.tensor(real_array(sigma, "sigma"), device="cpu"))
    if levels.shape == (1,):
        return levels
    if all(n == 1 for n in levels.shape):
        return levels.reshape(1)
    sizes = (*levels.shape[: len(batch)], *[1] * (len(batch) - levels.ndim))
    trailing = levels.shape[len(batch) :]
    if any(n != 1 for n in trailing) or any(n != m and n != 1 for n, m in zip(sizes, batch, strict=True)):
        raise ValueError(
            f"sigma has shape {list(levels.shape)}, expected one number or one for each sample of the batch "
            f"{list(batch)}; for a level per coordinate, pass noise_scale to the constructor"
        )
    return levels.reshape(sizes).expand(batch).reshape(-1)


def levels_or_auto(sigma: Any, batch: tuple[int, ...]) -> float | Tensor | Literal["auto"] | None:
    """The σ of a call of `ManifoldDenoiser`."""
    if sigma is None:
        return None
    if not isinstance(sigma, str):
        return noise_levels(sigma, batch)
    if sigma != "auto":
        raise ValueError(f'sigma must be a number, one for each sample, or "auto", found {sigma!r}')
    return "auto"


def check_levels(levels: np.ndarray) -> None:
    valid = (levels >= 0) & (levels < np.inf)
    if not valid.all():
        raise ValueError(f"sigma must be finite and ≥ 0, found {levels[~valid][0]:g}")


def check_device(x: Tensor, buffer: Tensor) -> None:
    """Raise ValueError unless x lies where this buffer of the denoiser does."""
    if x.device != buffer.device:
        raise ValueError(f"the input is on {x.device} but the denoiser is on {buffer.device}: move one with .to()")
