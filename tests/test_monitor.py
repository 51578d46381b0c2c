import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from tests.moving import bursts
from tests.noises import uneven, white
from tests.recordings import beats, blobs, noisy
from tests.support import FLOOR, RECIPES, SIGMA, SIZE, assert_same_model, bumps, mse, one_gaussian, over_floor, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser, PatchDenoiser, WindowDenoiser

NOISY, CLEAN = ribbon(6000)


def read(folder):
    run = EventAccumulator(str(folder), {"scalars": 0, "images": 0}).Reload()
    return {tag: [event.value for event in run.Scalars(tag)] for tag in run.Tags()["scalars"]}, run


@pytest.mark.parametrize("streamed", [False, True])
def test_the_run_shows_what_happened(recipe, streamed, tmp_path):
    def learn(**options):
        model = RECIPES[recipe]()
        if not streamed:
            return model.fit(NOISY, clean=CLEAN, **options)
        for batch, clean in zip(NOISY.split(1000), CLEAN.split(1000), strict=True):
            model.partial_fit(batch, clean=clean, **options)
        return model

    model = learn(log_dir=tmp_path)
    assert_same_model(model, learn())
    curves, run = read(tmp_path)
    assert curves["mse/floor"][-1] == pytest.approx(FLOOR, rel=0.02)
    assert curves["mse/noisy"][-1] == pytest.approx(SIZE * SIGMA**2, rel=0.02)
    assert curves["mse/window"][-1] == pytest.approx(FLOOR * over_floor(model), rel=0.5)
    assert min(curves["mse/window"]) <= curves["mse/running"][-1] <= max(curves["mse/window"])
    assert curves["residual/window"][-1] == pytest.approx(mse(model(NOISY), NOISY), rel=0.1)
    assert curves["graph/landmarks"][-1] == model.num_landmarks
    assert curves["graph/edges"][-1] == model.graph_buffers.edge_spans[:, 1].sum()
    assert curves["graph/tunnels"][-1] == model.graph_buffers.tunnel_spans[:, 1].sum()
    assert min(curves["speed/samples_per_second"]) > 0
    assert curves.get("mse/estimated", [None])[-1] == pytest.approx(model.estimated_mse)
    assert np.all(np.diff([event.step for event in run.Scalars("mse/window")]) > 0)
    assert sorted(run.Tags()["images"]) == ["graph", "noise", "signal"]


def test_without_clean_data_the_residual_remains(recipe, tmp_path):
    RECIPES[recipe]().fit(NOISY, log_dir=tmp_path)
    curves = read(tmp_path)[0]
    assert "mse/window" not in curves and curves["residual/window"][-1] == pytest.approx(43 * SIGMA**2, rel=0.15)


def test_the_estimated_error_is_a_curve_and_the_noise_is_named(tmp_path):
    model = RECIPES["default"]().fit(uneven(CLEAN), log_dir=tmp_path)
    curves, run = read(tmp_path)
    test = ribbon(2000, seed=1)[1]
    assert len(curves["mse/estimated"]) > 5
    assert curves["mse/estimated"][-2:] == pytest.approx([mse(model(uneven(test, 1)), test)] * 2, rel=0.3)
    assert b"diagonal" in run.Tensors("noise/text_summary")[0].tensor_proto.string_val[0]


HELD_OUT = ribbon(2000, seed=1)


@pytest.mark.parametrize("given", [lambda: NOISY, lambda: iter(NOISY.split(500))], ids=["array", "iterator"])
def test_the_curves_end_at_the_model_that_fit_returns(recipe, given, tmp_path):
    model = RECIPES[recipe]().fit(given(), validation=HELD_OUT, log_dir=tmp_path)
    assert_same_model(model, RECIPES[recipe]().fit(given()))
    curves, run = read(tmp_path)
    assert len({event.step for event in run.Scalars("mse/validation")}) >= 20
    assert len(curves["mse/linear"]) == len(curves["mse/floor"]) == len(curves["mse/validation"])
    assert curves["mse/validation"][-1] == pytest.approx(mse(model(HELD_OUT[0]), HELD_OUT[1]), rel=0.01)
    assert (
        curves["mse/floor"][-1]
        < curves["mse/validation"][-1]
        < curves["mse/noisy" if "mse/noisy" in curves else "mse/linear"][-1]
    )
    assert curves["graph/landmarks"][-1] == model.num_landmarks


@pytest.mark.parametrize("data", ["ribbon", "gaussian"])
@one_gaussian
def test_the_last_points_are_those_of_the_whole_training_set(data, tmp_path):
    clean = CLEAN if data == "ribbon" else torch.randn(6000, 3) @ torch.randn(3, SIZE)
    noisy = clean + SIGMA * torch.randn_like(clean)
    model = RECIPES["default"]().fit(noisy, clean=clean, validation=noisy[:500], log_dir=tmp_path)
    curves, denoised = read(tmp_path)[0], model(noisy)
    assert len(curves["mse/validation"]) >= 20
    for tag, target in (("mse/window", clean), ("mse/running", clean), ("residual/window", noisy)):
        assert curves[tag][-1] == pytest.approx(mse(denoised, target), rel=0.01)


