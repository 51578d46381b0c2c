"""The calls that `check` compares and times, on small models that it learns first."""

import copy
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn

from .. import ManifoldDenoiser, PatchDenoiser, WindowDenoiser, datasets
from ..errors import DenoiserWarning

_SIGMA = 0.01
_BATCH = 1024
_COMPARED = 128  # rows, as the reference is slow
_TOLERANCE = 3e-3  # Rounding gives 1e-6. It may also end a rare walk at a neighbour, or change a group of patches.
_SECONDS = 0.1  # for which each call is timed
# Of a model and a batch. The rows of its result depend on their own input alone.
Call = Callable[[Any, Tensor], Tensor]


class Case(NamedTuple):
    """One call to compare between the back ends, with its model and input."""

    name: str
    model: nn.Module
    x: Tensor
    call: Call = lambda model, x: model(x)


class Outcome(NamedTuple):
    """The error and the time of one case, or how it failed."""

    name: str
    batch: int
    error: float | None = None
    microseconds: float | None = None
    over_pca: float | None = None
    fault: str | None = None


def _noise(like: Tensor, seed: int = 0) -> Tensor:
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(seed))


def _levels(x: Tensor) -> Tensor:
    """A noise level for each row, from the training level to a hundred times that."""
    return _SIGMA * 10 ** (torch.arange(len(x), device=x.device) % 9 / 4).to(x.dtype)


def _gradient(model: Any, x: Tensor, sigma: float | None = 1.0) -> Tensor:
    leaf = x.detach().requires_grad_()
    return torch.autograd.grad(model(leaf, sigma), leaf, x)[0]


def _gradient_in_sigma(model: Any, x: Tensor) -> Tensor:
    levels = _levels(x).requires_grad_()
    return torch.autograd.grad(model(x, levels), levels, x)[0]


def _solved(model: Any, x: Tensor) -> Tensor:
    solution = model.solve(x, torch.arange(x.shape[1], device=x.device) % 2 == 0, _SIGMA)
    return torch.cat([solution.mean, solution.std], 1)


def _replayed(model: Any, x: Tensor) -> Tensor:
    """Denoise x. On CUDA this replays a graph that was captured on other values."""
    if not x.is_cuda:
        return model(x)
    given, graph = torch.zeros_like(x), torch.cuda.CUDAGraph()
    with torch.cuda.device_of(x):
        model(given)
        with torch.cuda.graph(graph):
            result = model(given)
        given.copy_(x)
        graph.replay()
    return result.clone()


def _of_pulses(device: torch.device) -> Iterator[Case]:
    noisy, clean = map(torch.from_numpy, datasets.sample("pulses", 6000, _SIGMA))
    model, clean = ManifoldDenoiser(align=None).fit(noisy), clean[:_BATCH]
    light, heavy = (clean + sigma * _noise(clean) for sigma in (_SIGMA, 1.0))
    mixed = clean + _levels(clean)[:, None] * _noise(clean)
    for batch in (1, _BATCH, 16 * _BATCH):
        yield Case("`m(x)`", model, light.repeat(16, 1)[:batch])
        yield Case("`m(x, 1.0)`", model, heavy.repeat(16, 1)[:batch], lambda m, x: m(x, 1.0))
    yield Case("a σ for each row", model, mixed, lambda m, x: m(x, _levels(x)))
    yield Case('`m(x, "auto")`', model, mixed, lambda m, x: m(x, "auto"))
    yield Case("`m(x)` and its gradient", model, light, partial(_gradient, sigma=None))
    yield Case("`m(x, 1.0)` and its gradient", model, heavy, _gradient)
    yield Case("the gradient in σ", model, mixed, _gradient_in_sigma)
    yield Case("unfamiliar rows", model, light + torch.arange(clean.shape[1]).sin())
    yield Case("`score`", model, heavy, lambda m, x: m.score(x, 1.0))
    yield Case("`assess`", model, light[:_COMPARED], lambda m, x: m.assess(x).mse)
    yield Case("`solve`, with error bars", model, light[:8], _solved)
    aligning = ManifoldDenoiser(max_rank=32, align="shift").fit(noisy[:2000], targets=noisy[:2000].norm(dim=1))
    yield Case("`m(x)`, aligned", aligning, light)
    yield Case("`m(x)`, aligned, and its gradient", aligning, light, partial(_gradient, sigma=None))
    yield Case("`predict`", aligning, light, lambda m, x: m.predict(x).mean)
    if device.type == "cuda":
        yield Case("capturing and replaying a CUDA graph", model, light, _replayed)
        yield Case("the same, aligned", aligning, light, _replayed)


