"""The second pass, apart from the model that guides it."""

import pytest
import torch

from tests.recordings import SIGMA, blobs, gain, noisy
from tests.support import randn
from torch_mt.windows.geometry import Piece
from torch_mt.windows.noise.covariance import WindowNoise
from torch_mt.windows.rounds import rounds_for
from torch_mt.windows.second_pass import GroupNoise, noise_in_groups, second_pass


def one_round(x, guide, how, noise=None, variance=1.0):
    how, piece = how.on(tuple(x.shape[2:])), Piece.of(x)
    return second_pass(
        piece, Piece.of(guide), piece.box, how, variance, SIGMA, noise and GroupNoise.of(noise, [how.shape], x)
    )


@pytest.mark.parametrize("count", [5, 20])
@pytest.mark.parametrize("white", [True, False])
def test_a_group_is_filtered_by_the_gaussian_of_its_guide(count, white):
    torch.manual_seed(0)
    pilot, excess = torch.randn(2, 3, count, 12, dtype=torch.float64)
    root = torch.eye(12, dtype=torch.float64) + (0 if white else 0.2 * torch.randn(12, 12, dtype=torch.float64))
    noise = root @ root.T
    by_hand = (pilot + excess) @ (pilot.mT @ pilot / count + 0.5 * noise).inverse() @ (0.5 * noise)
    found = noise_in_groups(pilot, excess, 0.5, None if white else pilot @ noise.inverse())
    torch.testing.assert_close(found, by_hand, rtol=0, atol=2e-3)


def noises(axes):
    law = torch.tensor([[0.0, 0], [0.5, -0.3], [0.5, 0.5], [2, 2]])
    yield None
    yield WindowNoise(torch.tensor([[0.5, 0], [0, 1.5]]).view(2, 2, *[1] * axes), law)
    yield WindowNoise(torch.tensor([[1, 0.4], [0.4, 1]]).view(2, 2, *[1] * axes) * torch.tensor([0.3, 1, 0.3]), law)


@pytest.mark.parametrize("extent", [(700,), (37, 45), (3, 50), (9, 12, 21), (5, 6, 7, 8)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernel_gives_what_torch_does(extent, dtype):
    clean = blobs(*extent, channels=2).to(dtype).expand(2, -1, *extent)
    x, guide = noisy(clean), noisy(clean, SIGMA / 3, 2)
    for noise in noises(len(extent)):
        for how in rounds_for(2, (8,) * len(extent), noise is None):
            found, expected = (
                one_round(x.clone().requires_grad_(wanted), guide, how, noise, 1.3) for wanted in (False, True)
            )
            errors = (found - expected.detach()).abs()
            # In single precision, the two may rank windows that are all but equally near otherwise.
            assert expected.requires_grad and (
                errors.max() < 1e-9 if dtype == torch.float64 else errors.median() < 1e-5
            )
            assert gain(found, x, clean) > 1


def test_a_flat_guide_and_a_vanishing_sigma_do_no_harm():
    x, how = noisy(torch.zeros(1, 1, 30, 40)), rounds_for(1, (8, 8), True)[1]
    assert one_round(x, torch.zeros_like(x), how).abs().max() < 1e-6
    assert one_round(x, x + 1e-7 * randn(*x.shape), how, variance=1e-12).sub(x).abs().max() < 1e-4


def test_the_covariance_of_a_recording_is_that_of_its_window():
    noise = list(noises(2))[2]._replace(least=0.0)
    values = randn(1, 2, 4, 5, dtype=torch.float64)
    torch.testing.assert_close(noise.times(values).flatten(), noise.covariance((4, 5)) @ values.flatten())
