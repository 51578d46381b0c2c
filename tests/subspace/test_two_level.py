import copy
import functools
import warnings

import pytest
import torch

import torch_mt
from tests import noises
from tests.support import SIGMA, assert_same_model, bumps, held, mse, randn
from torch_mt.learning import fit
from torch_mt.model import Frame
from torch_mt.model.blocks import by_block, from_blocks
from torch_mt.subspace.blocks import BlockMoments
from torch_mt.subspace.moments import Moments
from torch_mt.subspace.tiling import tiles

unaligned = functools.partial(torch_mt.ManifoldDenoiser, align=None)  # or the bumps would be aligned
TRAIN, CLEAN = bumps(1500), bumps(403, seed=1)
X = noises.white(CLEAN, seed=1)


@functools.cache
def learned(name):
    return unaligned(allow_missing=name == "gaps").fit(getattr(noises, name)(TRAIN))


@pytest.fixture
def dense(monkeypatch):
    def fitted(x, **options):
        with monkeypatch.context() as patch:
            patch.setattr(fit, "choose_blocks", lambda *_: None)
            return unaligned(**options).fit(x)

    return fitted


@pytest.mark.parametrize("name", ["white", "uneven", "coloured", "rows", "spikes", "gaps"])
def test_blocks_are_cheaper_and_more_accurate_under_every_noise(name, dense):
    noisy = getattr(noises, name)
    model, other = learned(name), dense(noisy(TRAIN), allow_missing=name == "gaps")
    assert mse(model(noisy(CLEAN, 1)), CLEAN) < mse(other(noisy(CLEAN, 1)), CLEAN) - SIGMA**2 / 4
    assert held(model).frame.multiplications < 0.7 * held(other).frame.multiplications
    encoder, decoder = held(model).frame.subspace
    torch.testing.assert_close(decoder @ encoder.T, torch.eye(len(encoder)), rtol=0, atol=1e-4)


def test_coordinates_in_no_order_keep_the_dense_subspace(dense):
    x = noises.white(TRAIN) @ torch.linalg.qr(randn(500, 500)).Q
    model = unaligned().fit(x)
    assert held(model).frame.blocks is None
    assert_same_model(model, dense(x))


def test_weak_axes_go_at_no_cost_in_accuracy(monkeypatch):
    model = learned("white")
    monkeypatch.setattr(fit, "thinned", lambda model: model)
    whole = unaligned().fit(noises.white(TRAIN))
    assert held(model).frame.multiplications < held(whole).frame.multiplications
    assert mse(model(X), CLEAN) < mse(whole(X), CLEAN) + 0.05 * SIGMA**2


def answers(model, x, sigma):
    x = x.clone().requires_grad_()
    y = model(x, sigma)
    return y, torch.autograd.grad(y, x, randn(*x.shape).to(x.dtype))[0]


@pytest.mark.parametrize("shape", [(500,), (30, 27), (2, 21, 20)])
def test_the_factors_give_what_the_dense_matrices_give(shape, monkeypatch):
    model = learned("white") if len(shape) == 1 else unaligned().fit(noises.white(bumps(1500, shape)))
    frame = held(model).frame
    assert frame.multiplications < 2 * frame.subspace.encoder.numel()
    x = noises.white(bumps(23, shape, seed=1), seed=1)
    calls = [(x, None), (x, 0.3), (x.double(), 0.02)]
    found = [answers(model, *call) for call in calls]
    assert torch.equal(torch.stack([model(row) for row in x]), found[0][0])
    monkeypatch.setenv("TORCH_MT_BACKEND", "torch")
    torch.testing.assert_close(found, [answers(model, *call) for call in calls], rtol=0, atol=2e-4)


def test_a_value_that_no_block_reads_still_spoils_its_row():
    model = unaligned().fit(noises.white(torch.cat([TRAIN, 0 * TRAIN], 1)))
    assert held(model).frame.blocks.block_ranks[-2].sum() == 0
    x = noises.white(torch.cat([CLEAN, 0 * CLEAN], 1))[:6]
    x[1, 950], x[4, 999] = torch.nan, torch.inf
    spoilt = [False, True, False, False, True, False]
    assert model(x).isnan().all(1).tolist() == spoilt == (model.locate(x).landmark < 0).tolist()
    assert torch.equal(model(x)[[0, 2, 3, 5]], model(x[[0, 2, 3, 5]]))


@pytest.mark.parametrize("name", ["white", "coloured"])
def test_a_stream_keeps_its_blocks_and_goes_on_from_a_file(name, tmp_path):
    noisy = getattr(noises, name)
    learned(name).save(tmp_path / "m")
    model = torch_mt.load(tmp_path / "m")
    assert_same_model(model, learned(name))
    for seed in range(2, 5):
        model.partial_fit(noisy(bumps(1500, seed=seed), seed))
    assert held(model).frame.multiplications < 1.5 * held(learned(name)).frame.multiplications
    assert mse(model(noisy(CLEAN, 1)), CLEAN) < 0.95 * mse(learned(name)(noisy(CLEAN, 1)), CLEAN)


def test_tiles_hold_each_coordinate_once():
    members = tiles((3, 5), [2, 3])
    assert members.tolist() == [[0, 1, 2, 5, 6, 7], [3, 4, 15, 8, 9, 15], [10, 11, 12, 15, 15, 15], [13, 14, *[15] * 4]]
    rows = randn(4, 15)
    assert torch.equal(from_blocks(by_block(rows, members), members, 15), rows)


@pytest.mark.parametrize("count", [20, 300])
def test_moments_of_blocks_are_those_of_the_covariance(count):
    x = randn(count, 35, dtype=torch.float64) + torch.arange(35)
    members = tiles((5, 7), [2, 4])
    parts = by_block(x - x.mean(0), members)
    whole = Moments.empty(Frame.identity(35), precise=True)
    whole.add(x.numpy())
    first, second = (BlockMoments.empty(whole.frame, members) for _ in range(2))
    first.add(x[:7].numpy(), x.dtype)
    second.add(x[7:].numpy(), x.dtype)
    first.merge(second)
    for moments in (first, BlockMoments.within(whole, members)):
        torch.testing.assert_close((moments.mean, moments.scatter), (x.mean(0), parts.mT @ parts))


@pytest.mark.parametrize(("name", "value"), [("block_members", 10_000), ("block_ranks", 99)])
def test_invalid_blocks_are_refused(name, value):
    state = copy.deepcopy(learned("white").state_dict())
    state[f"graph_buffers.{name}"][0, 0] = value
    with pytest.raises(RuntimeError, match="block"):
        unaligned().load_state_dict(state)


@pytest.mark.parametrize("told", [False, True])
def test_stationary_noise_in_long_samples_needs_no_square_matrix(told):
    clean = bumps(240, (8500,))
    x = noises.coloured(clean)
    options = {"noise_sample": noises.coloured(0 * clean[:200], seed=1)} if told else {"noise": "stationary"}
    with warnings.catch_warnings(action="ignore"):
        model = unaligned(**options).fit(x[:200])
    assert model.noise.kind == "stationary"
    assert max(tensor.numel() for tensor in model.state_dict().values()) < 64 * 8500
    assert mse(model(x[200:]), clean[200:]) < 8500 * SIGMA**2 / 20
