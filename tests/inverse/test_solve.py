"""`ManifoldDenoiser.solve` and `sample`, against a posterior that is worked out by dense matrices."""

import copy
import math
from dataclasses import replace

import deepinv
import numpy as np
import pytest
import scipy.sparse
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from tests.by_hand import holding, three_gaussians, with_rules
from tests.support import SIGMA, SIZE, bumps, mse, randn, ribbon
from torch_mt import ManifoldDenoiser, NotFittedError
from torch_mt.inverse import conditioned, operators, prior, solution
from torch_mt.model import Frame, Scaling, Subspace

D, FLOOR, SHARE = 12, 0.05, 0.1
AXES = torch.linalg.qr(randn(D, 7, seed=3)).Q.T.contiguous()
ORIGIN, UNIT = randn(D, seed=4).double(), torch.linspace(0.5, 2, D).double()
A = randn(5, D, seed=5).double()
FAR = ORIGIN + 20 * randn(4, D, seed=6).double()
MASKS = torch.rand(4, D, generator=torch.Generator().manual_seed(0)) < 0.6


def denoiser(shape=(D,)):
    model = with_rules(three_gaussians(), linear_share=SHARE, outside_variance=FLOOR)
    frame = Frame(Scaling(ORIGIN, UNIT), None, Subspace(AXES, AXES))
    return holding(replace(model, frame=frame, facts=replace(model.facts, shape=list(shape))))


def gaussians(principal=False):
    """The weight, the mean and the covariance of each component, in the data's coordinates.

    With `principal`, each has no floor, and varies along its basis alone.
    """
    mixture, axes = three_gaussians().mixture, AXES.double()
    parts = [(SHARE, torch.zeros(7), mixture.spectrum.diag() - FLOOR * torch.eye(7))]
    for i, k in enumerate(mixture.ranks):
        u, normal = mixture.bases[i, :k], mixture.normal_variance[i]
        covariance = u.T @ (mixture.variances[i, :k] - normal).diag() @ u + (normal - FLOOR) * torch.eye(7)
        covariance = u.T @ u @ covariance if principal else covariance
        parts.append(((1 - SHARE) * int(mixture.counts[i]) / 10, mixture.landmarks[i], covariance))
    for weight, mean, covariance in parts:
        scaled = axes.T @ covariance.double() @ axes + FLOOR * torch.eye(D) * (not principal)
        yield weight, ORIGIN + UNIT * (mean.double() @ axes), UNIT[:, None] * scaled * UNIT


# One draw of each component.
X = torch.stack([mean + torch.linalg.cholesky(own) @ randn(D, seed=6).double() / 2 for _, mean, own in gaussians()])


def by_hand(y, matrix, sigma, principal=False):
    """The mean, the covariance and the log evidence for one y."""
    evidence, means, covariances = [], [], []
    for weight, mean, covariance in gaussians(principal):
        seen = matrix @ covariance @ matrix.T + (torch.ones(len(y)).double() * sigma**2).diag()
        gain = torch.linalg.solve(seen, matrix @ covariance).T
        density = MultivariateNormal(matrix @ mean, (seen + seen.T) / 2).log_prob(y) if len(y) else y.sum()
        evidence.append(math.log(weight) + density)
        means.append(mean + gain @ (y - matrix @ mean))
        covariances.append(covariance - gain @ matrix @ covariance)
    evidence, means = torch.stack(evidence), torch.stack(means)
    mean = (weights := evidence.softmax(0)) @ means
    spreads = torch.stack(covariances) + (means - mean)[:, :, None] * (means - mean)[:, None]
    return mean, (weights[:, None, None] * spreads).sum(0), evidence.logsumexp(0)


def assert_posterior(found, problems, atol=2e-5):
    means, covariances, evidence = map(torch.stack, zip(*(by_hand(*own) for own in problems), strict=True))
    assert_close(found.mean.reshape(-1, D), means, atol=atol, rtol=1e-5)
    assert_close(found.std.reshape(-1, D).square(), covariances.diagonal(0, 1, 2), atol=atol, rtol=1e-5)
    assert_close(found.log_evidence.flatten(), evidence, atol=atol, rtol=1e-5)


