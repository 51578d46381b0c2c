"""The forward pass and its gradient in torch."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ...model import Model
from ...native.modes import exact_products
from ..cache import cached
from ..interface import (
    EXHAUSTIVE,
    NO_WALK,
    NOT_FINITE,
    PROJECT,
    Ends,
    Sigma,
    Weighed,
    keep_noiseless,
    landmarks_and_shares,
    task_for,
    variance_of,
    variances_on_host,
    with_shares,
)
from ..routes import Route, routes, search_for
from . import walk
from .familiarity import energy_limits, is_guarded, level_and_structure, misfit_limit, misfit_of, removed_energies
from .posterior import Posterior, values_per_row
from .weighing import weigh_all

_GPU_PART = 16  # times the rows at once that a CPU takes, for fewer launches


def _enter(model: Model, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Scaled rows, their graph coordinates, and which rows are finite. The others are zeroed in the graph."""
    scaled = model.frame.scaling.encode(x)
    z = model.frame.reduce(scaled)
    finite = z.square().sum(1).isfinite()
    return scaled, torch.where(finite[:, None], z, 0), finite


def _project(model: Model, offset: Tensor, at: Tensor) -> Tensor:
    tangents = walk.tangent_bases(model, at)
    return ((tangents * offset[:, None]).sum(-1, keepdim=True) * tangents).sum(1)


def _gain_outside(model: Model, v: Tensor) -> Tensor:
    """The Wiener gain [B, 1] of the directions outside the subspace."""
    outside = model.rules.outside_variance
    return (outside * (model.frame.subspace is not None) / (outside + v))[:, None]


def _is_captured(sigma: Sigma) -> bool:
    """Whether σ cannot be read now. Weighing all landmarks is right at any level."""
    return isinstance(sigma, Tensor) and sigma.is_cuda and torch.cuda.is_current_stream_capturing()


def _levels(model: Model, x: Tensor, sigma: Sigma) -> Tensor:
    """The noise level [B] of each row, on the device of x and in its precision."""
    if isinstance(sigma, Tensor):
        return sigma.to(x.dtype).to(x.device).expand(len(x))
    return x.new_full((len(x),), model.rules.sigma if sigma is None else sigma)


def _max_degree(model: Model) -> int:
    return cached(model, "max_degree", model.graph.max_degree)


def locate_by(model: Model, x: Tensor, search: Callable[[Tensor], Tensor]) -> Tensor:
    """Landmark, steps and multiplications [B, 3] for any rows x, by a search of finite graph coordinates."""
    with exact_products(x):
        _, z, finite = _enter(model, x)
        found = search(z)
    found[:, 2] += cached(model, "cost", lambda: model.frame.multiplications)
    found = found * finite[:, None]
    found[:, 0].masked_fill_(~finite, NOT_FINITE)
    return found


