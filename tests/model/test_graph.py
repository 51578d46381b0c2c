import torch

from tests.by_hand import model_of
from tests.support import randn
from torch_mt.model.graph import slots_for


def test_a_hub_pads_only_its_own_list():
    star = model_of(randn(1001, 2), [[[1, 0]]] * 1001, [(0, n) for n in range(1, 1001)])
    assert len(star.graph.edges) == 1024 + 1000 * 4
    assert slots_for(torch.tensor([0, 1, 4, 5, 8, 9])).tolist() == [0, 4, 4, 8, 8, 16]
