import pytest

from scripts.common import paper_denoiser
from torch_mt import ManifoldDenoiser
from torch_mt.growth.radius import given_law

from .support import ROOT

D, d, n = 2048, 2, 64
# R² of a landmark with 64 samples, and the neighbours' R² over D, from the paper's table and in units of σ².
TABLE = {
    1: (1.2 * (D + D / 8 + 20 * d), 2.39),
    2: (2.06 * D, 2.39),
    3: (1.2 * (D + D / 8 + 8 * d), 2.39),
    4: (2.75 * D, 3.13),
    5: (1.3 * (D + D / 4 + 20 * d), 2.39),
    6: (1.15 * (D + D / 8 + 4 * d), 2.39),
    7: (2.39 * D, 2.75),
    8: (1.5 * (D + D / 8 + 30 * d), 2.39),
    9: (2 * D, 2.39),
    10: (2.19 * D, 2.39),
    11: (3.13 * D, 3.53),
    12: (1.94 * D, 2.39),
}


@pytest.mark.parametrize("number", TABLE)
def test_the_twelve_configs_are_the_papers(number):
    settings = paper_denoiser(number)._learner.settings
    law = given_law(settings, settings.radius, D, d)
    assert (law.base + law.decay / n**law.power, law.neighbour_radius / D) == pytest.approx(TABLE[number])
    assert (settings.sigma, settings.intrinsic_dim, settings.projection, settings.check) == (0.01, 2, True, False)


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
        ("sigma = 0", "sigma must be a finite number > 0"),
        ("sigma = nan", "sigma must be a finite number > 0"),
        ("sigma = '0.1'", "sigma must be a finite number > 0"),
        ("sigma = 0,1", "not valid TOML"),
        ("intrinsic_dim = 1.5", "intrinsic_dim must be a whole number"),
        ("check = 1", "true or false"),
    ],
)
def test_a_bad_config_is_named(tmp_path, text, complaint):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ValueError, match=complaint):
        ManifoldDenoiser.from_config(tmp_path / "c.toml")