class TorchBackend:
    """Other back ends inherit what they have no kernel for."""

    def denoise(self, model: Model, x: Tensor, sigma: Sigma, search: int) -> tuple[Tensor, Ends]:
        task = task_for(model.rules, sigma)
        if _is_captured(sigma):
            v = variance_of(model.rules, _levels(model, x, sigma))
            out, ends = self._forward(Route(None, model, False), x, v, task, search)
            any_noiseless = True
        else:
            variance, any_noiseless = variances_on_host(model.rules, sigma)
            out, ends = self._forward_by_level(model, x, variance, task, search)
        if sigma is None and is_guarded(model):
            shares = self.restored_shares(model, x, removed_energies(model, x, out))
            return out.lerp(x, shares[:, None]), with_shares(ends, shares)
        return keep_noiseless(x, sigma, out, ends) if any_noiseless else out, ends

    def gradients(
        self, model: Model, x: Tensor, sigma: Sigma, search: int, ends: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor]:
        rules = model.rules
        task = task_for(rules, sigma)
        level = _levels(model, x, sigma)
        variance = variance_of(rules, level)
        ends, shares = landmarks_and_shares(ends) if sigma is None else (ends, level == 0)
        if _is_captured(sigma):
            ways = [Route(None, model, False)]
        else:
            ways = routes(model, variances_on_host(rules, sigma)[0], task, search == EXHAUSTIVE)
        parts = []
        for way in ways:
            rows = slice(None) if way.rows is None else torch.from_numpy(way.rows).to(x.device)
            at = ends[rows] if way.walks else None
            parts.append(self._backward(way.model, x[rows], variance[rows], at, grad[rows], task))
        in_x, in_variance = parts[0]
        if len(parts) > 1:
            order = torch.from_numpy(np.concatenate([way.rows for way in ways]).argsort()).to(x.device)
            in_x, in_variance = (torch.cat(column)[order] for column in zip(*parts, strict=True))
        in_sigma = in_variance * 2 * (level / rules.sigma)
        if self._is_gpu(x) or shares.any():
            in_x = torch.where(shares[:, None] == 1, grad, in_x.lerp(grad, shares[:, None].to(x.dtype)))
        return in_x, in_sigma

    def weigh(self, model: Model, x: Tensor, variance: Tensor, features: Tensor | None) -> Weighed:
        return weigh_all(model, x, variance.to(x.dtype), features)

    def locate(self, model: Model, x: Tensor, search: int) -> Tensor:
        return locate_by(model, x, lambda z: self.walk(model, z, z.new_ones(len(z)), search))

    def walk(self, model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
        return walk.locate(model, z, variance, search)

    def unfamiliar(self, model: Model, x: Tensor, suspects: Tensor) -> Tensor:
        found = torch.zeros_like(suspects)
        if not self._is_gpu(x) and not suspects.any():
            return found
        rows = slice(None) if self._is_gpu(x) else suspects  # choosing rows would make the host wait for a GPU
        with exact_products(x):
            scaled, z, finite = _enter(model, x[rows])
            scaled = torch.where(finite[:, None], scaled, 0)
            variance, unlike = level_and_structure(model, scaled, z, z.new_ones(len(z)))
            if self._is_gpu(x) or not unlike.all():
                unlike = unlike | (misfit_of(model, z, variance, self.walk) > misfit_limit(model))
        found[rows] = unlike & finite
        return found & suspects

    def restored_shares(self, model: Model, x: Tensor, energies: Tensor) -> Tensor:
        limits = energy_limits(model)
        doubtful = (energies > limits.structured) & (limits.structured < limits.loud)
        return limits.shares(energies, self.unfamiliar(model, x, doubtful))

    def _is_gpu(self, x: Tensor) -> bool:
        return not x.is_cpu

    def _forward_by_level(
        self, model: Model, x: Tensor, variance: np.ndarray, task: int, search: int
    ) -> tuple[Tensor, Tensor]:
        # One level for the whole batch needs no copy from the host, so a CUDA graph can capture it.
        v = x.new_full((len(x),), variance[0]) if len(variance) == 1 else x.new_tensor(variance.tolist())
        ways = routes(model, variance, task, search == EXHAUSTIVE)
        if len(ways) == 1:
            return self._forward(ways[0], x, v, task, search)
        out = torch.empty_like(x)
        ends = x.new_empty(len(x), dtype=torch.int64)
        for way in ways:
            rows = torch.from_numpy(way.rows).to(x.device)
            out[rows], ends[rows] = self._forward(way, x[rows], v[rows], task, search)
        return out, ends

    def _parts(self, model: Model, task: int, degree: int | None, *arrays: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The arrays in parts that bound the memory. While the caller works on them, products are exact."""
        size = model.mixture.bases[0].numel() if task == PROJECT else values_per_row(model.mixture, degree)
        length = walk.rows_within_budget(size + model.frame.size) * (_GPU_PART if self._is_gpu(arrays[0]) else 1)
        with exact_products(arrays[0]):
            yield from zip(*(array.split(length) for array in arrays), strict=True)

    def _forward(self, route: Route, x: Tensor, variance: Tensor, task: int, search: int) -> tuple[Tensor, Tensor]:
        """Denoise the rows of one route: by the end of each walk and its neighbours, or by all landmarks."""
        model = route.model
        degree = _max_degree(model) if route.walks else None
        frame = model.frame
        out = torch.empty_like(x)
        ends = x.new_empty(len(x), dtype=torch.int64)
        for rows, v, result, end in self._parts(model, task, degree, x, variance, out, ends):
            scaled, z, finite = _enter(model, rows)
            at = None if degree is None else self.walk(model, z, v, search_for(model, search))[:, 0]
            if task == PROJECT and at is not None:
                landmarks = model.mixture.landmarks[at]
                y = landmarks + _project(model, z - landmarks, at)
            else:
                y = Posterior(model, z, v, at, degree or 0).mean()
            gain = _gain_outside(model, v)
            denoised = frame.scaling.decode(frame.expand(y - gain * z) + gain * scaled)
            result.copy_(torch.where(finite[:, None], denoised, torch.nan))
            end.copy_(torch.where(finite, NO_WALK if at is None else at, NOT_FINITE))
        return out, ends

    def _backward(
        self, model: Model, x: Tensor, variance: Tensor, ends: Tensor | None, grad: Tensor, task: int
    ) -> tuple[Tensor, Tensor]:
        """The gradients of ⟨grad, forward⟩ in x [B, D] and, over σ, in the variance [B]. Differentiable in turn.

        The rows walked to `ends`, or with None weighed all landmarks.
        """
        degree = None if ends is None else _max_degree(model)
        ends = x.new_zeros(len(x), dtype=torch.int64) if ends is None else ends
        frame = model.frame
        rules = model.rules
        in_x = []
        in_variance = []
        for rows, v, end, g in self._parts(model, task, degree, x, variance, ends, grad):
            scaled, z, _ = _enter(model, rows)
            unit = frame.scaling.to(z.dtype).unit / rules.sigma
            at = end.clamp(min=0)
            g = g * unit
            gy = frame.expand_adjoint(g)
            if task == PROJECT:
                gz = _project(model, gy, at)
                gv = torch.zeros_like(v)
            else:
                gz, gv = Posterior(model, z, v, None if degree is None else at, degree or 0).pull_back(gy)
            gain = _gain_outside(model, v)
            in_x.append((frame.reduce_adjoint(gz - gain * gy) + gain * g) / unit)
            outside = (g * scaled).sum(1) - (gy * z).sum(1)
            in_variance.append(gv - outside * gain[:, 0] / (rules.outside_variance + v))
        return torch.cat(in_x), torch.cat(in_variance)
