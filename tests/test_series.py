import pytest
import torch

from tests.moving import LENGTH, burst_model, bursts
from tests.support import SIZE, randn, ribbon
from torch_mt.series import sweep

SIGNAL = ribbon(1, seed=4)[1][0]
LEVEL = float(SIGNAL.norm()) / 20


def test_a_signal_is_found_at_the_ratio_of_a_matched_filter(default, monkeypatch):
    monkeypatch.setattr("torch_mt.series._VALUES", 100 * SIZE)
    series = LEVEL * randn(3000)
    series[1200 : 1200 + SIZE] += SIGNAL
    series[10] = torch.nan
    found = sweep(default, series.numpy(), LEVEL, step=3)
    assert found.ratio.isnan().tolist() == (found.start <= 10).tolist() and len(found.start) == (3000 - SIZE) // 3 + 1
    ratio, place = found.ratio.nan_to_num(0).max(0)
    matched = float(series[1200 : 1200 + SIZE] @ SIGNAL / SIGNAL.norm()) / LEVEL
    assert found.start[place] == 1200 and float(ratio) == pytest.approx(matched, rel=0.02)


def test_a_series_that_does_not_fit_is_named(default):
    for series in (randn(SIZE - 1), randn(2, 100)):
        with pytest.raises(ValueError, match=rf"expected \[T\] with T at least the {SIZE}"):
            sweep(default, series, 1.0)


def test_the_threshold_holds_its_rate_and_weak_signals_pass_it():
    sigma, windows, clean = 6.0, 20_000, bursts(500, seed=1)[1]
    noise = sigma * randn(windows * LENGTH, seed=7)
    found = sweep(burst_model(), noise, sigma, step=LENGTH, false_alarms=0.005)
    assert float((found.log_bayes_factor > found.threshold).float().mean()) == pytest.approx(0.005, rel=0.35)
    with_signals = sweep(burst_model(), noise[: clean.numel()] + clean.flatten(), sigma, step=LENGTH)
    assert with_signals.threshold is None and (with_signals.log_bayes_factor > found.threshold).float().mean() > 0.85
    assert (with_signals.ratio > found.ratio.quantile(0.995)).float().mean() > 0.7
    with pytest.raises(ValueError, match="must be below 1"):
        sweep(burst_model(), noise, sigma, false_alarms=5)


def test_the_bayes_factor_has_a_mean_of_one_under_noise():
    found = sweep(burst_model(), 40 * randn(20_000 * LENGTH), 40.0, step=LENGTH)
    assert float(found.log_bayes_factor.exp().mean()) == pytest.approx(1, abs=0.05)
