"""The noise of images is learned from them, and neither texture nor defects pass for it."""

import copy
import pickle
from contextlib import suppress

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from skimage import data
from torch.nn.functional import avg_pool2d

from scripts.photos import photos, psnr
from tests.support import randn
from torch_mt import DenoiserWarning, PatchDenoiser
from torch_mt.windows import centred_patches

PHOTO = photos()["astronaut"]
SCALES = torch.tensor([0.05, 0.02, 0.12])[:, None, None]
_WHITE, _BLURRED = randn(*PHOTO.shape), 3 * avg_pool2d(randn(3, 514, 514, seed=1), 3, 1)
WHOLE = {
    "white": PHOTO + 0.06 * _WHITE,
    "diagonal": PHOTO + SCALES * _WHITE,
    "stationary": PHOTO + 0.04 * (_BLURRED + _BLURRED[:1]) / 2**0.5 + 0.002 * _WHITE,
    "counts": torch.poisson(100 * PHOTO + 1, torch.Generator().manual_seed(0)) / 100 - 0.01,
}
_CROP = (..., slice(20, 148), slice(130, 258))  # a face, and some wall beside it
CLEAN = PHOTO[_CROP].contiguous()
NOISY = {kind: image[_CROP].contiguous() for kind, image in WHOLE.items()}


def found(image, kind="auto"):
    return PatchDenoiser(noise=kind, allow_missing=True).find_noise(image)


@pytest.fixture(scope="module")
def camera():
    """The crop alone has so few flat places that its noise comes out too strong, and the gain varies by chance."""
    return PatchDenoiser(patch_size=5).fit(WHOLE["stationary"][:, :200, 100:])


@pytest.mark.parametrize("kind", NOISY)
def test_the_kind_and_the_level_are_found(kind):
    noise = found(WHOLE[kind])
    assert noise.kind == kind and noise.sigma == pytest.approx(float((WHOLE[kind] - PHOTO).std()), rel=0.15)


@pytest.mark.parametrize("kind", ["diagonal", "counts"])
def test_learned_noise_beats_the_best_white_level(kind):
    x = NOISY[kind]
    learned, white = (PatchDenoiser(sigma, patch_size=5).fit(x) for sigma in (None, float((x - CLEAN).std())))
    assert psnr(learned(x), CLEAN) > psnr(white(x), CLEAN) + 0.1
    if kind == "counts":
        assert learned.noise.gain == pytest.approx(0.01, rel=0.2)
    else:
        torch.testing.assert_close(learned.noise.scale, SCALES.double().expand(3, 5, 5), rtol=0.1, atol=0)


def test_a_cameras_noise_is_removed_and_a_given_level_is_white(camera):
    x = NOISY["stationary"]
    assert camera.noise.kind == "stationary" and psnr(camera(x), CLEAN) > psnr(x, CLEAN) + 4
    assert psnr(camera(NOISY["white"], 0.06), CLEAN) > psnr(NOISY["white"], CLEAN) + 8


def test_blotches_of_colour_are_removed(camera, monkeypatch):
    def coarse_error_of_colour():
        error = avg_pool2d(camera(NOISY["stationary"]) - CLEAN, 4)
        return (error - error.mean(0)).square().mean()

    error = coarse_error_of_colour()
    monkeypatch.setattr(centred_patches, "_blotches", lambda *_: 0)
    assert error < 0.9 * coarse_error_of_colour()


@pytest.mark.parametrize("extent", [(1, 1), (2, 3), (5, 41)])
def test_a_cameras_model_takes_any_size_and_passes_gradients(camera, extent):
    x = NOISY["stationary"][:, : extent[0], : extent[1]].clone().requires_grad_()
    y = camera(x)
    assert y.shape == x.shape and (y - x).abs().max() < 0.2
    assert torch.autograd.grad(y.sum(), x)[0].mean() == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize(("sigma", "width"), [(None, 13), (0.06, 33)])
