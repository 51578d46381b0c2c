"""The second pass, apart from the model that guides it."""

import pytest
import torch
from skimage import data

from torch_mt import PatchDenoiser
from torch_mt.patches.geometry import patch_rows
from torch_mt.patches.roots import inverse_roots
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


@pytest.mark.parametrize("size", [1, 7, 40])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
def test_the_kernel_gives_the_inverse_cholesky_roots(size, dtype, tolerance):
    rows = torch.randn(50, size, 2 * size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    matrices = rows @ rows.mT + torch.eye(size)
    expected = torch.linalg.cholesky(matrices).inverse()
    torch.testing.assert_close(inverse_roots(matrices.to(dtype)), expected.to(dtype), rtol=0, atol=tolerance)


@pytest.mark.parametrize("sigma", [0.1, 1e-6])
def test_the_answer_is_the_same_with_and_without_a_gradient(sigma):
    clean = torch.tensor(data.astronaut()[40:88, 140:188]).permute(2, 0, 1) / 255
    noisy = clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    plain, followed = (
        second_pass(noisy.clone().requires_grad_(wanted), clean, sigma, 0.1, None, 160, rounds_for(3, 2)[:1])
        for wanted in (False, True)
    )
    assert followed.requires_grad
    torch.testing.assert_close(plain, followed.detach(), rtol=0, atol=1e-5)


def test_patch_rows_are_those_of_unfold():
    image = torch.arange(3 * 7 * 9.0).view(3, 7, 9)
    assert torch.equal(patch_rows(image, 4).flatten(0, 1), torch.nn.functional.unfold(image, 4).T)


def test_two_rounds_beat_one():
    clean = torch.tensor(data.astronaut()[40:168, 140:268]).permute(2, 0, 1) / 255
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    pilot = PatchDenoiser(0.1, guided=False).fit(noisy)(noisy)
    one, two = (second_pass(noisy, pilot, 0.1, 0.1, None, 160, rounds_for(3, count)) for count in (1, 2))
    assert (two - clean).square().mean() < 0.99 * (one - clean).square().mean()
