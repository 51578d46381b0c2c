"""Plug-and-play ADMM, for priors that have a denoiser and no closed form.

Each row sets its own levels, which fall from the spread of its signal to a little above its noise. All that it needs
of the operator are products with it and with its adjoint.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .problem import Function, MaskOperator, MatrixOperator, Problem, adjoint_of, scrambled

Denoise = Callable[[Tensor, Tensor], Tensor]  # from signals [B, *shape] and their levels of white noise [B]

_LEVELS = 30
_AVERAGED = 6  # last estimates. Each has another grid of windows.
_LAST = 2.0  # times the noise, if little is measured. An iterate holds what is still unresolved, as well as noise.
_FINEST = 1 / 64  # share of the spread, below which a level would move the unmeasured values too slowly
_LEAST_UNSEEN = 1e-3  # share of x that is taken to be unmeasured, so that the last level is not 0
_DATA_WEIGHT = 2.0
_STIFFEST = 1e4  # weight of the data against the estimate, beyond which float32 would lose the latter
_BLIND = 1e-6  # the squared gain of an operator on constants, below which they are not fitted
_INNER = 8  # steps of conjugate gradients, which go on from level to level
_POWER_STEPS = 8


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """The dot product of each row of a and b, in a shape that broadcasts to them."""
    return (a * b).sum(list(range(1, a.ndim)), keepdim=True)


def _over(a: Tensor, b: Tensor) -> Tensor:
    return a / b.where(b > 0, math.inf)


def _beside(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def conjugate_gradients(matrix: Function, target: Tensor, steps: int) -> Tensor:
    """Towards matrix⁻¹·target from zero, for each row by itself."""
    x, residual, direction, energy = torch.zeros_like(target), target, target, _dot(target, target)
    solved = energy.detach() * torch.finfo(target.dtype).eps ** 2  # further steps would follow the rounding
    for _ in range(steps):
        moved = matrix(direction)
        length = _over(energy, _dot(direction, moved) * (energy > solved))
        x, residual = x + length * direction, residual - length * moved
        before, energy = energy, _dot(residual, residual)
        direction = residual + _over(energy, before * (before > solved)) * direction
    return x


def _products(problem: Problem) -> tuple[Function, Function]:
    """The functions that apply a problem's operator and its adjoint."""
    operator, y = problem.operator, problem.y
    if isinstance(operator, MaskOperator):
        return (partial(torch.mul, other=operator.weights.to(y.dtype)),) * 2
    if isinstance(operator, MatrixOperator):
        entries, shape = operator.entries.to(y.dtype), (-1, *problem.shape)
        return lambda x: (x.flatten(1) @ entries.T).view_as(y), lambda values: (values.flatten(1) @ entries).view(shape)
    adjoint = adjoint_of(operator.apply, y.new_zeros(len(y), *problem.shape))
    if adjoint is None:
        raise ValueError("autograd cannot find the adjoint of the operator: write it with the functions of torch")
    return operator.apply, adjoint


@torch.no_grad()
def _norms(forward: Function, adjoint: Function, like: Tensor) -> Tensor:
    """Estimate the largest singular value [B] of each row's operator, by power iteration."""
    x = scrambled(tuple(like.shape[1:]), like).expand_as(like)

    def scaled(rows: Tensor) -> Tensor:  # by the largest value, as squares of small units could underflow
        return _over(rows, _beside(rows.flatten(1).abs().amax(1), rows))

    for _ in range(_POWER_STEPS):
        x = scaled(adjoint(scaled(forward(x.contiguous()))))
    y = forward(x)
    return _over(_dot(y, scaled(y)).flatten(), scaled(y).flatten(1).norm(dim=1) * x.flatten(1).norm(dim=1))


@torch.no_grad()
def _unseen_share(forward: Function, like: Tensor) -> Tensor:
    """The share [B] of the energy of white noise that an operator of norm 1 loses. It is 0 if all is measured."""
    probe = scrambled(tuple(like.shape[1:]), like).expand_as(like)
    measured = forward(probe)
    return (1 - _dot(measured, measured).flatten() / _dot(probe, probe).flatten()).clamp(min=0)


