import copy
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_mt
from tests.recordings import SIGMA, beats, blobs, gain, noisy
from tests.support import mse, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser, NotFittedError, WindowDenoiser
from torch_mt.windows.rounds import rounds_for

SERIES, VOLUME = beats(), blobs(14, 20, 22, channels=9)


def with_rounds(model, **options):
    """The same with a second pass, whether or not that pays."""
    twin = WindowDenoiser(**options)
    twin.load_state_dict(model.state_dict())
    rounds = rounds_for(twin.graph_buffers.model().facts.shape[0], twin.window, True)
    twin._plan = replace(twin._plan, rounds=rounds, shares=(0.25, 0.25, 0.5))
    return twin


@pytest.mark.parametrize(
    ("clean", "least"),
    [
        (SERIES, 10),
        (blobs(70, 80, channels=3), 8),
        (blobs(20, 24, 24), 6),
        (blobs(8, 9, 12, 12), 5),
        (blobs(40, 40, channels=60), 17),
    ],
    ids=["series", "picture", "volume", "film", "cube"],
)
def test_a_recording_is_denoised_from_itself_and_knows_its_error(clean, least):
    model = WindowDenoiser().fit(x := noisy(clean))
    assert model.noise.kind == "white" and model.sigma == pytest.approx(SIGMA, rel=0.06)
    assert len(model.window) == clean.ndim - 2 and gain(y := model(x), x, clean) > least
    assert 1 / 2 < model.estimated_mse / float((y - clean).square().mean()) < 2


@pytest.mark.parametrize("seed", range(3))
def test_the_window_follows_the_axis_along_which_the_data_is_smooth(seed):
    clean = torch.cat([blobs(300, seed=line) for line in range(40)], 1)[None]
    down, along = WindowDenoiser(sigma=SIGMA).fit(noisy(clean, seed=seed)).window
    assert along >= 4 * down


def test_many_channels_are_reduced_and_what_training_never_saw_survives(volume):
    assert "9 channels reduced to" in repr(volume) and volume.noise.scale.shape == (9, 3, 3, 3)
    x = noisy(VOLUME)
    x[0, 4, 7, 7, 7] += 30
    assert float((volume(x) - VOLUME)[0, 4, 7, 7, 7]) == pytest.approx(30, abs=1)


def test_whole_samples_win_where_they_lie_on_a_thin_manifold():
    train, (x, clean) = ribbon(3000)[0], ribbon(500, seed=1)
    model = WindowDenoiser().fit(train[:, None])
    assert model.window == (45,) and mse(model(x[:, None])[:, 0], clean) < 1.02 * mse(
        ManifoldDenoiser().fit(train)(x), clean
    )


def test_and_windows_win_where_they_have_many_degrees_of_freedom():
    clean = beats(64_000, 1).view(500, 1, 128)
    x = noisy(clean)
    assert gain(WindowDenoiser().fit(x)(x), x, clean) > gain(ManifoldDenoiser().fit(x)(x), x, clean) + 3


def test_recordings_of_any_lengths_teach_one_model_that_serves_others():
    parts = [noisy(beats(length, seed=length))[0] for length in (2000, 3, 900, 2500)]
    model, clean = WindowDenoiser(32, SIGMA).fit(iter(parts)), beats(777, seed=9)
    assert gain(model(noisy(clean)), noisy(clean), clean) > 9
    assert model(parts[1]).shape == (2, 3) and with_rounds(model)(parts[1][:, :1]).isfinite().all()


@pytest.mark.parametrize(("name", "tile"), [("series", 700), ("volume", 9 * 11**3), ("volume", 9 * 14 * 20 * 22)])
def test_tiles_change_nothing(request, name, tile):
    model = request.getfixturevalue(name)
    x = torch.cat([noisy({"series": SERIES, "volume": VOLUME}[name], seed=seed) for seed in (1, 2)]).double()
    expected = with_rounds(model)(x)
    for given in (x, x.numpy()):
        torch.testing.assert_close(with_rounds(model, tile=tile)(given), expected, rtol=0, atol=1e-10)


