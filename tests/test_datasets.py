import numpy as np
import pytest

from torch_mt import datasets
from torch_mt.cli.generate import _DATA_SETS


def test_the_command_offers_every_set():
    assert _DATA_SETS == datasets.NAMES


def test_the_formulas():
    x, y, z = datasets.clean("torus", 500).T
    np.testing.assert_allclose(np.hypot(np.hypot(x, y) - 1, z), 0.4, atol=1e-6)
    x, y, z = datasets.clean("swiss_roll", 500).T
    np.testing.assert_allclose(np.cos(10 * np.hypot(x, z)), x / np.hypot(x, z), atol=1e-5)
    pulses = datasets.clean("pulses", 1100)
    np.testing.assert_allclose([np.linalg.norm(pulses, axis=1) - 1, pulses.sum(1)], 0, atol=1e-5)
    noisy, clean = datasets.sample("sphere", 20_000, sigma=0.3)
    assert (noisy - clean).std() == pytest.approx(0.3, rel=0.02)


def test_waveforms_merge_at_their_sample_and_are_cached(tmp_path, monkeypatch):
    pytest.importorskip("pycbc")
    monkeypatch.setenv("TORCH_MT_CACHE", str(tmp_path))
    (tmp_path / "gw-0.npy").write_bytes(b"damaged")
    few, more = datasets.clean("gw", 5), datasets.clean("gw", 9)
    assert more.shape == (9, 2048) and np.array_equal(few, more[:5])
    assert (abs(abs(more).argmax(1) - 1843) < 40).all()
    assert (abs(datasets.clean("gw_cropped", 3)).argmax(1) == 1843).all()
    monkeypatch.setitem(datasets._WAVEFORMS, "gw", None)
    assert np.array_equal(datasets.clean("gw", 7), more[:7])
