import copy
import io
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from torch_mt import ManifoldDenoiser, NotFittedError
from torch_mt.buffers import patched

from .support import RECIPES, assert_same_model, over_floor, python, ribbon

X = ribbon(64, seed=1)[0]


def test_the_graph_is_buffers_that_follow_the_device(model):
    names = {"landmarks", "bases", "edges", "edge_embeddings", "tunnels"}
    assert {f"graph_buffers.{name}" for name in names} <= dict(model.named_buffers()).keys()
    assert all(buffer.is_meta for buffer in model.to("meta").buffers())
    with pytest.raises(ValueError, match="the input is on cpu but the denoiser is on meta"):
        model(X)
    assert model.partial_fit(X)(X.to("meta")).shape == X.shape
    assert all(buffer.is_meta for buffer in model.buffers())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_dtypes_in_and_out(model, dtype):
    x = X.to(dtype)
    expected = model(x.float()).to(dtype)
    torch.testing.assert_close(nn.Sequential(model).to(dtype)(x), expected, rtol=0, atol=1e-5)
    assert model.graph_buffers.counts.dtype == torch.int64 and over_floor(model.half().partial_fit(X)) < 8


def test_shapes_and_strides(recipe):
    model = RECIPES[recipe]().fit(ribbon(1000)[0].view(-1, 5, 9))
    x = X.view(4, 16, 5, 9)
    assert model.landmarks.shape == (model.num_landmarks, 5, 9)
    assert torch.equal(model(x.transpose(0, 1)), model(x).transpose(0, 1))
    assert torch.equal(model(x.mT.contiguous().mT), model(x))
    assert torch.equal(model(x[0, 0]), model(x)[0, 0])
    assert torch.equal(model(x.numpy()), model(x))
    assert model(x[:0]).shape == model(x[:0], 0.5).shape == (0, 16, 5, 9)
    with pytest.raises(ValueError, match=r"shape \[64, 45\], expected \[..., 5, 9\]"):
        model(X)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("sigma", [None, 0.0, 0.01, 5.0])
def test_a_row_that_is_not_finite_stays_alone(model, bad, sigma):
    x, expected = X.clone(), model(X, sigma)
    x[5, 7], expected[5] = bad, torch.nan
    torch.testing.assert_close(model(x, sigma), expected, rtol=0, atol=0, equal_nan=True)


def test_modes_of_torch_change_nothing(recipe):
    train = ribbon(1000)[0]
    expected = RECIPES[recipe]().fit(train).partial_fit(X)
    with torch.inference_mode(), torch.autocast("cpu"):
        model = RECIPES[recipe]().fit(train)
        model(X)
    assert_same_model(model.partial_fit(X.clone().requires_grad_()), expected)
    assert not any(buffer.requires_grad or buffer.is_inference() for buffer in model.buffers())
    gradients = []
    for enabled in (False, True):
        with torch.autocast("cpu", enabled=enabled):
            gradients += torch.autograd.grad(model(x := X.clone().requires_grad_(), 0.05).square().sum(), x)
    assert torch.equal(*gradients)


def test_float64_as_the_default_dtype(recipe):
    train = ribbon(3000)[0]
    torch.set_default_dtype(torch.float64)
    try:
        model = RECIPES[recipe]().fit(train[:2000]).partial_fit(train[2000:])
        ManifoldDenoiser().load_state_dict(model.state_dict())
    finally:
        torch.set_default_dtype(torch.float32)
    assert over_floor(model) < 8


def test_forward_changes_no_state(model):
    before, x = copy.deepcopy(model), X.clone()
    model.train()(x, [0.01, 3.0] * 32)
    assert_same_model(model, before)
    assert torch.equal(x, X)


def test_compile_without_graph_breaks(default):
    compiled = torch.compile(lambda x, sigma: default(2 * x, sigma).sin(), fullgraph=True)
    for sigma in (None, 0.02, 0.5, torch.linspace(0, 1, 64)):
        x = (X / 2).requires_grad_()
        results = [compiled(x, sigma), default(2 * x, sigma).sin()]
        torch.testing.assert_close(*results)
        torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in results), rtol=1e-3, atol=1e-3)
    default.partial_fit(X)
    torch.testing.assert_close(compiled(X / 2, None), default(X).sin())


def test_export_with_a_dynamic_batch(model):
    batch, levels = {0: torch.export.Dim("batch")}, torch.linspace(0, 1, 64)
    plain = torch.export.export(model, (X[:5],), dynamic_shapes=(batch,))
    torch.export.save(plain, file := io.BytesIO())
    assert torch.equal(torch.export.load(io.BytesIO(file.getvalue())).module()(X), model(X))
    with_sigma = torch.export.export(model, (X[:5], levels[:5]), dynamic_shapes=(batch, batch))
    assert torch.equal(with_sigma.module()(X, levels), model(X, levels))


