import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader, TensorDataset

from scripts.common import Pca, paper_denoiser
from torch_mt import DenoiserWarning, ManifoldDenoiser, datasets, storage
from torch_mt.growth import moments, passes, wiring
from torch_mt.growth.cells import Cells

from .support import FLOOR, RECIPES, SIGMA, SIZE, assert_same_model, mse, over_floor, randn, ribbon

TRAIN = ribbon(1500)[0]


def by_radius(scale, neighbours, d=1, **options):
    return ManifoldDenoiser(
        d, 1.0, radius={"scale": scale, "neighbours": neighbours}, check=False, projection=True, **options
    )


def links(graph, kind):
    return wiring.pairs(getattr(graph, f"{kind}_spans"), getattr(graph, f"{kind}s")).tolist()


def test_algorithm_2_worked_by_hand():
    # R² = 8 and the neighbours' R² = 50: an inlier, a neighbour, an island, and a tunnel to the island.
    model = by_radius(4, 25).fit(torch.tensor([[0.0, 0], [2, 0], [7, 0], [1, 20], [1, 22]]))
    graph = model.graph_buffers.tensors()
    assert model.landmarks.tolist() == [[1, 0], [7, 0], [1, 21]]
    assert graph.counts.tolist() == [2, 1, 2]
    assert links(graph, "edge") == [[0, 1], [1, 0]] and links(graph, "tunnel") == [[0, 2]]
    torch.testing.assert_close(graph.bases[[0, 2], 0].abs(), torch.eye(2), rtol=0, atol=1e-4)
    assert abs(graph.bases[1, 0, 0]) == pytest.approx(1)  # started from its neighbour


def test_a_shrinking_radius_turns_a_sample_away():
    x = torch.tensor([[0.0, 0]] * 15 + [[3.0, 0]])
    radii = [{"scale": 1, "shrinking": 8, "power": power, "neighbours": 1} for power in (0.1, 0.5)]
    assert [ManifoldDenoiser(1, 1.0, radius=radius).fit(x).num_landmarks for radius in radii] == [1, 2]


def test_incremental_pca_is_exact_on_flat_data():
    x = (randn(500, 3) * torch.tensor([9.0, 5.0, 2.0])) @ torch.linalg.qr(randn(11, 3)).Q.T + 3
    model = by_radius(1e6, 1, d=3).fit(x)
    _, singular, axes = torch.linalg.svd(x - x.mean(0), full_matrices=False)
    torch.testing.assert_close(model.landmarks[0], x.mean(0))
    torch.testing.assert_close((model.graph_buffers.bases[0] @ axes[:3].T).abs(), torch.eye(3), rtol=0, atol=1e-3)
    torch.testing.assert_close(model._learner.memory().momentum.energy[0].float(), singular[:3] ** 2, rtol=1e-4, atol=0)


def test_synced_embeddings_are_fresh_and_bases_orthonormal(model):
    graph = model.partial_fit(ribbon(40, seed=2)[0]).graph_buffers.tensors()
    source, slots = wiring.links(graph.edge_spans)
    tangents = graph.bases[source, :2]
    expected = (tangents @ (graph.landmarks[graph.edges[slots]] - graph.landmarks[source])[..., None])[..., 0]
    torch.testing.assert_close(graph.edge_embeddings[slots], expected, rtol=0, atol=1e-3)
    torch.testing.assert_close(tangents @ tangents.mT, torch.eye(2).expand(len(slots), 2, 2), rtol=0, atol=1e-4)


@given(cuts=st.lists(st.integers(0, 1500), max_size=6), sync=st.booleans(), check=st.booleans())
def test_the_paper_recipe_does_not_depend_on_the_batches(cuts, sync, check):
    model = RECIPES["paper"](check=check)
    for batch in TRAIN.tensor_split(sorted(cuts)):
        model.partial_fit(batch, sync=sync)
    assert_same_model(model.sync(), RECIPES["paper"](check=check).fit(TRAIN))


def test_every_kind_of_data_gives_the_same_fit(recipe, tmp_path):
    np.save(tmp_path / "x.npy", TRAIN.numpy())
    expected = RECIPES[recipe]().fit(TRAIN)
    kinds = [
        TRAIN.double(),
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        np.asfortranarray(TRAIN.numpy().astype(">f8")),
        TRAIN.split(77),
        TRAIN.tolist(),
        DataLoader(TensorDataset(TRAIN, TRAIN[:, 0]), 1499),
    ]
    for data in kinds:
        assert_same_model(RECIPES[recipe]().fit(ribbon(99, seed=4)[0]).fit(data), expected)