@pytest.fixture(params=["whole", "in parts"])
def m(request, monkeypatch):
    if request.param == "in parts":
        monkeypatch.setattr(conditioned, "_CACHED", 100)
        monkeypatch.setattr(solution, "_AT_ONCE", 3 * D)
        monkeypatch.setattr(operators, "_AT_ONCE", 2 * D)
        monkeypatch.setattr(prior, "_KEPT_VALUES", 0)
    return denoiser()


FORMS = {
    "tensor": lambda a: a,
    "array": lambda a: a.numpy(),
    "sparse": lambda a: scipy.sparse.csr_array(a.numpy()),
    "function": lambda a: lambda x: x @ a.T,
    "NumPy's function": lambda a: lambda x: x.numpy() @ a.numpy().T,
}


@pytest.mark.parametrize("count", [1, 5, 20])
@pytest.mark.parametrize("form", FORMS)
def test_matrices(m, form, count):
    matrix, x = randn(count, D).double(), X.repeat(3, 1)
    y = x @ matrix.T + 0.3 * randn(12, count)
    assert_posterior(m.solve(y, FORMS[form](matrix), 0.3), [(own, matrix, 0.3) for own in y])


@pytest.mark.parametrize("shape", [(5,), (4,), (4, 1), (4, 5)], ids=str)
def test_a_sigma_for_each_value_or_row(m, shape):
    sigma, y = 0.1 + randn(*shape).double().abs(), X @ A.T
    each = (sigma[:, None] if shape == (4,) else sigma).expand(4, 5)
    assert_posterior(m.solve(y, A, sigma), zip(y, [A] * 4, each, strict=True))


@pytest.mark.parametrize("masks", [MASKS[0], MASKS, MASKS.double(), MASKS.numpy()], ids=["one", "each", "float", "np"])
def test_masks_ignore_what_they_hide(m, masks):
    each = torch.as_tensor(masks).bool().expand(4, D)
    problems = [(x[own], torch.eye(D).double()[own], 0.2) for x, own in zip(X, each, strict=True)]
    assert_posterior(m.solve(X.where(each, torch.nan), masks, 0.2), problems)


def test_a_mask_takes_the_measured_values_alone(m):
    assert_close(m.solve(X[:, MASKS[0]], MASKS[0], 0.2).mean, m.solve(X, MASKS[0], 0.2).mean)


def test_a_function_may_measure_each_row_in_its_own_way(m):
    matrices = randn(4, 5, D).double()
    y = (matrices @ X[..., None])[..., 0]
    found = m.solve(y, lambda x: (matrices @ x[..., None])[..., 0], 0.3)
    assert_posterior(found, zip(y, matrices, [0.3] * 4, strict=True))
    found = m.solve(X * MASKS, lambda x: x * MASKS, 0.3)
    assert_posterior(found, [(x * own, own.double().diag(), 0.3) for x, own in zip(X, MASKS, strict=True)])


def test_complex_measurements(m):
    fourier = torch.fft.fft(torch.eye(D).double())[:4]
    y = X.cdouble() @ fourier.T + 0.2 * randn(4, 4, dtype=torch.cdouble)
    problems = [(torch.cat([own.real, own.imag]), torch.cat([fourier.real, fourier.imag]), 0.2) for own in y]
    assert_posterior(m.solve(y, fourier, 0.2), problems)
    assert_posterior(m.solve(y, lambda x: torch.fft.fft(x)[:, :4], 0.2), problems)


def test_complex_signals():
    m, matrix, x = denoiser((6, 2)), randn(3, 6, dtype=torch.cdouble), torch.view_as_complex(X.view(4, 6, 2))
    in_pairs = torch.view_as_real(torch.view_as_complex(torch.eye(D).double().view(D, 6, 2)) @ matrix.T).view(D, 6).T
    real = denoiser().solve(X @ in_pairs.T, in_pairs, 0.2)
    for found in (m.solve(x @ matrix.T, matrix, 0.2), m.solve(x @ matrix.T, lambda x: x @ matrix.T, 0.2)):
        assert_close(torch.view_as_real(found.mean).view(4, D), real.mean)
        assert_close(found.std, real.std.view(4, 6, 2).norm(dim=2))
        assert found.sample(2).shape == (2, 4, 6) and found.sample(1).is_complex()
    by_pairs = denoiser().solve(X, MASKS[0, :6].repeat_interleave(2), 0.2).mean
    assert_close(torch.view_as_real(m.solve(x, MASKS[0, :6], 0.2).mean).view(4, D), by_pairs)