@pytest.mark.parametrize("openmp", [True, False])
def test_threads(model, openmp, monkeypatch):
    x, threads = ribbon(3000, seed=1)[0], torch.get_num_threads()
    expected = torch.cat([model(part) for part in x.split(10)])
    if not openmp:
        monkeypatch.setattr("torch_mt.native.threads._openmp", None)
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(y, expected) for y in pool.map(model, [x] * 8))
    assert torch.get_num_threads() == threads


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers(default):
    x = ribbon(4000, seed=1)[0]
    expected = default(x)
    loader = DataLoader(
        x,
        1000,
        num_workers=2,
        collate_fn=lambda rows: default(torch.stack(rows)),
        multiprocessing_context="fork",
        timeout=60,
    )
    assert torch.equal(torch.cat(list(loader)), expected)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_learn_alike_and_apart(model, duplicate, tmp_path):
    twin = duplicate(model.partial_fit(X, log_dir=tmp_path))
    more, before = ribbon(300, seed=2)[0], model(X)
    twin.partial_fit(more)
    assert torch.equal(model(X), before)
    assert_same_model(model.partial_fit(more), twin)


def test_a_state_dict_loads_strictly_into_a_fresh_nested_module(model):
    torch.save(nn.Sequential(nn.Identity(), model).state_dict(), file := io.BytesIO())
    fresh = nn.Sequential(nn.Identity(), ManifoldDenoiser())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(fresh(X), model(X)) and fresh[1].sigma == model.sigma
    assert over_floor(fresh[1].partial_fit(ribbon(500, seed=2)[0])) < 1.1 * over_floor(model)
    fresh[1].load_state_dict(ManifoldDenoiser().state_dict())
    assert fresh[1].num_landmarks == 0


def test_a_bad_state_dict_leaves_the_model(model):
    before, state = copy.deepcopy(model), copy.deepcopy(model.state_dict())
    state["graph_buffers.edges"][0] = 10**6
    with pytest.raises(RuntimeError, match="edges point outside"):
        model.load_state_dict(state)
    del state["graph_buffers.bases"]
    with pytest.raises(RuntimeError, match=r"lacks 'graph_buffers\.bases'"):
        model.load_state_dict(state)
    assert_same_model(model, before)


def test_use_before_fitting(tmp_path):
    model = ManifoldDenoiser()
    for use in (lambda: model(X), lambda: model.locate(X), lambda: model.landmarks, lambda: model.save(tmp_path / "m")):
        with pytest.raises(NotFittedError, match="call fit"):
            use()


def test_buffers_wait_for_sync(model):
    before, eager = model(X), copy.deepcopy(model).partial_fit(X)
    assert torch.equal(model.partial_fit(X, sync=False)(X), before)
    assert_same_model(model.sync(), eager)
    assert not torch.equal(model(X), before)


def test_a_sync_moves_only_what_changed(model):
    model.partial_fit(X[:2])
    before, after = model.graph_buffers.tensors(), model.partial_fit(X[2:4]).graph_buffers.tensors()
    moved = 0
    for old, new in zip(before, after, strict=True):
        assert torch.equal(patched(old, old, new), new)
        if new.is_floating_point():  # what was not sent still shows the resident's marker
            moved += int(patched(torch.full_like(old, torch.nan), old, new).isfinite().sum())
    assert 0 < moved < sum(tensor.numel() for tensor in after if tensor.is_floating_point()) / 3


SECOND_PROCESS = """
import numba.core.event, torch_mt
from tests.support import ribbon
with numba.core.event.install_recorder("numba:compile") as compiled:
    torch_mt.ManifoldDenoiser().fit(ribbon(4000)[0])(ribbon(4)[0])
print(len(compiled.buffer))
"""


def test_a_second_process_compiles_nothing(default):
    default(X)
    assert python("-c", SECOND_PROCESS).stdout.strip() == "0"


def test_kernels_compile_where_no_folder_is_writable():
    code = (
        "import numpy as np; from torch_mt.growth import wiring;"
        "print(wiring.choose_entries(np.eye(3, dtype='f4')), type(wiring._farthest_points._cache).__name__)"
    )
    # Root can write anywhere, so Numba is left with one place to look, and that place is unset.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    assert python("-c", code, env=environment).stdout.strip() == "[0 1 2] NullCache"
