import pytest
import torch

from tests.by_hand import model_of, random_model, with_rules
from tests.support import SIZE, randn, ribbon
from torch_mt.inference.cpu import forward
from torch_mt.inference.cpu.backend import NumbaBackend
from torch_mt.inference.interface import SEARCHES
from torch_mt.inference.reference import three_phase
from torch_mt.inference.reference.backend import TorchBackend
from torch_mt.refinement.wiring import in_spatial_order

# A hairpin: 0 – 1 – 2 along the bottom, and 3 – 4 back along the top. Only the tunnel 0 → 4 crosses it.
HAIRPIN = model_of(
    [[0, 0], [10, 0], [20, 0], [10, 8], [0, 8]], [[[1, 0]]] * 5, [(0, 1), (1, 2), (2, 3), (3, 4)], [(0, 4)]
)


def in_torch(model, z, search, check=False):
    return TorchBackend().locate(with_rules(model, check=check), z, SEARCHES[search])


def in_numba(model, z, search, check=False):
    return NumbaBackend().locate(with_rules(model, check=check), z, SEARCHES[search])


@pytest.mark.parametrize("walk", [in_torch, in_numba])
@pytest.mark.parametrize(
    ("x", "search", "expected"),
    [
        # A distance costs 2, a gradient 2 and an edge 1. Start 2; then 5, 6 and 6 at landmarks 0, 1 and 2.
        ([19, 1], "mixed", [2, 2, 19]),
        # Start 2; a failed gradient step 5 and the tunnel 2; a failed gradient step 5.
        ([1, 7], "mixed", [4, 1, 14]),
        ([1, 7], "first", [0, 0, 7]),
        # Start 2; an edge and a tunnel 4; an edge 2.
        ([1, 7], "zero", [4, 1, 8]),
        ([1, 7], "exhaustive", [4, 0, 10]),
    ],
)
def test_walks_worked_by_hand(walk, x, search, expected):
    assert walk(HAIRPIN, torch.tensor([x]).float(), search).tolist() == [expected]


@pytest.mark.parametrize("walk", [in_torch, in_numba])
def test_the_check_rescans_after_a_miss(walk):
    islands, x = model_of([[0, 0], [0, 30]], [[[1, 0]]] * 2), torch.tensor([[0.0, 29.0], [0.0, 1.0]])
    assert walk(islands, x, "mixed")[:, 0].tolist() == [0, 0]
    assert walk(islands, x, "mixed", check=True).tolist() == [[1, 0, 10], [0, 0, 6]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 3, 2), (60, 17, 3), (200, 40, 5)])
@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("check", [False, True])
def test_numba_agrees_with_the_reference(shape, search, check, dtype):
    model = random_model(*shape)
    z = (model.mixture.landmarks[torch.arange(150) % shape[0]] + randn(150, shape[1], seed=5)).to(dtype)
    model.check()
    assert torch.equal(in_numba(model, z, search, check), in_torch(model, z, search, check))


@pytest.mark.parametrize("search", [*SEARCHES, "101"])
def test_locate_has_the_shape_of_the_batch(model, search):
    x = ribbon(6, seed=1)[0].reshape(2, 3, SIZE)
    x[1, 1, 0] = torch.inf
    found = model.locate(x, search=search)
    assert [column.shape for column in found] == [(2, 3)] * 3
    assert (found.landmark < 0).tolist() == [[False] * 3, [False, True, False]]
    assert model.locate(x[:0], search=search).landmark.shape == (0, 3)


def test_exhaustive_search_finds_the_nearest_landmark(fitted):
    x = ribbon(300, seed=1)[0]
    nearest = torch.cdist(x.double(), fitted["paper"].landmarks.double()).argmin(1)
    assert torch.equal(fitted["paper"].locate(x, search="exhaustive").landmark, nearest)


def test_bad_searches_are_named(default):
    with pytest.raises(ValueError, match="search must be one of"):
        default.locate(torch.zeros(SIZE), search="best")
    with pytest.raises(ValueError, match='belong to search="101"'):
        default.locate(torch.zeros(SIZE), eps1=0.1)


def test_algorithm_3_worked_by_hand():
    z = torch.tensor([[19.0, 1.0], [1.0, 7.0]])
    assert three_phase.locate(HAIRPIN, z, 10.0, 2.0, 2.0)[:, :2].tolist() == [[2, 2], [4, 1]]
    assert three_phase.locate(HAIRPIN, z, 10.0, 9.5, 9.5)[0, :2].tolist() == [1, 1]


@pytest.mark.parametrize("search", ["mixed", "exhaustive"])
def test_rows_that_scan_together_find_what_each_finds_alone(fitted, search):
    model, x = fitted["default"], ribbon(40, seed=1)[0]
    alone = [model.locate(row, search=search).landmark for row in x]
    assert torch.equal(model.locate(x, search=search).landmark, torch.stack(alone))


@pytest.mark.parametrize("check", [False, True])
def test_rows_that_descend_together_and_scans_that_skip_boxes_agree_with_the_reference(check):
    model = in_spatial_order(random_model(20_000, 7, 2))
    assert model.mixture.bases.numel() > forward._CACHED
    z = model.mixture.landmarks[::200] + randn(100, 7, seed=5)
    assert torch.equal(in_numba(model, z, "mixed", check), in_torch(model, z, "mixed", check))


def test_spatial_order_keeps_the_links_and_gathers_near_landmarks():
    before = random_model(4096, 2, 2)
    after = in_spatial_order(before)

    def links(model):
        pairs = model.graph.edge_pairs(), model.graph.tunnel_pairs(), model.graph.entries
        return [set(map(tuple, model.mixture.landmarks[places].flatten(1).tolist())) for places in pairs]

    assert links(after) == links(before)
    assert after.mixture.landmarks.view(-1, 64, 2).var(1).mean() < before.mixture.landmarks.var() / 10
