import pytest
import torch

from tests.support import FLOOR, SIGMA, SIZE, mse, over_floor, randn, ribbon
from torch_mt import ManifoldDenoiser
from torch_mt.files.records import to_tree

TRAIN = ribbon(1500)[0]


def values_in(tree):
    return (
        sum(map(values_in, tree.values())) if isinstance(tree, dict) else tree.numel() if torch.is_tensor(tree) else 0
    )


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_a_stream_is_learned_in_one_pass_and_in_bounded_memory(order):
    noisy, clean = ribbon(60_000)
    along = clean @ torch.linalg.qr(randn(SIZE, 10, seed=99)).Q[:, 8]
    model, sizes = ManifoldDenoiser(), []
    for batch in (noisy[along.argsort()] if order == "sorted" else noisy).split(2000):
        assert mse(model.partial_fit(batch)(batch), batch) < 1.2 * SIZE * SIGMA**2
        sizes.append(values_in(to_tree(model._learner.memory())))
    assert over_floor(model) < 1.4 and model.estimated_mse == pytest.approx(FLOOR * over_floor(model), rel=0.5)
    assert sizes[-1] < 300 * model.num_landmarks < max(sizes)


def test_a_stream_drifts_into_new_directions(default):
    noisy, clean = (x.roll(20, 1) + 1 for x in ribbon(5000, seed=3))
    for batch in noisy[:4000].split(250):
        default.partial_fit(batch)
    assert mse(default(noisy[4000:]), clean[4000:]) < 3 * FLOOR and over_floor(default) < 2


@pytest.mark.filterwarnings("ignore::torch_mt.DenoiserWarning")
def test_a_stream_may_start_with_single_rows():
    model = ManifoldDenoiser()
    for row in TRAIN[:40]:
        assert model.partial_fit(row[None])(row).isfinite().all()
    assert over_floor(model.partial_fit(TRAIN[40:])) < 3
    assert over_floor(ManifoldDenoiser().fit(iter(TRAIN.split(100)))) < 3


@pytest.mark.parametrize("quiet_batches", [1, 40], ids=["for a moment", "for good"])
def test_a_stream_follows_its_noise_down_once_that_lasts(quiet_batches):
    model, (noisy, clean) = ManifoldDenoiser().fit(ribbon(4000, sigma=10 * SIGMA)[0]), ribbon(1000, seed=1)
    for batch in ribbon(250 * quiet_batches, seed=2)[0].split(250):
        model.partial_fit(batch)
    assert model.sigma == pytest.approx(SIGMA if quiet_batches > 1 else 10 * SIGMA, rel=0.2)
    assert mse(model(noisy), clean) < (1 / 3 if quiet_batches > 1 else 1.05) * mse(noisy, clean)