def test_shares_of_the_tiles_fill_one_output(series):
    x, model = noisy(SERIES), with_rounds(series, tile=3000)
    out = torch.full_like(x, torch.nan)
    assert 0.2 < model(x, out=out, share=(0, 2)).isnan().float().mean() < 0.8
    torch.testing.assert_close(model(x, out=out, share=(1, 2)), model(x))
    for options in ({"share": (0, 2)}, {"share": (2, 2), "out": out}):
        with pytest.raises(ValueError, match="share"):
            model(x, **options)


def test_load_finds_the_class_that_saved_a_file(series, default, tmp_path):
    for model in (series, default, torch_mt.PatchDenoiser(0.1).fit(randn(1, 1, 16, 16).cumsum(2))):
        model.save(tmp_path / "model")
        summary = (loaded := torch_mt.load(tmp_path / "model")).summary()
        assert type(loaded) is type(model) and summary == model.summary()
        assert (summary["kind"], summary["sigma"]) == (type(model).__name__, model.sigma)


def test_maps_and_datasets_are_read_and_written_in_their_own_layout(series, tmp_path):
    x, model = noisy(SERIES)[0].T.contiguous().numpy(), with_rounds(series, tile=3000)
    expected = model(torch.from_numpy(x).T).T
    np.save(tmp_path / "x.npy", x)
    torch.testing.assert_close(model(np.load(tmp_path / "x.npy", mmap_mode="r"), axes="TC"), expected)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        model(file.create_dataset("x", data=x), axes="tc", out=file.create_dataset("y", x.shape, "f4"))
        np.testing.assert_allclose(file["y"], expected, atol=1e-5)
        with pytest.raises(ValueError, match="out must not be the input"):
            model(file["x"], axes="TC", out=file["x"])


def test_sigma_batches_and_dtypes(series):
    clean, model = SERIES[..., :900], with_rounds(series)
    x = torch.cat([noisy(clean, level) for level in (0.1, 0.4, 0.02)])
    y = model(x, torch.tensor([0, 0.4, 0.02]))
    assert torch.equal(y[0], x[0]) and gain(y[1], x[1], clean) > 9 and gain(y[2], x[2], clean) > 5
    torch.testing.assert_close(y[1], model(x[1], 0.4))
    torch.testing.assert_close(model(x[None], [[0, 0.4, 0.02]])[0], y)
    torch.testing.assert_close(model(x, 1e-7), x, rtol=0, atol=1e-3)
    torch.testing.assert_close(copy.deepcopy(model).half()(x.half()), model(x.half().float()).half())
    assert model(x[:0]).shape == x[:0].shape and model((10 * x).short()).dtype == torch.float32


@pytest.mark.parametrize("name", ["series", "volume"])
def test_gradients(request, name):
    model = with_rounds(request.getfixturevalue(name))
    x = noisy({"series": SERIES[..., :200], "volume": VOLUME[..., :6, :7, :8]}[name]).double()
    direction, sigma = randn(*x.shape, seed=4).double(), torch.tensor(0.1, dtype=torch.float64)
    leaves = [x.clone().requires_grad_(), sigma.clone().requires_grad_()]
    in_x, in_sigma = torch.autograd.grad((model(*leaves) * direction).sum(), leaves)
    ahead, behind = ((model(x + step * direction, sigma + step) * direction).sum() for step in (1e-8, -1e-8))
    assert float((in_x * direction).sum() + in_sigma) == pytest.approx(float(ahead - behind) / 2e-8, rel=1e-3)


@pytest.mark.parametrize(("scale", "offset"), [(1e-21, 0), (1e12, 0), (1, 100), (1, 1e6)])
def test_scale_and_offset(series, scale, offset):
    """All but the small offset change the rounding of the values, and so which windows learning groups together."""
    x = noisy(SERIES).double() if offset else noisy(SERIES)
    y = torch_mt.denoise((x + offset) * scale, "NCT") / scale - offset
    plain = torch_mt.denoise(x, "NCT") if offset else series(x)
    assert gain(y, x, SERIES) == pytest.approx(gain(plain, x, SERIES), abs=0.05 if offset == 100 else 0.3)


def test_a_baseline_may_drift_far_or_be_new(series):
    x, drift = noisy(SERIES), torch.linspace(0, 300, SERIES.shape[2])
    assert gain(series(x + 50) - 50, x, SERIES) > 3
    assert gain(WindowDenoiser().fit(x + drift)(x + drift) - drift, x, SERIES) > 12


