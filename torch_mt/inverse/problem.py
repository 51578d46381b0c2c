"""The arguments of `solve`, checked and brought into one form: y = operator(x) + noise, all in real numbers.

A complex value is a pair along a last axis, and σ is that of each part. Values on a device are not checked, which would
wait for it: what is invalid there gives NaN. Only a function is, since one that is not linear would give no such sign.
"""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs import arguments
from ..inputs.arrays import Shape, is_complex

Function = Callable[[Tensor], Tensor]
_NOT_LINEAR = 1e-3  # share of a function's output by which it may miss; rounding stays far below it
_SCALES = (2.0**-40, 2.0**40)  # of its input, at which it is tried as well


class MaskOperator(NamedTuple):
    """A measurement of each value by itself, times a weight."""

    weights: Tensor  # [1 or B, *shape]: each value of x is measured times its weight
    strict: bool  # y holds nothing where the weight is zero, not even noise


class MatrixOperator(NamedTuple):
    """A measurement by a matrix."""

    entries: Tensor  # [m, D]


class FunctionOperator(NamedTuple):
    """A measurement by a linear function."""

    apply: Function  # from [n, *shape] to [n, *measured]
    shared: bool  # or else each row has an operator of its own, and n must be B


class Problem(NamedTuple):
    """A checked inverse problem in real numbers: y = operator(x) + noise of deviation `sigma`."""

    y: Tensor  # [B, *measured]
    operator: MaskOperator | MatrixOperator | FunctionOperator
    sigma: Tensor  # [1 or B, *measured], or with lengths of 1 that broadcast to it
    shape: Shape  # of one x
    batch: Shape  # the leading axes that y had
    is_complex: bool  # x is

    def given_back(self, x: Tensor) -> Tensor:
        """Bring a result [..., B, ·] into the caller's shape, dtype and device."""
        x = x.reshape(*x.shape[: x.ndim - 2], *self.batch, *self.shape).to(self.y.dtype).to(self.y.device)
        return torch.view_as_complex(x.contiguous()) if self.is_complex else x


def _as_tensor(values: Any, name: str, device: torch.device) -> Tensor:
    """Arrays go to the device. A tensor must be there already."""
    if not isinstance(values, Tensor):
        try:
            array = values.toarray() if hasattr(values, "toarray") else values
            array = np.ma.filled(array * 1.0, np.nan) if np.ma.is_masked(array) else np.asarray(array)
            return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), "C")).to(device, non_blocking=True)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be an array of numbers, found {type(values).__name__}") from error
    if values.device != device:
        raise ValueError(f"{name} is on {values.device} but the denoiser is on {device}: move one with .to()")
    return values.to_dense()


def measured_values(y: Any, device: torch.device) -> Tensor:
    """Convert y to a tensor of real or complex floats, of at least single precision."""
    y = _as_tensor(y, "y", device)
    return y.resolve_conj() if y.is_complex() else arguments.working(arguments.floating(y))


