"""Learning modulo shifts and phases: where it acts, where it does not, and that the module stays whole."""

import copy
import io
import pickle
from itertools import pairwise

import pytest
import torch
from torch import nn

from tests import noises
from tests.moving import LENGTH, burst_model, bursts, complex_bursts, ringing, spots
from tests.processes import two_ranks
from tests.support import assert_same_model, bumps, held, mse, randn
from torch_mt import DenoiserWarning, ManifoldDenoiser, datasets

FLOOR = 4
TRAINING, (X, CLEAN, _) = bursts(3000), bursts(500, seed=1)


def moves(model):
    return model.summary()["alignment"].partition(",")[0]


def match(draws):
    """The median cosine between each draw and the nearest of many clean signals."""
    unit = [nn.functional.normalize(rows, dim=1) for rows in (draws, bursts(60_000, seed=2)[1])]
    return float((unit[0] @ unit[1].T).amax(1).median())


def test_signals_that_move_come_near_the_floor():
    model = burst_model()
    assert moves(model) == "a shift and a phase" and moves(burst_model(align=None)) == "none"
    assert mse(model(X), CLEAN) < 1.3 * FLOOR < 0.6 * mse(burst_model(align=None)(X), CLEAN)
    assert model.estimated_mse == pytest.approx(mse(model(X), CLEAN), rel=0.25)
    assert model.sigma == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("sigma", [0.3, 3, 10, 30])
def test_no_level_of_noise_is_worse_for_it(sigma):
    x = CLEAN + sigma * randn(*CLEAN.shape, seed=3)
    assert mse(burst_model()(x, sigma), CLEAN) < 1.05 * mse(burst_model(align=None)(x, sigma), CLEAN)


def test_signals_that_stay_get_the_model_that_they_would_get_without_it():
    noisy = ringing(3000)[0]
    model = ManifoldDenoiser().fit(noisy)
    assert moves(model) == "none" and torch.equal(model(noisy), ManifoldDenoiser(align=None).fit(noisy)(noisy))


def test_weak_signals_are_not_aligned_to_their_noise():
    """These merge at one time. A single template finds false peaks, which no estimate from the aligned rows shows."""
    own, clean = datasets.sample("gw", 200, sigma=0.1)
    for noisy in (own, clean + 0.1 * randn(200, 2048).numpy()):
        assert moves(ManifoldDenoiser().fit(noisy)) == "none"


def test_pulses_near_the_noise_are_not_made_worse_by_false_peaks():
    start, strength = 30 + 100 * torch.rand(4000, 1), 3 + 13 * torch.rand(4000, 1)
    times = torch.arange(256) - start
    clean = strength * nn.functional.normalize((-times.clamp(min=0) / 16).exp() * (times / 3).sigmoid(), dim=1)
    noisy = clean + randn(4000, 256)
    default, unaligned = (ManifoldDenoiser(align=align).fit(noisy[:2000]) for align in ("auto", None))
    assert mse(default(noisy[2000:]), clean[2000:]) < 1.02 * mse(unaligned(noisy[2000:]), clean[2000:])


def test_a_dozen_rows_are_aligned_if_that_is_asked_for():
    assert moves(ManifoldDenoiser(sigma=1, align="phase").fit(TRAINING[0][:12])) == "a shift and a phase"


def test_blank_rows_do_not_spoil_the_alignment():
    noisy = 3 + TRAINING[0]
    with pytest.warns(DenoiserWarning, match="repeat"):
        model = ManifoldDenoiser().fit(torch.cat([0 * noisy, noisy, 0 * noisy]))
    assert mse(model(3 + X), 3 + CLEAN) < 1.05 * mse(burst_model()(X), CLEAN)


def test_pictures_move_along_both_axes():
    model, (x, clean) = ManifoldDenoiser().fit(spots(2000)[0]), spots(300, seed=1)
    assert moves(model) == "a shift along axis 0 and 1" and mse(model(x), clean) < 1.4 * FLOOR


def test_the_directions_of_the_pose_do_not_pass_for_the_floor(monkeypatch):
    monkeypatch.setattr("torch_mt.learning.fit.choose_blocks", lambda *_: None)
    model, (x, clean) = ManifoldDenoiser().fit(spots(2000)[0]), spots(300, seed=1)
    assert moves(model) == "a shift along axis 0 and 1" and mse(model(x), clean) < 1.5 * FLOOR


