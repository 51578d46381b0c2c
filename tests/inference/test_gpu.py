import copy
import gc

import pytest
import torch

from tests import noises
from tests.recordings import blobs, noisy
from tests.support import assert_checkpointing_changes_nothing, assert_same_model, cli, lowered_products, randn, ribbon
from torch_mt import PatchDenoiser, WindowDenoiser
from torch_mt.inference.interface import SEARCHES
from torch_mt.pipeline.applying import denoise_chunks

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
X = ribbon(256, seed=1)[0]


@pytest.mark.parametrize("search", [*SEARCHES, "101"])
def test_walks_agree_with_the_cpu(model, search):
    expected = model.locate(X.double(), search=search)
    torch.testing.assert_close(model.cuda().locate(X.double().cuda(), search=search), expected, check_device=False)


LEVELS = [None, 0.0, 0.02, 1.0, 1e4, torch.linspace(0, 0.5, 256)]


def on(device, sigma):
    return sigma.to(device) if torch.is_tensor(sigma) else sigma


def with_gradient(model, x, sigma):
    y = model(leaf := x.detach().requires_grad_(), sigma)
    return y.detach(), torch.autograd.grad(y, leaf, x)[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sigma", LEVELS)
def test_results_and_gradients_agree_with_the_cpu(model, sigma, dtype):
    expected = with_gradient(model, X.to(dtype), sigma)
    found = with_gradient(model.cuda(), X.to("cuda", dtype), on("cuda", sigma))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3, check_device=False)


@pytest.mark.parametrize("sigma", LEVELS)
def test_the_first_call_may_come_under_activation_checkpointing(model, sigma):
    assert_checkpointing_changes_nothing(model.cuda(), X.cuda(), on("cuda", sigma))


@pytest.mark.parametrize("name", ["uneven", "coloured", "rows", "spikes", "gaps", "counts"])
def test_every_noise_agrees_with_the_cpu(learned, name):
    x = noises.unseen(name)
    expected = learned(name)(x)
    assert (copy.deepcopy(learned(name)).cuda()(x.cuda()).cpu() - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("sigma", LEVELS)
def test_a_cuda_graph_captures_forward_and_backward(model, sigma):
    model, x, sigma, graph = model.cuda(), X.cuda(), on("cuda", sigma), torch.cuda.CUDAGraph()
    with torch.cuda.stream(torch.cuda.Stream()):
        with_gradient(model, x, sigma)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        found = with_gradient(model, x, sigma)
    x.copy_(x.flip(0))
    if torch.is_tensor(sigma):
        sigma.mul_(3)
    graph.replay()
    torch.testing.assert_close(found, with_gradient(model, x, sigma))


@pytest.mark.parametrize("batch", [1, 70, 20_000])
def test_repeated_calls_agree_with_the_first(default, batch):
    """Later calls take a shorter way, which must follow their addresses, their stream and their σ."""
    model, x = copy.deepcopy(default).cuda(), ribbon(batch + 1, seed=2)[0].cuda()
    levels = torch.linspace(0.01, 2, batch + 1).cuda()
    calls = [(x[:-1], None), (x[1:], None), (x[1:], 0.9), (x[:-1], 1.0), (x[:-1], 0.0), (x[:-1], levels[:-1])]
    calls += [(x[:-1], levels[1:]), (x[:-1], levels[1]), (x[:-1, None], levels[1:, None]), (x[0], levels[1])]
    for rows, sigma in calls:
        expected = with_gradient(copy.deepcopy(default).cuda(), rows, sigma)
        for stream in (torch.cuda.default_stream(), torch.cuda.Stream()):
            torch.cuda.synchronize()
            with torch.cuda.stream(stream):
                found = (model(rows, sigma), with_gradient(model, rows, sigma)[1])
                torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_products_keep_their_digits_where_tf32_is_allowed(default):
    x = ribbon(50_000, seed=2)[0]
    expected = default(x.double(), 0.2).float()
    with lowered_products():
        torch.testing.assert_close(default.cuda()(x.cuda(), 0.2).cpu(), expected, rtol=0, atol=1e-5)


def test_a_model_that_leaves_the_gpu_frees_its_memory(default):
    x = X.cuda()
    gc.collect()
    before = torch.cuda.memory_allocated()
    default.cuda()(x), default(x), default(x, 0.02)
    assert torch.cuda.memory_allocated() > before
    default.cpu(), gc.collect()
    assert torch.cuda.memory_allocated() == before


def test_compiling_for_less_overhead_follows_a_new_level(default):
    compiled = torch.compile(default.cuda(), mode="reduce-overhead")
    for sigma in (0.02, 0.02, 0.02, 1.0, 0.3):
        torch.testing.assert_close(compiled(X.cuda(), sigma), default(X.cuda(), sigma))


def test_growth_syncs_to_the_gpu(model):
    on_gpu = copy.deepcopy(model).cuda().partial_fit(X.cuda())
    assert all(buffer.is_cuda for buffer in on_gpu.buffers())
    assert_same_model(on_gpu.cpu(), model.partial_fit(X))


def test_the_pipeline_keeps_the_order(default):
    expected, chunks = default(X), [chunk.numpy() for chunk in X.split(30)]
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    results = [torch.tensor(chunk) for chunk in denoise_chunks(default.to(device), chunks, None, device)]
    torch.testing.assert_close(torch.cat(results), expected, rtol=0, atol=1e-4)


def assert_close_on_the_whole(found, expected):
    """Rounding may change the members of a group of the second pass, and so a few values."""
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours.cpu() - theirs).norm() < 2e-3 * theirs.norm()


