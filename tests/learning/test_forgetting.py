"""A stream with a half-life."""

import pytest
import torch

from tests.support import assert_same_model, mse, randn
from torch_mt import ManifoldDenoiser

SIGMA = 0.05


def circle(turn, count, seed):
    """Noisy and clean points of a circle in a plane that has been turned so far."""
    angles, turn = 10 * randn(count, 1, seed=seed), torch.tensor(turn)
    axes = torch.eye(16)
    clean = angles.cos() * axes[0] + angles.sin() * (turn.cos() * axes[1] + turn.sin() * axes[2])
    return clean + SIGMA * randn(count, 16, seed=seed + 1000), clean


def streamed(model, turns, first=0):
    for n, turn in enumerate(turns, first):
        model.partial_fit(circle(turn, 200, n)[0])
    return model


def test_it_follows_a_drift_and_its_landmarks_do_not_pile_up():
    turns = torch.linspace(0, 1.5, 50).tolist()
    forgetting, keeping = (streamed(ManifoldDenoiser(sigma=SIGMA, half_life=own), turns) for own in (900, None))
    x, clean = circle(1.5, 1000, 99)
    fitted = ManifoldDenoiser(sigma=SIGMA).fit(torch.cat([circle(turns[n], 200, n)[0] for n in range(45, 50)]))
    assert mse(forgetting(x), clean) < min(1.25 * mse(fitted(x), clean), mse(keeping(x), clean))
    assert forgetting.num_landmarks < keeping.num_landmarks and 600 <= forgetting.summary()["samples seen"] <= 1200
    x = circle(0.0, 500, 98)[0]
    assert forgetting.assess(x).familiar.float().mean() < 0.5 < keeping.assess(x).familiar.float().mean()


@pytest.mark.parametrize("exact", [True, False])
def test_it_goes_on_from_a_file(exact, tmp_path):
    model = streamed(ManifoldDenoiser(sigma=SIGMA, half_life=900), [0.0] * 5)
    model.save(tmp_path / "m", exact_resume=exact)
    loaded = streamed(ManifoldDenoiser.load(tmp_path / "m"), [1.5] * 7, 5)
    if exact:
        assert_same_model(loaded, streamed(model, [1.5] * 7, 5))
    assert loaded.summary()["samples seen"] <= 1200


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"half_life": 0}, "half_life must be"), ({"half_life": 9, "intrinsic_dim": 1, "radius": {}}, "default recipe")],
)
def test_what_cannot_forget_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ManifoldDenoiser(**settings)
