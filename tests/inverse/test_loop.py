"""`solve` on whole recordings, by their windows."""

import deepinv
import pytest
import torch
from skimage import data
from torch.nn.functional import avg_pool2d, interpolate
from torch.testing import assert_close

from tests.support import SIGMA, SIZE, randn, ribbon
from torch_mt import PatchDenoiser, WindowDenoiser
from torch_mt.inverse.loop import conjugate_gradients

PHOTO = avg_pool2d(torch.tensor(data.camera())[None, None] / 255, 2)
CLEAN = PHOTO[..., 36:84, 96:144].contiguous()
MASK = torch.rand(48, 48, generator=torch.Generator().manual_seed(0)) < 0.4
LINES = (torch.fft.fftfreq(48).abs() < 0.1) | MASK[0]


def rms(estimate, clean):
    return float((estimate - clean).abs().square().mean().sqrt())


def chirps(count, seed=0):
    """Complex, with a frequency that wanders."""
    time = torch.arange(count) + 1000 * seed
    return 3 + torch.polar(torch.ones(count), 0.3 * time + 20 * (time / 150).sin())[None, None]


@pytest.fixture(scope="module")
def of_pictures():
    noisy = PHOTO[..., 90:, :] + 0.02 * randn(1, 1, 166, 256)
    return {"windows": WindowDenoiser(6, 0.02).fit(noisy), "patches": PatchDenoiser(0.02, patch_size=6).fit(noisy)}


@pytest.fixture(scope="module")
def of_series():
    return WindowDenoiser(16, 0.05).fit(chirps(8000).real + 0.05 * randn(1, 1, 8000))


@pytest.mark.parametrize("kind", ["windows", "patches"])
def test_pictures_are_recovered(of_pictures, kind):
    w = of_pictures[kind]
    noisy = CLEAN + 0.02 * randn(1, 1, 48, 48, seed=1)
    blurred = avg_pool2d(noisy * MASK, 5, 1, 2) / avg_pool2d(MASK[None].float(), 5, 1, 2).clamp(min=1e-6)
    inpainted = w.solve(noisy.where(MASK, torch.nan), MASK, 0.02).mean
    assert rms(inpainted, CLEAN) < 0.8 * rms(noisy.where(MASK, blurred), CLEAN)

    y = (torch.fft.fft2(CLEAN, norm="ortho") + 0.01 * randn(1, 1, 48, 48, dtype=torch.cfloat)) * LINES
    found = w.solve(y, lambda x: torch.fft.fft2(x, norm="ortho") * LINES, 0.007).mean
    assert rms(found, CLEAN) < 0.8 * rms(torch.fft.ifft2(y, norm="ortho").real, CLEAN)


def test_the_shape_of_x_is_told_by_the_operator_or_by_hand(of_pictures):
    w, y = of_pictures["windows"], avg_pool2d(CLEAN, 2)
    found = w.solve(y, lambda x: avg_pool2d(x, 2), 0.005).mean
    assert rms(found, CLEAN) < 0.9 * rms(interpolate(y, scale_factor=2, mode="bicubic"), CLEAN)
    matrix = avg_pool2d(torch.eye(48**2).view(-1, 1, 48, 48), 2).flatten(1).T
    assert rms(w.solve(y.flatten(), matrix, 0.005, shape=(1, 48, 48)).mean, found[0]) < 1e-3
    physics = deepinv.physics.Downsampling((1, 48, 48), "bilinear", 2)
    assert rms(w.solve(physics.A(CLEAN), physics, 0.005).mean, CLEAN) < 1.3 * rms(found, CLEAN)
    with pytest.raises(ValueError, match="pass shape="):
        w.solve(y.flatten(), matrix, 0.005)
    with pytest.raises(ValueError, match="shape must be 1 channels and 2 axes"):
        w.solve(y.flatten(), matrix, 0.005, shape=(48, 48))


def test_rows_and_the_operators_units_change_nothing(of_series):
    x, masks = torch.cat([chirps(300, 9).real, chirps(300, 11).real]), randn(2, 1, 300) > 0
    both = of_series.solve(x, masks, [0.01, 0.2]).mean
    assert rms(both[0], x[0]) < 0.05
    assert rms(of_series.solve(1e-15 * x[1] * masks[1], lambda x: 1e-15 * x * masks[1], 2e-16).mean, both[1]) < 1e-3


def test_limits(of_series):
    x, mask = chirps(300, 9).real, randn(300) > 0
    assert_close(of_series.solve(x, mask, 0).mean[..., mask], x[..., mask], atol=1e-3, rtol=0)
    for sigma in (0, 0.1):
        assert of_series.solve(x, mask & False, sigma).mean.std() < 0.3
    assert of_series.solve(x[:0], mask, 0.1).mean.shape == (0, 1, 300)


def test_a_complex_series():
    w = WindowDenoiser(16, 0.05).fit(chirps(8000) + 0.07 * randn(1, 1, 8000, dtype=torch.cfloat))
    x = chirps(300, 9)
    assert rms(w.solve(x, randn(300) > 0, 0.02).mean, x) < 0.05


def test_gradients_reach_y_and_the_operator(of_series):
    y, gain = chirps(60, 9).real.double().requires_grad_(), torch.tensor(1.0).double().requires_grad_()

    def total(y, gain):
        return of_series.solve(y, lambda x: gain * x, 0.01).mean.sum()

    total(y, gain).backward()
    with torch.no_grad():
        in_y, in_gain = (
            (total(y + dy, gain + dg) - total(y - dy, gain - dg)) / 2e-7 for dy, dg in ((1e-7, 0), (0, 1e-7))
        )
    assert float(y.grad.sum()) == pytest.approx(float(in_y), rel=0.01)
    assert float(gain.grad) == pytest.approx(float(in_gain), rel=0.05)


def test_what_it_cannot_give_is_an_error(of_series):
    x = chirps(60, 9).real
    found = of_series.solve(x, torch.ones(60, dtype=bool), 0.1)
    for ask in (lambda: found.std, lambda: found.log_evidence, lambda: found.sample(1)):
        with pytest.raises(NotImplementedError, match="finds only the mean"):
            ask()
    with pytest.raises(ValueError, match="autograd cannot find the adjoint"):
        of_series.solve(x, lambda x: x.detach().roll(1, 2), 0.1)
    with pytest.raises(ValueError, match="NaN"):
        of_series.solve(x * torch.nan, lambda x: x, 0.1)


def test_whole_samples_have_the_exact_posterior():
    w = WindowDenoiser(sigma=SIGMA).fit(ribbon(4000)[0][:, None])
    clean, matrix = ribbon(50, seed=1)[1][:, None], randn(6, SIZE)
    found = w.solve(clean[:, 0] @ matrix.T + 0.01 * randn(50, 6, seed=2), matrix, 0.01)
    assert w.window == (SIZE,) and 0.8 < ((found.mean - clean).abs() < 1.645 * found.std).float().mean() < 0.98


def test_conjugate_gradients_stay_put_once_a_row_is_solved():
    diagonal, target = (
        torch.tensor([[1.0, 1, 1], [1, 10, 100], [1, 2, 3]]),
        torch.tensor([[1.0], [1], [0]]).repeat(1, 3),
    )
    assert_close(conjugate_gradients(lambda x: diagonal * x, target, 20), target / diagonal)
