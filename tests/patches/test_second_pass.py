"""The second pass, apart from the model that guides it."""

import pytest
import torch
from skimage import data

from torch_mt import PatchDenoiser
from torch_mt.patches.second_pass import _removed, rounds_for, second_pass


@pytest.mark.parametrize("count", [5, 20])
@pytest.mark.parametrize("white", [True, False])
def test_a_group_is_filtered_by_the_gaussian_of_its_guide(count, white):
    torch.manual_seed(0)
    pilot, excess = torch.randn(2, 3, count, 12, dtype=torch.float64)
    root = torch.eye(12, dtype=torch.float64) + (0 if white else 0.2 * torch.randn(12, 12, dtype=torch.float64))
    noise = root @ root.T
    by_hand = (pilot + excess) @ (pilot.mT @ pilot / count + 0.5 * noise).inverse() @ (0.5 * noise)
    found = _removed(pilot, excess, 0.5, None if white else pilot @ noise.inverse())
    torch.testing.assert_close(found, by_hand, rtol=0, atol=2e-3)


def test_two_rounds_beat_one():
    clean = torch.tensor(data.astronaut()[40:168, 140:268]).permute(2, 0, 1) / 255
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    pilot = PatchDenoiser(0.1, guided=False).fit(noisy)(noisy)
    one, two = (second_pass(noisy, pilot, 0.1, 0.1, None, 160, rounds_for(3, count)) for count in (1, 2))
    assert (two - clean).square().mean() < 0.99 * (one - clean).square().mean()
