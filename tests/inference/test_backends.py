import sys
from types import SimpleNamespace

import pytest
import torch

from tests.support import SIZE, held, ribbon
from torch_mt.inference import dispatch
from torch_mt.inference.cpu import forward
from torch_mt.inference.interface import MIXED, NO_WALK, POSTERIOR, PROJECT, SEARCHES
from torch_mt.inference.reference.backend import TorchBackend
from torch_mt.inference.routes import Route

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


def test_the_torch_path_never_reads_a_tensor_or_mixes_devices(model, monkeypatch):
    """Meta tensors have no values and refuse CPU operands, as a captured CUDA graph would."""
    backend, on_meta, x = TorchBackend(), held(model.to("meta")), torch.empty(9, SIZE, device="meta")
    backend.walk = lambda _, z, *__: z.new_zeros(len(z), 3, dtype=torch.int64)
    monkeypatch.setattr("torch_mt.inference.reference.backend._max_degree", lambda _: 5)
    for task, end in ((PROJECT, None), (POSTERIOR, None), (POSTERIOR, NO_WALK)):
        out, ends = backend._forward(Route(None, on_meta, end), x, x.new_ones(9), task, MIXED)
        in_x, _ = backend._backward(on_meta, x, x.new_ones(9), None if end else ends, out, task)
        assert out.is_meta and in_x.is_meta and in_x.shape == x.shape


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
