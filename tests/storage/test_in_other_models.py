"""A denoiser as a part of someone's model: under a moving average, and saved by diffusers and transformers."""

import copy

import diffusers
import pytest
import torch
import transformers
from diffusers.configuration_utils import ConfigMixin, register_to_config
from torch import nn
from torch.optim import swa_utils

from tests.support import assert_same_model, ribbon
from torch_mt import ManifoldDenoiser

X = ribbon(64, seed=1)[0]
DECAYS = [0.9, 0.99, 0.999, 0.9999]


def average_into(means, state, decay):
    for _ in range(30):
        for mean, new in zip(means.values(), state.values(), strict=True):
            mean.copy_(decay * mean + (1 - decay) * new)


@pytest.mark.parametrize("decay", DECAYS)
def test_a_moving_average_leaves_a_frozen_denoiser(default, decay):
    parent = nn.Sequential(default, nn.Linear(3, 3))
    average = nn.Sequential(copy.deepcopy(default), nn.Linear(3, 3))
    before = average[1].bias.clone()
    average_into(average.state_dict(), parent.state_dict(), decay)
    assert_same_model(average[0], default)
    assert not torch.equal(average[1].bias, before)


@pytest.mark.parametrize("decay", [None, 0.999])
def test_so_does_an_average_of_the_buffers_themselves(decay):
    parent = nn.Sequential(ManifoldDenoiser().fit(ribbon(2000)[0] + 1000), nn.Linear(45, 3))
    average = swa_utils.AveragedModel(
        parent, avg_fn=swa_utils.get_ema_avg_fn(decay) if decay else None, use_buffers=True
    )
    for _ in range(10):
        average.update_parameters(parent)
    torch.testing.assert_close(average.module[0](X + 1000), parent[0](X + 1000), rtol=0, atol=1e-3)


@pytest.mark.parametrize("decay", DECAYS)
@pytest.mark.parametrize("as_floats", [False, True])
def test_so_does_an_average_that_is_kept_aside_and_loaded(default, decay, as_floats):
    parent, before = nn.Sequential(default), copy.deepcopy(default)
    means = {key: value.float() if as_floats else value for key, value in parent.state_dict().items()}
    average_into(means, parent.state_dict(), decay)
    parent.load_state_dict(means)
    torch.testing.assert_close(default(X), before(X), rtol=0, atol=1e-5)
    assert torch.equal(default.graph_buffers.edges, before.graph_buffers.edges)
    if as_floats:
        fresh = nn.Sequential(ManifoldDenoiser())
        fresh.load_state_dict(means)
        torch.testing.assert_close(fresh(X), before(X), rtol=0, atol=1e-5)


def test_a_checkpoint_that_differs_by_one_row_is_no_average(default):
    later = copy.deepcopy(default).partial_fit(X[:1])
    default.load_state_dict(later.state_dict())
    assert_same_model(default, later)


def test_a_module_without_values_is_assigned_them(default):
    with torch.device("meta"):
        fresh = ManifoldDenoiser()
    fresh.load_state_dict(default.state_dict(), assign=True)
    assert torch.equal(fresh(X), default(X))


class ForDiffusers(diffusers.ModelMixin, ConfigMixin):
    @register_to_config
    def __init__(self, width=3):
        super().__init__()
        self.head = nn.Linear(width, width)
        self.denoiser = ManifoldDenoiser()


class Config(transformers.PretrainedConfig):
    model_type = "with_denoiser"


class ForTransformers(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config=None):
        super().__init__(config or Config())
        self.head = nn.Linear(3, 3)
        self.denoiser = ManifoldDenoiser()
        self.post_init()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("kind", [ForDiffusers, ForTransformers])
def test_it_survives_save_pretrained(model, kind, dtype, tmp_path):
    parent = kind()
    parent.denoiser = model
    parent.save_pretrained(tmp_path)
    options = {"low_cpu_mem_usage": False, "torch_dtype": dtype} if kind is ForDiffusers else {"dtype": dtype}
    loaded = kind.from_pretrained(tmp_path, **options)
    assert loaded.head.weight.dtype == dtype
    assert_same_model(loaded.denoiser, model)
    assert torch.equal(loaded.denoiser(X), model(X))
    assert loaded.denoiser.partial_fit(X).num_landmarks > 0
