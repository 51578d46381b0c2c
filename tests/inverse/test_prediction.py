"""Targets: what `predict` tells of a sample, and `sample` of given targets."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch

from tests.moving import LENGTH, NAMES, burst_model, bursts, ringing
from tests.support import randn
from torch_mt import DenoiserWarning, ManifoldDenoiser

X, CLEAN, TRUTH = bursts(1000, seed=1)
RINGING, _, OF_RINGING = ringing(2000)
UNSEEN, _, OF_UNSEEN = ringing(600, seed=1)


def seeded():
    return torch.Generator().manual_seed(0)


def errors(means, truth):
    return (means - truth).square().mean(0).sqrt()


def coverage(prediction, truth):
    """The share of each target that lies within the central 90 % of its draws."""
    low, high = prediction.sample(300, seeded()).quantile(torch.tensor([0.05, 0.95], dtype=prediction.mean.dtype), 0)
    return ((low <= truth) & (truth <= high)).float().mean(0)


def test_it_beats_the_nearest_clean_signal_with_bars_that_hold():
    _, clean, parameters = bursts(3000)
    found = burst_model().predict(X)
    assert found.names == NAMES and found.classes is None
    assert (errors(found.mean, TRUTH) < 0.75 * errors(parameters[torch.cdist(X, clean).argmin(1)], TRUTH)).all()
    assert coverage(found, TRUTH).tolist() == pytest.approx([0.9] * 3, abs=0.05)
    assert ((found.mean - TRUTH) / found.std).std(0).tolist() == pytest.approx([1] * 3, abs=0.2)
    draws = found.sample(50, seeded())
    assert ((parameters.amin(0) - 1e-4 <= draws) & (draws <= parameters.amax(0) + 1e-4)).all()


@pytest.mark.parametrize("sigma", [3.0, 10.0, 100.0])
def test_the_bars_hold_under_more_noise(sigma):
    found = burst_model().predict(CLEAN + sigma * randn(*CLEAN.shape), sigma)
    assert coverage(found, TRUTH).tolist() == pytest.approx([0.9] * 3, abs=0.07)


def test_a_simulators_clean_output_serves_for_noisy_samples():
    _, clean, parameters = bursts(3000)
    found = ManifoldDenoiser(sigma=0).fit(clean, targets=parameters).predict(X)
    assert (errors(found.mean, TRUTH) < 1.2 * errors(burst_model().predict(X).mean, TRUTH)).all()
    assert coverage(found, TRUTH).tolist() == pytest.approx([0.9] * 3, abs=0.07)


def test_gaps_and_unfamiliar_samples_widen_the_bars():
    model, x = burst_model(), X[:200]
    gappy = model.predict(x.where(randn(*x.shape) < 0.5, torch.nan))
    assert (gappy.std.mean(0) > model.predict(x).std.mean(0)).all() and (coverage(gappy, TRUTH[:200]) > 0.8).all()
    assert (model.predict(5 * randn(20, LENGTH).cumsum(1)).std > 0.95 * TRUTH.std(0)).all()


def test_batches_of_any_shape_and_rows_without_values():
    model, x = burst_model(), X[:6].clone()
    x[1], x[2, 3] = torch.nan, torch.inf
    found = model.predict(x.view(2, 3, LENGTH))
    assert found.sample(4).shape == (4, 2, 3, 3) and model.predict(x[0]).mean.shape == (3,)
    for values in (found.mean, found.std, found.sample(1)):
        assert values.view(6, 3).isnan().all(1).tolist() == [False, True, True, False, False, False]
    assert model.predict(x[:0]).sample(2).shape == (2, 0, 3)


def test_targets_change_no_denoised_value_and_outlive_a_stream():
    model = copy.deepcopy(burst_model())
    assert torch.equal(model(X), ManifoldDenoiser().fit(bursts(3000)[0])(X))
    assert torch.equal(model.partial_fit(X).predict(X).mean, burst_model().predict(X).mean)


def test_a_target_with_two_modes_is_drawn_from_both():
    signs = randn(2000).sign()
    found = ManifoldDenoiser().fit(RINGING, targets=signs * OF_RINGING[:, 0]).predict(UNSEEN)
    draws = found.sample(200, seeded())[..., 0]
    assert float((draws > 0).float().mean()) == pytest.approx(0.5, abs=0.05)
    assert ((draws.abs() - OF_UNSEEN[:, 0]).abs() < 1.5).float().mean() > 0.85


def test_partly_known_constant_and_large_targets():
    targets = np.column_stack([OF_RINGING[:, 0], np.full(2000, 7.0), OF_RINGING[:, 1].double() + 1e9])
    targets[300:, 0] = np.nan
    found = ManifoldDenoiser().fit(RINGING, targets=targets).predict(UNSEEN)
    assert (errors(found.mean[:, ::2] - torch.tensor([0, 1e9]), OF_UNSEEN) < torch.tensor([0.05, 1.3])).all()
    assert (found.mean[:, 1] == 7).all() and (found.std[:, 1] == 0).all() and (found.sample(3)[..., 1] == 7).all()


def pitch(parameters):
    return np.array(["low", "middle", "high"])[(parameters[:, 0] > 3).int() + (parameters[:, 0] > 5)]


def test_classes_in_a_column_of_a_dataframe():
    table = pd.DataFrame(RINGING.numpy()).add_prefix("t").assign(pitch=pitch(OF_RINGING))
    table.loc[500:, "pitch"] = None
    model = ManifoldDenoiser().fit(table, targets="pitch")
    found = model.predict(pd.DataFrame(UNSEEN.numpy()).add_prefix("t").iloc[:, ::-1])
    assert found.classes == ["high", "low", "middle"]
    assert (np.array(found.classes)[found.probabilities.argmax(1)] == pitch(OF_UNSEEN)).mean() > 0.96
    torch.testing.assert_close(found.probabilities.sum(1), torch.ones(600, dtype=found.probabilities.dtype))
    assert (model.predict(model.sample(100, seeded(), given="high")).probabilities[:, 0] > 0.5).float().mean() > 0.9
    with pytest.raises(ValueError, match="the class 'shrill'"):
        model.sample(1, given="shrill")


def test_minus_one_beside_zero_is_no_class():
    labels = (OF_RINGING[:, 0] > 4).long().where(torch.arange(2000) < 400, -1)
    with pytest.warns(DenoiserWarning, match="without a class"):
        found = ManifoldDenoiser().fit(RINGING, targets=labels).predict(UNSEEN)
    assert found.classes == [0, 1] and (found.mean[:, 0].round() == (OF_UNSEEN[:, 0] > 4)).float().mean() > 0.97


def test_draws_have_the_given_targets():
    model = burst_model()
    draws = model.sample(100, seeded(), given=TRUTH[:100])
    assert (errors(model.predict(draws + randn(100, LENGTH)).mean, TRUTH[:100]) < 0.2 * TRUTH.std(0)).all()
    draws = model.sample(200, seeded(), given={"strength": 30})
    assert float(draws.norm(dim=1).mean()) == pytest.approx(30, abs=1) and draws.abs().argmax(1).float().std() > 12


@pytest.mark.parametrize(
    ("given", "message"),
    [({"strength": 80}, "training has only from 25"), ({"mass": 1}, "names 'mass'"), (TRUTH[:3], "has 3 rows")],
)
def test_what_cannot_be_given_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        burst_model().sample(5, given=given)


@pytest.mark.parametrize(
    ("data", "targets", "message"),
    [
        (RINGING, OF_RINGING[:-1], "1,999 targets for 2,000 samples"),
        (RINGING, OF_RINGING / 0, "row 0 of the targets is infinite"),
        (RINGING, OF_RINGING * torch.nan, "known for only 0 samples"),
        (RINGING, "pitch", "only a DataFrame has named columns"),
        (RINGING, {"a": OF_RINGING[:, 0], "b": pitch(OF_RINGING)}, "the target 'b' holds labels"),
        (torch.utils.data.DataLoader(RINGING, 500, shuffle=True), OF_RINGING, "does not shuffle"),
    ],
)
def test_targets_that_do_not_fit_are_named(data, targets, message):
    with pytest.raises(ValueError, match=message):
        ManifoldDenoiser().fit(data, targets=targets)


def test_a_model_without_targets_says_so(default):
    for call in (lambda: default.predict(torch.zeros(45)), lambda: default.sample(1, given=1.0)):
        with pytest.raises(ValueError, match="has no targets"):
            call()
