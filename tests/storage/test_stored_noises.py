"""A stored model of any kind of noise gives the answers that it gave, in every kind of call."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.storage.test_stored import VERSIONS, needs_recent_torch
from tests.stored.make_aligned import answers_and_predictions
from tests.stored.make_noises import answers
from tests.stored.make_pooled import answers_and_solutions
from tests.support import mse
from torch_mt import ManifoldDenoiser, PatchDenoiser

FOLDERS = [version / "noises" for version in VERSIONS[3:]]
every_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)


def type_of(name):
    return PatchDenoiser if name.startswith("images") else ManifoldDenoiser


def opened(folder, form):
    names = [path.stem for path in folder.glob("*.safetensors")]
    if form == "file":
        return {name: type_of(name).load(folder / f"{name}.safetensors") for name in names}
    if form == "pickle":
        return torch.load(folder / "modules.pt", weights_only=False)
    modules = nn.ModuleDict({name: type_of(name)() for name in names})
    modules.load_state_dict(torch.load(folder / "state_dict.pt", weights_only=True))
    return modules


def assert_stored(answers, expected, prefix=""):
    """Before format 6 there was no p-value, and the expected error ignored gaps and what is given back."""
    corrected = () if any("p_value" in key for key in expected) else ("p_value", "familiar")
    for key, found in answers.items():
        if key.startswith(corrected):
            continue
        stored = expected[prefix + key].astype(float)
        if corrected and key.startswith("mse"):
            comparable = answers[key.replace("mse", "familiar")].numpy() & ~np.isnan(expected[prefix + "x"]).any(1)
            found, stored = found[comparable], stored[comparable]
        tolerance = 1e-3 * np.nan_to_num(np.abs(stored)).sum() / max(stored.size, 1)
        np.testing.assert_allclose(found.double(), stored, rtol=1e-3, atol=tolerance, err_msg=prefix + key)


@every_folder
@pytest.mark.parametrize("form", ["file", "pickle", "state dict"])
def test_the_answers_stay(folder, form):
    expected, models = np.load(folder / "expected.npz"), opened(folder, form)
    assert set(models) == {key.partition("/")[0] for key in expected}
    for name, model in models.items():
        x = torch.from_numpy(expected[f"{name}/x"])
        found = answers(model, x)
        if isinstance(model, PatchDenoiser) and folder.parent.name in ("v4", "v5"):  # these had another second pass
            for key in ("y", "y_at_level"):
                stored = torch.from_numpy(expected[f"{name}/{key}"])
                assert mse(found.pop(key), stored) < mse(x, stored) / 3
        assert_stored(found, expected, f"{name}/")


@pytest.mark.parametrize("folder", [version / "pooled" for version in VERSIONS[4:]], ids=lambda own: own.parent.name)
def test_a_pooled_mixture_keeps_its_answers_and_solutions(folder):
    expected, model = np.load(folder / "expected.npz"), ManifoldDenoiser.load(folder / "model.safetensors")
    assert_stored(answers_and_solutions(model, torch.from_numpy(expected["x"])), expected)


@pytest.mark.parametrize("folder", [version / "aligned" for version in VERSIONS[5:]], ids=lambda own: own.parent.name)
def test_an_aligned_model_keeps_its_answers_and_predictions(folder):
    expected, filled = np.load(folder / "expected.npz"), ManifoldDenoiser()
    filled.load_state_dict(torch.load(folder / "state_dict.pt", weights_only=True))
    pickled = torch.load(folder / "module.pt", weights_only=False)
    for model in (ManifoldDenoiser.load(folder / "model.safetensors"), filled, pickled):
        assert_stored(answers_and_predictions(model, torch.from_numpy(expected["x"])), expected)


@needs_recent_torch
@every_folder
def test_an_exported_program_of_counts(folder):
    expected = np.load(folder / "expected.npz")
    found = torch.export.load(folder / "rows_counts.pt2").module()(torch.from_numpy(expected["rows_counts/x"]))
    np.testing.assert_allclose(found, expected["rows_counts/y.own"], atol=1e-3)
