import numpy as np
import pytest
import torch

from tests import noises
from tests.noises import training, unseen
from tests.support import assert_same_model, cli, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.learning.run import CheckpointFile

pytestmark = pytest.mark.usefixtures("folder")


def test_train_and_inspect_say_what_was_found(learned, folder):
    np.save("x.npy", training("coloured"))
    assert "noise: stationary" in cli("train", "x.npy", "--out", "m.st")
    assert_same_model(ManifoldDenoiser.load("m.st"), learned("coloured"))
    assert "stationary" in cli("inspect", "m.st", "--plot-noise", "noise.png")
    assert (folder / "noise.png").read_bytes()[:4] == b"\x89PNG"
    np.save("x.npy", training("white"))
    assert "noise: diagonal" in cli("train", "x.npy", "--out", "m.st", "--noise", "diagonal", "--sigma", 0.01)


def test_gaps_and_a_report(learned):
    np.save("x.npy", training("gaps"))
    np.save("test.npy", x := unseen("gaps"))
    assert "--allow-missing" in cli("train", "x.npy", "--out", "m.st", fails=True)
    cli("train", "x.npy", "--out", "m.st", "--allow-missing")
    cli("denoise", "m.st", "test.npy", "--out", "y.npy", "--sigma", "auto", "--report", "report.csv")
    assert np.array_equal(np.load("y.npy"), learned("gaps")(x, "auto"))
    table = np.genfromtxt("report.csv", delimiter=",", names=True)
    for name, values in learned("gaps").assess(x, "auto")._asdict().items():
        np.testing.assert_allclose(table[name], values.double(), rtol=1e-6)


def test_any_model_of_the_default_recipe_can_fill_gaps():
    clean = ribbon(300, seed=1)[1]
    np.save("test.npy", noises.gaps(clean))
    cli("denoise", "model.safetensors", "test.npy", "--out", "y.npy", "--allow-missing")
    assert np.square(np.load("y.npy") - clean.numpy()).sum(1).mean() < 4e-4


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("train x.npy --out m.st --noise counts", "not negative"),
        ("train x.npy --out m.st --noise white --noise-sample x.npy", "no kind is left"),
        ("denoise model.safetensors x.npy --out y.npy --sigma loud", "a number or auto"),
        ("denoise model.safetensors x.npy --out y.npy --report r.npy", "must end in"),
        ("denoise model.safetensors x.npy --out y.csv --report y.csv", "the same file"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(folder, arguments, complaint):
    before = set(folder.iterdir())
    assert complaint in cli(*arguments.split(), fails=True)
    assert set(folder.iterdir()) == before


def test_resuming_imputes_the_rows_as_an_unbroken_run_does(folder, monkeypatch):
    clean = ribbon(20_000)[1]
    np.save("x.npy", noises.spikes(clean) + 0 * noises.gaps(clean) + noises.rows(torch.zeros_like(clean), 5))
    command, offer, offers = (
        ["train", "x.npy", "--allow-missing", "--checkpoint-every", 0, "--out"],
        CheckpointFile.offer,
        [],
    )
    cli(*command, "unbroken.st")

    def interrupted(self, state):
        offer(self, state)
        offers.append(state)
        if len(offers) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(CheckpointFile, "offer", interrupted)
    cli(*command, "m.st", fails=True)
    cli(*command, "m.st", "--resume")
    assert (folder / "m.st").read_bytes() == (folder / "unbroken.st").read_bytes()
