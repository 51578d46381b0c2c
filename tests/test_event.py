"""The search for a merger of black holes, on simulated strain."""

import re

import h5py
import numpy as np
import pytest
from click.testing import CliRunner

from scripts import strain
from scripts.examples import event

SMALL = ["--samples", "2400", "--masses", "middle"]


def run(*arguments):
    return CliRunner().invoke(event.main, list(map(str, arguments)), catch_exceptions=False)


def write(path, made):
    with h5py.File(path, "w") as file:
        file["meta/Detector"] = made.detector
        file["strain/Strain"] = made.values
        file["strain/Strain"].attrs.update(Xstart=1_000_000_000, Xspacing=1 / made.rate)
    return path


def test_an_injected_merger_is_found(tmp_path):
    output = run("--out", tmp_path, *SMALL).output
    lines = re.findall(r"GPS ([\d.]+), SNR ([\d.]+); matched filter SNR ([\d.]+),.*overlap ([\d.]+)", output)
    for (time, ours, matched, overlap), injected in zip(np.array(lines, float), (20, 14), strict=True):
        assert time == pytest.approx(event.INJECTED, abs=0.02) and matched == pytest.approx(injected, abs=3)
        assert ours == pytest.approx(matched, rel=0.05) and overlap > 0.93
    masses = np.array(re.findall(r"frame ([\d.]+) \(90 %: ([\d.]+) to ([\d.]+)\).*'s ([\d.]+)", output), float)
    assert len(masses) == 2
    for median, low, high, of_template in masses:
        assert low < median < high < 1.25 * low and median == pytest.approx(of_template, rel=0.08)
    with np.load(tmp_path / "waveforms.npz") as saved:
        assert saved["H1_gps"][saved["H1_denoised"].argmax()] == pytest.approx(event.INJECTED, abs=0.03)
    assert (tmp_path / "event.png").stat().st_size > 10_000


def test_gaps_and_foreign_files_are_named(tmp_path):
    made = strain.simulated("H1", 20, 17, seed=1)
    made.values[3 * made.rate + 5] = np.nan
    stretch, gaps = strain.longest_stretch(strain.read(write(tmp_path / "a.hdf5", made)))
    assert stretch.start == 1_000_000_004 and len(stretch.values) == 28 * made.rate
    assert "H1 has gaps or NaN in 1 of its 32 seconds, the first at GPS 1000000003" in gaps
    made.values[16 * made.rate : 18 * made.rate] = 0
    result = run(write(tmp_path / "b.hdf5", made), "--out", tmp_path)
    assert result.exit_code == 1 and "gaps or NaN in 3" in result.output and "needs 16" in result.output
    (tmp_path / "c.hdf5").write_text("no strain")
    assert "is no open-data strain file" in run(tmp_path / "c.hdf5", "--out", tmp_path).output
