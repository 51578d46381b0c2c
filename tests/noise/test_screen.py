import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import RECIPES, SIZE, assert_same_model, held, over_floor, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser
from torch_mt.noise import screen

TRAIN, (X, CLEAN) = ribbon(1500)[0], ribbon(300, seed=1)


def test_repeated_rows():
    with pytest.warns(DenoiserWarning, match="18000 rows repeat"):
        assert_same_model(ManifoldDenoiser().fit(TRAIN.repeat(13, 1)), ManifoldDenoiser().fit(TRAIN))
    assert over_floor(RECIPES["paper"]().fit(TRAIN.repeat_interleave(2, 0))) < 15


@pytest.mark.parametrize("size", [1e2, 1e6])
def test_gross_outliers(size):
    train = TRAIN.clone()
    train[[7, 500, 900]] = size * randn(3, SIZE)
    with pytest.warns(DenoiserWarning, match="3 gross outliers"):
        assert over_floor(ManifoldDenoiser().fit(train)) < 1.2 * over_floor(ManifoldDenoiser().fit(TRAIN))
    assert over_floor(RECIPES["paper"]().fit(train)) < 1.2 * over_floor(RECIPES["paper"]().fit(TRAIN))


def test_a_lone_outlier_in_a_stream(default):
    before = over_floor(default)
    with pytest.warns(DenoiserWarning, match="1 gross outliers"):
        assert over_floor(default.partial_fit(1e6 * X[:1])) == before


def spoilt_chunks():
    """Three chunks, each with an outlier and with repeats."""
    train = ribbon(40_000)[0]
    train[10_000::1000] = train[0].clone()
    train[[7, 20_001, 39_999]] *= 1e4
    return train


@pytest.mark.filterwarnings("ignore::torch_mt.DenoiserWarning")
def test_an_array_is_screened_once_to_the_same_effect(monkeypatch):
    train, screened, keep = spoilt_chunks(), [], screen.RowScreen.keep
    monkeypatch.setattr(screen.RowScreen, "keep", lambda self, rows: screened.append(len(rows)) or keep(self, rows))
    once = ManifoldDenoiser(align=None).fit(train)
    assert sum(screened[1:]) == len(train)  # the first call is the pilot's
    screened.clear()
    monkeypatch.setattr(screen, "_MOST_NOTED", 10)
    assert_same_model(ManifoldDenoiser(align=None).fit(train), once)
    assert sum(screened[1:]) == 3 * len(train)


@pytest.mark.filterwarnings("ignore::torch_mt.DenoiserWarning")
def test_a_loader_that_shuffles_is_screened_at_every_reading():
    loader = DataLoader(spoilt_chunks(), 5000, shuffle=True, generator=torch.Generator().manual_seed(0))
    model = ManifoldDenoiser().fit(loader)
    assert over_floor(model) < 1.15 and model.landmarks.norm(dim=1).max() < 2


def test_the_screen_can_be_turned_off():
    assert held(ManifoldDenoiser(sigma=0.01, screen=False).fit(TRAIN.repeat(2, 1))).facts.samples == 3000