def test_pycbc_time_series():
    series = [pytest.importorskip("pycbc.types").TimeSeries(row, delta_t=1 / 64) for row in TRAIN.numpy()]
    model = ManifoldDenoiser().fit(series)
    assert_same_model(model, ManifoldDenoiser().fit(TRAIN))
    assert torch.equal(model(series[0]), model(TRAIN[0]))
    with pytest.raises(ValueError, match="a sample to a row"):
        model.fit(series[0])


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_bad_data_is_named_and_changes_nothing(model, method):
    before, spoilt = copy.deepcopy(model), ribbon(20_000)[0]
    spoilt[17_321, 3] = torch.nan
    cases = [
        (spoilt, "row 17321 of the data holds NaN"),
        (iter(spoilt.nan_to_num(torch.inf).split(1000)), "row 17321"),
        ([TRAIN, TRAIN[:, :7]], r"row 1500 of the data has shape \[7\], expected \[45\]"),
        (TRAIN[:, 0], "a sample to a row"),
        (TRAIN * 1j, "is complex"),
        (np.array([["a", "b"]]), "must hold real numbers"),
        ("noisy.npy", "must be an array or an iterable"),
    ]
    for data, complaint in cases:
        with pytest.raises(ValueError, match=complaint):
            getattr(model, method)(data)
    with pytest.raises(ValueError, match="no rows"):
        model.fit(TRAIN[:0])
    with pytest.raises(ValueError, match="as many rows"):
        getattr(model, method)(TRAIN, clean=TRAIN[:10])
    assert_same_model(
        model.partial_fit(TRAIN[:0]).partial_fit(ribbon(9, seed=3)[0]), before.partial_fit(ribbon(9, seed=3)[0])
    )


def test_the_default_recipe_finds_sigma_d_and_its_own_error():
    model = ManifoldDenoiser().fit(ribbon(30_000)[0])
    (x, clean), graph = ribbon(5000, seed=1), model.graph_buffers.tensors()
    assert model.sigma == pytest.approx(SIGMA, rel=0.005) and model.intrinsic_dim == 2
    assert graph.landmarks.shape[1] == 10
    assert mse(model(x), clean) < min(1.15 * FLOOR, 1.01 * mse(model(x, search="exhaustive"), clean))
    assert model.estimated_mse == pytest.approx(mse(model(x), clean), rel=0.1)
    # Every landmark is reachable, and without the check's scan.
    found = model.locate(model.landmarks)
    assert torch.equal(found.landmark, torch.arange(model.num_landmarks))
    assert (found.multiplications - 2 * graph.encoder.numel()).max() < graph.landmarks.numel()


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_the_dimension_of_a_sphere(d):
    clean = torch.nn.functional.pad(torch.nn.functional.normalize(randn(20_000, d + 1), dim=1), (0, 19 - d))
    assert ManifoldDenoiser().fit(clean + SIGMA * randn(20_000, 20, seed=1)).intrinsic_dim == d


@pytest.mark.parametrize("name", ["sphere", "swiss_roll", "torus", "mobius"])
def test_surfaces_come_close_to_the_floor(name):
    x, clean = map(torch.from_numpy, datasets.sample(name, 10_000, seed=1))
    assert mse(ManifoldDenoiser(sigma=SIGMA).fit(datasets.sample(name, 100_000)[0])(x), clean) < 1.1 * FLOOR


def test_sigma_of_a_surface_is_a_guess():
    with pytest.warns(DenoiserWarning, match="cannot be told from the signal.*pass sigma"):
        assert ManifoldDenoiser().fit(datasets.sample("sphere", 20_000)[0]).sigma == pytest.approx(SIGMA, rel=0.2)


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
    model = ManifoldDenoiser(sigma=sigma if kind == "full rank" else None).fit(train)
    assert mse(model(x), clean[count:]) < 1.05 * mse(Pca(train, sigma)(x), clean[count:])


