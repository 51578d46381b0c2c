import errno
import os
import resource
from importlib.util import find_spec

import h5py
import numpy as np
import pytest
import torch

from tests.support import SIGMA, SIZE, assert_same_fit, cli, python, ribbon
from torch_mt import ManifoldDenoiser

pytestmark = [pytest.mark.filterwarnings("always::torch_mt.DenoiserWarning"), pytest.mark.usefixtures("folder")]
X = ribbon(4000)[0].numpy()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "torch_mt", "train", "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--resume" in done.stdout and "click" in imported and not imported & {"torch", "numba", "numpy"}


def test_from_generate_to_inspect(folder):
    cli("generate", "torus", "--out", "data", "--train", 5000, "--test", 500)
    cli(
        "train",
        "data/train_noisy.npy",
        "--out",
        "m.st",
        "--sigma",
        SIGMA,
        "--clean",
        "data/train_clean.npy",
        "--log-dir",
        "run",
    )
    cli("denoise", "m.st", "data/test_noisy.npy", "--out", "y.npy")
    error = np.square(np.load("y.npy") - np.load("data/test_clean.npy")).sum(1).mean()
    report = cli("inspect", "m.st", "--plot", "graph.png")
    assert error < 2.7 * SIGMA**2 and float(report.partition("estimated MSE")[2].split()[0]) == pytest.approx(
        error, rel=0.2
    )
    assert (folder / "graph.png").read_bytes()[:4] == b"\x89PNG" and list((folder / "run").iterdir())


def test_commands_equal_the_library(default):
    np.savetxt("a.csv", X[:1000], delimiter=",")
    np.save("b.npy", X[1000:])
    cli("train", "a.csv", "b.npy", "--out", "m.st")
    assert_same_fit(ManifoldDenoiser.load("m.st"), default)
    long = ribbon(70_000, seed=1)[0]
    long[5, 5] = torch.nan
    np.save("turned.npy", long.T)
    assert "1 rows held NaN" in cli(
        "denoise", "m.st", "turned.npy", "--out", "y.pt", "--sigma", 0.02, "--samples-in", "columns"
    )
    torch.testing.assert_close(torch.load("y.pt"), default(long, 0.02), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("shape", [(0, SIZE), (SIZE,)])
def test_no_rows_and_one_sample(default, shape):
    np.save("few.npy", np.ones(shape, np.float32))
    cli("denoise", "model.safetensors", "few.npy", "--out", "y.npy")
    assert np.array_equal(np.load("y.npy"), default(torch.ones(shape)))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("train x.npy --out model.safetensors --sigma -1", "sigma must be a finite number ≥ 0"),
        ("train nan.npy --out model.safetensors", "row 77 of the data holds NaN"),
        ("train turned.npy --out model.safetensors", "--samples-in"),
        ("train x.npy --out link.npy", "would overwrite the input"),
        ("train x.npy --out paper.toml --config paper.toml", "would overwrite the input"),
        ("train x.npy --out m.st --clean turned.npy", "the clean data has shape"),
        ("denoise model.safetensors turned.npy --out y.npy", "--samples-in"),
        ("denoise model.safetensors x.npy --out link.npy", "would overwrite the input"),
        ("denoise model.safetensors x.npy --out model.safetensors", "would overwrite the input"),
        ("denoise model.safetensors . --out y.npy", "would become a shard"),
        ("denoise model.safetensors x.npy --out y.xyz", "format of y.xyz is unknown"),
        ("denoise model.safetensors x.npy --out y.npy --sigma -1", "≥ 0"),
        ("denoise model.safetensors x.npy --out y.npy --device cuda:99", "needs a CUDA GPU"),
        ("denoise x.npy model.safetensors --out y.npy", "is damaged, or is no torch_mt file"),
        ("inspect model.safetensors --plot model.safetensors", "would overwrite the input"),
    ],
)
def test_a_mistake_is_named_and_loses_nothing(folder, arguments, complaint):
    np.save("nan.npy", np.where(np.arange(len(X))[:, None] == 77, np.nan, X))
    np.save("turned.npy", X.T)
    os.link("x.npy", "link.npy")
    before = contents(folder)
    assert complaint in cli(*arguments.split(), fails=True)
    assert contents(folder) == before


@pytest.mark.parametrize("suffix", ["npy", "npz", "h5", "pt", "safetensors", "csv", "mat", "parquet", "xlsx"])
def test_a_full_disk_leaves_the_earlier_output(folder, suffix):
    np.save("x.npy", X[:2000])
    cli(*(command := ["denoise", "model.safetensors", "x.npy", "--out", f"y.{suffix}"]))
    before, limits = contents(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, limits[1]))
    try:
        output = cli(*command, "--sigma", 1, fails=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Error: no room " in output
    assert contents(folder) == before


@pytest.mark.parametrize("missing", [None, "pycbc"])
def test_the_demo(folder, monkeypatch, missing):
    monkeypatch.setattr("torch_mt.cli.demo.find_spec", lambda name: None if name == missing else find_spec(name))
    output = cli("demo", "--samples", 1000)
    assert "it found: diagonal" in output and float(output.partition("the error falls by ")[2].split()[0]) > 6
    assert ("uses pulses" in output and "pulses: MSE" in output) if missing else "gw: MSE" in output
    assert {path.name for path in (folder / "out/demo").iterdir()} == {
        "model.safetensors",
        "denoised.png",
        "tensorboard",
    }


def test_a_full_disk_while_a_copy_of_hdf5_grows(folder):
    with h5py.File("x.h5", "w") as file:
        file["x"] = (1000 * X).astype("i1")
    before, limits = contents(folder), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, limits[1]))
    try:
        output = cli("denoise", "model.safetensors", "x.h5", "--out", "y.h5", fails=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "no room to write" in output and contents(folder) == before


def test_a_share_that_refuses_modes_and_links_still_gets_the_output(folder, default, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    np.save("y.npy", X[:1])
    for name in ("chmod", "fchmod", "link"):
        monkeypatch.setattr(os, name, refuse)
    cli("denoise", "model.safetensors", "x.npy", "--out", "y.npy")
    assert np.array_equal(np.load("y.npy"), default(X)) and not list(folder.glob(".*"))