def test_deepinvs_physics_add_no_noise_of_their_own():
    m, x, noise = denoiser((1, 2, 6)), X.float().view(4, 1, 2, 6), deepinv.physics.GaussianNoise(0.3)
    for physics in (
        deepinv.physics.Inpainting((1, 2, 6), MASKS[0].float().view(1, 2, 6), noise_model=noise),
        deepinv.physics.CompressedSensing(5, (1, 2, 6), noise_model=noise),
    ):
        y, matrix = physics.A(x), physics.A(torch.eye(D).view(D, 1, 2, 6)).flatten(1).T
        assert_close(m.solve(y, physics, 0.3).mean, m.solve(y.flatten(1), matrix, 0.3).mean)


@pytest.mark.parametrize("operator", [A, MASKS[:2]], ids=["matrix", "masks"])
def test_draws_have_the_moments_of_the_posterior(operator, monkeypatch):
    monkeypatch.setattr(conditioned, "_CACHED", 4000)  # the components come in several parts
    matrices = [A] * 2 if operator is A else [torch.eye(D).double()[own] for own in operator]
    x = X[:2].repeat(20 if operator is A else 1, 1)
    found = denoiser().solve(x @ A.T if operator is A else x, operator, 1.0)
    draws = found.sample(8000, torch.Generator().manual_seed(0))
    for row, matrix in enumerate(matrices):
        mean, covariance, _ = by_hand(matrix @ X[row], matrix, 1.0)
        white = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), (draws[:, row] - mean).T, upper=False)
        assert white.mean(1).abs().max() < 0.05 and (white.cov() - torch.eye(D)).abs().max() < 0.1
    assert torch.equal(*(found.sample(2, torch.Generator().manual_seed(1)) for _ in range(2)))


def test_draws_of_the_prior_have_the_moments_of_its_principal_directions():
    draws = denoiser().sample(40_000, torch.Generator().manual_seed(0)).double()
    mean, covariance, _ = by_hand(X[0, :0], A[:0], 1.0, principal=True)
    assert_close(draws.mean(0), mean, atol=0.05, rtol=0)
    assert_close(draws.T.cov(), covariance, atol=0.03 * covariance.max(), rtol=0)
    assert denoiser((3, 4)).sample(0).shape == (0, 3, 4)


def test_draws_of_the_prior_have_no_speckle():
    model = three_gaussians()
    draws = holding(with_rules(model, linear_share=0.0)).sample(200, torch.Generator().manual_seed(0))
    distances = []
    for landmark, basis, k in zip(model.mixture.landmarks, model.mixture.bases, model.mixture.ranks, strict=True):
        offsets = draws - landmark
        distances.append((offsets - offsets @ basis[:k].T @ basis[:k]).norm(dim=1))
    assert torch.stack(distances).amin(0).max() < 1e-4


def test_exact_measurements_are_met(m):
    assert_posterior(m.solve(X @ A.T, A, 0), [(A @ x, A, 0.0) for x in X])
    twice = torch.cat([A, A, 0 * A])
    found = m.solve(X @ twice.T, twice, 0)
    assert_close(found.mean, m.solve(X @ A.T, A, 0).mean, atol=1e-4, rtol=0)
    assert_close(found.sample(3) @ A.T, (X @ A.T).expand(3, 4, 5), atol=2e-3, rtol=0)
    everything = m.solve(X, torch.ones(D, dtype=bool), 0)
    assert (everything.mean - X).abs().max() < 1e-5 and everything.std.max() < 1e-3