def test_rows_beyond_the_working_set_still_count(monkeypatch):
    monkeypatch.setattr(passes, "_WORKING_ROWS", 3000)
    model = ManifoldDenoiser().fit(ribbon(30_000)[0])
    assert model.graph_buffers.counts.sum() == pytest.approx(30_000, abs=100)
    assert over_floor(model) < over_floor(ManifoldDenoiser().fit(ribbon(3000)[0]))


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_a_stream_is_learned_in_one_pass_and_in_bounded_memory(order):
    noisy, clean = ribbon(60_000)
    along = clean @ torch.linalg.qr(randn(SIZE, 10, seed=99)).Q[:, 8]
    model, sizes = ManifoldDenoiser(), []
    for batch in (noisy[along.argsort()] if order == "sorted" else noisy).split(2000):
        assert mse(model.partial_fit(batch)(batch), batch) < 1.2 * SIZE * SIGMA**2
        storage.flatten(model._learner.memory(), tensors := {})
        sizes.append(sum(tensor.numel() for tensor in tensors.values()))
    assert over_floor(model) < 1.4 and model.estimated_mse == pytest.approx(FLOOR * over_floor(model), rel=0.5)
    assert sizes[-1] < 300 * model.num_landmarks < max(sizes)


def test_a_stream_drifts_into_new_directions(default):
    noisy, clean = (x.roll(20, 1) + 1 for x in ribbon(5000, seed=3))
    for batch in noisy[:4000].split(250):
        default.partial_fit(batch)
    assert mse(default(noisy[4000:]), clean[4000:]) < 3 * FLOOR and over_floor(default) < 2


@pytest.mark.filterwarnings("ignore::torch_mt.DenoiserWarning")
def test_a_stream_may_start_with_single_rows():
    model = ManifoldDenoiser()
    for row in TRAIN[:40]:
        assert model.partial_fit(row[None])(row).isfinite().all()
    assert over_floor(model.partial_fit(TRAIN[40:])) < 3
    assert over_floor(ManifoldDenoiser().fit(iter(TRAIN.split(100)))) < 3


def test_the_cap_holds_and_warns(recipe):
    with pytest.warns(DenoiserWarning, match="cap of 12 landmarks"):
        model = RECIPES[recipe](max_landmarks=12).fit(TRAIN).partial_fit(ribbon(500, seed=2)[0] + 0.5)
    assert 0 < model.num_landmarks <= 12


def test_a_sigma_set_too_low_is_noticed():
    with pytest.warns(DenoiserWarning, match="looks too low.*about 0.01"):
        assert ManifoldDenoiser(sigma=SIGMA / 20).fit(TRAIN).num_landmarks < 200


@pytest.mark.parametrize("most_dense", [4096, 100])
def test_moments_in_pieces_equal_the_covariance(most_dense, monkeypatch):
    monkeypatch.setattr(moments, "_MOST_DENSE", most_dense)
    x = ribbon(3000, size=400)[0].numpy()
    first, second = (moments.Moments.suiting(x, None) for _ in range(2))
    for part in np.split(x[:2000], [1, 2, 300, 1900]):
        first.add(part)
    second.add(x[2000:])
    first.merge(second)
    expected = np.linalg.eigvalsh(np.cov(x.T))[::-1] / first.level**2
    np.testing.assert_allclose(first.eigenpairs()[0][:10], expected[:10], rtol=1e-3)
    np.testing.assert_allclose(first.eigenpairs(10)[0][:10], expected[:10], rtol=1e-3)
    assert float(first.variances().sum()) == pytest.approx(expected.sum(), rel=1e-4)


def test_cells_in_pieces_equal_weighted_moments():
    z, weights = randn(101, 11).numpy(), np.linspace(0.1, 1, 101, dtype=np.float32)
    owners, cells = (np.arange(101) % 4 - 1).astype(np.int32), Cells.empty(4, 11)
    for part in (slice(0, 30), slice(30, None)):
        cells.add(z[part], owners[part], weights[part], randn(4, 11))
    own = owners == 2
    np.testing.assert_allclose(cells.mean[2], np.average(z[own], 0, weights[own]), atol=1e-6)
    np.testing.assert_allclose(
        cells.scatter[2] / cells.mass[2], np.cov(z[own].T, aweights=weights[own], bias=True), atol=1e-6
    )
    assert cells.mass[3] == 0
