import copy

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from PIL import Image, ImageCms

from scripts.photos import photos, psnr
from torch_mt import DenoiserWarning, NotFittedError, PatchDenoiser
from torch_mt.patches import learning

from .support import cli, randn

CLEAN = photos()["astronaut"][:, 60:156, 180:270].contiguous()
NOISY = CLEAN + 0.1 * randn(*CLEAN.shape)
SMALL = NOISY[:, :43, :37]
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
warnings_shown = pytest.mark.filterwarnings("always::torch_mt.DenoiserWarning")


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


@pytest.mark.parametrize("tile", [21, 50])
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


def test_patches_are_sampled_in_proportion_and_within_a_budget(monkeypatch):
    monkeypatch.setattr(learning, "_SAMPLED", 2000)
    images = (torch.full((1, side + 3, 103), float(n)) for n, side in enumerate([300, 10, 90]))
    shares = learning.sample_patches(images, 4, 0)[:, 0, 0, 0].long().bincount() / 2000
    assert shares.sum() == 1 and shares.tolist() == pytest.approx([0.75, 0.025, 0.225], abs=0.03)


def test_saving(denoiser, tmp_path):
    with_options(denoiser, stride=3).save(tmp_path / "p")
    assert torch.equal(PatchDenoiser.load(tmp_path / "p")(SMALL), with_options(denoiser, stride=3)(SMALL))


def test_bad_input_is_named_and_changes_nothing(denoiser):
    before = denoiser(SMALL)
    for images, complaint in [
        ([SMALL, SMALL[:1]], "image 1 has 1 channels"),
        ([SMALL, SMALL / 0], "image 1 holds NaN"),
        (SMALL.permute(1, 2, 0), "put the channels first"),
        (SMALL[0], r"must have shape \[N, C, H, W\]"),
        ([], "no images"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            denoiser.fit(images)
    with pytest.raises(ValueError, match=r"expected \[..., 3, H, W\]"):
        denoiser(SMALL[:1])
    with pytest.raises(ValueError, match="≥ 0"):
        denoiser(SMALL, -1)
    with pytest.raises(NotFittedError):
        PatchDenoiser()(SMALL)
    assert torch.equal(denoiser(SMALL), before)


def as_pixels(image, dtype):
    pixels = image.permute(1, 2, 0).numpy()
    return (
        pixels.astype(dtype) if dtype == np.float32 else (pixels.clip(0, 1) * np.iinfo(dtype).max).round().astype(dtype)
    )


def gain(result, noisy, clean):
    before, after = (np.square(x.astype(float) - clean).mean() for x in (noisy, result))
    return 10 * np.log10(before / after)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("alpha", [False, True])
@pytest.mark.parametrize(
    ("suffix", "dtype"), [("png", np.uint8), ("png", np.uint16), ("tif", np.uint16), ("tif", np.float32)]
)
def test_depth_and_alpha_are_kept(tmp_path, suffix, dtype, alpha, channels):
    noisy, clean = (as_pixels(torch.cat([x[:channels], NOISY[:alpha]])[:, :64, :64], dtype) for x in (NOISY, CLEAN))
    source, out = tmp_path / f"in.{suffix}", tmp_path / f"out.{suffix}"
    if suffix == "png":
        imagecodecs.imwrite(source, np.ascontiguousarray(noisy.squeeze()))
    else:
        tifffile.imwrite(
            source,
            noisy.squeeze(),
            photometric="rgb" if channels == 3 else "minisblack",
            extrasamples=[2] * alpha,
            planarconfig="contig",
        )
    cli("image", source, "--out", out)
    result = (imagecodecs.imread if suffix == "png" else tifffile.imread)(out).reshape(noisy.shape)
    assert result.dtype == dtype and np.array_equal(result[..., channels:], noisy[..., channels:])
    assert gain(result, noisy, clean) > 5


@pytest.mark.parametrize("source", ["png", "jpg", "tif"])
@pytest.mark.parametrize("target", ["png", "jpg", "tif"])
def test_profile_and_orientation_are_kept(tmp_path, source, target):
    exif, noisy = Image.Exif(), Image.fromarray(as_pixels(NOISY[:, :64, :60], np.uint8))
    exif[274] = 6
    noisy.save(tmp_path / f"in.{source}", icc_profile=PROFILE, exif=exif, **{"quality": 95} if source == "jpg" else {})
    cli("image", tmp_path / f"in.{source}", "--out", tmp_path / f"out.{target}")
    with Image.open(tmp_path / f"out.{target}") as result:
        assert result.info["icc_profile"] == PROFILE and result.getexif()[274] == 6
        pixels = tifffile.imread(tmp_path / "out.tif") if target == "tif" else np.asarray(result)
    assert gain(pixels, np.asarray(noisy), as_pixels(CLEAN[:, :64, :60], np.uint8)) > 5


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_grey_palette(tmp_path, suffix):
    noisy, clean = (as_pixels(x[:1].expand(3, -1, -1), np.uint8) for x in (NOISY, CLEAN))
    Image.fromarray(noisy[..., 0]).convert("P").save(tmp_path / f"in.{suffix}")
    cli("image", tmp_path / f"in.{suffix}", "--out", tmp_path / "out.png")
    assert gain(imagecodecs.imread(tmp_path / "out.png"), noisy, clean) > 5


def test_clipped_noise_leaves_no_cast(tmp_path):
    clean = torch.tensor([[0.01, 0.5, 0.98], [0.97, 0.03, 0.5]]).T[:, None].repeat_interleave(60, 2).expand(3, 100, 120)
    Image.fromarray(as_pixels(clean + 0.1 * randn(3, 100, 120), np.uint8)).save(tmp_path / "in.png")
    cli("image", tmp_path / "in.png", "--out", tmp_path / "out.png", "--sigma", 25.5)
    for name, least, most in (("in", 6, 12), ("out", 0, 1.5)):
        error = imagecodecs.imread(tmp_path / f"{name}.png") - as_pixels(clean, np.uint8).astype(float)
        assert least <= abs(error.reshape(100, 2, 60, 3).mean((0, 2))).max() < most


@warnings_shown
def test_the_commands_options_and_mistakes(tmp_path):
    (folder := tmp_path / "many").mkdir()
    for n, part in enumerate((NOISY[:, :50], NOISY[:, 50:, :70])):
        Image.fromarray(as_pixels(part, np.uint8)).save(folder / f"{n}.png")
    source, out, model = folder / "0.png", tmp_path / "out.png", tmp_path / "p.st"
    assert "looks like other units" in cli("image", source, "--out", out, "--sigma", 0.1)
    assert "Warning" not in cli("image", source, "--out", out, "--learn-from", folder, "--save-model", model)
    first = out.read_bytes()
    cli("image", source, "--out", out, "--model", model)
    assert out.read_bytes() == first and "PatchDenoiser" in cli("inspect", model)
    assert "would overwrite" in cli("image", source, "--out", source, fails=True)
    assert "cannot be read" in cli("image", model, "--out", out, fails=True)
    tifffile.imwrite(tmp_path / "deep.tif", as_pixels(SMALL, np.uint16))
    assert "JPEG cannot keep uint16" in cli("image", tmp_path / "deep.tif", "--out", tmp_path / "out.jpg", fails=True)
