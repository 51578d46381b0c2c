import sys
from types import SimpleNamespace

import pytest
import torch

from tests.support import SIZE, randn, ribbon
from torch_mt.inference import dispatch
from torch_mt.inference.cpu import forward
from torch_mt.inference.interface import SEARCHES
from torch_mt.inference.reference.backend import TorchBackend

LEVELS = [0.003, 0.01, 0.03, 0.3, 157.0]
X = ribbon(45, seed=1)[0]


@pytest.fixture
def without_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_mt.inference.cuda.backend", None)
    monkeypatch.setattr(dispatch, "_triton", dispatch._triton.__wrapped__)


def on(device_type):
    """All that the dispatch reads of a tensor."""
    return SimpleNamespace(is_cpu=False, is_cuda=device_type == "cuda", device=torch.device(device_type))


@pytest.mark.parametrize("sigma", [None, 0.0, torch.tensor([0.0, *LEVELS[1:]] + LEVELS * 8).double()])
def test_the_torch_path_equals_the_fused_kernel(model, sigma, monkeypatch):
    monkeypatch.setattr("torch_mt.inference.reference.walk.BUDGET", 20_000)  # several parts
    x = X.clone()
    x[3, 2] = torch.nan

    def answers():
        return model(x, sigma), [model.locate(x.double(), search) for search in SEARCHES]

    expected = answers()
    monkeypatch.setenv("TORCH_MT_BACKEND", "torch")
    monkeypatch.delattr(forward, "run")
    torch.testing.assert_close(answers(), expected, rtol=0, atol=2e-4, equal_nan=True)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_float32_keeps_its_digits_under_the_heaviest_noise(model, backend, monkeypatch):
    monkeypatch.setenv("TORCH_MT_BACKEND", backend)

    def answers(x):
        y = model(x.requires_grad_(), 1e4)
        return y.float(), torch.autograd.grad(y, x, X.to(x.dtype))[0].float()

    for found, expected in zip(answers(1e4 * randn(45, SIZE)), answers(1e4 * randn(45, SIZE).double()), strict=True):
        assert (found - expected).norm() < 1e-4 * expected.norm()


def test_each_device_has_its_back_end():
    pytest.importorskip("triton")
    found = [type(dispatch.backend_for(x)).__name__ for x in (X, on("cuda"), on("xpu"))]
    assert found == ["NumbaBackend", "TritonBackend", "TorchBackend"]


def test_without_triton_cuda_takes_torch_unless_forced(without_triton, default, monkeypatch):
    assert type(dispatch.backend_for(on("cuda"))) is TorchBackend
    monkeypatch.setenv("TORCH_MT_BACKEND", "triton")
    with pytest.raises(ImportError, match="needs Triton"):
        default(X)


def test_a_back_end_that_cannot_serve_is_named(default, monkeypatch):
    expected = default(X)
    monkeypatch.setenv("TORCH_MT_BACKEND", "cuda")
    with pytest.raises(ValueError, match="must be torch, numba or triton, found 'cuda'"):
        default(X)
    monkeypatch.setenv("TORCH_MT_BACKEND", "numba")
    assert torch.equal(default(X), expected)
    with pytest.raises(ValueError, match="runs on the CPU, but the input is on cuda"):
        dispatch.backend_for(on("cuda"))