def test_it_runs_inside_a_compiled_module(series):
    x = noisy(SERIES[..., :500])
    assert torch.equal(
        torch.compile(torch.nn.Sequential(series, torch.nn.Tanh()), backend="eager")(x), series(x).tanh()
    )


@pytest.mark.filterwarnings("ignore:no noise was found")
@pytest.mark.parametrize("shape", [(1, 1, 1), (100, 7, 1), (1, 3, 20), (1, 1, 50, 1), (2, 9, 2, 2, 3)], ids=str)
@pytest.mark.parametrize("sigma", [None, SIGMA])
def test_any_size(shape, sigma):
    x = noisy(torch.ones(shape))
    assert gain(WindowDenoiser(sigma=sigma).fit(x)(x), x, torch.ones(shape)) > -0.01


def test_a_model_of_clean_data_serves_a_given_level():
    model, x = WindowDenoiser(24, 0).fit(SERIES), noisy(SERIES)
    assert model.sigma == 0 and model.estimated_mse is None and gain(model(x, SIGMA), x, SERIES) > 10
    with pytest.raises(ValueError, match="learned from clean data"):
        model(x)


@pytest.mark.parametrize("clean", [SERIES, blobs(40, 44, channels=24)], ids=["series", "cube"])
def test_gaps_are_filled(clean):
    x = noisy(clean).masked_fill(randn(*clean.shape, seed=7) > 1.3, torch.nan)
    x[..., 20:22] = torch.nan
    model = WindowDenoiser(allow_missing=True).fit(x)
    y, gaps = model(x), x.isnan()
    assert model.sigma == pytest.approx(SIGMA, rel=0.12) and gain(y[~gaps], x[~gaps], clean[~gaps]) > 7
    assert (y - clean)[gaps].std() < clean.std() / 3 and torch.equal(model(x, 0.0)[~gaps], x[~gaps])
    assert model(torch.full_like(x, torch.nan)).isnan().all()
    (gradient,) = torch.autograd.grad(model(leaf := x[..., :30].clone().requires_grad_()).sum(), leaf)
    assert gradient.isfinite().all() and gradient.any() and not gradient[gaps[..., :30]].any()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_complex_data_goes_into_both_denoisers_and_comes_back_complex(dtype):
    clean = torch.complex(*SERIES.chunk(2, 1)).to(dtype)
    x = clean + SIGMA * 2**0.5 * randn(*clean.shape, dtype=dtype)
    model = WindowDenoiser(32).fit(x.numpy())
    assert model(x).dtype == dtype and gain(model(x), x, clean) > 9 and model.sigma == pytest.approx(SIGMA, rel=0.06)
    with pytest.raises(ValueError, match="expected 1 complex channels"):
        model(SERIES)
    rows, truth = (torch.view_as_complex(own.view(-1, 20, 2)).to(dtype) for own in ribbon(2000, size=40))
    for whole in (ManifoldDenoiser().fit(rows.numpy()), ManifoldDenoiser(noise_scale=[0.01] * 20).fit(rows)):
        assert (
            whole(rows).dtype == dtype
            and gain(whole(rows), rows, truth) > 10
            and whole.assess(rows).mse.shape == (2000,)
        )
    torch.testing.assert_close(whole.score(rows, 0.02), (whole(rows, 0.02) - rows) / 0.02**2, rtol=0, atol=0.02)


def test_one_call_gives_back_the_arrays_own_type_and_layout():
    x, clean = noisy(SERIES)[0].T.numpy().astype(">f8"), SERIES[0].T
    y = torch_mt.denoise(x, axes="TC", window=24)
    assert type(y) is np.ndarray and y.dtype == x.dtype and gain(y.astype(float), x.astype(float), clean) > 9
    x = x.astype(float)
    turned = torch_mt.denoise(torch.tensor(x).T, "CT", window=24)
    torch.testing.assert_close(turned.T, torch.tensor(y.astype(float)))
    table = pd.DataFrame(x, np.arange(len(x)) / 100, ["I", "II"])
    pd.testing.assert_frame_equal(
        torch_mt.denoise(table, window=24), pd.DataFrame(y.astype(float), table.index, table.columns)
    )
    assert torch_mt.denoise((1000 * x[:, 0]).astype(np.int16), window=24).dtype == np.float32
    rows, truth = ribbon(1000)
    assert gain(torch_mt.denoise(rows.T, "CN").T, rows, truth) > 10


