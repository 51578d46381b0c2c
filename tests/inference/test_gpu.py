import copy

import pytest
import torch

from tests.support import assert_same_model, randn, ribbon
from torch_mt import PatchDenoiser
from torch_mt.cli.pipeline import denoise_chunks
from torch_mt.inference.interface import SEARCHES

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
X = ribbon(256, seed=1)[0]


@pytest.mark.parametrize("search", [*SEARCHES, "101"])
def test_walks_agree_with_the_cpu(model, search):
    expected = model.locate(X.double(), search=search)
    torch.testing.assert_close(model.cuda().locate(X.double().cuda(), search=search), expected, check_device=False)


@pytest.mark.parametrize("sigma", [None, 0.0, 0.02, 1.0, torch.linspace(0, 0.5, 256)])
def test_results_and_gradients_agree_with_the_cpu(model, sigma):
    results = []
    for device in ("cpu", "cuda"):
        x = X.double().to(device).requires_grad_()
        y = model.to(device)(x, sigma.to(device) if torch.is_tensor(sigma) else sigma)
        results.append((y.cpu(), torch.autograd.grad(y.square().sum(), x)[0].cpu()))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("sigma", [None, 1.0])
def test_a_cuda_graph_captures_the_forward_pass(model, sigma):
    model, x, graph = model.cuda(), X.cuda(), torch.cuda.CUDAGraph()
    model(x, sigma)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        y = model(x, sigma)
    x.copy_(x.flip(0))
    graph.replay()
    torch.testing.assert_close(y, model(x, sigma))


def test_growth_syncs_to_the_gpu(model):
    on_gpu = copy.deepcopy(model).cuda().partial_fit(X.cuda())
    assert all(buffer.is_cuda for buffer in on_gpu.buffers())
    assert_same_model(on_gpu.cpu(), model.partial_fit(X))


def test_the_pipeline_keeps_the_order(default):
    expected, chunks = default(X), [chunk.numpy() for chunk in X.split(30)]
    results = [
        torch.tensor(chunk)
        for chunk in denoise_chunks(default, chunks, None, torch.device("cuda", torch.cuda.device_count() - 1))
    ]
    torch.testing.assert_close(torch.cat(results), expected, rtol=0, atol=1e-4)


def test_patches_agree_with_the_cpu():
    image = (torch.linspace(0, 1, 48) + 0.1 * randn(1, 3, 48, 48)).double()
    model = PatchDenoiser(0.1).fit(image)
    expected = model(image)
    torch.testing.assert_close(model.cuda()(image.cuda()).cpu(), expected, rtol=0, atol=1e-4)