def _best_constant(forward: Function, adjoint: Function, y: Tensor, like: Tensor, axes: list[int]) -> Tensor:
    """The constant for each channel that fits y best.

    It stays at zero where the operator, of norm 1, is blind to it.
    """

    def normal(constants: Tensor) -> Tensor:
        return adjoint(forward(constants.expand_as(like))).mean(axes, keepdim=True) + _BLIND * constants

    return conjugate_gradients(normal, adjoint(y).mean(axes, keepdim=True), _INNER).expand_as(like)


def _iterate(problem: Problem, denoise: Denoise, usual: Tensor, unit: float) -> Tensor:
    raw_forward, raw_adjoint = _products(problem)
    z = problem.y.new_zeros(len(problem.y), *problem.shape)
    # From here on the operator has the norm 1, and x is measured from the usual signal in units of the model's spread.
    inverse = _over(z.new_ones(()), _norms(raw_forward, raw_adjoint, z))
    scale = _beside(inverse, problem.y)
    y, sigma = (problem.y - raw_forward(z + usual)) * scale / unit, (problem.sigma / unit).to(z.dtype) * scale

    def forward(x: Tensor) -> Tensor:
        return raw_forward(x.contiguous()) * scale

    def adjoint(values: Tensor) -> Tensor:
        return raw_adjoint(values * scale)

    def towards_data(x: Tensor, target: Tensor, level: Tensor) -> Tensor:
        """Move x to the best compromise between y and a target that is off by `level`, by conjugate gradients."""
        weights = _beside(level, y).square()
        weights = weights / sigma.square().maximum(weights / _STIFFEST)
        gradient = adjoint(weights * (y - forward(x))) + target - x
        return x + conjugate_gradients(lambda step: adjoint(weights * forward(step)) + step, gradient, _INNER)

    x = z = _best_constant(forward, adjoint, y, z, list(range(2, z.ndim - problem.is_complex)))
    spread = ((y - forward(x)).detach().flatten(1).norm(dim=1) / math.sqrt(x[0].numel())).clamp(min=1)
    noise = sigma.detach().expand_as(y).flatten(1).sort(1).values[:, y[0].numel() // 2]  # the median
    unseen = _unseen_share(forward, z)
    last = ((1 + (_LAST - 1) * unseen.sqrt()) * noise).maximum(_FINEST * spread * unseen.clamp(min=_LEAST_UNSEEN))
    first = spread.maximum(last)
    dual = total = torch.zeros_like(x)
    falling = (
        _LEVELS - 1 - 2 * _AVERAGED * (1 - unseen) ** 2
    )  # steps. With little to fill in, the last level comes early.
    for step in range(_LEVELS):
        level = first * (last / first) ** (step / falling).clamp(max=1)
        # The more is measured, the less the data need be pressed: a large weight lets its noise into the estimate.
        weight = (_DATA_WEIGHT * unseen**2 + noise / level).clamp(max=_DATA_WEIGHT)
        x = towards_data(x, z - dual, weight.sqrt() * level)
        z = (denoise(usual + unit * (x + dual), unit * level) - usual) / unit
        dual = dual + x - z
        total = total + z * (step >= _LEVELS - _AVERAGED)
    # This last step counts only where the measurement is far more exact than the last level.
    return usual + unit * towards_data(total / _AVERAGED, total / _AVERAGED, last / 16)


def mean_by_admm(problem: Problem, denoise: Denoise, usual: Tensor, spread: float) -> Tensor:
    """Solve by plug-and-play ADMM.

    The model's signals lie about `usual`, which broadcasts to one of them, with the standard deviation `spread`.
    """
    if problem.y.is_cpu and not problem.y.isfinite().all():
        raise ValueError("y holds NaN or infinity: leave such values out by a mask")
    if not problem.y.numel():
        return problem.given_back(usual.expand(len(problem.y), *problem.shape).flatten(1))
    return problem.given_back(_iterate(problem, denoise, usual, spread).flatten(1))
