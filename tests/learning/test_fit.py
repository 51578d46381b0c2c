import pytest
import torch

from scripts.common import Pca, paper_denoiser
from tests.support import FLOOR, SIGMA, mse, over_floor, randn, ribbon
from torch_mt import ManifoldDenoiser, datasets
from torch_mt.learning import fit


def test_the_default_recipe_finds_sigma_d_and_its_own_error():
    model = ManifoldDenoiser().fit(ribbon(30_000)[0])
    (x, clean), graph = ribbon(5000, seed=1), model.graph_buffers
    assert model.sigma == pytest.approx(SIGMA, rel=0.005) and model.intrinsic_dim == 2
    assert graph.landmarks.shape[1] == 10
    assert mse(model(x), clean) < min(1.15 * FLOOR, 1.01 * mse(model(x, search="exhaustive"), clean))
    assert model.estimated_mse == pytest.approx(mse(model(x), clean), rel=0.1)
    # Every landmark is reachable, and without the check's scan.
    found = model.locate(model.landmarks)
    assert torch.equal(found.landmark, torch.arange(model.num_landmarks))
    assert (found.multiplications - 2 * graph.encoder.numel()).max() < graph.landmarks.numel()


@pytest.mark.parametrize("name", ["sphere", "swiss_roll", "torus", "mobius"])
def test_surfaces_come_close_to_the_floor(name):
    x, clean = map(torch.from_numpy, datasets.sample(name, 10_000, seed=1))
    assert mse(ManifoldDenoiser(sigma=SIGMA).fit(datasets.sample(name, 100_000)[0])(x), clean) < 1.1 * FLOOR


def test_gravitational_waves_with_both_recipes():
    pytest.importorskip("pycbc")
    train, (x, clean) = (
        torch.from_numpy(datasets.sample("gw", 8000)[0]),
        map(torch.from_numpy, datasets.sample("gw", 300, seed=1)),
    )

    def median(denoise):
        return float((denoise(x) - clean).square().sum(1).median())

    paper = paper_denoiser(1).fit(train)
    assert median(ManifoldDenoiser().fit(train)) < median(Pca(train, SIGMA)) / 2
    assert median(paper) < 7e-3 and paper.locate(x).multiplications.double().mean() < 65_000


@pytest.mark.filterwarnings("ignore::torch_mt.DenoiserWarning")
@pytest.mark.parametrize("count", [200, 2000])
@pytest.mark.parametrize("sigma", [0.001, 0.1])
@pytest.mark.parametrize("kind", ["clusters", "gaussian", "full rank", "noise"])
def test_never_much_worse_than_pca(kind, sigma, count):
    n = count + 2000
    clean = {
        "clusters": randn(4, 64)[torch.arange(n) % 4] / 4,
        "gaussian": randn(n, 12) * 0.6 ** torch.arange(12) @ randn(12, 64, seed=1) / 8,
        "full rank": randn(n, 64) * 0.9 ** torch.arange(64),
        "noise": torch.zeros(n, 64),
    }[kind]
    train, x = (clean + sigma * randn(n, 64, seed=2)).split([count, 2000])
    model = ManifoldDenoiser(sigma=sigma if kind in ("full rank", "noise") else None).fit(train)
    assert mse(model(x), clean[count:]) < 1.05 * mse(Pca(train, sigma)(x), clean[count:])


def test_rows_beyond_the_working_set_still_count(monkeypatch):
    monkeypatch.setattr(fit, "_WORKING_ROWS", 3000)
    model = ManifoldDenoiser().fit(ribbon(30_000)[0])
    assert model.graph_buffers.counts.sum() == pytest.approx(30_000, abs=100)
    assert over_floor(model) < over_floor(ManifoldDenoiser().fit(ribbon(3000)[0]))
