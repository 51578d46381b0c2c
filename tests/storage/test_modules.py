import copy
import io
import pickle

import pytest
import torch
from torch import nn

import torch_mt
from tests.support import ROOT, assert_same_model, over_floor, ribbon
from torch_mt import ManifoldDenoiser

X = ribbon(64, seed=1)[0]


def test_copies_learn_alike_and_apart(model, tmp_path):
    twin = copy.deepcopy(model.partial_fit(X, log_dir=tmp_path))
    more, before = ribbon(300, seed=2)[0], model(X)
    twin.partial_fit(more)
    assert torch.equal(model(X), before)
    assert_same_model(model.partial_fit(more), twin)


def test_a_pickle_learns_on_from_the_model_alone(model, tmp_path):
    twin = pickle.loads(pickle.dumps(model.partial_fit(X, log_dir=tmp_path)))
    assert_same_model(twin, model)
    more = ribbon(300, seed=2)[0]
    assert over_floor(twin.partial_fit(more)) == pytest.approx(over_floor(model.partial_fit(more)), rel=0.03)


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


def test_a_pickle_keeps_what_the_buffers_do_not_show_yet(model):
    twin = pickle.loads(pickle.dumps(model.partial_fit(X, sync=False)))
    assert_same_model(twin, model)
    before = twin(X)
    assert_same_model(twin.sync(), model.sync())
    assert not torch.equal(twin(X), before)


def names_in_pickle(module):
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(module))).load()
    return {name for name in named if name.startswith("torch_mt")}


def test_a_pickle_names_no_inner_class(model):
    assert names_in_pickle(model.partial_fit(X)) == {"torch_mt.ManifoldDenoiser"}


@pytest.mark.parametrize("name", ["bursts", "patches", "units", "whole"])
def test_nor_does_that_of_a_denoiser_of_windows(name):
    model = torch_mt.load(ROOT / f"tests/stored/v6/windows/{name}.safetensors")
    assert names_in_pickle(model) == {f"torch_mt.{type(model).__name__}"}


def test_a_state_dict_with_a_malformed_absent_stage_leaves_the_model(fitted, default):
    before = copy.deepcopy(default)
    with pytest.raises(RuntimeError, match=r"decoder has shape \[3, 45\]"):
        default.load_state_dict(fitted["paper"].state_dict() | {"graph_buffers.decoder": torch.ones(3, 45)})
    assert_same_model(default, before)
