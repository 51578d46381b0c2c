"""The experiments, examples and notebooks, at a small size."""

import json

import nbclient
import nbformat
import pytest
import torch
from click.testing import CliRunner
from PIL import Image
from skimage import data

from scripts.common import Workload, with_noise
from scripts.examples import inpainting, recovery, sampling
from scripts.paper import __main__ as paper
from scripts.paper import autoencoders, images
from tests.support import ROOT


def run(script, *arguments):
    result = CliRunner().invoke(script.main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_the_papers_experiments_run_and_resume(tmp_path):
    arguments = [ROOT / "configs/experiments/quick.toml", "--out", tmp_path]
    run(paper, *arguments)
    pictures = {"tradeoff.png", "ablation.png", "training_curve.png", "graphs.jpg"}
    assert {path.name for path in tmp_path.iterdir()} == pictures | {"tables.md", "steps"}
    results = {path.stem: json.loads(path.read_text())["result"] for path in (tmp_path / "steps").iterdir()}
    first = results["denoiser_1"]
    assert first["mixed"]["output MSE"] < first["first"]["output MSE"] / 10
    assert first["mixed"]["multiplications"] < first["zero"]["multiplications"] / 2
    assert all(0.8 < row[size] < 1.3 for row in results["scaling"] for size in ("D = 8", "D = 32"))
    with_tunnels, without = (float(row["stuck"].rstrip("%")) for row in results["swiss_roll"])
    assert with_tunnels == 0 and without > 10
    median, least, most = (row["landmarks"] for row in results["orders"])
    assert least <= median <= most and least < most
    bases = results["readings_4"]
    assert bases["as printed"] == pytest.approx(bases["ours"], rel=0.05)
    assert bases["and from the previous basis"] > 5 * bases["ours"]
    tables = (tmp_path / "tables.md").read_text()
    (tmp_path / "steps" / "denoiser_4.json").unlink()
    assert [line for line in run(paper, *arguments).splitlines() if "running" in line] == ["running denoiser_4"]
    assert (tmp_path / "tables.md").read_text() == tables


def test_an_autoencoder_trains_until_it_levels_off():
    clean = torch.randn(1200, 2, generator=torch.Generator().manual_seed(0)) @ torch.eye(2, 8)
    noisy = with_noise(clean, 0.1)
    plane = Workload(noisy[:1000], noisy[1000:], clean[1000:], 0.1)
    result = autoencoders.train(plane, [2], 0.01, 100, 500)
    assert result["levelled off"] == "yes" and result["output MSE"] == pytest.approx(2 * 0.1**2, rel=0.2)
    assert autoencoders.train(plane, [2], 0.01, 100, 3)["levelled off"] == "no"


def test_the_waveform_examples(tmp_path):
    run(sampling, "--samples", 3000, "--out", tmp_path / "a.png")
    errors = run(recovery, "--samples", 3000, "--out", tmp_path / "b.png").splitlines()[-2:]
    assert all(float(line.split()[-1]) < 5e-3 for line in errors)
    assert Image.open(tmp_path / "a.png").size[0] == Image.open(tmp_path / "b.png").size[0] == 1000


def test_the_image_examples(tmp_path):
    for line in run(inpainting, "--size", 64, "--out", tmp_path / "a.png").splitlines()[-2:]:
        before, after = (float(word) for word in line.split()[1::3])
        assert after > before + 1
    (tmp_path / "own").mkdir()
    for n in range(2):
        Image.fromarray(data.chelsea()[100 * n : 100 * n + 99, :150]).save(tmp_path / "own" / f"{n}.png")
    output = run(images, "--folder", tmp_path / "own", "--out", tmp_path / "out")
    assert all(float(line.split()[-2]) > 22 for line in output.splitlines()[-2:])
    assert len(list((tmp_path / "out").iterdir())) == 4


@pytest.mark.parametrize("name", ["1_traversal", "2_gravitational_waves", "3_loops"])
def test_notebooks(name, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_MT_SAMPLES", "3000")
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
