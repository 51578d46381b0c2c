"""The CUDA path without a GPU: run by Triton's interpreter, counted, and compiled ahead of time."""

import re
import subprocess
import warnings
from functools import partial
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from tests import noises
from tests.processes import apart
from tests.recordings import blobs, noisy
from tests.support import RECIPES, SIGMA, held, lowered_products, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser, PatchDenoiser, WindowDenoiser
from torch_mt.inference import dispatch

without_gpu = pytest.importorskip("scripts.benchmarks.without_gpu")
X = ribbon(40, seed=1)[0]
LEVELS = {"none": None, "zero": 0, "light": SIGMA, "heavy": 1.0, "tensor": torch.tensor(0.3), "rows": torch.rand(40)}


def gradient(function, x, *arguments):
    leaf = x.detach().requires_grad_()
    return torch.autograd.grad(function(leaf, *arguments), leaf, x)[0]


def interpret(parts):
    from tests.inference import interpreted

    without_gpu.hasten_interpreter()
    warnings.simplefilter("error", DenoiserWarning)
    return len([getattr(interpreted, part)() for part in parts])


@pytest.mark.parametrize(
    "parts",
    [
        "the_walk every_level odd_sizes traffic far_clusters gradients_under_weak_noise",
        "coarser_mixtures products_in_parts odd_input every_noise patches",
    ],
)
def test_the_interpreter_agrees(parts):
    """In a process of its own, as Triton picks the interpreter on import."""
    assert apart(interpret, parts.split(), TRITON_INTERPRET="1") == len(parts.split())


@pytest.fixture
def tf32():
    with lowered_products():
        yield


@pytest.mark.parametrize("level", LEVELS)
def test_a_call_is_a_few_launches_with_no_wait_and_no_float64(model, recipe, level, tf32):
    sigma = LEVELS[level]
    forward = ["enter", "rows", "leave", *["guard"] * (sigma is None and recipe == "default")]
    for call, kernels in (
        (lambda: model(X, sigma), forward),
        (lambda: gradient(model, X, sigma), [*forward, "enter", "enter", "rows", "leave"]),
    ):
        cost = without_gpu.cost_of(call)
        assert cost.launches[: len(kernels)] == [f"{name}_kernel" for name in kernels]
        assert len(cost.launches) <= len(kernels) + 2 * torch.is_tensor(sigma) and not (cost.waits or cost.in_float64)


def test_a_large_batch_under_heavy_noise_goes_through_products(default, tf32):
    x = X.repeat(1000, 1)
    cost = without_gpu.cost_of(lambda: default(x, 1.0))
    assert cost.launches == ["enter_kernel", "addmm_", "shares_kernel", "addmm_", "leave_kernel"]


@pytest.mark.parametrize("name", ["coloured", "rows", "spikes", "gaps", "counts"])
def test_no_kind_of_noise_waits_or_needs_float64(learned, name, tf32):
    model, x = learned(name), noises.unseen(name)[:40]
    for sigma in (None, "auto", 0.3, LEVELS["rows"]):
        cost = without_gpu.cost_of(lambda sigma=sigma: gradient(model, x, sigma))
        assert "enter_kernel" in cost.launches and not cost.waits and not cost.in_float64


def test_the_count_sees_waits_and_float64(default):
    cost = without_gpu.cost_of(lambda: default(X.double(), LEVELS["rows"]))
    assert cost.waits and cost.in_float64 and len(cost.launches) > 50


@pytest.mark.parametrize("sigma", [0.2, torch.tensor(0.2)])
def test_an_image_under_a_given_level_is_few_launches(sigma, tf32):
    model = PatchDenoiser(0.1, patch_size=4).fit(torch.linspace(0, 1, 24) + 0.1 * randn(1, 24, 24))
    cost = without_gpu.cost_of(lambda: model(randn(1, 200, 170), sigma))
    of_medians = [name for name in cost.launches if name in ("minimum", "maximum")]
    assert cost.launches.count("enter_kernel") == 1 and len(of_medians) == 24 and len(cost.launches) - 24 < 200
    assert not cost.waits and not cost.in_float64


@pytest.mark.parametrize(
    ("make", "channels"),
    [(partial(PatchDenoiser, 0.1), 3), (partial(WindowDenoiser, 4, 0.1), 3), (partial(WindowDenoiser, 4, 0.1), 9)],
    ids=["patches", "windows", "reduced channels"],
)
def test_a_batch_takes_no_more_launches_than_one_image(make, channels):
    model, x = make().fit(noisy(blobs(40, 44, channels=channels))), randn(32, channels, 32, 32)
    for sigma in (lambda n: None, lambda n: 0.2, lambda n: torch.linspace(0.1, 0.3, n)):
        one, batch = (without_gpu.cost_of(partial(model, x[:n], sigma(n))).launches for n in (1, 32))
        assert len(batch) <= len(one) + 4 * ("shares_kernel" in batch)  # many windows are weighed by matrix products


def test_the_tests_of_an_images_residual_wait_for_nothing():
    model = PatchDenoiser(0.1, patch_size=4).fit(torch.linspace(0, 1, 24) + 0.1 * randn(1, 24, 24))
    cost = without_gpu.cost_of(lambda: model(randn(1, 200, 170)))
    assert cost.launches.count("enter_kernel") == 1
    assert not cost.waits + cost.in_float64