def _of_other_noise() -> Iterator[Case]:
    places, heights = torch.rand(2, 3000, 1, generator=torch.Generator().manual_seed(0))
    clean = (1 + heights) * torch.exp(-((torch.linspace(0, 1, 96) - 0.2 - 0.6 * places) ** 2) / 0.02) / 10
    white, rare = _SIGMA * _noise(clean), _noise(clean, 1) > 2.3
    paper = {"radius": {"scale": 6, "shrinking": 1, "neighbours": 25}, "check": False, "projection": True}
    cases: dict[str, tuple[dict[str, Any], Tensor]] = {
        "correlated noise": ({"noise": "stationary"}, clean + white + 0.6 * white.roll(1, 1)),
        "spikes": ({"spikes": True}, clean + white * (1 + 30 * rare)),
        "gaps": ({"allow_missing": True}, (clean + white).masked_fill(rare, torch.nan)),
        "counts": ({"noise": "counts"}, torch.poisson(2 + 200 * clean, torch.Generator().manual_seed(0))),
        "the paper's recipe": ({"intrinsic_dim": 2, "sigma": _SIGMA, **paper}, clean + white),
    }
    for name, (settings, noisy) in cases.items():
        yield Case(name, ManifoldDenoiser(**settings).fit(noisy), noisy[:_BATCH])


def _of_windows() -> Iterator[Case]:
    series = torch.arange(20_000.0).div(9).sin().pow(5).expand(1, 2, -1)
    series = series + 0.1 * _noise(series)
    yield Case("`WindowDenoiser`", WindowDenoiser(32, 0.1).fit(series), series)
    image = torch.outer(*[torch.linspace(0, 9, 64).sin()] * 2).sign().expand(1, 3, -1, -1) / 2
    image = image + 0.1 * _noise(image)
    yield Case("`PatchDenoiser`", PatchDenoiser(0.1).fit(image), image, lambda m, x: m(x, [0.1]))


def _microseconds(call: Callable[[], object], device: torch.device) -> float:
    times: list[float] = []
    while len(times) < 4 or sum(times[1:]) < _SECONDS:  # the first call may load a library
        start = time.perf_counter()
        call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return 1e6 * statistics.median(times[1:])


def _outcome(case: Case, device: torch.device) -> Outcome:
    with mock.patch.dict(os.environ, TORCH_MT_BACKEND="torch"):
        expected = case.call(case.model, case.x[:_COMPARED].double()).detach()
    model, x = copy.deepcopy(case.model).to(device), case.x.to(device)
    with warnings.catch_warnings(action="error", category=DenoiserWarning):  # such as that Triton cannot build
        found = case.call(model, x)[:_COMPARED].detach().cpu()
    error = float((found - expected).norm() / expected.norm())
    microseconds, over_pca = _microseconds(partial(case.call, model, x), device), None
    if x.ndim == 2:
        axes = x.new_ones(x.shape[1], 20)
        over_pca = microseconds / _microseconds(lambda: x @ axes @ axes.T, device)
    return Outcome(case.name, len(x), error, microseconds, over_pca, None if error < _TOLERANCE else "DIFFERS")


def outcomes(device: torch.device) -> Iterator[Outcome]:
    """A call that raises an exception does not stop the others."""
    for cases in (_of_pulses(device), _of_other_noise(), _of_windows()):
        for case in cases:
            try:
                yield _outcome(case, device)
            except Exception as error:
                yield Outcome(case.name, len(case.x), fault=f"FAILS: {type(error).__name__}: {str(error)[:400]}")
