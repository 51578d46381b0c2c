import copy

import deepinv
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from scripts.photos import photos, psnr
from tests.support import randn
from torch_mt import DenoiserWarning, NotFittedError, PatchDenoiser, WindowDenoiser

CLEAN = photos()["astronaut"][:, 60:156, 180:270].contiguous()
NOISY = CLEAN + 0.1 * randn(*CLEAN.shape)
SMALL = NOISY[:, :43, :37]


@pytest.fixture(scope="module")
def denoiser():
    return PatchDenoiser().fit(NOISY[None])


def with_options(denoiser, **options):
    other = PatchDenoiser(**options)
    other.load_state_dict(denoiser.state_dict())
    return other


def test_a_photograph_is_denoised_from_itself(denoiser):
    assert denoiser.sigma == pytest.approx(0.1, rel=0.05)
    assert psnr(denoiser(NOISY), CLEAN) > psnr(with_options(denoiser, guided=False)(NOISY), CLEAN) + 0.2 > 28.5


@pytest.mark.filterwarnings("ignore:no noise was found")
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2, 5), (1, 1, 50), (2, 31, 17), (7, 20, 21)])
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_any_channels_and_any_size(shape, sigma):
    x = 0.5 + 0.1 * randn(2, *shape)
    y = PatchDenoiser(sigma).fit(x)(x)
    assert y.shape == x.shape and (y - 0.5).square().mean() < (x - 0.5).square().mean() * (
        1.01 if min(shape[1:]) < 8 else 0.5
    )


@pytest.mark.parametrize("tile", [4, 9])
@pytest.mark.parametrize("stride", [2, 3])
def test_tiles_change_nothing(denoiser, tile, stride):
    results = (with_options(denoiser, tile=size, stride=stride)(NOISY) for size in (tile, 10_000))
    torch.testing.assert_close(*results, rtol=0, atol=1e-5)


def test_sigma_batches_and_dtypes(denoiser):
    x, levels = torch.stack([SMALL, SMALL.flip(1), SMALL * torch.nan, SMALL]), [0.0, 0.2, 0.1, 80.0]
    y = denoiser(x, torch.tensor(levels).view(4, 1, 1, 1))
    torch.testing.assert_close(y[1], denoiser(x[1], 0.2))
    assert torch.equal(y[0], x[0]) and y[2].isnan().all() and y[3].std((1, 2)).max() < 0.02
    torch.testing.assert_close(denoiser(SMALL, 1e-7), SMALL, rtol=0, atol=1e-3)
    torch.testing.assert_close(copy.deepcopy(denoiser).half()(SMALL.half()), denoiser(SMALL.half().float()).half())
    assert denoiser(x[:0]).shape == x[:0].shape


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize(("tile", "sigma"), [(160, None), (4, 0.2)])
@pytest.mark.parametrize(("guided", "dtype"), [(False, torch.float32), (True, torch.float64)])
def test_vmap_gives_what_a_batch_does(denoiser, tile, sigma, guided, dtype):
    """The guided pass ranks patches by distance. Float32 leaves ties among them, which its rounding decides."""
    x = torch.stack([SMALL, SMALL.flip(1)]).to(dtype)
    x[1, :, 5, 7] = torch.nan
    model = with_options(denoiser, tile=tile, guided=guided)
    torch.testing.assert_close(torch.vmap(lambda image: model(image, sigma))(x), model(x, sigma), equal_nan=True)


def test_gradients(denoiser):
    x, sigma = SMALL[:, :9, :9].double().requires_grad_(), torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(with_options(denoiser, guided=False), (x, sigma), atol=1e-4, fast_mode=True)
    # Large enough that no patch has a mirror image for a twin, whose rank among the nearest could flip.
    x, direction = SMALL.double().requires_grad_(), randn(*SMALL.shape).double()
    (gradient,) = torch.autograd.grad(denoiser(x)[:, 20, 18].sum(), x)
    ahead, behind = (denoiser(x.detach() + step * direction)[:, 20, 18].sum() for step in (1e-8, -1e-8))
    assert float((gradient * direction).sum()) == pytest.approx(float(ahead - behind) / 2e-8, rel=1e-3)