@pytest.mark.parametrize("sigma", [None, torch.tensor(0.2)])
@pytest.mark.parametrize("gaps", [False, True])
def test_windows_wait_for_nothing(sigma, gaps):
    x = noisy(blobs(10, 20, 22, channels=9))
    model = WindowDenoiser(3, 0.1, allow_missing=gaps).fit(x)
    cost = without_gpu.cost_of(lambda: model(x, sigma))
    assert "enter_kernel" in cost.launches and not cost.waits and not cost.in_float64


def assert_sound(binaries, capability):
    assert binaries
    for binary in {binary.hash: binary for binary in binaries}.values():
        ptx = binary.asm["ptx"]
        assert f"sm_{capability}" in ptx and ".tf32" not in ptx and ".f64" not in ptx
        assert without_gpu.resources(binary)[1] == 0
        # A multiplication that is fused into a warp's sum would leave its lanes with different sums.
        shuffled = set(re.findall(r"shfl\.sync\.bfly\.b32\s+(%\w+)", ptx))
        assert shuffled.isdisjoint(re.findall(r"fma\.rn\.f32\s+%\w+, %\w+, %\w+, (%\w+);", ptx))


def test_the_kernels_compile_once_for_any_batch_and_graph():
    model = ManifoldDenoiser(landmarks=16).fit(ribbon(1000)[0])

    def hashes(count):
        x = ribbon(count, seed=2)[0]
        with without_gpu.compiling_for(80) as binaries:
            model(x), gradient(model, x, torch.rand(count)), model.locate(x), model(x, "auto")
        return binaries, {binary.hash for binary in binaries}

    binaries, first = hashes(16)
    assert_sound(binaries, 80)
    before = model.num_landmarks
    model.load_state_dict(ManifoldDenoiser(landmarks=70).fit(ribbon(3000)[0]).state_dict())
    assert model.num_landmarks > 2 * before and hashes(1)[1] == hashes(37)[1] == first


def test_a_repeated_call_gives_the_kernels_what_triton_would(default):
    launched, memory, allocate = [], {}, torch.Tensor.new_empty

    def launch(*arguments):
        values = [own.data_ptr() if torch.is_tensor(own) else own for own in arguments]
        launched.append(values[:6] + values[9:])  # without the profiler's hooks

    def same_memory(like, *size, **options):
        return memory.setdefault((size, *options.values()), allocate(like, *size, **options))

    x, levels = X.clone(), torch.rand(40)
    with (
        without_gpu.launching_through(launch),
        mock.patch.object(torch.Tensor, "new_empty", same_memory),
        mock.patch.object(torch, "empty_like", return_value=X.clone()),
        mock.patch.object(without_gpu.plan, "_launch", wraps=without_gpu.plan._launch) as through_triton,
    ):
        for first, second in ((None, None), (0.02, 0.03), (torch.rand(40), levels)):
            default(X, first)
            launched.clear(), through_triton.reset_mock()
            default(x, second)
            repeated, launched[:] = launched[:], []
            assert not through_triton.called
            without_gpu.backend.launches.ModelTables(held(default)).plans.clear()
            default(x, second)
            assert repeated == launched and len(launched) == through_triton.call_count >= 3


def test_wide_rows_compile():
    x = ribbon(20, size=2048)[0]
    model = RECIPES["paper"]().fit(x)
    with without_gpu.compiling_for(90) as binaries:
        gradient(model, x), model(x, 1.0), model(x, SIGMA), gradient(model, x.repeat(400, 1), torch.rand(8000))
    assert "shares_kernel" in {binary.name for binary in binaries}
    assert_sound(binaries, 90)


@pytest.mark.parametrize(
    "failure",
    [RuntimeError("Failed to find C compiler"), subprocess.CalledProcessError(1, "gcc"), FileNotFoundError("cc")],
    ids=["no compiler", "no headers", "a wrong CC"],
)
def test_where_triton_cannot_build_torch_serves_with_one_warning(default, failure, monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", "torch")
    expected = [default(X), gradient(default, X), default.locate(X)]
    driver = mock.Mock()
    driver.get_current_device.side_effect = failure  # the first use of the driver is what builds it
    monkeypatch.setenv("TORCH_MT_BACKEND", "triton")
    monkeypatch.setattr(without_gpu.backend, "runs_on", lambda _: True)
    monkeypatch.setattr(dispatch, "_triton", mock.Mock(return_value=without_gpu.backend.TritonBackend()))
    monkeypatch.setattr("triton.runtime.jit.driver", SimpleNamespace(active=driver))
    with warnings.catch_warnings(record=True, action="always", category=DenoiserWarning) as caught:
        torch.testing.assert_close([default(X), gradient(default, X), default.locate(X)], expected, rtol=0, atol=0)
    (warning,) = (str(w.message) for w in caught if w.category is DenoiserWarning)
    assert "C compiler" in warning and str(failure) in warning


@pytest.mark.parametrize("failure", [RuntimeError("CUDA error: out of memory"), KeyError("a fault of ours")])
def test_any_other_failure_is_raised_and_leaves_triton_on(default, failure, monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", "triton")
    monkeypatch.setattr(without_gpu.backend, "runs_on", lambda _: True)
    monkeypatch.setattr(dispatch, "_triton", mock.Mock(return_value=without_gpu.backend.TritonBackend()))
    monkeypatch.setattr(without_gpu.plan, "_launch", launch := mock.Mock(side_effect=[failure, None, None, None]))
    with pytest.raises(type(failure)):
        default(X, 0.1)
    default(X, 0.1)
    assert launch.call_count == 4


def test_cpu_tensors_need_the_interpreter(default, monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", "triton")
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        default(X)
