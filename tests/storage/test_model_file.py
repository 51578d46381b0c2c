import json
import os
import pickle

import pytest
import safetensors.torch
import torch

from tests.processes import apart
from tests.support import RECIPES, assert_same_model, over_floor, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.files import records

X = ribbon(200, seed=1)[0]


def rewrite(path, change):
    """Change a file's header or tensors, and give it the checksum that fits."""
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["torch_mt"])
    tensors = {name: tensor.clone() for name, tensor in safetensors.torch.load_file(path).items()}
    change(header, tensors)
    header["checksum"] = records.checksum(header["state"], tensors)
    path.write_bytes(safetensors.torch.save(tensors, {"torch_mt": json.dumps(header)}))


@pytest.mark.parametrize("streamed", [0, 700, 18_000])
def test_a_loaded_model_learns_on_as_if_unbroken(recipe, streamed, tmp_path):
    model = RECIPES[recipe]().fit(ribbon(900)[0] if streamed == 0 else iter(ribbon(streamed)[0].split(500)))
    model.partial_fit(X[:9], sync=False).save(tmp_path / "m.safetensors", exact_resume=True)
    loaded = ManifoldDenoiser.load(tmp_path / "m.safetensors")
    assert_same_model(loaded, model)
    assert_same_model(loaded.partial_fit(X[9:]), model.partial_fit(X[9:]))


def setting(name, value):
    return lambda _, tensors: tensors[name].view(-1)[:1].fill_(value)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda header, _: header.update(format_version=99), "version 99, newer.*upgrade"),
        (lambda header, _: header.update(kind="PatchDenoiser"), "holds a 'PatchDenoiser'"),
        (lambda header, _: header["state"]["model"]["facts"].update(shape=[10**9]), "sample shape"),
        (lambda header, _: header["state"]["model"]["rules"].update(sigma="1"), "not of type float"),
        (lambda _, tensors: tensors.pop("model.mixture.counts"), "counts is missing"),
        (lambda _, tensors: tensors.update({"model.mixture.bases": torch.zeros(2, 2, 2)}), "bases has shape"),
        (setting("model.graph.edges", 10**6), "edges point outside"),
        (setting("model.graph.tunnels", -1), "tunnels point outside"),
        (setting("model.graph.edge_spans", 2**31 - 1), "overrun"),
        (setting("model.mixture.ranks", 99), "ranks exceed"),
        (setting("model.mixture.landmarks", torch.nan), "NaN"),
    ],
)
def test_an_invalid_file_is_refused(model, tmp_path, change, complaint):
    model.save(path := tmp_path / "m")
    rewrite(path, change)
    with pytest.raises(ValueError, match=complaint):
        ManifoldDenoiser.load(path)


def test_a_damaged_or_oversized_file_is_refused(default, tmp_path):
    default.save(path := tmp_path / "m")
    with pytest.raises(ValueError, match="over the limit of 1,000"):
        ManifoldDenoiser.load(path, max_bytes=1000)
    with pytest.raises(ValueError, match=r"would take .* over the limit"):
        ManifoldDenoiser.load(path, max_bytes=path.stat().st_size)
    data = path.read_bytes()
    foreign = safetensors.torch.save({"weight": X})
    for damaged in (b"", data[: len(data) // 2], data[:-1] + bytes([data[-1] ^ 1]), b"\x80\x04" + data, foreign):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            ManifoldDenoiser.load(path)


@pytest.mark.parametrize("nameless", [True, False])
def test_a_failed_save_keeps_the_old_file(default, tmp_path, monkeypatch, nameless):
    if not nameless:
        monkeypatch.setattr("torch_mt.files.atomic._nameless", lambda _: None)
    default.save(path := tmp_path / "m")
    before = path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no room to write"):
        default.partial_fit(X).save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_fuzzing_the_readers(tmp_path):
    from tests.fuzz import main  # which imports this file

    accepted_and_refused = apart(main, tmp_path)
    assert len(accepted_and_refused) == 8 and min(accepted_and_refused) > 20


@pytest.mark.parametrize("fitted_first", [False, True])
def test_a_saved_model_holds_no_training_row_unless_it_is_asked_to(recipe, fitted_first, tmp_path):
    def rows_in(saved):
        return sum(row.numpy().tobytes() in saved or row.double().numpy().tobytes() in saved for row in rows)

    rows = ribbon(400)[0]
    model = (RECIPES[recipe]().fit if fitted_first else RECIPES[recipe]().partial_fit)(rows[:392])
    model.partial_fit(rows[392:]).save(tmp_path / "plain")
    model.save(tmp_path / "exact", exact_resume=True)
    assert rows_in((tmp_path / "plain").read_bytes()) == 0
    assert rows_in(pickle.dumps(model)) == 0
    assert rows_in((tmp_path / "exact").read_bytes()) > 0 or recipe == "paper"
    assert over_floor(ManifoldDenoiser.load(tmp_path / "plain").partial_fit(ribbon(3000, seed=5)[0])) < over_floor(
        model
    )