@given(exponent=st.floats(-21, 12), offset=st.sampled_from([0, 1e6]))
@example(exponent=-21, offset=0)
@example(exponent=12, offset=0)
def test_scale_and_offset(exponent, offset):
    x = SMALL.double() if offset else SMALL
    moved = (x + offset) * 10**exponent
    result, expected = PatchDenoiser().fit(moved)(moved) / 10**exponent - offset, PatchDenoiser().fit(x)(x)
    assert (result - expected).abs().mean() < 1e-3


def test_integers_and_flat_images():
    x = (SMALL * 100 + 100).round().to(torch.uint8)
    assert torch.equal(PatchDenoiser(10).fit(x)(x), PatchDenoiser(10).fit(x.float())(x.float()))
    with pytest.warns(DenoiserWarning, match="no noise was found"):
        torch.testing.assert_close(PatchDenoiser().fit(flat := torch.full((1, 20, 20), 7.0))(flat), flat)


def test_detail_that_training_never_saw_survives():
    sky = 0.01 * randn(1, 120, 120)
    star = sky.index_put((torch.tensor(0), torch.tensor(60), torch.tensor(60)), torch.tensor(5.0))
    assert PatchDenoiser(0.01).fit(sky)(star)[0, 60, 60] == pytest.approx(5, abs=0.1)


def test_saving(denoiser, tmp_path):
    with_options(denoiser, stride=3).save(tmp_path / "p")
    assert torch.equal(PatchDenoiser.load(tmp_path / "p")(SMALL), with_options(denoiser, stride=3)(SMALL))


def test_bad_input_is_named_and_changes_nothing(denoiser):
    before = denoiser(SMALL)
    for images, complaint in [
        ([SMALL, SMALL[:1]], "recording 1 of the data has 1 channels"),
        ([SMALL, SMALL / 0], "holds infinity"),
        ([SMALL, SMALL.where(SMALL > 0, torch.nan)], "image 1 holds NaN"),
        (SMALL.permute(1, 2, 0), "put the channels first"),
        (SMALL[0], r"must have shape \[N, C, H, W\]"),
        ([], "holds no recording"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            denoiser.fit(images)
    with pytest.raises(ValueError, match="expected 3 real channels and 2 axes"):
        denoiser(SMALL[:1])
    with pytest.raises(ValueError, match="≥ 0"):
        denoiser(SMALL, -1)
    with pytest.raises(NotFittedError):
        PatchDenoiser()(SMALL)
    assert torch.equal(denoiser(SMALL), before)


def test_what_holds_no_noise_stays_and_channels_may_have_any_units():
    x = NOISY.clone()
    x[:, :20], x[:, 60:62, 40:42] = 0, 2
    y = PatchDenoiser(patch_size=4).fit(x)(x)
    assert not y[:, :20].any()
    assert y[:, 60:62, 40:42].mean() > 1.9
    assert psnr(y[:, 20:58], CLEAN[:, 20:58]) > psnr(x[:, 20:58], CLEAN[:, 20:58]) + 6
    units = torch.tensor([1, 2.0**20, 1])[:, None, None]
    assert (PatchDenoiser(patch_size=4).fit(x * units)(x * units) / units - y).abs().mean() < 1e-3


def test_deepinvs_stacked_physics(denoiser):
    masks = [(randn(1, *SMALL.shape, seed=seed) > 0.5).float() for seed in (1, 2)]
    physics = deepinv.physics.stack(*(deepinv.physics.Inpainting(SMALL.shape, mask) for mask in masks))
    clean = CLEAN[None, :, :43, :37]
    assert psnr(denoiser.solve(physics.A(clean), physics, 0.02).mean, clean) > 28


@pytest.mark.parametrize("channels", [1, 9])
@pytest.mark.parametrize(
    "make", [lambda: PatchDenoiser(0.1), lambda: WindowDenoiser(4, 0.1)], ids=["patches", "windows"]
)
def test_levels_of_a_whole_batch_give_what_each_gives_alone(make, channels):
    """A gradient takes the CPU down the path of the devices, on which the images are not taken apart."""
    x = torch.linspace(0, 1, 40).square() + 0.1 * randn(3, channels, 36, 40, dtype=torch.float64)
    model, levels = make().fit(x), [0.05, 0.0, 0.3]
    alone = torch.stack([model(image, level) for image, level in zip(x, levels, strict=True)])
    torch.testing.assert_close(model(x.requires_grad_(), levels).detach(), alone, rtol=0, atol=1e-5)
