import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.noises import uneven
from tests.support import FLOOR, RECIPES, SIGMA, SIZE, assert_same_model, mse, one_gaussian, over_floor, ribbon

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