def test_trying_to_export_leaves_later_calls_right(camera, sigma, width):
    model = copy.deepcopy(camera)
    x = NOISY["stationary"][:, :11, :width].double()  # of a size that nothing has been cached for
    with suppress(Exception):  # whether it can be exported is not promised
        torch.export.export(model, (x, sigma))
    y = model(x, sigma)
    assert type(y) is torch.Tensor and psnr(y, CLEAN[:, :11, :width]) > psnr(x, CLEAN[:, :11, :width])


def test_the_noise_is_stored(camera, tmp_path):
    x = NOISY["stationary"][:, :30, :30]
    camera.save(tmp_path / "p")
    (fresh := PatchDenoiser()).load_state_dict(camera.state_dict())
    for twin in (fresh, PatchDenoiser.load(tmp_path / "p"), pickle.loads(pickle.dumps(camera))):
        assert torch.equal(twin(x), camera(x))
    twin = copy.deepcopy(camera)
    with pytest.raises(RuntimeError, match="holds no valid PatchDenoiser"):
        twin.load_state_dict(PatchDenoiser(0.1, patch_size=3).fit(x).state_dict() | {"_extra_state": torch.ones(5)})
    assert torch.equal(twin(x), camera(x))


def test_a_named_kind_is_learned_or_said_not_to_be():
    assert found(NOISY["white"], "stationary").kind == "stationary"
    with pytest.warns(DenoiserWarning, match="is a guess"):
        assert PatchDenoiser(noise="white", patch_size=3).fit(NOISY["diagonal"]).noise.kind == "white"
    with pytest.warns(DenoiserWarning) as said:
        PatchDenoiser(noise="stationary").fit(NOISY["white"][:, :4, :4])
    assert "too small or too flat to learn stationary noise" in str(said[0].message)
    with pytest.raises(ValueError, match="noise must be auto or one of"):
        PatchDenoiser(noise="pink")


@pytest.mark.parametrize("name", ["chelsea", "coffee", "brick"])
def test_detail_is_not_taken_for_noise(name):
    clean = torch.tensor(getattr(data, name)()).float()
    clean = clean[None] if clean.ndim == 2 else clean.permute(2, 0, 1)
    assert found(clean + 3 * randn(*clean.shape))[:2] == ("white", pytest.approx(3, rel=0.1))


def test_a_texture_that_hides_the_noise_comes_out_no_worse():
    clean = torch.tensor(data.grass()[None, :160, :160]).float()
    x = clean + 3 * randn(*clean.shape)
    with pytest.warns(DenoiserWarning, match="pass sigma"):
        y = PatchDenoiser(patch_size=4).fit(x)(x)
    assert (y - clean).norm() < 1.02 * (x - clean).norm()


def test_defects_stay_and_spoil_nothing():
    x = NOISY["white"][:1]
    spoilt = x.masked_fill(randn(*x.shape, seed=3) > 2.9, 1000)
    spoilt[0, range(20, 30), range(40, 50)] = 30  # the track of a cosmic ray
    spoilt[0, 70:100, :25] = spoilt[0, 5::17, 5::13] = torch.nan
    sound = spoilt == x
    model = PatchDenoiser(patch_size=5, allow_missing=True).fit(spoilt)
    y, expected = model(spoilt), PatchDenoiser(patch_size=5).fit(x)(x)
    torch.testing.assert_close(y[~sound], spoilt[~sound], rtol=0, atol=0, equal_nan=True)
    assert model.sigma == pytest.approx(0.06, rel=0.05)
    assert (y - CLEAN[:1])[sound].norm() < 1.05 * (expected - CLEAN[:1])[sound].norm()
    with pytest.raises(ValueError, match="pass allow_missing=True"):
        PatchDenoiser().fit(spoilt)


