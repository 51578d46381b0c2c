import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageSequence

from scripts.photos import photos
from tests.support import cli, randn
from tests.windows.test_patches import CLEAN, NOISY, SMALL
from torch_mt.windows.noise.search import NoiseSample

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
warnings_shown = pytest.mark.filterwarnings("always::torch_mt.DenoiserWarning")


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


def test_the_noise_is_estimated_once(tmp_path, monkeypatch):
    found, estimate = [], NoiseSample.find
    monkeypatch.setattr(NoiseSample, "find", lambda *given: found.append(estimate(*given)) or found[-1])
    Image.fromarray(as_pixels(SMALL, np.uint8)).save(tmp_path / "in.png")
    output = cli("image", tmp_path / "in.png", "--out", tmp_path / "out.png")
    assert len(found) == 1 and f"sigma = {found[0].sigma:.4g}; noise: white" in output


def test_pixels_without_data_stay_and_spoil_nothing(tmp_path):
    noisy, clean = (as_pixels(x[:1, :64, :64], np.float32)[..., 0] for x in (NOISY, CLEAN))
    lacking = np.zeros(noisy.shape, bool)
    lacking[20:40, :30] = lacking[::9, ::7] = True
    given = np.where(lacking, np.float32(-9999), noisy)
    tifffile.imwrite(tmp_path / "in.tif", given, extratags=[(42113, "s", 0, "-9999", True)])
    cli("image", tmp_path / "in.tif", "--out", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        result, mark = file.asarray(), file.pages[0].tags.valueof(42113)
    assert mark == "-9999" and np.array_equal(result[lacking], given[lacking])
    assert gain(result[~lacking], noisy[~lacking], clean[~lacking]) > 7


def test_hidden_pixels_stay_and_spoil_nothing(tmp_path):
    noisy, clean = (as_pixels(x[:, :64, :64], np.uint8) for x in (NOISY, CLEAN))
    given = np.dstack([noisy, np.full((64, 64), 200, np.uint8)])
    given[:, 40:] = np.random.default_rng(0).integers(256, size=(64, 24, 4)) * [1, 1, 1, 0]
    Image.fromarray(given).save(tmp_path / "in.png")
    cli("image", tmp_path / "in.png", "--out", tmp_path / "out.png")
    result = imagecodecs.imread(tmp_path / "out.png")
    assert np.array_equal(result[:, 40:], given[:, 40:])
    assert gain(result[:, 36:40, :3], noisy[:, 36:40], clean[:, 36:40]) > 6


@warnings_shown
@pytest.mark.parametrize("source", ["png", "tif"])
@pytest.mark.parametrize("target", ["png", "tif"])
def test_no_frame_is_dropped(tmp_path, source, target):
    noisy, clean = (as_pixels(x[:, :40, :50], np.uint8).transpose(2, 0, 1) for x in (NOISY, CLEAN))
    path, out = tmp_path / f"in.{source}", tmp_path / f"out.{target}"
    if source == "tif":
        noisy, clean = noisy[[0, 0, 1, 2]], clean[[0, 0, 1, 2]]  # two are alike, and stay two
        tifffile.imwrite(path, noisy.reshape(2, 2, 40, 50), imagej=True, metadata={"axes": "TZYX"})
    else:
        first, *others = map(Image.fromarray, noisy)
        first.save(path, save_all=True, append_images=others, duration=[40, 250, 1500], loop=3)
    assert ("does not keep" in cli("image", path, "--out", out)) == (source != target)
    with Image.open(out) as result:
        frames = [(np.array(frame), frame.info.get("duration")) for frame in ImageSequence.Iterator(result)]
        if source == target == "png":
            assert [time for _, time in frames] == [40, 250, 1500] and result.info["loop"] == 3
    assert all(gain(y, x, truth) > 5 for (y, _), x, truth in zip(frames, noisy, clean, strict=True))
    if source == target == "tif":
        assert tifffile.imread(out).shape == (2, 2, 40, 50)
    assert f"JPEG cannot keep its {len(noisy)} frames" in cli("image", path, "--out", tmp_path / "a.jpg", fails=True)


@warnings_shown
def test_a_model_of_clean_photographs_serves_a_noisy_one(tmp_path):
    Image.fromarray(as_pixels(photos()["chelsea"][:, :150, :150], np.uint8)).save(tmp_path / "clean.png")
    Image.fromarray(noisy := as_pixels(NOISY, np.uint8)).save(tmp_path / "in.png")
    options = ["--learn-from", tmp_path / "clean.png", "--save-model", tmp_path / "p.st"]
    cli("image", tmp_path / "in.png", "--out", tmp_path / "out.png", *options)
    assert "none was found" in cli("inspect", tmp_path / "p.st")
    assert gain(imagecodecs.imread(tmp_path / "out.png"), noisy, as_pixels(CLEAN, np.uint8)) > 6
