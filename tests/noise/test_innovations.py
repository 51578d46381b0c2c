"""What the other coordinates predict, and the spikes, gaps and columns that it shows."""

import numpy as np
import pytest
import torch

from tests import noises
from tests.noises import TRAIN, WIDE
from tests.support import SIGMA, randn
from torch_mt.noise.columns import ColumnValues, own_columns
from torch_mt.noise.innovations import BlockRegression
from torch_mt.noise.spikes import without_gaps, without_spikes


def test_innovations_are_the_residuals_of_least_squares():
    rows = (randn(300, 6) @ randn(6, 6, seed=1)).double()
    others = torch.cat([rows[:, 1:], torch.ones(300, 1)], 1)
    expected = rows[:, :1] - others @ torch.linalg.lstsq(others, rows[:, :1]).solution
    torch.testing.assert_close(BlockRegression.of(rows).innovations(rows)[:, :1], expected)


@pytest.mark.parametrize("size", [40, 301])
def test_factor_analysis_finds_each_columns_noise(size):
    scales = 0.1 * noises.spread(size)
    regression = BlockRegression.of(randn(6000, 8, seed=1) @ randn(8, size, seed=2) + scales * randn(6000, size))
    found = regression.scales() * regression.noise_shares().sqrt()
    assert (regression.scales() / scales).max() > 1.15 and (found / scales).log().abs().quantile(0.9) < 0.05


def test_channels_that_are_referenced_to_their_mean_do_not_predict_their_noise():
    noise = randn(2000, 32)
    assert BlockRegression.of(noise - noise.mean(1, keepdim=True)).scales().min() > 0.9


def spikes_of(x):
    x = x - x.nanmedian(0).values
    return without_spikes(x, without_gaps(x), x[:0], False)


def test_gaps_are_drawn_with_the_noise_of_the_rest():
    x = noises.gaps(TRAIN)
    assert (without_gaps(x).rows - TRAIN)[x.isnan()].std() == pytest.approx(SIGMA, rel=0.25)


@pytest.mark.parametrize("size", [30, 3000])
def test_spikes_are_found_where_they_are(size):
    x = noises.spikes(TRAIN, size=size)
    found, large = spikes_of(x), (x - TRAIN).abs() / SIGMA
    assert found.spike_odds > 0 and found.drawn[large > 10].float().mean() > 0.99
    assert found.drawn[large < 2].float().mean() < 1e-3


def test_gaussian_noise_and_rare_bumps_have_no_spikes():
    places = 10 + 76 * noises.uniform(len(TRAIN), 1, seed=1)
    bumps = (noises.uniform(len(TRAIN), 1, seed=2) < 0.02) * (-(((torch.arange(WIDE) - places) / 1.5) ** 2)).exp()
    assert spikes_of(noises.white(TRAIN)) is None
    found = spikes_of(noises.white(TRAIN + bumps))
    assert found is None or not found.spike_odds


def test_a_value_that_recurs_in_its_column_is_no_spike():
    x = noises.spikes(TRAIN, share=0.002)
    x[::100, 17] += 20 * SIGMA
    found = spikes_of(x)
    assert found.recurring.nonzero().tolist() == [[17]] and found.spike_odds > 0


def test_the_grain_of_columns():
    generator = np.random.default_rng(0)
    counts, flag = generator.poisson(np.geomspace(0.01, 30, 20), (600, 20)) / 4, generator.random((600, 1)) < 0.4
    grain = ColumnValues.of(np.hstack([counts, flag / 4, generator.random((600, 1))]))
    assert grain.step == 0.25 and grain.flags.nonzero().tolist() == [[20]]
    assert grain.off_lattice.nonzero().tolist() == [[21]]
    grain = ColumnValues.of(np.hstack([generator.random((600, 20)), flag, generator.integers(5, size=(600, 1))]))
    assert grain.step == 0 and grain.flags.nonzero().tolist() == [[20], [21]] and not grain.off_lattice.any()


def test_which_columns_stand_apart():
    def own(scale, explained, predicted_too=False):
        scales, shares = torch.tensor([1.0] * 30 + [scale]), torch.tensor([0.9] * 30 + [explained])
        found = own_columns(scales, shares, 0.02, True, predicted_too)
        assert not found[:30].any()
        return bool(found[30])

    assert own(1.8, 0.0) and own(1e-9, 0.0) and own(1e-9, 0.9) and own(1e3, 0.9) and own(5, 0.9, predicted_too=True)
    assert not (own(1.2, 0.0) or own(1.8, 0.9) or own(5, 0.9))
