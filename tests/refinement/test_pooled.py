"""The mixture for data on no thin manifold, and the choice between it, a manifold and one Gaussian."""

import copy
import warnings

import pytest
import torch

from tests.support import held, mse, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser, datasets
from torch_mt.refinement.dimension import neighbourhood_rank

SIZE, CLASSES = 96, 8
SPECTRUM = torch.arange(1, SIZE + 1) ** -0.7
TURNS = torch.linalg.qr(randn(CLASSES, SIZE, SIZE)).Q
CENTRES = 0.3 * randn(CLASSES, SIZE, seed=1)


def classes(count, seed=0):
    """Each is a Gaussian that fills all directions, with axes of its own."""
    which = torch.arange(count) % CLASSES
    return CENTRES[which] + ((randn(count, SIZE, seed=seed + 2) * SPECTRUM)[:, None] @ TURNS[which])[:, 0]


def over_oracle(model, sigma):
    clean = classes(800, seed=1)
    noisy = clean + sigma * randn(800, SIZE, seed=9)
    along, variances = (noisy - CENTRES[:, None]) @ TURNS.mT, SPECTRUM**2 + sigma**2
    means = CENTRES[:, None] + (along * SPECTRUM**2 / variances) @ TURNS
    oracle = ((along.square() / variances).sum(2, keepdim=True) / -2).softmax(0).mul(means).sum(0)
    return mse(model(noisy, sigma), clean) / mse(oracle, clean)


@pytest.fixture(scope="module", params=[0, 0.03])
def pooled(request):
    return ManifoldDenoiser(sigma=request.param).fit(classes(4000) + request.param * randn(4000, SIZE, seed=8))


@pytest.mark.parametrize("sigma", [0.03, 0.2, 1.0])
def test_it_is_good_at_every_level(pooled, sigma):
    assert held(pooled).facts.pooling > 0 and over_oracle(pooled, sigma) < 1.15


def test_it_is_stored_and_learns_on(pooled, tmp_path):
    pooled.save(tmp_path / "model.safetensors")
    model = ManifoldDenoiser.load(tmp_path / "model.safetensors")
    assert held(model).facts == held(pooled).facts
    for batch in (classes(4000, seed=3) + pooled.sigma * randn(4000, SIZE, seed=4)).split(500):
        model.partial_fit(batch)
    assert held(model).facts.pooling > 0 and over_oracle(model, 0.2) < over_oracle(pooled, 0.2) + 0.02


def test_its_error_bars_hold(pooled):
    clean = classes(400, seed=1)
    found = copy.deepcopy(pooled).solve(clean + 0.02 * randn(400, SIZE), torch.arange(SIZE) < SIZE // 2, 0.02)
    assert 0.75 < found.std.square().sum(1).mean() / mse(found.mean, clean) < 1.33


def test_the_number_of_cells_may_be_given():
    assert 10 <= ManifoldDenoiser(sigma=0, landmarks=12).fit(classes(1000)).num_landmarks <= 12


@pytest.mark.parametrize("rank", [3, SIZE])
def test_one_gaussian_stays_one_and_says_so(rank):
    rows = (randn(3000, rank) * SPECTRUM[:rank]) @ TURNS[0, :rank] + 0.03 * randn(3000, SIZE, seed=1)
    with pytest.warns(DenoiserWarning, match="the model is one Gaussian"):
        model = ManifoldDenoiser(sigma=0.03).fit(rows)
    assert model.num_landmarks == 1 and "one Gaussian" in repr(model)
    with warnings.catch_warnings(action="error"):
        ManifoldDenoiser(sigma=0.03, max_landmarks=1).fit(rows)


def test_a_thin_manifold_is_not_pooled(default):
    assert held(default).facts.pooling == 0 and "one Gaussian" not in repr(default)
    assert neighbourhood_rank((ribbon(4000)[0] / 0.01).numpy()) <= 4
    assert neighbourhood_rank(randn(4000, 50).numpy()) == 0


def outside(model, clean):
    scaled = model.frame.scaling.encode(clean)
    missed = (scaled - model.frame.expand(model.frame.reduce(scaled))).square().sum(1).mean()
    return float(missed) / (model.frame.size - model.mixture.rank)


def test_the_floor_is_what_new_rows_have_outside_the_subspace():
    """With fewer rows than coordinates, the axes hold their own rows almost whole."""
    train, new = (randn(count, 600, seed=count) * torch.arange(1, 601) ** -0.6 for count in (400, 200))
    sides = torch.arange(400)[:, None] % 4 == torch.arange(600) // 150
    model = held(ManifoldDenoiser(sigma=0).fit(train + sides))
    assert model.rules.outside_variance == pytest.approx(outside(model, new + sides[:200]), rel=0.3)


def test_the_floor_allows_for_what_blocks_save():
    """A dense subspace of these few rows would miss seven times as much."""
    model = held(ManifoldDenoiser(sigma=3e-4).fit(datasets.sample("pulses", 1000, 3e-4)[0]))
    assert model.facts.pooling and model.frame.blocks is not None
    assert 0.5 < model.rules.outside_variance / outside(model, torch.from_numpy(datasets.clean("pulses", 1000, 1))) < 2
