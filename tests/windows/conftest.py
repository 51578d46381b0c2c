import pytest

from tests.recordings import SIGMA, beats, blobs, noisy
from torch_mt import WindowDenoiser


@pytest.fixture(scope="session")
def series():
    return WindowDenoiser().fit(noisy(beats()))


@pytest.fixture(scope="session")
def volume():
    return WindowDenoiser(3, SIGMA).fit(noisy(blobs(14, 20, 22, channels=9)))
