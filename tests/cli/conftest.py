import numpy as np
import pytest

from tests.support import ribbon

PAPER = "intrinsic_dim = 2\nsigma = 0.01\nprojection = true\n[radius]\nscale = 6\nneighbours = 25\n"


@pytest.fixture
def folder(tmp_path, monkeypatch, default):
    """The working folder, with noisy rows, their model, and a config of the paper's recipe."""
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", ribbon(4000)[0])
    default.save("model.safetensors")
    (tmp_path / "paper.toml").write_text(PAPER)
    return tmp_path
