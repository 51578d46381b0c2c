import copy
import functools
import gc

import pytest
from hypothesis import settings

from tests import noises
from tests.support import RECIPES, ribbon
from torch_mt import ManifoldDenoiser

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection searches all that torch, diffusers and deepinv have imported
    gc.set_threshold(50_000)  # the compilers make many objects, and few that are garbage


@pytest.fixture(scope="session")
def fitted():
    """One model of each recipe on the ribbon. Tests that change a model take `model`, which is a copy."""
    return {name: make().fit(ribbon(4000)[0]) for name, make in RECIPES.items()}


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
