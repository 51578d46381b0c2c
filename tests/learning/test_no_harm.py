"""With nothing told, only what is shown to be noise is removed, and a message says what was left."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from tests import noises
from tests.noises import TEST, TRAIN, WIDE
from tests.support import SIGMA, cli, held, mse, one_gaussian, randn, ribbon
from torch_mt import DenoiserWarning, ManifoldDenoiser


def factors(r, n, size, count):
    return r.normal(size=(n, count)) @ r.normal(size=(count, size)) / count**0.5


def autoregressive(r, n, size, coefficient):
    rows = lfilter([1], [1, -coefficient], r.normal(size=(n, size + 100)))[:, 100:]
    return rows / rows.std()


def peaks(r, n, size):
    places, widths = r.uniform(0, size, (3, n, 1)), r.uniform(0.5, 4)
    return np.exp(-(((np.arange(size) - places) / widths) ** 2)).sum(0)


SIGNALS = {
    "factors": lambda r, n, size: factors(r, n, size, r.integers(1, size // 4)),
    "factors and columns of their own": lambda r, n, size: np.c_[factors(r, n, size, 2), r.normal(size=(n, 3))],
    "power law": lambda r, n, size: (
        r.normal(size=(n, size))
        * np.arange(1, size + 1) ** -r.uniform(0.2, 1.5)
        @ np.linalg.qr(r.normal(size=(size, size)))[0]
    ),
    "autoregressive": lambda r, n, size: autoregressive(r, n, size, r.uniform(-0.9, 0.99)),
    "walks": lambda r, n, size: r.normal(size=(n, size)).cumsum(1),
    "steps": lambda r, n, size: ((r.random((n, size)) < 0.05) * r.normal(size=(n, size))).cumsum(1),
    "peaks": peaks,
    "events": lambda r, n, size: (r.random((n, size)) < 0.03) * r.uniform(1, 3, (n, size)),
    "independent columns": lambda r, n, size: r.random((n, size)) * 10 ** r.uniform(0, r.uniform(0, 2), size),
    "clusters": lambda r, n, size: r.normal(size=(6, size))[r.integers(6, size=n)],
    "flags": lambda r, n, size: (r.random((n, size)) < 0.2) * 1.0,
}
NOISES = {
    "white": lambda r, shape: r.normal(size=shape),
    "uniform": lambda r, shape: r.uniform(-1.7, 1.7, shape),
    "heavy tails": lambda r, shape: r.standard_t(4, shape),
    "uneven": lambda r, shape: r.normal(size=shape) * 3 ** r.random(shape[1]),
    "levels": lambda r, shape: r.normal(size=shape) * 3 ** r.random((shape[0], 1)),
    "coloured": lambda r, shape: autoregressive(r, *shape, 0.6),
}


def fitted_and_said(x, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return ManifoldDenoiser(**options).fit(x), [str(warning.message) for warning in said]


@pytest.mark.parametrize("signal", SIGNALS)
@settings(max_examples=6)
@given(noise=st.sampled_from(list(NOISES)), seed=st.integers(0, 10**6))
def test_the_output_is_never_worse_than_the_input(signal, noise, seed):
    r = np.random.default_rng(seed)
    clean = SIGNALS[signal](r, r.integers(200, 1200), r.integers(16, 80))
    x = torch.tensor(clean + 10 ** r.uniform(-2, -0.3) * clean.std(0).mean() * NOISES[noise](r, clean.shape))
    model, said = fitted_and_said(x)
    error = mse(model(x), torch.tensor(clean))
    assert error <= 1.05 * mse(x, torch.tensor(clean))
    assert (model.noise.kind == "none") == any("no noise was found" in words for words in said)


WALKS = randn(1200, 32).cumsum(1)


@pytest.fixture(scope="module")
def unknown():
    with pytest.warns(DenoiserWarning, match=r"no noise was found.*sigma \(--sigma\).*noise= \(--noise\)"):
        return ManifoldDenoiser().fit(WALKS[:1000])


@one_gaussian
def test_a_model_that_found_no_noise_gives_its_input_back_and_says_that_it_knows_none(unknown):
    x = WALKS[1000:].clone().requires_grad_()
    assert torch.equal(unknown(x), x) and torch.equal(unknown(x, "auto"), x)
    assert torch.equal(torch.autograd.grad(unknown(x).sum(), x)[0], torch.ones_like(x))
    assert unknown.sigma == 0 and unknown.estimated_mse is None and "none was found" in unknown.noise.describe()
    found = unknown.assess(x)
    assert found.mse.isnan().all() and found.sigma.isnan().all() and found.log_density.isfinite().all()
    assert (unknown.score(x) * (x - WALKS.mean(0))).sum() < 0


@one_gaussian
def test_it_still_serves_a_given_sigma(unknown, tmp_path):
    clean = WALKS[1000:]
    x = clean + 3 * randn(*clean.shape, seed=1)
    assert mse(unknown(x, 3.0), clean) < mse(x, clean) / 4
    assert float(unknown.assess(x, 3.0).mse.mean()) == pytest.approx(mse(unknown(x, 3.0), clean), rel=0.3)
    unknown.save(tmp_path / "m")
    for twin in (ManifoldDenoiser.load(tmp_path / "m"), pickle.loads(pickle.dumps(unknown))):
        assert torch.equal(twin(x), x) and torch.equal(twin(x, 3.0), unknown(x, 3.0))


def test_it_still_fills_gaps():
    x = WALKS.masked_fill(noises.uniform(*WALKS.shape, seed=1) < 0.05, torch.nan)
    y = fitted_and_said(x, allow_missing=True)[0](x)
    assert torch.equal(y[x.isfinite()], x[x.isfinite()]) and (y - WALKS)[x.isnan()].std() < 1.2


def with_own_columns(rows, seed):
    temperature, tesla = 20 + 5 * randn(len(rows), 1, seed=seed), 1e-12 * randn(len(rows), 1, seed=seed + 1)
    return torch.cat([rows, temperature, tesla, randn(len(rows), 1, seed=seed + 2) > 1], 1)


OWN_TRAIN, OWN_TEST = with_own_columns(noises.training("white"), 1), with_own_columns(noises.unseen("white"), 4)
NAMES = [*(f"ch{n}" for n in range(WIDE)), "temperature", "field", "open"]


@pytest.fixture(scope="module")
def keeping():
    with pytest.warns(DenoiserWarning, match=r"'temperature', 'field', 'open' keep their values.*--keep-none"):
        return ManifoldDenoiser().fit(pd.DataFrame(OWN_TRAIN.numpy(), columns=NAMES), labels=[])


def test_columns_of_their_own_keep_their_values_and_cost_the_rest_nothing(keeping, learned):
    y = keeping(OWN_TEST)
    assert keeping.noise.kept == [WIDE, WIDE + 1, WIDE + 2] and "'temperature'" in keeping.noise.describe()
    assert torch.equal(y[:, WIDE:], OWN_TEST[:, WIDE:]) and keeping.assess(OWN_TEST).familiar.float().mean() > 0.99
    assert mse(y[:, :WIDE], TEST) < 1.05 * mse(learned("white")(noises.unseen("white")), TEST)
    assert keeping.landmarks[:, WIDE].tolist() == pytest.approx([20] * keeping.num_landmarks, abs=0.3)
    assert keeping(OWN_TEST.index_fill(1, torch.tensor([WIDE]), torch.nan)).isnan().all()


def test_under_a_given_sigma_they_are_gaussians(keeping):
    x = OWN_TEST + 5 * randn(*OWN_TEST.shape, seed=9)
    torch.testing.assert_close(keeping(x, 5.0)[:, WIDE], (x[:, WIDE] + 20) / 2, rtol=0, atol=0.5)
    torch.testing.assert_close(keeping.score(x, 5.0), (keeping(x, 5.0) - x) / 25, rtol=1e-3, atol=1e-4)
    assert torch.equal(keeping(x, 0.0), x)


def test_they_are_stored_traced_and_streamed(keeping, tmp_path):
    expected = keeping(OWN_TEST)
    keeping.save(tmp_path / "m")
    (fresh := ManifoldDenoiser()).load_state_dict(keeping.state_dict())
    exported = torch.export.export(keeping, (OWN_TEST,)).module()
    compiled = torch.compile(keeping, fullgraph=True, backend="eager")
    for twin in (ManifoldDenoiser.load(tmp_path / "m"), fresh, pickle.loads(pickle.dumps(keeping)), exported, compiled):
        assert torch.equal(twin(OWN_TEST), expected)
    more = copy.deepcopy(keeping).partial_fit(OWN_TEST[:500]).partial_fit(OWN_TEST[500:505])(OWN_TEST)
    assert torch.equal(more[:, WIDE:], OWN_TEST[:, WIDE:]) and mse(more[:, :WIDE], TEST) < 3 * SIGMA**2


@pytest.mark.parametrize("options", [{}, {"sigma": SIGMA}, {"noise": "diagonal"}])
def test_the_user_names_the_columns_to_keep(options):
    table = pd.DataFrame(OWN_TRAIN.numpy(), columns=NAMES)
    model = ManifoldDenoiser(keep=["Temperature", 5, "field", WIDE + 2], **options).fit(table, labels=[])
    assert (model(OWN_TEST) == OWN_TEST).all(0).nonzero()[:, 0].tolist() == [5, WIDE, WIDE + 1, WIDE + 2]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"keep": ["pressure"]}, "keep names 'pressure', and there is no such column"),
        ({"keep": [WIDE]}, "keep names 96"),
        ({"keep": [-1]}, "keep must be a whole number"),
        ({"keep": range(WIDE)}, "leaves none to denoise"),
        ({"spikes": "yes"}, "spikes must be true or false"),
        ({"levels": True, "sigma": 0}, "the data is clean"),
    ],
)
def test_a_bad_overruling(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        ManifoldDenoiser(**options).fit(noises.training("white"))


@pytest.mark.parametrize(("option", "name"), [("spikes", "spikes"), ("levels", "rows")])
def test_spikes_and_levels_are_overruled_both_ways(option, name):
    def has(model):
        return model.noise.spikes if option == "spikes" else model.noise.levels_differ

    assert not has(fitted_and_said(noises.training(name), **{option: False})[0])
    for options in ({}, {"sigma": SIGMA}):
        model = ManifoldDenoiser(**{option: True}, **options).fit(noises.training("white"))
        assert has(model) and mse(model(noises.unseen(name)), TEST) < 4 * SIGMA**2


def test_the_flags(tmp_path):
    pd.DataFrame(OWN_TRAIN[:1500].numpy(), columns=NAMES).to_csv(data := tmp_path / "x.csv", index=False)

    def trained(*flags):
        with warnings.catch_warnings(action="ignore"):
            said = cli("train", data, "--out", tmp_path / "m.st", "--columns", "*", *flags)
        return ManifoldDenoiser.load(tmp_path / "m.st").noise, said

    noise, said = trained("--keep", "temperature,3", "--keep", "field,open", "--spikes", "--levels", "--no-screen")
    assert noise.kept == [3, WIDE, WIDE + 1, WIDE + 2] and noise.spikes and noise.levels_differ and "'ch3'" in said
    assert trained("--keep-none")[0].kept == []
    assert "not both" in cli("train", data, "--out", tmp_path / "m.st", "--keep", "3", "--keep-none", fails=True)


@pytest.mark.parametrize("rays", [0, 0.002])
def test_a_line_in_one_row_of_a_hundred_stays(rays):
    line = torch.zeros_like(TRAIN)
    line[::100, 40] = 15 * SIGMA
    x = noises.spikes(TRAIN + line, share=rays)
    y = fitted_and_said(x)[0](x)
    assert (y - TRAIN)[::100, 40].mean() > 0.9 * 15 * SIGMA and mse(y, TRAIN + line) < 6 * SIGMA**2


def test_the_specimen_in_an_empty_map_is_learned():
    clean = torch.zeros(20_000, 45)
    clean[17_000:17_600] = 3 * ribbon(600)[1]
    x = clean + SIGMA * randn(*clean.shape)
    specimen = slice(17_000, 17_600)
    assert mse(ManifoldDenoiser().fit(x)(x)[specimen], clean[specimen]) < mse(x, clean) / 4


def test_counts_are_not_negative_and_keep_their_total():
    rates = 5 * (-(((torch.linspace(0, 1, 48) - 0.2 - 0.6 * noises.uniform(3000, 1, seed=1)) / 0.08) ** 2)).exp()
    x = noises.counts(rates)
    model = ManifoldDenoiser().fit(x)
    y = model(x)
    assert y.min() >= 0 and float(y.sum() / x.sum()) == pytest.approx(1, abs=0.01)
    assert model.estimated_mse == pytest.approx(mse(y, rates), rel=0.3)


@pytest.mark.parametrize("options", [{}, {"levels": False}])
def test_a_stream_whose_noise_rises_grows_no_landmarks_to_fit_it(learned, options):
    model = ManifoldDenoiser(**options).fit(noises.training("white"))
    before, clean = model.num_landmarks, ribbon(3000, seed=5, size=WIDE)[1]
    loud = clean + 4 * SIGMA * randn(*clean.shape, seed=6)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for batch in loud.split(200):
            model.partial_fit(batch)
    assert ["levels=False" in str(warning.message) for warning in said] == [True] * (not options)
    assert model.num_landmarks < 2 * before and mse(model(loud, "auto"), clean) < 3 * (4 * SIGMA) ** 2
    assert model.noise.levels_differ == (not options)


@one_gaussian
def test_the_command_says_that_a_model_without_noise_removes_none(unknown, tmp_path):
    unknown.save(tmp_path / "m.st")
    np.save(tmp_path / "x.npy", WALKS)
    with pytest.raises(DenoiserWarning, match="so none is removed: pass --sigma"):
        cli("denoise", tmp_path / "m.st", tmp_path / "x.npy", "--out", tmp_path / "y.npy")
    cli("denoise", tmp_path / "m.st", tmp_path / "x.npy", "--out", tmp_path / "y.npy", "--sigma", 1)
    assert not np.array_equal(np.load(tmp_path / "y.npy"), WALKS)


def test_a_stream_takes_single_rows_whatever_their_kept_columns_hold():
    def stamped(rows):
        return torch.cat([rows.double(), 1.7e9 + torch.arange(len(rows))[:, None].double()], 1)

    model = ManifoldDenoiser(keep=[45]).fit(stamped(ribbon(100)[0]))
    assert held(model.partial_fit(stamped(ribbon(10, seed=1)[0]))).facts.samples == 110
