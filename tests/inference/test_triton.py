"""The CUDA path without a GPU: run by Triton's interpreter, and compiled ahead of time."""

import os
import subprocess
import warnings
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from tests.by_hand import model_of, random_model, with_rules
from tests.support import RECIPES, SIGMA, python, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser, PatchDenoiser
from torch_mt.inference import dispatch
from torch_mt.inference.interface import MIXED, SEARCHES
from torch_mt.inference.reference import walk as reference

triton = pytest.importorskip("triton")
backend = pytest.importorskip("torch_mt.inference.cuda.backend")
walk = backend.walk
X = ribbon(6, seed=1)[0]


def gradient(function, x, *arguments):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(function(x, *arguments).square().sum(), x)[0]


# Every route from the public module to the kernel.
CALLS = {
    "plain": lambda m: m(X),
    "at a level": lambda m: m(X.double(), SIGMA / 2),
    "a level for each row": lambda m: m(X, [0.0, 0.005, 0.01, 0.012, 1.0, 50.0]),
    "half precision": lambda m: m(X.half()).float(),
    "not finite": lambda m: m(X.index_fill(0, torch.tensor(2), torch.inf)),
    "at its own level": lambda m: m(X, "auto"),
    "assessed": lambda m: m.assess(X.double()),
    "unfamiliar": lambda m: m(X + torch.sin(0.3 * torch.arange(X.shape[1]))),
    "score": lambda m: m.score(X) * SIGMA**2,
    "gradient": lambda m: gradient(m, X),
    "vmap": lambda m: torch.vmap(m)(X),
    "compiled gradient": lambda m: gradient(torch.compile(m, fullgraph=True, backend="aot_eager"), X),
    "exported": lambda m: torch.export.export(m, (X,)).module()(X),
    **{search: lambda m, search=search: m.locate(X.double(), search) for search in SEARCHES},
}


def compare(model, z):
    variance = torch.linspace(0.5, 2, len(z), dtype=z.dtype)
    for search in SEARCHES.values():
        for check in (False, True):
            arguments = (with_rules(model, check=check), z, variance, search)
            assert torch.equal(walk.locate(*arguments), reference.locate(*arguments)), (search, check)


def the_kernel_alone():
    for size, rank, d, dtype in [
        (1, 1, 1, torch.float32),
        (7, 3, 2, torch.float64),
        (45, 19, 3, torch.float32),
        (9, 600, 2, torch.float32),
    ]:
        model = random_model(size, rank, d)
        compare(model, (model.mixture.landmarks[torch.arange(5) * 7 % size] + 1.3 * randn(5, rank, seed=5)).to(dtype))
    hub = model_of(9 * randn(80, 2), [[[1, 0], [0, 1]]] * 80, [(0, n) for n in range(80)], [(1, n) for n in range(80)])
    compare(hub, hub.mixture.landmarks[[79, 40, 1]])
    ties = model_of([[0, 0], [4, 1], [4, -1], [4, 1]], [[[1, 0]]] * 4, [(0, 1), (0, 2), (0, 3)], [(0, 2), (0, 1)])
    compare(ties, torch.tensor([[4.0, 0], [2, 0.5], [4, 1]]))
    ties, z = with_rules(ties, check=True), torch.tensor([[torch.nan, 0], [4, -1], [torch.inf, 1]])
    ends = walk.locate(ties, z, torch.ones(3), MIXED)[:, 0]
    assert ends[1] == reference.locate(ties, z[1:2], torch.ones(1), MIXED)[0, 0]
    assert all(0 <= end < 4 for end in ends)
    assert walk.locate(ties, z[:0], torch.ones(0), MIXED).shape == (0, 3)


