"""Each kind by itself, and the choice among them."""

from dataclasses import replace

import pytest
import torch
from torch.nn.functional import interpolate

from tests import noises
from tests.noises import TEST, TRAIN
from tests.support import SIGMA, mse, one_gaussian, python, randn
from torch_mt import ManifoldDenoiser
from torch_mt.noise import kinds
from torch_mt.noise.choice import kinds_named, ranked
from torch_mt.noise.kinds.counts import Counts, VarianceLine
from torch_mt.noise.kinds.diagonal import Diagonal
from torch_mt.noise.kinds.full import Full
from torch_mt.noise.kinds.speckle import Speckle
from torch_mt.noise.kinds.stationary import Stationary
from torch_mt.noise.kinds.white import White
from torch_mt.noise.residuals import Residuals

SIGNAL, WHITE = 1 + 9 * noises.uniform(3000, 1, 24, seed=1), randn(3000, 1, 24)
DRAWN = {
    White: WHITE,
    Diagonal: WHITE * noises.spread(24),
    Counts: WHITE * (2 * SIGNAL + 1).sqrt(),
    Speckle: WHITE * SIGNAL / 5,
    Stationary: noises.along(WHITE, 2, 0.7),
    Full: WHITE @ (torch.eye(24) + randn(24, 24, seed=2) / 10),
}


@pytest.mark.parametrize("kind", DRAWN)
def test_each_kind_is_the_likeliest_on_its_own_noise_and_whitens_it(kind):
    residuals = Residuals(DRAWN[kind], SIGNAL, (24,))
    assert ranked(list(DRAWN), residuals)[0] is kind
    fitted = kind.fit(residuals, False)
    white = fitted.whiten(residuals.values / fitted.variance(SIGNAL).sqrt())[:, 0]
    torch.testing.assert_close(white.T.cov(), torch.eye(24), rtol=0, atol=0.12)


def test_a_line_passes_under_a_group_that_holds_signal():
    residuals = Residuals(DRAWN[Counts], SIGNAL, (24,))
    line = VarianceLine.through(replace(residuals, values=residuals.values * (1 + ((SIGNAL - 5).abs() < 0.5))))
    assert float(line.slope) == pytest.approx(2, rel=0.05) and float(line.base) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("name", kinds.NAMES)
def test_each_file_holds_its_kind(name):
    assert {kind.name() for kind in kinds_named(name)} == {name}


def test_a_new_kind_takes_one_file(tmp_path):
    (tmp_path / "ramp.py").write_text(
        "import torch\nfrom ..kind import NoiseKind\n"
        "class Ramp(NoiseKind):\n"
        "    @classmethod\n"
        "    def fit(cls, residuals, named):\n"
        "        ramp = torch.arange(1.0, 1 + residuals.values.shape[2])[None] ** 2\n"
        "        return cls(ramp * (residuals.variances() / ramp).median())\n"
    )
    script = (
        f"import torch, torch_mt.noise.kinds as kinds; folders = [*kinds.__path__, {str(tmp_path)!r}]\n"
        "kinds.__path__ = folders; exec(open(kinds.__file__).read(), vars(kinds)); torch.manual_seed(0)\n"
        "from torch_mt import ManifoldDenoiser\n"
        "x = torch.randn(1500, 3) @ torch.randn(3, 20) + torch.arange(1, 21) * torch.randn(1500, 20) / 100\n"
        "print(ManifoldDenoiser().fit(x).noise.describe())"
    )
    assert python("-c", script).stdout.startswith("ramp, scales from 0.0")


def finer(x, size, mode):
    planes = interpolate(x[:, None, None], (1, size), mode=mode, **{"align_corners": True} if "bi" in mode else {})
    return planes[:, 0, 0]


@pytest.mark.parametrize(("size", "mode", "most"), [(140, "bilinear", 1.2), (300, "nearest", 1.2), (300, "bicubic", 2)])
def test_rows_that_were_interpolated_are_denoised_as_if_they_had_not_been(learned, size, mode, most):
    model = ManifoldDenoiser().fit(finer(noises.training("white"), size, mode))
    x, clean = noises.unseen("white"), finer(TEST, size, mode)
    assert model.noise.kind == "interpolated"
    assert mse(model(finer(x, size, mode)), clean) < most * mse(finer(learned("white")(x), size, mode), clean)


@one_gaussian
def test_rounding_is_removed_and_whole_numbers_that_are_the_signal_stay():
    step = 2 * SIGMA
    model = ManifoldDenoiser(screen=False).fit((TRAIN / step).round() * step)
    x = (TEST / step).round() * step
    assert model.noise.kind == "rounding" and model.sigma == pytest.approx(step / 12**0.5, rel=0.05)
    assert mse(model(x), TEST) < mse(x, TEST) / 5
    ratings = (3 + randn(2000, 3) @ randn(3, 20, seed=1) / 2 + randn(2000, 20, seed=2).cumsum(1) / 2).round()
    with pytest.warns(match="no noise was found"):
        assert torch.equal(ManifoldDenoiser().fit(ratings)(ratings), ratings)


def test_speckle_is_found():
    def noisy(clean, seed):
        return clean * (1 + 0.05 * randn(*clean.shape, seed=seed))

    train, test = (0.1 + 4 * clean.square().sqrt().mean() + clean for clean in (TRAIN, TEST))
    model = ManifoldDenoiser().fit(noisy(train, 0))
    assert model.noise.kind == "speckle" and mse(model(noisy(test, 1)), test) < mse(noisy(test, 1), test) / 15


@pytest.mark.parametrize("name", ["interpolated", "rounding"])
def test_a_kind_that_cannot_be_is_refused(name):
    with pytest.raises(ValueError, match=f"noise='{name}' needs"):
        ManifoldDenoiser(noise=name).fit(noises.training("white"))
