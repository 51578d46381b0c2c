import pytest

from scripts.common import paper_denoiser
from torch_mt.growth.radius import given_law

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
    law = given_law(settings, D)
    assert (law.base + law.decay / n**law.power, law.neighbour_radius / D) == pytest.approx(TABLE[number])
    assert (settings.sigma, settings.intrinsic_dim, settings.projection, settings.check) == (0.01, 2, True, False)
