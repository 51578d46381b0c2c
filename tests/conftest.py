import copy
import functools
import gc

import pytest
import torch
from hypothesis import settings

from tests import noises
from tests.support import RECIPES, ribbon
from torch_mt import ManifoldDenoiser

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


# The tests of `make test-quick`, by the start of their ids. Together they reach every folder of the package.
QUICK = (
    "cli/test_devices", "cli/test_image", "cli/test_tables", "files/", "growth/", "inference/test_backends",
    "inference/test_estimate", "inference/test_routes", "inference/test_triton.py::test_a_call_is",
    "inference/test_walk", "inputs/test_samples", "inverse/test_solve", "learning/test_checkpoint",
    "learning/test_small_batches", "model/", "native/test_private_names", "native/test_simd", "native/test_threads",
    "noise/test_floor", "noise/test_innovations", "pipeline/test_series_in_files", "refinement/test_cells",
    "refinement/test_gaussians", "refinement/test_links", "refinement/test_local_models", "storage/test_modules",
    "storage/test_stored_windows", "subspace/test_moments", "test_denoiser", "test_diffusion", "test_interface",
    "windows/test_geometry", "windows/test_patches",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK):
            item.add_marker(pytest.mark.quick)


def pytest_collection_finish():
    gc.freeze()  # or every full collection searches all that torch, diffusers and deepinv have imported
    gc.set_threshold(50_000)  # the compilers make many objects, and few that are garbage


@pytest.fixture(scope="session")
def fitted():
    """One model of each recipe on the ribbon. Tests that change a model take `model`, which is a copy."""
    return {name: make().fit(ribbon(4000)[0]) for name, make in RECIPES.items()}


@pytest.fixture(autouse=True)
def seeded():
    """What a test draws from torch's own generator must not depend on the tests before it."""
    torch.default_generator.manual_seed(0)


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=RECIPES)
def recipe(request):
    return request.param


@pytest.fixture
def model(fitted, recipe):
    return copy.deepcopy(fitted[recipe])


@pytest.fixture
def default(fitted):
    return copy.deepcopy(fitted["default"])


@pytest.fixture(scope="session")
def learned():
    """For the name of a noise, the model that learned the wide ribbon under it with nothing told. Do not change it."""

    @functools.cache
    def model(name):
        return ManifoldDenoiser(allow_missing=name == "gaps").fit(noises.training(name))

    return model
