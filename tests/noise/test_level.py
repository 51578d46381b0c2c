import pytest

from tests.support import SIGMA, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser, datasets

TRAIN = ribbon(1500)[0]


def test_sigma_of_a_surface_is_a_guess():
    with pytest.warns(DenoiserWarning, match="cannot be told from the signal.*pass sigma"):
        assert ManifoldDenoiser().fit(datasets.sample("sphere", 20_000)[0]).sigma == pytest.approx(SIGMA, rel=0.2)


def test_a_sigma_set_too_low_is_noticed():
    with pytest.warns(DenoiserWarning, match="looks too low.*about 0.01"):
        assert ManifoldDenoiser(sigma=SIGMA / 20).fit(TRAIN).num_landmarks < 200
