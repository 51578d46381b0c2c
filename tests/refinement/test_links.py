"""Merging landmarks, and the links that refinement leaves."""

import numpy as np
import torch

from tests.by_hand import model_of, random_model
from tests.support import randn
from torch_mt.inference.interface import UNCHECKED
from torch_mt.inference.training import ModelQueries
from torch_mt.refinement import wiring
from torch_mt.refinement.k_means import k_means
from torch_mt.refinement.pruning import merged, pruned, reachable


def pairs(links):
    return set(map(tuple, links.tolist()))


def test_a_redundant_landmark_leaves_its_samples_and_links_to_the_stronger():
    points, bases = [[0.0, 0], [0.5, 0], [9, 0]], [[[1.0, 0]]] * 3
    model = merged(model_of(points, bases, [(0, 1), (1, 2)], counts=torch.tensor([50, 20, 40])))
    assert model.mixture.landmarks[:, 0].tolist() == [0, 9] and model.mixture.counts.tolist() == [70, 40]
    assert pairs(model.graph.edge_pairs()) == {(0, 1), (1, 0)}


def test_tunnels_make_every_landmark_reachable():
    model = random_model(60, 5, 2)

    def lost(model):
        return (ModelQueries.unframed(model).ends(model.mixture.landmarks.numpy(), UNCHECKED) != np.arange(60)).sum()

    assert lost(model) > 0 and lost(reachable(model)) == 0


def test_pruning_drops_the_edges_that_no_sample_weighs():
    line = torch.arange(12.0)[:, None] * torch.tensor([6.0, 0])
    model = model_of(line, [[[1.0, 0]]] * 12, torch.combinations(torch.arange(12)))
    rows = line.repeat(20, 1) + randn(240, 2)
    assert max(abs(a - b) for a, b in pairs(pruned(model, rows.numpy()).graph.edge_pairs())) == 2


def test_numbering_by_place_keeps_the_graph():
    model = random_model(200, 3, 2)
    ordered = wiring.in_spatial_order(model)
    before = torch.cdist(ordered.mixture.landmarks, model.mixture.landmarks).argmin(1)
    assert not torch.equal(before, torch.arange(200))
    assert pairs(before[ordered.graph.edge_pairs()]) == pairs(model.graph.edge_pairs())
    assert pairs(before[ordered.graph.tunnel_pairs()]) == pairs(model.graph.tunnel_pairs())


def test_k_means_keeps_clusters_apart_in_its_metric():
    which = torch.arange(900) % 3
    rows = torch.stack([10.0 * which, torch.zeros(900)], 1) + randn(900, 2) * torch.tensor([1, 100])
    owners = k_means(rows.numpy(), np.array([1, 0], np.float32), 12, 8, np.random.default_rng(0))
    assert len(set(zip(owners.tolist(), which.tolist(), strict=True))) == len(set(owners.tolist())) >= 3