def test_complex_values_turn():
    clean = complex_bursts(2300)[0]
    noisy = clean + torch.view_as_complex(randn(*clean.shape, 2))
    model = ManifoldDenoiser().fit(noisy[300:])
    assert moves(model).endswith("and a phase")
    assert mse(*map(torch.view_as_real, (model(noisy[:300]), clean[:300]))) < 1.3 * FLOOR


def test_channels_move_together_and_keep_their_offsets():
    clean = bursts(2300)[1][:, None] * torch.tensor([[0.8], [0.5], [-0.3]]) + torch.tensor([[0.0], [100], [-7]])
    noisy = clean + randn(*clean.shape)
    model = ManifoldDenoiser().fit(noisy[300:])
    assert moves(model) == "a shift along axis 1 and a phase" and mse(model(noisy[:300]), clean[:300]) < 1.5 * FLOOR


def test_clean_signals_are_aligned_too():
    model = ManifoldDenoiser(sigma=0).fit(TRAINING[1])
    assert moves(model) != "none" and mse(model(X, 1.0), CLEAN) < 1.3 * FLOOR


@pytest.mark.parametrize(("scale", "offset"), [(1e-21, 0), (1e6, 0), (1, 1e3)])
def test_the_units_do_not_matter(scale, offset):
    model = ManifoldDenoiser().fit(TRAINING[0] * scale + offset)
    assert mse((model(X * scale + offset) - offset) / scale, CLEAN) < 1.3 * FLOOR


def coloured(clean, seed):
    white = randn(len(clean), LENGTH + 1, seed=seed)
    return clean + white[:, 1:] + 0.6 * white[:, :-1]


def uneven_rows(clean, seed):
    return clean + randn(*clean.shape, seed=seed) * (0.4 * randn(len(clean), 1, seed=seed + 1)).exp()


def spiky(clean, seed):
    return clean + randn(*clean.shape, seed=seed) + 60 * (randn(*clean.shape, seed=seed + 1) > 2.6)


def gappy(clean, seed):
    return (clean + randn(*clean.shape, seed=seed)).where(randn(*clean.shape, seed=seed + 1) < 1.6, torch.nan)


@pytest.mark.parametrize("noise", [coloured, uneven_rows, spiky, gappy])
def test_it_gains_under_the_noises_that_a_shift_leaves_alone(noise):
    training, x = noise(TRAINING[1], 10), noise(CLEAN, 20)
    errors = [
        mse(ManifoldDenoiser(allow_missing=noise is gappy, align=align).fit(training)(x), CLEAN)
        for align in ("auto", None)
    ]
    assert errors[0] < 0.7 * errors[1]


def test_what_cannot_move_is_named():
    with pytest.raises(ValueError, match="at least 8 values"):
        ManifoldDenoiser(align="shift").fit(ringing(500)[0][:, :6])
    with pytest.raises(ValueError, match="counts noise depends on the signal"):
        ManifoldDenoiser(align="shift", noise="counts").fit(noises.counts(TRAINING[1].square() + 3))
    with pytest.raises(ValueError, match="align must be"):
        ManifoldDenoiser(align="rotation")


def test_a_stream_aligns_and_goes_on_from_a_file(tmp_path):
    model = ManifoldDenoiser()
    for batch in TRAINING[0].split(500):
        model.partial_fit(batch)
    model.save(tmp_path / "m.safetensors")
    model = ManifoldDenoiser.load(tmp_path / "m.safetensors")
    for batch in bursts(1200, seed=5)[0].split([1, 7, 192, 1000]):
        model.partial_fit(batch)
    assert held(model).aligned.facts.samples == 4200 and mse(model(X), CLEAN) < 1.3 * FLOOR


def test_odd_rows_and_levels():
    model, x = burst_model(), X[:4].clone()
    assert model(x[:0]).shape == (0, LENGTH) and torch.equal(model(x, 0.0), x)
    x[1, 5], x[2] = torch.nan, 0
    y = model(x)
    assert y.isnan().all(1).tolist() == [False, True, False, False] and y[2].norm() < 10
    torch.testing.assert_close(y[[0, 3]], model(X[[0, 3]].double()).float(), rtol=0, atol=2e-3)
    foreign = 30 * randn(20, LENGTH).cumsum(1) / 10
    noisy = foreign + randn(20, LENGTH, seed=1)
    assert mse(model(noisy), foreign) < 1.05 * mse(noisy, foreign)


