import pytest
import torch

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
