import copy

import pytest
import torch

from tests.support import assert_same_model, ribbon
from torch_mt.model.buffers import patched

X = ribbon(64, seed=1)[0]


def test_the_graph_is_buffers_that_follow_the_device(model):
    names = {"landmarks", "bases", "edges", "edge_embeddings", "tunnels"}
    assert {f"graph_buffers.{name}" for name in names} <= dict(model.named_buffers()).keys()
    assert all(buffer.is_meta for buffer in model.to("meta").buffers())
    with pytest.raises(ValueError, match="the input is on cpu but the denoiser is on meta"):
        model(X)
    assert model.partial_fit(X)(X.to("meta")).shape == X.shape
    assert all(buffer.is_meta for buffer in model.buffers())


def test_buffers_wait_for_sync(model):
    before, eager = model(X), copy.deepcopy(model).partial_fit(X)
    assert torch.equal(model.partial_fit(X, sync=False)(X), before)
    assert_same_model(model.sync(), eager)
    assert not torch.equal(model(X), before)


def test_a_sync_moves_only_what_changed(model):
    model.partial_fit(X[:2])
    before, after = list(model.buffers()), list(model.partial_fit(X[2:4]).buffers())
    moved = 0
    for old, new in zip(before, after, strict=True):
        assert torch.equal(patched(old, old, new), new)
        if new.is_floating_point():  # what was not sent still shows the resident's marker
            moved += int(patched(torch.full_like(old, torch.nan), old, new).isfinite().sum())
    assert 0 < moved < sum(tensor.numel() for tensor in after if tensor.is_floating_point()) / 3


@pytest.mark.parametrize(
    "name",
    ["landmarks", "bases", "variances", "spectrum", "counts", "encoder", "decoder", "near_unit"],
)
@pytest.mark.parametrize("backend", [None, "torch"])
def test_an_edit_in_place_is_seen(default, name, backend, monkeypatch):
    if backend:
        monkeypatch.setenv("TORCH_MT_BACKEND", backend)
    x = ribbon(50, seed=1)[0]

    def answers(model):
        return torch.stack([model(x), model(x, 0.3), model.solve(x, x > 0, 0.3).mean])

    before, buffer = answers(default), getattr(default.graph_buffers, name)
    buffer[: len(buffer) // 2] *= 9 if name == "counts" else 0.9
    assert torch.equal(answers(default), answers(copy.deepcopy(default))) and not torch.equal(answers(default), before)
