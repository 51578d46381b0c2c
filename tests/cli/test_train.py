import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from tests import noises
from tests.support import ROOT, SIZE, bumps, cli, held, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.learning import fit
from torch_mt.learning.run import CheckpointFile

pytestmark = [pytest.mark.filterwarnings("always::torch_mt.DenoiserWarning"), pytest.mark.usefixtures("folder")]
X = ribbon(4000)[0].numpy()


def test_noise_options():
    np.savetxt("scale.csv", np.full((1, SIZE), 0.0101), delimiter=",")
    np.save("noise.npy", X - ribbon(4000)[1].numpy())
    assert "sigma = 0.0101" in cli("train", "x.npy", "--out", "m.st", "--noise-scale", "scale.csv")
    cli("train", "x.npy", "--out", "m.st", "--noise-sample", "noise.npy")
    assert ManifoldDenoiser.load("m.st").graph_buffers.unit.std() > 0


@pytest.mark.parametrize(
    ("options", "blocks", "stops", "chunks"),
    [([], False, [1, 3, 4, 8], 9), ([], True, [1, 3], 8), (["--config", "paper.toml"], False, [1, 2], 3)],
)
def test_resuming_ends_with_the_model_of_an_unbroken_run(folder, monkeypatch, options, blocks, stops, chunks):
    monkeypatch.setattr(fit, "_WORKING_ROWS", 5000)
    np.save("x.npy", noises.white(bumps(10_000)) if blocks else ribbon(40_000)[0])
    command, offer = ["train", "x.npy", "--checkpoint-every", 0, *options, "--out"], CheckpointFile.offer
    cli(*command, "unbroken.st")
    assert (held(ManifoldDenoiser.load("unbroken.st")).frame.blocks is not None) == blocks
    for stop in stops:
        offers = iter(range(1, 99))

        def interrupted(self, state, stop=stop, offers=offers):
            offer(self, state)
            if next(offers) == stop:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(CheckpointFile, "offer", interrupted)
            cli(*command, f"{stop}.st", fails=True)
            assert "other data or other options" in cli(*command, f"{stop}.st", "--resume", "--seed", 1, fails=True)
            cli(*command, f"{stop}.st", "--resume")
            assert next(offers) == chunks + 1  # no chunk was done twice
        assert (folder / f"{stop}.st").read_bytes() == (folder / "unbroken.st").read_bytes()
    assert not list(folder.glob("*.checkpoint"))


def test_resuming_after_a_kill(folder):
    np.save("x.npy", ribbon(80_000)[0])
    command = ["train", "x.npy", "--checkpoint-every", "0", "--out"]
    with subprocess.Popen(
        [sys.executable, "-m", "torch_mt", *command, "m.st"], env=os.environ | {"PYTHONPATH": str(ROOT)}
    ) as run:
        while run.poll() is None and not (folder / "m.st.checkpoint").exists():
            time.sleep(0.005)
        run.kill()
    assert run.returncode == -signal.SIGKILL and not (folder / "m.st").exists()
    assert "afresh" not in cli(*command, "m.st", "--resume")
    cli(*command, "unbroken.st")
    assert (folder / "m.st").read_bytes() == (folder / "unbroken.st").read_bytes()


def test_a_checkpoint_of_an_earlier_format_is_refused_by_name(folder):
    shutil.copy(ROOT / "tests/stored/v1/run.checkpoint", folder / "m.st.checkpoint")
    output = cli("train", "x.npy", "--out", "m.st", "--resume", fails=True)
    assert "m.st.checkpoint is a checkpoint of format version 1" in output
    assert (folder / "m.st.checkpoint").exists() and not (folder / "m.st").exists()