@pytest.fixture
def deterministic(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sigma", [None, [0.2], torch.tensor(0.2)])
def test_patches_agree_with_the_cpu(sigma, dtype, deterministic):
    image = noisy(blobs(48, 48, channels=3)).to(dtype)  # on a ramp, rounding would decide between tied windows
    model = PatchDenoiser(0.1).fit(image)
    expected = with_gradient(model, image, sigma)
    assert_close_on_the_whole(with_gradient(model.cuda(), image.cuda(), sigma), expected)


@pytest.mark.filterwarnings("ignore:sigma cannot be told")
def test_patches_under_a_cameras_noise_agree_with_the_cpu_and_are_captured(deterministic):
    image = 0.05 * blobs(160, 160, channels=3) + 0.3 * torch.nn.functional.avg_pool2d(randn(1, 3, 162, 162), 3, 1)
    model, graph = PatchDenoiser(noise="stationary").fit(image), torch.cuda.CUDAGraph()
    assert model.noise.kind == "stationary"
    expected, image = with_gradient(model, image, None), image.cuda()
    with torch.cuda.stream(torch.cuda.Stream()):
        assert_close_on_the_whole(with_gradient(model.cuda(), image, None), expected)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        found = model(image)
    graph.replay()
    assert_close_on_the_whole([found], expected[:1])


def test_a_cuda_graph_captures_windows_and_solve(default):
    series = randn(1, 1, 4000).cumsum(2) / 10 + 0.3 * randn(1, 1, 4000, seed=1)
    windows, graph = WindowDenoiser(16, 0.3).fit(series).cuda(), torch.cuda.CUDAGraph()
    model, series, x, matrix = default.cuda(), series.cuda(), X.cuda(), randn(6, X.shape[1]).cuda()

    def calls():
        solution = model.solve(x @ matrix.T, matrix, 0.01)
        return windows(series), solution.mean, solution.std

    with torch.cuda.stream(torch.cuda.Stream()):
        calls()
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        found = calls()
    x.copy_(x.flip(0)), series.neg_(), graph.replay()
    torch.testing.assert_close(found, calls(), rtol=1e-3, atol=1e-3)


def test_the_check_passes():
    assert "all calls agree" in cli("check", "--device", "cuda")


@pytest.mark.parametrize("sigma", [None, torch.tensor(0.2)])
def test_windows_agree_with_the_cpu(sigma):
    x = noisy(blobs(14, 20, 22, channels=9))
    model = WindowDenoiser(3, 0.1).fit(x)
    expected = with_gradient(model, x, sigma)
    assert_close_on_the_whole(with_gradient(model.cuda(), x.cuda(), on("cuda", sigma)), expected)


@pytest.mark.parametrize("kind", ["matrix", "masks", "function"])
def test_solutions_agree_with_the_cpu(default, kind):
    def solved(model, device):
        matrix, x = randn(6, X.shape[1]).to(device), X[:8].to(device)
        operator = {"matrix": matrix, "masks": x > 0, "function": lambda x: x @ matrix.T}[kind]
        found = model.to(device).solve(x if kind == "masks" else x @ matrix.T, operator, 0.01)
        assert found.sample(2, torch.Generator()).device == model.sample(2).device == x.device
        return found.mean, found.std, found.log_evidence

    expected = solved(default, "cpu")
    torch.testing.assert_close(solved(default, "cuda"), expected, rtol=1e-3, atol=1e-4, check_device=False)


def test_a_solution_by_windows_agrees_with_the_cpu():
    x = randn(1, 1, 4000).cumsum(2) / 10
    model, mask = WindowDenoiser(16, 0.3).fit(x + 0.3 * randn(1, 1, 4000, seed=1)), randn(4000, seed=2) > 0
    expected = model.solve(x, mask, 0.1).mean
    found = model.cuda().solve(x.cuda(), mask.cuda(), 0.1).mean
    torch.testing.assert_close(found, expected, rtol=0, atol=0.01, check_device=False)