def unstacked(y: Any, operator: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """The measurements of deepinv's stacked physics as one vector for each row. Any other problem stays as it is.

    `sigma` may then be a list, with an entry for each of the physics.
    """
    if not hasattr(operator, "physics_list") or hasattr(y, "ndim"):
        return y, operator, sigma

    def joined(parts: Any) -> Tensor:
        return torch.cat([arguments.paired(parts[n]).flatten(1) for n in range(len(operator.physics_list))], 1)

    if isinstance(sigma, list | tuple) and len(sigma) == len(y):
        ones = [torch.ones_like(y[n]) * (1 + 1j if y[n].is_complex() else 1) for n in range(len(y))]
        sigma = joined([level * part for level, part in zip(sigma, ones, strict=True)])
    return joined(y), lambda x: joined(operator.A(x)), sigma


def function_of(operator: Any) -> Function | None:
    """The function behind an operator, or None for an array.

    Calling deepinv's physics would add noise, so `A` is taken.
    """
    if not callable(operator):
        return None
    return operator.A if callable(getattr(operator, "A", None)) else operator


def _batch_of(y: Tensor, measured: Shape) -> Shape:
    count = y.ndim - len(measured)
    if count < 0 or tuple(y.shape[count:]) != measured:
        raise ValueError(f"y has shape {list(y.shape)}, but the operator gives [..., {', '.join(map(str, measured))}]")
    return tuple(y.shape[:count])


def _check_kind(y: Tensor, gives_complex: bool) -> None:
    if y.is_complex() != gives_complex:
        kinds = ("real", "complex")
        raise ValueError(f"y is {kinds[y.is_complex()]}, but the operator gives {kinds[gives_complex]} values")


def _broadcasts(shape: Shape, to: Shape) -> bool:
    return len(shape) <= len(to) and all(n in (1, m) for n, m in zip(shape[::-1], to[::-1], strict=False))


def _by_row(values: Tensor, y: Tensor, batch: Shape) -> Tensor:
    """Values that broadcast to y, with one leading axis: of length 1 if all rows share them, and else B."""
    values = values.reshape(*[1] * (y.ndim - values.ndim), *values.shape)
    rest = values.shape[len(batch) :]
    shared = all(n == 1 for n in values.shape[: len(batch)])
    return values.reshape(1, *rest) if shared else values.expand(*batch, *rest).reshape(math.prod(batch), *rest)


def _levels(sigma: Any, y: Tensor, batch: Shape) -> Tensor:
    if sigma is None or isinstance(sigma, str) or is_complex(sigma):
        raise ValueError(f"sigma must be the standard deviation of the noise in y, found {sigma!r}")
    levels = sigma if isinstance(sigma, Tensor) else torch.tensor(sigma, dtype=torch.float64, device="cpu")
    valid = (levels >= 0) & (levels < math.inf)
    if not levels.is_cpu:
        levels = levels.where(valid, torch.nan)
    elif not valid.all():
        arguments.check_levels(levels.detach().double().flatten().numpy())
    if not _broadcasts(levels.shape, y.shape) and levels.shape == batch:
        levels = levels.reshape(*batch, *[1] * (y.ndim - len(batch)))
    if not _broadcasts(levels.shape, y.shape):
        raise ValueError(
            f"sigma has shape {list(levels.shape)}, expected one number, one for each row, or one for each value of y "
            f"{list(y.shape)}"
        )
    levels = _by_row(levels, y, batch)
    levels = levels.float() if y.is_mps else levels
    if isinstance(sigma, Real):  # with no copy from the host, so that a CUDA graph can capture it
        return torch.full_like(levels, float(sigma), device=y.device)
    return levels.to(y.device, non_blocking=levels.is_cpu)


def _in_pairs(entries: Tensor, of_complex: bool) -> Tensor:
    """The real matrix of a complex one."""
    if of_complex:
        entries = torch.stack([entries, 1j * entries], -1).flatten(1)
    return torch.stack([entries.real, entries.imag], 1).flatten(0, 1)


def _of_array(
    y: Tensor, array: Tensor, shape: Shape, of_complex: bool
) -> tuple[Tensor, MaskOperator | MatrixOperator, Shape]:
    """Read an array as a mask or a matrix. Returns y, the operator, and the shape of the batch."""
    size, boolean = math.prod(shape), array.dtype == torch.bool
    if array.is_cpu and not (boolean or array.isfinite().all()):
        raise ValueError("the operator holds NaN or infinity")
    if not boolean and array.ndim == 2 and array.shape[1] == size and y.shape[-1:] == array.shape[:1]:
        _check_kind(y, of_complex or array.is_complex())
        array = array if array.is_complex() or array.is_floating_point() else array.to(y.real.dtype)
        return y, MatrixOperator(_in_pairs(array + 0j, of_complex) if y.is_complex() else array), tuple(y.shape[:-1])
    if boolean and array.shape == shape != y.shape[-len(shape) :] and y.shape[-1:] == (int(array.sum()),):
        y = y.new_zeros(*y.shape[:-1], *shape).masked_scatter(array, y)  # it held the measured values alone
    if y.shape[-len(shape) :] != shape or not _broadcasts(array.shape, y.shape) or array.is_complex():
        raise ValueError(
            f"an operator of shape {list(array.shape)} does not fit y {list(y.shape)} and x {list(shape)}: expected a "
            f"matrix [m, {size}] with y [..., m], or a real mask that broadcasts to y [..., {str(list(shape))[1:]}"
        )
    _check_kind(y, of_complex)
    batch = tuple(y.shape[: -len(shape)])
    weights = _by_row(array if array.is_floating_point() else array.to(y.real.dtype), y, batch).expand(-1, *shape)
    return y, MaskOperator(weights[..., None].expand(*weights.shape, 2) if of_complex else weights, True), batch


def scrambled(shape: Shape, like: Tensor, start: int = 0) -> Tensor:
    """Values from −1 to 1 with no pattern that an operator could favour. They are the same on every device."""
    places = torch.arange(start, start + math.prod(shape), device=like.device)
    for _ in range(3):  # the rounds of a hash
        places = ((places ^ places >> 15) * 0x2C1B3C6D + 1) % 2**31
    return (places.to(like.dtype) / 2**30 - 1).view(shape)


def _looked_at(function: Function, shared: bool, probes: Sequence[Tensor], one: Tensor) -> Tensor | None:
    """Raises ValueError unless the function is linear. If it is a mask, its weights. `one` is its value at a probe."""
    first, second = probes
    other = function(second)
    tolerance = _NOT_LINEAR * other.abs().max() if other.numel() else 0
    linear = ((one - 2 * other - function(first - 2 * second)).abs() <= tolerance).all()
    for scale in _SCALES:  # a function may clip or threshold only at the size that the data has in its own units
        linear &= ((function(second * scale) / scale - other).abs() <= tolerance).all()
    by_row = ((function(first[1:]) - one[1:]).abs() <= tolerance).all() if shared else linear
    may_mask = one.shape == first.shape and not (one.requires_grad or one.is_complex())
    weights = function(torch.ones_like(first[: 1 if shared else None])) if may_mask else None
    masks = linear if weights is None else (weights * first == one).all()
    is_linear, is_by_row, is_mask = torch.stack([linear, by_row, masks]).tolist()  # the one wait for a device
    if not is_linear:
        raise ValueError(
            "the operator is not linear: f(a + t·b) differs from f(a) + t·f(b) for some t. Take any offset out of y"
        )
    if not is_by_row:
        raise ValueError("the operator mixes the rows of its batch, and must measure each by itself")
    return weights if is_mask else None


def _of_function(
    y: Tensor, function: Function, shape: Shape, of_complex: bool
) -> tuple[MaskOperator | FunctionOperator, Shape]:
    def probe(count: int, number: int) -> Tensor:
        values = scrambled((count, *shape, *[2] * of_complex), y.real, number << 29)
        return torch.view_as_complex(values) if of_complex else values

    def called(x: Tensor) -> Tensor:
        try:
            return torch.as_tensor(function(x.clone()))
        except (RuntimeError, ValueError, IndexError, TypeError, AssertionError) as error:
            raise ValueError(f"the operator fails on x of shape {list(x.shape)} and {x.dtype}: {error}") from error

    try:
        shared = called(probe(1, 0)).shape[:1] == (1,)
    except ValueError:
        shared = False
    count = 2 if shared or not y.ndim else len(y)
    first = probe(count, 0)
    one = called(first)
    if one.shape[:1] != (count,):
        raise ValueError(f"the operator must keep the batch, but turns {list(first.shape)} into {list(one.shape)}")
    batch = _batch_of(y, tuple(one.shape[1:]))
    if not shared and len(batch) != 1:
        raise ValueError(f"the operator differs from row to row, so y needs one axis of rows, found {list(batch)}")
    _check_kind(y, one.is_complex())
    captured = y.is_cuda and torch.cuda.is_current_stream_capturing()  # its warm-up has checked the function
    if not captured and (weights := _looked_at(called, shared, (first, probe(count, 1)), one)) is not None:
        return MaskOperator(weights, False), batch

    def in_pairs(x: Tensor) -> Tensor:
        return arguments.paired(called(torch.view_as_complex(x.contiguous()) if of_complex else x))

    return FunctionOperator(in_pairs, shared), batch


def pose(y: Tensor, operator: Any, sigma: Any, shape: Shape, of_complex: bool) -> Problem:
    """Check a problem whose y is from `measured_values`. The `shape` of complex signals does not count the pairs."""
    checked: MaskOperator | MatrixOperator | FunctionOperator
    if function := function_of(operator):
        checked, batch = _of_function(y, function, shape, of_complex)
    else:
        y, checked, batch = _of_array(y, _as_tensor(operator, "the operator", y.device), shape, of_complex)
    levels = _levels(sigma, y, batch)
    rows = y.reshape(math.prod(batch), *y.shape[len(batch) :])
    if y.is_complex():
        rows, levels = torch.view_as_real(rows), levels[..., None]
    if isinstance(checked, MaskOperator) and checked.strict:
        rows = rows.where(checked.weights != 0, 0)
    return Problem(rows, checked, levels, (*shape, 2) if of_complex else shape, batch, of_complex)


def adjoint_of(apply: Function, like: Tensor) -> Function | None:
    """The adjoint of a linear function by autograd, for inputs like this one. None if autograd cannot follow it."""
    learnable = apply(like).requires_grad
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(like.shape, dtype=like.dtype, device=like.device, requires_grad=True)
        try:
            y = apply(x)
            torch.autograd.grad(y, x, torch.zeros_like(y), retain_graph=True)
        except (ValueError, RuntimeError):
            return None

    def adjoint(values: Tensor) -> Tensor:
        followed = torch.is_grad_enabled() and (learnable or values.requires_grad)
        return torch.autograd.grad(y, x, values, retain_graph=True, create_graph=followed)[0]

    return adjoint