def test_noisy_validation_data_alone_gives_an_estimate(tmp_path):
    model = RECIPES["default"]().fit(NOISY, validation=HELD_OUT[0], log_dir=tmp_path)
    curves = read(tmp_path)[0]
    assert curves["mse/validation"][-1] == pytest.approx(mse(model(HELD_OUT[0]), HELD_OUT[1]), rel=0.25)
    assert curves["mse/linear"][-1] > 1.2 * curves["mse/validation"][-1]


@pytest.mark.parametrize("validation", [NOISY[:, :9], (NOISY, CLEAN[:9]), NOISY[:0]], ids=["width", "count", "empty"])
def test_validation_data_that_does_not_fit_is_refused(validation, tmp_path):
    model = RECIPES["default"]()
    with pytest.raises(ValueError, match=r"validation|clean"):
        model.fit(NOISY, validation=validation, log_dir=tmp_path)
    assert model.num_landmarks == 0


@pytest.mark.parametrize("streamed", [False, True])
def test_the_training_and_the_validation_error_are_of_one_model(streamed, tmp_path):
    (x, clean, _), validation, model = bursts(6000), bursts(1000, seed=1)[:2], ManifoldDenoiser()
    for batch, own in zip(x.split(1000), clean.split(1000), strict=True) if streamed else [(x, clean)]:
        (model.partial_fit if streamed else model.fit)(batch, clean=own, validation=validation, log_dir=tmp_path)
    curves, run = read(tmp_path)
    assert [event.step for event in run.Scalars("mse/window")] == [
        event.step for event in run.Scalars("mse/validation")
    ]
    assert curves["mse/window"] == pytest.approx(curves["mse/validation"], rel=0.25)
    assert curves["mse/validation"][-1] == pytest.approx(mse(model(validation[0]), validation[1]), rel=1e-3)
    assert curves["mse/estimated"][-1] == pytest.approx(model.estimated_mse)


def test_a_stream_shares_a_run_with_a_network(tmp_path):
    model = ManifoldDenoiser()
    with SummaryWriter(tmp_path) as writer:
        for step, batch in enumerate(NOISY[:3000].split(1000)):
            model.partial_fit(batch, validation=NOISY[3000:], writer=writer, step=step)
            writer.add_scalar("loss", 1.0, step)
        with pytest.raises(ValueError, match="not both"):
            model.partial_fit(NOISY, writer=writer, log_dir=tmp_path)
        with pytest.raises(ValueError, match="the validation data has shape"):
            model.partial_fit(NOISY, writer=writer, validation=NOISY[:, :5])
    curves, run = read(tmp_path)
    assert all([event.step for event in run.Scalars(tag)] == [0, 1, 2] for tag in ("loss", "mse/validation"))
    assert curves["mse/validation"][-1] == pytest.approx(mse(model(NOISY[3000:]), CLEAN[3000:]), rel=0.3)
    assert model.summary()["samples seen"] == 3000 and len(list(tmp_path.iterdir())) == 1
    with pytest.warns(DenoiserWarning, match="no effect without"):
        model.partial_fit(NOISY[3000:], validation=NOISY)


RECORDINGS = {
    "series": (WindowDenoiser, beats(6000), 0.1),
    "image": (PatchDenoiser, blobs(64, 64), 0.1),
    "whole samples": (WindowDenoiser, bumps(400, (60,))[:, None], SIGMA),
}


@pytest.mark.parametrize("name", RECORDINGS)
def test_the_curves_of_windows(name, tmp_path):
    kind, clean, sigma = RECORDINGS[name]
    x, unseen = (clean + white(0 * clean, seed) * (sigma / SIGMA) for seed in (0, 1))
    model = kind().fit(x, validation=(unseen, clean), log_dir=tmp_path)
    curves, error = read(tmp_path)[0], float((model(unseen) - clean).square().mean())
    assert min(len(curves[f"mse/{tag}"]) for tag in ("validation", "linear", "noisy")) >= 20
    assert curves["mse/validation"][-1] == pytest.approx(error, rel=1e-3) and curves["mse/validation"][0] > error
    assert error < curves["mse/linear"][-1] < curves["mse/noisy"][-1] == pytest.approx(sigma**2, rel=0.05)


def test_the_error_of_windows_is_estimated_without_clean_data(tmp_path):
    clean = blobs(96, 96)
    unseen = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(5))
    model = PatchDenoiser(0.1).fit(noisy(clean), validation=unseen, log_dir=tmp_path)
    error = float((model(unseen) - clean).square().mean())
    assert read(tmp_path)[0]["mse/validation"][-1] == pytest.approx(error, rel=0.25)
    with pytest.raises(ValueError, match="validation data has 2 channels and 2 axes, but the training data 1"):
        model.fit(noisy(clean)[:, :1], validation=torch.zeros(1, 2, 30, 30), log_dir=tmp_path)