def test_storing(volume, tmp_path):
    x, model = noisy(VOLUME), with_rounds(volume)
    model.save(tmp_path / "w")
    safetensors.torch.save_file(torch.nn.Sequential(model).state_dict(), tmp_path / "state")
    (outer := torch.nn.Sequential(WindowDenoiser())).load_state_dict(safetensors.torch.load_file(tmp_path / "state"))
    for twin in (
        WindowDenoiser.load(tmp_path / "w"),
        outer[0],
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
    ):
        assert torch.equal(twin(x), model(x)) and (twin.window, twin.estimated_mse) == (
            model.window,
            model.estimated_mse,
        )
    twin.load_state_dict(WindowDenoiser().state_dict())
    with pytest.raises(NotFittedError):
        twin(x)


@pytest.mark.parametrize(
    "damage",
    [
        {"stride": (4, 1, 1)},
        {"stride": (1, 1)},
        {"channels": 8},
        {"reduction": None},
        {"shares": (0.0, 0.0, 0.0)},
        {"step": (9, 1, 1)},
        {"block": (9, 9, 9)},
        {"group": 0},
    ],
    ids=str,
)
def test_an_invalid_plan_is_refused_and_changes_nothing(volume, damage):
    model, x = with_rounds(volume), noisy(VOLUME[..., :5, :5, :5])
    plan, before = model._plan, model(x)
    of_round = not hasattr(plan, *damage)
    plan = replace(plan, rounds=(replace(plan.rounds[0], **damage),) * 2) if of_round else replace(plan, **damage)
    damaged = copy.deepcopy(model)
    damaged._plan = plan
    for extra in (damaged.get_extra_state(), model.get_extra_state()[:-9]):
        with pytest.raises(RuntimeError, match="no valid WindowDenoiser"):
            model.load_state_dict(model.state_dict() | {"_extra_state": extra})
    assert torch.equal(model(x), before)


def test_tensorboard_ends_with_the_model(tmp_path):
    model = WindowDenoiser().fit(noisy(SERIES), log_dir=tmp_path)
    run = EventAccumulator(str(tmp_path)).Reload()
    errors = [event.value for event in run.Scalars("mse/estimated")]
    assert len(errors) > 3 and errors[-1] == pytest.approx(model.estimated_mse) and "signal" in run.Tags()["images"]


def test_a_window_that_is_too_long_becomes_shorter():
    with pytest.warns(DenoiserWarning, match=r"window \[8, 8\] becomes \[3, 8\]"):
        assert WindowDenoiser(8, SIGMA).fit(noisy(blobs(3, 200))).window == (3, 8)


def test_bad_input_is_named_and_changes_nothing(series):
    x = noisy(SERIES)
    before = series(x)
    for call, complaint in [
        (lambda: series.fit(x[0]), r"must have shape \[N, C, \*axes\]"),
        (lambda: series.fit(x[..., :0]), "is empty"),
        (lambda: series.fit([]), "holds no recording"),
        (lambda: series.fit("x.npy"), "must be an array"),
        (lambda: series.fit([x[0], x[0, :1]]), "recording 1 of the data has 1 channels"),
        (lambda: series.fit(x / 0), "holds infinity"),
        (lambda: series.fit(x * torch.nan), "nothing but NaN"),
        (lambda: series.fit(x, axes="TC"), r"2 letters, but the data has shape \[1, 2, 6000\]"),
        (lambda: series.fit(x, axes="NTT"), "each at most once"),
        (lambda: series(x[:, :1]), "expected 2 real channels and 1 axes"),
        (lambda: series(x, out=x.short()), "must hold floats"),
        (lambda: series(x, out=x[:]), "must not be the input"),
        (lambda: series(x, -1), "≥ 0"),
        (lambda: WindowDenoiser((4, 4)).fit(x), "window has 2 sides"),
        (lambda: WindowDenoiser(0), "whole number ≥ 1"),
        (lambda: WindowDenoiser(noise_sample=x[:, :1]).fit(x), "noise_sample has 1 channels"),
        (lambda: WindowDenoiser(noise_sample=0 * x).fit(x), "holds no noise"),
        (lambda: torch_mt.denoise(x), "name its axes"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            call()
    with pytest.raises(NotFittedError):
        WindowDenoiser()(x)
    assert torch.equal(series(x), before)
