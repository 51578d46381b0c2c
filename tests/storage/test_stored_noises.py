"""A stored model of any kind of noise gives the answers that it gave, in every kind of call."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.storage.test_stored import VERSIONS, needs_recent_torch
from tests.stored.make_noises import answers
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


@every_folder
@pytest.mark.parametrize("form", ["file", "pickle", "state dict"])
def test_the_answers_stay(folder, form):
    expected, models = np.load(folder / "expected.npz"), opened(folder, form)
    assert set(models) == {key.partition("/")[0] for key in expected}
    for name, model in models.items():
        for key, found in answers(model, torch.from_numpy(expected[f"{name}/x"])).items():
            stored = expected[f"{name}/{key}"].astype(float)
            tolerance = 1e-3 * np.nan_to_num(np.abs(stored)).mean()
            np.testing.assert_allclose(found.double(), stored, rtol=1e-3, atol=tolerance, err_msg=f"{name}: {key}")


@needs_recent_torch
@every_folder
def test_an_exported_program_of_counts(folder):
    expected = np.load(folder / "expected.npz")
    found = torch.export.load(folder / "rows_counts.pt2").module()(torch.from_numpy(expected["rows_counts/x"]))
    np.testing.assert_allclose(found, expected["rows_counts/y.own"], atol=1e-3)
