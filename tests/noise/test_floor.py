"""The test that noise must pass."""

import pytest
import torch
from scipy.fft import dctn

from tests.support import randn
from torch_mt.noise.floor import cosine_transform, find_floor
from torch_mt.noise.sources.rows import variance_bound
from torch_mt.noise.thickness import local_floor


def with_spectrum(variances, count=2000):
    turn = torch.linalg.qr(randn(len(variances), len(variances), seed=1)).Q
    return randn(count, len(variances)) * variances.sqrt() @ turn


def test_the_cosine_transform_is_scipys():
    rows = randn(4, 30, dtype=torch.float64)
    expected = dctn(rows.view(4, 5, 6).numpy(), axes=(1, 2), norm="ortho")
    torch.testing.assert_close(cosine_transform(rows, (5, 6)).view(4, 5, 6), torch.from_numpy(expected))


@pytest.mark.parametrize(("count", "size", "rank"), [(2000, 64, 5), (100, 20, 2), (80, 3000, 5), (3000, 40, 24)])
def test_a_floor_under_a_few_directions_is_shown_at_its_level(count, size, rank):
    floor = find_floor(randn(count, rank, seed=1) @ randn(rank, size, seed=2) + 0.5 * randn(count, size), (size,))
    assert floor.shown and floor.variance == pytest.approx(0.25, rel=0.15) and floor.ceiling >= floor.variance


@pytest.mark.parametrize("power", [0, 0.5, 1, 2])
def test_a_power_law_has_no_floor(power):
    assert not find_floor(with_spectrum(torch.arange(1.0, 65) ** -power), (64,)).shown


@pytest.mark.parametrize(("count", "power"), [(1200, 0.4), (240, 1.2)])
def test_nor_where_few_rows_blur_its_weak_directions(count, power):
    assert not find_floor(with_spectrum(torch.arange(1.0, 79) ** -power, count), (78,)).shown


def test_the_signal_in_a_floor_is_taken_off():
    variances = 16 / torch.arange(1.0, 65) + 1
    assert variances[-8:].mean() > 1.25 and find_floor(with_spectrum(variances, 8000)).variance < 1.12


def test_the_flat_end_of_an_autoregressive_signal_is_no_floor():
    assert not find_floor(randn(4000, 128).cumsum(1), (128,)).shown


def test_rows_that_take_turns():
    assert find_floor(randn(4, 64)[torch.arange(400) % 4] + 0.1 * randn(400, 64, seed=1)).shown


def test_a_lower_bound_overrules_a_level_spectrum():
    rows = randn(2000, 3, seed=1) @ randn(3, 40, seed=2) + randn(2000, 40)
    assert find_floor(rows, bound=1.1).shown and not find_floor(rows, bound=0.5).shown


def test_residuals_bound_the_noise():
    noise, signal = randn(4000, 32), randn(4000, 32, seed=1)
    assert 1 < variance_bound(noise, signal) < 1.1
    quiet_columns = noise * (1 + 3 * (torch.arange(32) >= 8))
    quiet_in_the_dark = noise * (1 + 3 * (signal > -1))
    events = noise + 10 * (randn(4000, 32, seed=2) > 1.3)
    for residuals in (quiet_columns, quiet_in_the_dark, events):
        assert variance_bound(residuals, signal) < residuals.var() / 3


def test_the_residuals_of_a_few_rows_bound_it_despite_their_leverage():
    noise, signal = randn(32, 20_000), randn(32, 20_000, seed=1)
    along = torch.nn.functional.normalize(signal - signal.mean(0), dim=0)
    residuals = (noise - noise.mean(0) - along * (along * noise).sum(0)) * (32 / 30) ** 0.5
    assert 1 < variance_bound(residuals, signal) < 1.05


def test_the_thickness_of_a_sphere_is_noise_and_that_of_a_ball_is_not():
    sphere = torch.nn.functional.normalize(randn(4000, 3), dim=1)
    floor = local_floor(sphere + 0.01 * randn(4000, 3, seed=1))
    assert floor.shown and floor.variance == pytest.approx(1e-4, rel=0.25)
    assert not local_floor(sphere).shown
    assert local_floor(randn(4000, 3)) is None and local_floor(randn(4000, 3) * torch.tensor([1, 1, 0.01])) is None