@pytest.mark.parametrize("sigma", [0, 0.5])
@pytest.mark.parametrize("operator", [0 * A, A[:0], torch.zeros(D, dtype=bool), lambda x: 0 * x[:, :5]], ids=range(4))
def test_an_operator_that_sees_nothing_gives_the_prior(m, operator, sigma):
    y = 0 * X[:, : 5 if callable(operator) else len(operator)]
    found, (mean, covariance, _) = m.solve(y, operator, sigma), by_hand(X[0, :0], A[:0], 1.0)
    assert_close(found.mean, mean.expand(4, D), atol=1e-5, rtol=0)
    assert_close(found.std, covariance.diagonal().sqrt().expand(4, D), atol=1e-5, rtol=0)
    assert found.log_evidence.isfinite().all()


@pytest.mark.parametrize("form", ["tensor", "function"])
def test_gradients(m, form):
    def posterior(y, matrix, sigma):
        found = m.solve(y, FORMS[form](matrix), sigma)
        return found.mean, found.std, found.log_evidence

    inputs = X[:2] @ A.T, A.clone(), torch.tensor(0.5).double()
    assert torch.autograd.gradcheck(posterior, [own.requires_grad_() for own in inputs], fast_mode=True)


def test_a_filter_that_starts_as_the_identity_gets_the_gradient_of_every_tap():
    taps = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    denoiser().solve(X, lambda x: taps[0] * x + taps[1] * x.roll(1, 1), 0.3).log_evidence.sum().backward()
    matrix = torch.eye(D).double().requires_grad_()
    denoiser().solve(X, matrix, 0.3).log_evidence.sum().backward()
    assert_close(taps.grad[1], (matrix.grad * torch.eye(D).roll(1, 0)).sum())


def test_batches_precisions_and_modes():
    m, y = denoiser((3, 4)), (X @ A.T).float()
    expected = m.solve(y, A, 0.3)
    assert expected.mean.dtype == expected.std.dtype == expected.sample(1).dtype == torch.float32
    assert_close(m.solve(y[0], A, 0.3).mean, expected.mean[0])
    assert m.solve(y.view(2, 2, 5), A, 0.3).sample(3).shape == (3, 2, 2, 3, 4)
    assert m.solve(y[:0], A, 0.3).std.shape == (0, 3, 4) and expected.sample(0).shape == (0, 4, 3, 4)
    with torch.inference_mode(), torch.autocast("cpu"):
        found = denoiser((3, 4)).solve(y, lambda x: x.flatten(1) @ A.float().T, 0.3)
        assert_close(found.std, expected.std)
    spoiled = m.solve(y.index_fill(0, torch.tensor(1), torch.nan), A, 0.3)
    assert spoiled.mean[1].isnan().all() and spoiled.std[1].isnan().all() and spoiled.sample(2)[:, 1].isnan().all()
    assert_close(spoiled.std[2:], expected.std[2:])