def the_public_module():
    for make in RECIPES.values():
        model = make().fit(ribbon(1000)[0])
        for name, call in CALLS.items():
            expected = call(model)
            with (
                mock.patch.dict(os.environ, TORCH_MT_BACKEND="triton"),
                mock.patch.object(walk, "locate", wraps=walk.locate) as launched,
            ):
                torch.testing.assert_close(call(model), expected, rtol=1e-3, atol=1e-3, equal_nan=True, msg=name)
            assert launched.called, name
    image = torch.linspace(0, 1, 24) + 0.1 * randn(1, 24, 24)
    expected = PatchDenoiser(0.1).fit(image)(image[:, :14, :14])
    with mock.patch.dict(os.environ, TORCH_MT_BACKEND="triton"):
        torch.testing.assert_close(PatchDenoiser(0.1).fit(image)(image[:, :14, :14]), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("part", ["the_kernel_alone", "the_public_module"])
def test_the_interpreter_agrees(part):
    """In a process of its own, as Triton picks the interpreter on import."""
    code = (
        f"import warnings, {__name__} as t; warnings.simplefilter('error', t.DenoiserWarning); t.{part}(); print('ok')"
    )
    assert python("-c", code, env=os.environ | {"TRITON_INTERPRET": "1"}).stdout.strip() == "ok"


@pytest.fixture
def driver(monkeypatch):
    """Sends CPU tensors down the CUDA path, to a Triton whose driver the test fills in."""
    monkeypatch.setenv("TORCH_MT_BACKEND", "triton")
    monkeypatch.setattr(backend, "runs_on", lambda _: True)
    monkeypatch.setattr(dispatch, "_triton", mock.Mock(return_value=backend.TritonBackend()))
    monkeypatch.setattr("triton.runtime.jit.driver", SimpleNamespace(active=(driver := mock.Mock())))
    return driver


def compile_launches(driver, monkeypatch, capability):
    """Triton then binds and compiles each launch as it would for that GPU. Returns the list of their binaries."""
    from triton.backends.compiler import GPUTarget

    driver.get_current_device.return_value = capability
    driver.get_current_target.return_value = GPUTarget("cuda", capability, 32)
    binaries, run = [], walk.walk_kernel.run

    def stop_short_of_the_gpu(*, warmup, **arguments):
        binaries.append(run(warmup=True, **arguments))
        arguments["out"].zero_()

    monkeypatch.setattr(walk.walk_kernel, "run", stop_short_of_the_gpu)
    return binaries


def is_for(binary, capability):
    return binary.asm["cubin"][:4] == b"\x7fELF" and f"sm_{capability}" in binary.asm["ptx"]


@pytest.mark.parametrize("name", CALLS)
def test_the_arguments_of_every_call_compile(model, recipe, name, driver, monkeypatch):
    capability = {"default": 80, "paper": 90}[recipe]
    binaries = compile_launches(driver, monkeypatch, capability)
    CALLS[name](model)
    assert binaries and all(is_for(binary, capability) for binary in binaries)


@pytest.mark.parametrize("capability", [80, 90])
def test_the_widest_and_the_narrowest_rows_compile(capability, driver, monkeypatch):
    binaries = compile_launches(driver, monkeypatch, capability)
    wide, narrow = ribbon(20, size=2048)[0], (randn(500, 1) + 0.1 * randn(500, 9, seed=1)).double()
    RECIPES["paper"]().fit(wide)(wide)
    model = ManifoldDenoiser(sigma=0.1).fit(narrow)
    model(narrow)
    assert model.graph_buffers.landmarks.shape[1] == 1
    assert len({binary.hash for binary in binaries}) == 2 and all(is_for(binary, capability) for binary in binaries)


@pytest.mark.parametrize(
    "failure",
    [RuntimeError("Failed to find C compiler"), subprocess.CalledProcessError(1, "gcc"), FileNotFoundError("cc")],
    ids=["no compiler", "no headers", "a wrong CC"],
)
def test_where_triton_cannot_build_torch_serves_with_one_warning(default, driver, failure):
    with mock.patch.dict(os.environ, TORCH_MT_BACKEND="torch"):
        expected = [default(X), gradient(default, X), default.locate(X)]
    driver.get_current_device.side_effect = failure  # the first use of the driver is what builds it
    with warnings.catch_warnings(record=True, action="always", category=DenoiserWarning) as caught:
        torch.testing.assert_close([default(X), gradient(default, X), default.locate(X)], expected, rtol=0, atol=0)
    (warning,) = (str(w.message) for w in caught if w.category is DenoiserWarning)
    assert "C compiler" in warning and str(failure) in warning


def test_cpu_tensors_need_the_interpreter(default, monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", "triton")
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        default(X)
