"""Stored denoisers of windows keep their answers."""

import numpy as np
import pytest
import torch
from torch import nn

from tests.recordings import SIGMA
from tests.stored.make_windows import answers
from tests.support import ROOT
from torch_mt import PatchDenoiser, WindowDenoiser

SAMPLES = {"v5/windows": 5, "v5/release": 4, "v6/windows": 6}  # and the number of models in each


@pytest.mark.parametrize("samples", SAMPLES)
@pytest.mark.parametrize("form", ["file", "pickle", "state dict"])
def test_the_answers_stay(samples, form):
    folder = ROOT / "tests/stored" / samples
    expected = np.load(folder / "expected.npz")
    types = {key[:-2]: PatchDenoiser if key == "patches/x" else WindowDenoiser for key in expected if key[-2:] == "/x"}
    if form == "file":
        models = {name: kind.load(folder / f"{name}.safetensors") for name, kind in types.items()}
    elif form == "pickle":
        models = torch.load(folder / "modules.pt", weights_only=False)
    else:
        models = nn.ModuleDict({name: kind() for name, kind in types.items()})
        models.load_state_dict(torch.load(folder / "state_dict.pt", weights_only=True))
    assert len(models) == SAMPLES[samples]
    for name, model in models.items():
        for key, found in answers(model, torch.from_numpy(expected[f"{name}/x"])).items():
            np.testing.assert_allclose(
                found, expected[f"{name}/{key}"], rtol=0, atol=SIGMA / 50, err_msg=f"{name}: {key}"
            )
