"""`denoise --device`, on a pretended machine with two GPUs whose tensors stay on the CPU."""

from contextlib import contextmanager
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.support import cli, ribbon

COMMAND = ["denoise", "model.safetensors", "x.npy", "--out", "y.npy", "--device"]


class TwoGpus(TorchFunctionMode):
    """Notes each use of a GPU as (what, index). Like CUDA, it takes the current one where none is named."""

    def __init__(self):
        super().__init__()
        self.current, self.uses = 0, []

    def use(self, what, device=None):
        index = None if device is None else torch.device(device).index
        self.uses.append((what, self.current if index is None else index))
        return Mock(index=self.uses[-1][1])

    @contextmanager
    def stream(self, stream):
        self.uses.append(("work", stream.index))
        yield

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        if options.pop("pin_memory", False):
            self.use("pinned memory")
        if function is torch.Tensor.to and getattr(arguments[1], "type", None) == "cuda":
            self.use("copy", arguments[1])
            return arguments[0].clone()
        return function(*arguments, **options)


@pytest.fixture
def gpus(monkeypatch):
    gpus = TwoGpus()
    for name, pretence in {
        "device_count": lambda: 2,
        "set_device": lambda device: setattr(gpus, "current", device.index),
        "synchronize": lambda device=None: gpus.use("wait", device),
        "Stream": lambda device=None: gpus.use("stream", device),
        "Event": Mock,
        "stream": gpus.stream,
    }.items():
        monkeypatch.setattr(torch.cuda, name, pretence)
    return gpus


@pytest.mark.parametrize(("device", "index"), [("cuda", 0), ("cuda:1", 1)])
def test_all_work_goes_to_the_chosen_gpu_and_comes_back_in_order(folder, default, gpus, device, index):
    np.save("x.npy", x := ribbon(70_000, seed=1)[0])  # more chunks than lanes
    with gpus:
        cli(*COMMAND, device)
    assert set(gpus.uses) == {(what, index) for what in ("copy", "wait", "stream", "pinned memory", "work")}
    assert np.array_equal(np.load("y.npy"), default(x))


def test_more_ranks_than_gpus(folder, gpus, monkeypatch):
    for name, value in {"WORLD_SIZE": "3", "RANK": "2", "LOCAL_RANK": "2"}.items():
        monkeypatch.setenv(name, value)
    output = cli(*COMMAND, "cuda", fails=True)
    assert "LOCAL_RANK is 2" in output and "--nproc-per-node 2" in output
    assert gpus.current == 0 and not (folder / "y.npy").exists()