@pytest.mark.parametrize("length", [9, 14, 31, 64])
@pytest.mark.parametrize("align", ["shift", "phase"])
def test_the_kernels_agree_with_torch_however_a_spectrum_ends_within_a_vector(length, align):
    t = (torch.arange(length) - length / 2 - randn(537, 1, seed=1) * length / 12) / (length / 10)
    x = 20 * (-t.square()).exp() * (2 * t).cos() + randn(537, length)
    model, rows = ManifoldDenoiser(sigma=1.0, align=align).fit(x[:500]), x[500:].double()
    assert held(model).aligned is not None
    by_torch = model(rows.clone().requires_grad_(), 1.0).detach()
    torch.testing.assert_close(model(rows, 1.0), by_torch, rtol=0, atol=1e-4)
    torch.testing.assert_close(model(rows.float(), 1.0), by_torch.float(), rtol=0, atol=2e-3)


def test_gradients_are_right():
    x, levels = X[:2].double().requires_grad_(), torch.tensor([1.0, 6.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(burst_model(), (x, levels), eps=1e-6, atol=1e-3, rtol=1e-3, fast_mode=True)


def test_it_compiles_and_exports():
    model, levels = burst_model(), torch.linspace(0, 20, len(X))
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(X, levels), model(X, levels), rtol=0, atol=2e-3)
    x = X.clone().requires_grad_()
    torch.testing.assert_close(*(torch.autograd.grad(own(x, levels), x, X) for own in (compiled, model)))
    program = torch.export.export(model, (X[:5],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.export.save(program, file := io.BytesIO())
    torch.testing.assert_close(torch.export.load(io.BytesIO(file.getvalue())).module()(X), model(X), rtol=0, atol=2e-3)


def test_every_way_of_storing_keeps_it(tmp_path):
    model, fresh = burst_model(), nn.Sequential(ManifoldDenoiser())
    model.save(tmp_path / "m.safetensors")
    fresh.load_state_dict(nn.Sequential(model).state_dict())
    twins = [fresh[0], copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    for twin in [*twins, ManifoldDenoiser.load(tmp_path / "m.safetensors")]:
        assert_same_model(twin, model)
        assert torch.equal(twin(X), model(X)) and torch.equal(twin.predict(X).mean, model.predict(X).mean)
    fresh[0].load_state_dict(burst_model(align=None).state_dict())
    assert torch.equal(fresh(X), burst_model(align=None)(X))


def test_assess_and_solve():
    model = burst_model()
    found = model.assess(X)
    assert float(found.mse.mean()) == pytest.approx(mse(model(X), CLEAN), rel=0.3)
    assert (found.p_value < 0.01).float().mean() < 0.04
    assert not model.assess(X + CLEAN.roll(30, 1)).familiar.any()
    assert mse(model.solve(X[:50], torch.arange(LENGTH) % 4 > 0, 1.0).mean, CLEAN[:50]) < LENGTH / 3


def test_draws_and_samplers_give_real_signals_at_all_places():
    model, generator = burst_model(), torch.Generator().manual_seed(0)
    draws = model.sample(300, generator)
    assert match(draws) > 0.99
    assert float(draws.abs().argmax(1).float().std()) == pytest.approx(56 / 12**0.5, rel=0.15)
    x = 100 * randn(100, LENGTH)
    for sigma, lower in pairwise([*torch.logspace(2, -0.5, 40).tolist(), 0]):
        x = torch.lerp(model(x, sigma), x, lower / sigma)
    assert match(x) > 0.99


def fit_a_half(folder):
    torch.distributed.init_process_group("gloo")
    rank = torch.distributed.get_rank()
    noisy, _, parameters = (part[rank::2] for part in TRAINING)
    ManifoldDenoiser().fit(noisy, targets=parameters, distributed=True).save(folder / f"{rank}.safetensors")
    torch.distributed.destroy_process_group()


def test_ranks_learn_one_alignment_and_one_regression(tmp_path):
    two_ranks(fit_a_half, tmp_path)
    first, second = (ManifoldDenoiser.load(tmp_path / f"{rank}.safetensors") for rank in range(2))
    assert_same_model(first, second)
    truth = bursts(500, seed=1)[2]
    assert mse(first(X), CLEAN) < 1.3 * FLOOR
    assert mse(first.predict(X).mean, truth) < 1.2 * mse(burst_model().predict(X).mean, truth)


@pytest.mark.parametrize(("noise", "align"), [(noises.white, "auto"), (noises.coloured, "shift")])
def test_bumps_that_reach_the_ends_are_no_worse_for_it(noise, align):
    """Under coloured noise their mean, taken for a baseline, would leave a step at the ends."""
    train, clean = noise(bumps(1500)), bumps(400, seed=1)
    error, unaligned = (mse(ManifoldDenoiser(align=own).fit(train)(noise(clean, 1)), clean) for own in (align, None))
    assert error <= unaligned
