import pytest

from scripts.common import paper_denoiser
from tests.support import ROOT
from torch_mt import ManifoldDenoiser


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_config_as_editors_save_it(tmp_path, encoding, newline):
    text = (ROOT / "configs/paper/denoiser_01.toml").read_text("utf-8").replace("\n", newline)
    (tmp_path / "c.toml").write_bytes(text.encode(encoding, "replace"))
    assert ManifoldDenoiser.from_config(tmp_path / "c.toml")._learner.settings == paper_denoiser(1)._learner.settings


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("sigam = 0.1", "unknown key 'sigam'.*Did you mean 'sigma'"),
        ("intrinsic_dim = 2\n[radius]\nscale = 1\nneighbors = 2", "unknown key 'neighbors' in radius"),
        ("intrinsic_dim = 2\n[radius]\nscale = 1", "radius is incomplete.*neighbours"),
        ("[radius]\nscale = 1\nneighbours = 2", "needs intrinsic_dim"),
        ("sigma = -1", "sigma must be a finite number ≥ 0"),
        ("sigma = nan", "sigma must be a finite number ≥ 0"),
        ("sigma = '0.1'", "sigma must be a finite number ≥ 0"),
        ("sigma = 0,1", "not valid TOML"),
        ("intrinsic_dim = 1.5", "intrinsic_dim must be a whole number"),
        ("noise = 'pink'", "noise must be auto or one of white, diagonal"),
        ("noise = 'counts'\nsigma = 1", "leave sigma out"),
        ("noise = 'diagonal'\nsigma = 0", "the data is clean"),
        (
            "allow_missing = true\nintrinsic_dim = 2\n[radius]\nscale = 1\nneighbours = 2",
            "belong to the default recipe",
        ),
        ("check = 1", "true or false"),
    ],
)
def test_a_bad_config_is_named(tmp_path, text, complaint):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ValueError, match=complaint):
        ManifoldDenoiser.from_config(tmp_path / "c.toml")