def drawings():
    ramp, rings = (
        torch.linspace(0, 200, 128),
        torch.hypot(*torch.meshgrid([torch.arange(128.0) - 50] * 2, indexing="ij")),
    )
    return {
        "ramp": ramp.expand(1, 128, -1),
        "ramps in colour": torch.stack([ramp + 0 * rings, ramp[:, None] + 0 * rings, ramp + ramp[:, None]]),
        "stripes": 100 * ramp.sin().expand(1, 128, -1),
        "rings": (rings // 15 % 3 * 80)[None],
        "rings in colour": torch.stack([rings // 15 % 3, rings // 20 % 2, rings // 25 % 4]) * 60,
    }


@pytest.mark.filterwarnings("ignore:no noise was found")
@pytest.mark.parametrize("name", drawings())
def test_a_drawing_without_noise_stays_as_it_is(name):
    x = drawings()[name]
    assert (PatchDenoiser(patch_size=4).fit(x)(x) - x).square().mean().sqrt() < 0.5


def test_grey_stored_as_colour():
    x, clean = (image[:1].expand(3, -1, -1) for image in (NOISY["white"], CLEAN))
    assert psnr(PatchDenoiser(patch_size=4).fit(x)(x), clean) > psnr(x, clean) + 4


def look_alikes():
    generator = torch.Generator().manual_seed(0)
    sky = (torch.rand(1, 164, 164, generator=generator) < 0.1) / torch.rand(1, 164, 164, generator=generator) ** 0.7
    page = Image.new("L", (160, 160), 240)
    for top in range(0, 160, 12):
        ImageDraw.Draw(page).text((2 - top // 3, top), "the quick brown fox jumps over the lazy dog " * 2, fill=15)
    return {
        "gravel": (torch.tensor(data.gravel()[None, :160, :160]).float(), 0.1),
        "text": (torch.tensor(np.array(page))[None].float(), 0.15),
        "stars": (avg_pool2d(avg_pool2d(sky, 3, 1), 3, 1), 0.01),
        "a smooth field": (avg_pool2d(avg_pool2d(randn(1, 168, 168), 5, 1), 5, 1), 0.03),
    }


@pytest.mark.filterwarnings("ignore:no noise was found")
@pytest.mark.parametrize("name", look_alikes())
def test_what_looks_like_noise_comes_out_no_worse(name):
    clean, level = look_alikes()[name]
    x = clean + level * clean.std() * randn(*clean.shape, seed=1)
    assert (PatchDenoiser(patch_size=4).fit(x)(x) - clean).norm() < 1.02 * (x - clean).norm()


def test_clipped_highlights_do_not_change_the_level():
    x = (1.5 * PHOTO + 0.03 * _WHITE).clamp(0, 1)
    assert found(x)[:2] == ("white", pytest.approx(0.03, rel=0.1))


def test_a_model_that_found_no_noise_still_serves_a_given_level(tmp_path):
    clean = look_alikes()["gravel"][0]
    with pytest.warns(DenoiserWarning, match="no noise was found.*pass sigma"):
        PatchDenoiser(patch_size=5).fit(clean).save(tmp_path / "p")
    model, x = PatchDenoiser.load(tmp_path / "p"), clean + 40 * randn(*clean.shape)
    assert torch.equal(model(x), x) and model.sigma == 0 and (model(x, 40.0) - clean).norm() < 0.6 * (x - clean).norm()


def test_a_scene_of_many_bands():
    clean = torch.einsum("bc,cyx->byx", randn(120, 3, seed=1).cumsum(0) / 10, CLEAN[:, :48, :48])
    x = clean + 0.05 * randn(*clean.shape)
    model = PatchDenoiser().fit(x)
    assert model.noise.kind == "white" and model.sigma == pytest.approx(0.05, rel=0.03)
    assert (model(x) - clean).square().mean() < 0.05**2 / 16
    assert torch.autograd.grad(model(x.requires_grad_()).sum(), x)[0].isfinite().all()


def test_counts_are_not_negative_and_keep_their_total():
    x = torch.poisson(8 * CLEAN[:1] ** 4, torch.Generator().manual_seed(0))
    y = PatchDenoiser(patch_size=5).fit(x)(x)
    assert y.min() >= 0 and float(y.sum() / x.sum()) == pytest.approx(1, abs=0.02)
    assert psnr(y / 8, CLEAN[:1] ** 4) > psnr(x / 8, CLEAN[:1] ** 4) + 6


def test_the_flat_blocks_of_a_jpeg_show_that_its_texture_is_no_noise():
    fur = torch.tensor(data.chelsea()[:150, :150]).permute(2, 0, 1)
    assert found(fur).kind == "none"
