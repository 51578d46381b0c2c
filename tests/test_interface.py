"""Programs written against a release keep working. tests/stored has the interface of each, by its commit."""

import json

import pytest
import torch

import torch_mt
from tests.interface import interface
from tests.support import ROOT, SIZE, ribbon

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(ROOT.glob("tests/stored/interface-*.json"))}
TODAY = interface()
F32, F64, I32, I64 = torch.float32, torch.float64, torch.int32, torch.int64
# The dtype and the axes of each attribute of `graph_buffers`. These models have no whitener, so w is 0.
BUFFERS = {
    "origin": (F64, "D"),
    "unit": (F64, "D"),
    "whitener": (F32, "wD"),
    "encoder": (F32, "eD"),
    "decoder": (F32, "eD"),
    "spectrum": (F32, "r"),
    "landmarks": (F32, "Mr"),
    "bases": (F32, "Mkr"),
    "variances": (F32, "Mk"),
    "slack": (F32, "M"),
    "ranks": (I32, "M"),
    "counts": (I64, "M"),
    "edge_spans": (I32, "M2"),
    "edges": (I32, "E"),
    "edge_embeddings": (F32, "Ed"),
    "tunnel_spans": (I32, "M2"),
    "tunnels": (I32, "T"),
    "entries": (I32, "S"),
}


def every(part):
    return pytest.mark.parametrize(("release", "name"), [(r, name) for r in RELEASES for name in RELEASES[r][part]])


@every("functions")
def test_signatures_only_gain_optional_parameters(release, name):
    released, today = RELEASES[release]["functions"][name], TODAY["functions"][name]
    positional = [parameter for parameter in released if parameter.startswith("POSITIONAL")]
    assert today[: len(positional)] == positional and set(released) <= set(today)
    assert all(" = " in parameter for parameter in set(today) - set(released))


@every("commands")
def test_commands_only_gain_optional_flags_and_choices(release, name):
    released, today = RELEASES[release]["commands"][name], TODAY["commands"][name]
    for flag, old in released.items():
        assert today[flag] | {"choices": old["choices"]} == old and set(old["choices"]) <= set(today[flag]["choices"])
    assert not any(today[flag]["required"] for flag in today.keys() - released.keys())


def test_names_and_attributes(default):
    assert {"DenoiserWarning", "ManifoldDenoiser", "NotFittedError", "PatchDenoiser"} <= set(torch_mt.__all__)
    assert issubclass(torch_mt.DenoiserWarning, UserWarning) and issubclass(torch_mt.NotFittedError, RuntimeError)
    assert default.landmarks.shape == (default.num_landmarks, SIZE)
    assert min(default.sigma, default.intrinsic_dim, default.estimated_mse) > 0
    assert default.locate(ribbon(1)[0])._fields == ("landmark", "steps", "multiplications")
    assert default.assess(ribbon(1)[0])._fields == ("sigma", "mse", "log_density", "familiar", "p_value")
    noise = default.noise
    assert (noise.kind, noise.levels_differ, noise.spikes, noise.gain) == ("white", False, False, None)
    assert noise.scale.shape == (SIZE,) and noise.describe() == "white" and noise.spectra() == []
    assert default.columns is None and callable(noise.plot)


def test_the_eighteen_buffers(model, recipe):
    sizes = {"D": SIZE, "w": 0, "2": 2, "d": 2, "M": model.num_landmarks}
    sizes |= {"default": {"e": 10, "r": 10}, "paper": {"e": 0, "r": SIZE}}[recipe]
    for name, (dtype, axes) in BUFFERS.items():
        buffer = getattr(model.graph_buffers, name)
        assert buffer.dtype == dtype
        if dtype == torch.float64:  # these are held in parts, for devices without it
            assert torch.equal(buffer.float(), model.get_buffer(f"graph_buffers.near_{name}"))
        else:
            assert buffer is model.get_buffer(f"graph_buffers.{name}")
        assert list(buffer.shape) == [sizes.setdefault(axis, n) for axis, n in zip(axes, buffer.shape, strict=True)]


def test_the_released_operator():
    assert str(torch.ops.torch_mt.denoise.default._schema) == (
        "torch_mt::denoise(Tensor x, Tensor? sigma, Tensor[] graph, float[] rules, SymInt search) -> (Tensor, Tensor)"
    )