@pytest.mark.parametrize(
    ("y", "operator", "sigma", "words"),
    [
        (X, torch.tanh, 0.1, "not linear"),
        (X, lambda x: x + 0.5, 0.1, "not linear"),
        (X, lambda x: x + torch.randn_like(x), 0.1, "not linear"),
        (X, lambda x: x - x.mean(0), 0.1, "mixes the rows"),
        (X, lambda x: x.sum(0), 0.1, "keep the batch"),
        (X, lambda x: x @ A, 0.1, "fails on x of shape"),
        (X, lambda x: x[:, :3], 0.1, r"y has shape \[4, 12\], but the operator gives \[..., 3\]"),
        (X, torch.fft.fft, 0.1, "y is real, but the operator gives complex"),
        (X, A, 0.1, r"\[5, 12\] does not fit y \[4, 12\]"),
        (X, MASKS[:3], 0.1, "does not fit"),
        (X @ A.T, A * torch.nan, 0.1, "NaN"),
        (X, "blur", 0.1, "the operator must be an array"),
        (X, MASKS, -0.1, "≥ 0, found -0.1"),
        (X, MASKS, math.inf, "finite"),
        (X, MASKS, None, "standard deviation"),
        (X, MASKS, [0.1, 0.2], r"sigma has shape \[2\]"),
        (X.to("meta"), MASKS, 0.1, "y is on meta"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_their_cause(y, operator, sigma, words):
    with pytest.raises(ValueError, match=words):
        denoiser().solve(y, operator, sigma)


def test_too_large_a_matrix_and_no_model(monkeypatch):
    monkeypatch.setattr(operators, "_MOST_ENTRIES", 59)
    with pytest.raises(ValueError, match=r"60 entries.*WindowDenoiser"):
        denoiser().solve(X @ A.T, lambda x: x @ A.T, 0.1)
    for call in (lambda m: m.solve(X, MASKS, 0.1), lambda m: m.sample(1)):
        with pytest.raises(NotFittedError):
            call(ManifoldDenoiser())


@pytest.mark.parametrize("unit", [1, 1e-21])
def test_a_learned_manifold_is_recovered_from_few_projections_with_honest_error_bars(fitted, unit):
    m = fitted["default"] if unit == 1 else ManifoldDenoiser().fit(unit * ribbon(4000)[0])
    clean, matrix = ribbon(500, seed=1)[1], randn(6, SIZE) / SIZE**0.5
    found = m.solve(unit * (clean @ matrix.T + 0.002 * randn(500, 6, seed=1)), matrix, unit * 0.002)
    mean, std = found.mean / unit, found.std / unit
    assert mse(mean, clean) < 0.01 * clean.var(0).sum()
    assert 0.7 < std.square().sum(1).mean() / mse(mean, clean) < 1.4
    assert 0.85 < ((mean - clean).abs() < 1.645 * std).float().mean() < 0.97


def test_the_identity_gives_the_denoiser_and_draws_lie_on_the_manifold(model):
    noisy = ribbon(200, seed=1, sigma=0.1)[0]
    found = model.solve(noisy, torch.eye(SIZE), 0.1)
    assert found.familiar.float().mean() >= 0.99
    assert mse(found.mean[found.familiar], model(noisy[found.familiar], 0.1, search="exhaustive")) < 0.01 * 0.1**2
    distances = torch.cdist(model.sample(500, torch.Generator().manual_seed(0)), ribbon(20_000, seed=2)[1]).amin(1)
    assert distances.median() < 0.3 * math.sqrt(SIZE) * SIGMA * (1 if model.estimated_mse else 2)


@pytest.mark.parametrize("operator", [torch.eye(SIZE), randn(30, SIZE) / SIZE**0.5], ids=["identity", "projections"])
def test_p_values_are_uniform_on_signals_like_those_of_training(fitted, operator):
    y = ribbon(4000, seed=1)[1] @ operator.T + SIGMA * randn(4000, len(operator), seed=1)
    assert 0.003 < (fitted["default"].solve(y, operator, SIGMA).p_value < 0.01).float().mean() < 0.03


@pytest.mark.parametrize("change", [lambda x: 2 * x, lambda x: x + x.roll(1, 0), lambda x: x.flip(1)], ids=range(3))
@pytest.mark.parametrize("operator", [torch.ones(SIZE, dtype=bool), torch.eye(SIZE).roll(1, 0)], ids=["mask", "matrix"])
def test_an_unfamiliar_signal_is_flagged_and_not_made_worse(fitted, change, operator):
    x, noise = change(ribbon(300, seed=1)[1]), SIGMA * randn(300, SIZE, seed=1)
    found = fitted["default"].solve((x @ operator.T if operator.ndim == 2 else x) + noise, operator, SIGMA)
    assert found.familiar.float().mean() < 0.1
    assert mse(found.mean, x) < 1.05 * mse(x + noise, x)
    assert ((found.mean - x).abs() < 1.645 * found.std).float().mean() > 0.8


def test_the_error_bars_grow_though_the_excess_alone_could_be_chance(fitted):
    x = 1.3 * ribbon(300, seed=1)[1]
    found = fitted["default"].solve(x + SIGMA * randn(300, SIZE, seed=1), torch.ones(SIZE, dtype=bool), SIGMA)
    assert not found.familiar.any()
    assert 0.5 < found.std.square().sum(1).mean() / mse(found.mean, x) < 2


def test_the_draws_for_an_unfamiliar_signal_have_its_mean_and_its_error_bars():
    found = denoiser().solve(FAR, MASKS[0] | MASKS[1], 0.3)
    standard = (found.sample(4000, torch.Generator().manual_seed(0)) - found.mean) / found.std
    assert standard.mean(0).abs().max() < 0.07
    assert (standard.std(0) - 1).abs().max() < 0.1


@pytest.mark.parametrize("unit", [1e-6, 1e3, 1e9])
def test_the_test_of_linearity_is_independent_of_units(unit):
    for function in (lambda x: x.clamp(max=300 * unit), lambda x: x * (x.abs() > unit)):
        with pytest.raises(ValueError, match="not linear"):
            denoiser().solve(X, function, 0.1)


def test_draws_keep_the_digits_of_doubles():
    model = ManifoldDenoiser().fit(ribbon(2000)[0].double() + 1e7)
    for points in (model.sample(200), model.landmarks):
        assert torch.cdist(points - 1e7, ribbon(20_000, seed=2)[1].double()).amin(1).median() < 5 * SIGMA


def test_counts_are_never_negative():
    counts = torch.poisson(5 * bumps(3000, (48,)).square() * 25, torch.Generator().manual_seed(0))
    model = ManifoldDenoiser().fit(counts)
    found = model.solve(counts[:50], torch.arange(48) % 2 == 0, 1.0)
    assert min(model.sample(500).min(), found.mean.min(), found.sample(10).min()) == 0


def test_a_column_of_its_own_has_its_own_spread():
    rows = ribbon(4000)[0].index_copy(1, torch.tensor([3]), 20 + 5 * randn(4000, 1, seed=7))
    m = ManifoldDenoiser(keep=[3]).fit(rows)
    hidden, seen = (m.solve(rows[:5], (torch.arange(SIZE) != 3) | own, SIGMA) for own in (False, True))
    np.testing.assert_allclose([hidden.mean[0, 3], hidden.std[0, 3], m.sample(4000)[:, 3].std()], [20, 5, 5], rtol=0.06)
    assert_close(seen.mean[:, 3], rows[:5, 3], atol=1e-3, rtol=0)


def test_a_solution_outlasts_changes_to_its_inputs_and_its_model(default):
    y, matrix = ribbon(5, seed=1)[0][:, :9].double(), torch.eye(9, SIZE).double()
    expected, found = copy.deepcopy(default).solve(y, matrix, SIGMA).std, default.solve(y, matrix, SIGMA)
    default.fit(2 * ribbon(500)[0])
    y.zero_(), matrix.zero_()
    assert torch.equal(found.std, expected)


def test_a_low_rank_has_the_same_error_bars_by_its_shorter_way(monkeypatch):
    m = ManifoldDenoiser().fit(ribbon(2000, size=120)[0])
    x, matrix = ribbon(6, seed=1, size=120)[0].double(), randn(4, 120).double().requires_grad_()

    def error_bars():
        std = m.solve(x @ matrix.T, matrix, 0.1).std
        return std, torch.autograd.grad(std.sum(), matrix)[0], m.solve(x, x > 0.05, 0.1).std

    shorter = error_bars()
    monkeypatch.setattr(conditioned, "_LAUNCHED", 0)
    assert_close(shorter, error_bars(), rtol=1e-5, atol=1e-6)


def test_deepinvs_stacked_physics_are_one_operator():
    model, x = denoiser((1, 2, 6)), X.float().view(4, 1, 2, 6)
    parts = [deepinv.physics.CompressedSensing(count, (1, 2, 6)) for count in (3, 4)]
    matrix = torch.cat([part.A(torch.eye(12).view(12, 1, 2, 6)) for part in parts], 1).T
    stacked = deepinv.physics.stack(*parts)
    for sigma, levels in ((0.1, 0.1), ([0.1, 0.3], torch.tensor([0.1] * 3 + [0.3] * 4))):
        expected = model.solve(x.flatten(1) @ matrix.T, matrix, levels).mean
        torch.testing.assert_close(model.solve(stacked.A(x), stacked, sigma).mean, expected, rtol=0, atol=1e-4)
