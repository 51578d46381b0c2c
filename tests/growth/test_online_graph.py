import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import RECIPES, assert_same_model, held, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser
from torch_mt.model.graph import links

TRAIN = ribbon(1500)[0]


def by_radius(scale, neighbours, d=1, **options):
    return ManifoldDenoiser(
        d, 1.0, radius={"scale": scale, "neighbours": neighbours}, check=False, projection=True, **options
    )


def test_algorithm_2_worked_by_hand():
    # R² = 8 and the neighbours' R² = 50: an inlier, a neighbour, an island, and a tunnel to the island.
    model = by_radius(4, 25).fit(torch.tensor([[0.0, 0], [2, 0], [7, 0], [1, 20], [1, 22]]))
    graph = model.graph_buffers
    assert model.landmarks.tolist() == [[1, 0], [7, 0], [1, 21]]
    assert graph.counts.tolist() == [2, 1, 2]
    assert held(model).graph.edge_pairs().tolist() == [[0, 1], [1, 0]]
    assert held(model).graph.tunnel_pairs().tolist() == [[0, 2]]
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
    torch.testing.assert_close(model._learner.memory().growth.energy[0].float(), singular[:3] ** 2, rtol=1e-4, atol=0)


def test_synced_embeddings_are_fresh_and_bases_orthonormal(model):
    graph = model.partial_fit(ribbon(40, seed=2)[0]).graph_buffers
    source, slots = links(graph.edge_spans)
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


def test_the_cap_holds_and_warns(recipe):
    with pytest.warns(DenoiserWarning, match="cap of 12 landmarks"):
        model = RECIPES[recipe](max_landmarks=12).fit(TRAIN).partial_fit(ribbon(500, seed=2)[0] + 0.5)
    assert 0 < model.num_landmarks <= 12
