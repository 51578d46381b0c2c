import pytest

from scripts.benchmarks.scale import wrinkled
from tests.support import SIGMA, one_gaussian, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser, datasets

TRAIN = ribbon(1500)[0]


def test_sigma_of_a_surface_is_its_thickness():
    assert ManifoldDenoiser().fit(datasets.sample("sphere", 20_000)[0]).sigma == pytest.approx(SIGMA, rel=0.1)


def test_sigma_is_a_guess_where_white_noise_is_named_and_not_shown():
    walks = randn(1000, 32).cumsum(1)
    with pytest.warns(DenoiserWarning) as caught:
        assert ManifoldDenoiser(noise="white").fit(walks).sigma < 0.5  # the spectrum of unit steps ends at a quarter
    assert any("is a guess: pass sigma" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore:the residuals are not white", "ignore:growth reached")
@pytest.mark.parametrize(("name", "sigma"), [("wrinkled", 5e-5), ("columns", 0.03), ("walks", 0.03)])
@one_gaussian
def test_a_true_sigma_does_not_look_too_low(name, sigma):
    clean = {
        "wrinkled": lambda: wrinkled(4000, 0),
        "columns": lambda: randn(2000, 40),
        "walks": lambda: randn(2000, 40).cumsum(1),
    }[name]()
    assert ManifoldDenoiser(sigma=sigma).fit(clean + sigma * randn(*clean.shape, seed=5)).sigma == sigma


def test_a_sigma_set_too_low_is_noticed():
    with pytest.warns(DenoiserWarning, match="looks too low.*about 0.01"):
        assert ManifoldDenoiser(sigma=SIGMA / 20).fit(TRAIN).num_landmarks < 200
