"""What an image file holds beside its pixels. tests/cli/test_image.py denoises them."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from torch_mt import DenoiserWarning
from torch_mt.files.images import read_frames, write_frames

RGB = np.stack(np.meshgrid(np.arange(40, 200, 5), np.arange(60, 180, 5), [90], indexing="xy"), -1)[:, :, 0].astype("u1")
GREY = RGB[..., 0]
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">rating 5</x:xmpmeta>'


def through(source, name="out.tif", change=0):
    """Write it again, with `change` added to every value."""
    content = read_frames(source)
    content.frames = [frame.with_planes(frame.planes() + change) for frame in content.frames]
    write_frames(content, source.with_name(name))
    return source.with_name(name)


def tags(path, page=0):
    with tifffile.TiffFile(path) as file:
        return {tag.code: tag.value for tag in file.pages[page].tags}


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "jpeg"])
def test_ycbcr_keeps_its_colours(tmp_path, compression):
    Image.fromarray(RGB).convert("YCbCr").save(tmp_path / "in.tif", compression=compression)
    after = Image.open(through(tmp_path / "in.tif")).convert("RGB")
    lossy = compression == "jpeg"
    seen = np.asarray(Image.open(tmp_path / "in.tif").convert("RGB")) if lossy else RGB
    assert abs(np.asarray(after).astype(int) - seen).max() <= 4


@pytest.mark.parametrize("planar", [False, True])
def test_ycbcr_with_its_own_coefficients_and_range(tmp_path, planar):
    y = RGB @ [0.2126, 0.7152, 0.0722]
    chroma = (RGB[..., [2, 0]] - y[..., None]) / [1.8556, 1.5748]
    coded = np.dstack([16 + y * 219 / 255, 128 + chroma * 112 / 127]).round().astype("u1")
    tifffile.imwrite(
        path := tmp_path / "in.tif",
        coded.transpose(2, 0, 1) if planar else coded,
        photometric="ycbcr",
        planarconfig="separate" if planar else "contig",
        subsampling=(1, 1),
        extratags=[(529, 5, 3, (2126, 10000, 7152, 10000, 722, 10000), True)],
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags[532].overwrite((16, 1, 235, 1, 128, 1, 240, 1, 128, 1, 240, 1))
    assert abs(read_frames(path).frames[0].colour.astype(int) - RGB).max() <= 2


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize(
    ("ink", "samples", "extras"),
    [
        ("miniswhite", 1, ()),
        ("minisblack", 3, (0, 0)),
        ("rgb", 5, (2, 0)),
        ("rgb", 4, (0,)),
        ("separated", 4, ()),
        ("cielab", 3, ()),
        ("icclab", 3, ()),
    ],
)
def test_the_colour_model_and_the_layout_are_kept(tmp_path, ink, samples, extras, planar):
    pixels = np.stack([GREY // 2 + 3 * n for n in range(samples)], 0 if planar else 2).squeeze()
    layout = {"planarconfig": "separate" if planar else "contig"} if samples > 1 else {}
    tifffile.imwrite(tmp_path / "in.tif", pixels, photometric=ink, extrasamples=extras, **layout)
    out = through(tmp_path / "in.tif", change=1)
    change = (tifffile.imread(out) - pixels).mean((1, 2) if planar and samples > 1 else (0, 1))
    assert np.ravel(change).tolist() == [0 if 2 in extras and n == 3 else 1 for n in range(samples)]
    assert all(tags(out).get(code) == tags(tmp_path / "in.tif").get(code) for code in (262, 270, 284, 338))


@pytest.mark.parametrize("bits", [8, 16])
def test_lab_does_not_jump_where_a_and_b_change_sign(tmp_path, bits):
    a = np.tile(np.arange(-16, 16, dtype=f"i{bits // 8}"), (24, 1))
    tifffile.imwrite(tmp_path / "in.tif", np.dstack([a + 50, a, -a]).view(f"u{bits // 8}"), photometric="cielab")
    assert read_frames(tmp_path / "in.tif").frames[0].planes().diff().abs().max() == 1
    assert np.array_equal(tifffile.imread(through(tmp_path / "in.tif", change=2)).view(a.dtype)[..., 1], a + 2)


def test_white_is_zero_looks_the_same_as_a_png(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", GREY, photometric="miniswhite", metadata=None, software=False)
    assert np.array_equal(imagecodecs.imread(through(tmp_path / "in.tif", "out.png")), 255 - GREY)


@pytest.mark.parametrize(
    ("pixels", "changes", "complaint"),
    [
        (GREY, {262: 32803}, "CFA"),
        (RGB, {262: 32845}, "LOGLUV"),
        (RGB, {262: 6}, "subsampled chroma"),
        (GREY > 99, {}, "one bit"),
        (GREY, {257: 100}, "too few strips"),
        (GREY, {256: 1 << 17, 257: 1 << 17}, "would unpack to 17,179,869,184"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, pixels, changes, complaint):
    tifffile.imwrite(tmp_path / "in.tif", pixels, metadata=None)
    with tifffile.TiffFile(tmp_path / "in.tif", mode="r+") as file:
        for code, value in changes.items():
            file.pages[0].tags[code].overwrite(value)
    with pytest.raises(ValueError, match=complaint):
        read_frames(tmp_path / "in.tif")


def test_a_png_that_declares_too_many_pixels_is_refused(tmp_path):
    data = bytearray(imagecodecs.png_encode(np.ascontiguousarray(GREY)))
    data[16:24] = struct.pack(">II", 1 << 15, 1 << 15)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "in.png").write_bytes(data)
    with pytest.raises(ValueError, match="exceeds limit of 178956970 pixels"):
        read_frames(tmp_path / "in.png")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("truncate", [False, True])
def test_imagejs_calibration_labels_and_ranges(tmp_path, order, truncate):
    stack = np.stack([GREY.astype("u2") + n for n in range(6)]).reshape(3, 2, *GREY.shape)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.4, "Info": "Maß", "Ranges": (0.0, 900.0, 5.0, 70.0)}
    options = {"resolution": (6.25, 3.125), "metadata": metadata, "byteorder": order, "truncate": truncate}
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, **options)
    with tifffile.TiffFile(tmp_path / "in.tif") as old, tifffile.TiffFile(through(tmp_path / "in.tif")) as new:
        assert new.imagej_metadata == old.imagej_metadata and new.imagej_metadata["Info"] == "Maß"
        assert new.pages[0].resolution == (6.25, 3.125) and np.array_equal(new.asarray(), stack)


def test_imagejs_look_up_table_only_colours_a_measurement(tmp_path):
    green = np.outer([0, 256, 0], np.arange(256)).astype("u2")
    tifffile.imwrite(tmp_path / "in.tif", GREY, imagej=True, colormap=green)
    out = through(tmp_path / "in.tif", change=1)
    assert np.array_equal(tifffile.imread(out), GREY + 1) and np.array_equal(tags(out)[320], green)
    with pytest.warns(DenoiserWarning, match="does not keep the tag ImageDescription"):
        shown = imagecodecs.imread(through(tmp_path / "in.tif", "out.png"))
    assert np.array_equal(shown, GREY[..., None] * [0, 1, 0])


def test_ome_metadata_names_the_new_file(tmp_path):
    xml = tifffile.OmeXml()
    xml.addimage("uint8", (2, *GREY.shape), (2, 1, 1, *GREY.shape, 1), axes="ZYX", PhysicalSizeX=0.11, Name="Zelle µ")
    planes = f'PlaneCount="2"><UUID FileName="in.ome.tif">urn:uuid:{"0" * 32}</UUID></TiffData>'
    text = xml.tostring(declaration=True).replace('PlaneCount="2"/>', planes)
    assert "in.ome.tif" in text
    tifffile.imwrite(tmp_path / "in.ome.tif", [GREY, GREY], description=text.encode(), metadata=None)
    with tifffile.TiffFile(through(tmp_path / "in.ome.tif", "out.ome.tif", 1)) as file:
        assert file.ome_metadata == text.replace("in.ome", "out.ome")
        assert np.array_equal(file.asarray(), [GREY + 1, GREY + 1])


def test_a_geotiff_keeps_its_place_on_earth(tmp_path):
    own = [
        (33550, 12, 3, (30.0, 30.0, 0.0), True),
        (33922, 12, 6, (0, 0, 0, 440720.5, 3751320.25, 0), True),
        (34735, 3, 8, (1, 1, 0, 1, 3072, 0, 1, 32611), True),
        (34737, 2, 0, "WGS 84 / UTM zone 11N|", True),
        (42112, 2, 0, "<GDALMetadata/>", True),
        (42113, 2, 0, "-9999", True),
        (286, 5, 1, (7, 2), True),
    ]
    with tifffile.TiffWriter(tmp_path / "in.tif") as file:
        file.write(GREY.astype("f4"), extratags=own, tile=(16, 16), software="scanner", metadata=None)
        file.write(GREY[::2, ::2].astype("f4"), subfiletype=1, metadata=None)
    with pytest.warns(DenoiserWarning, match="does not keep its smaller copies$"):
        after = tags(through(tmp_path / "in.tif"))
    assert all(after[code] == tags(tmp_path / "in.tif")[code] for code in [305, *(tag[0] for tag in own)])


@pytest.mark.parametrize("route", ["jpg jpg", "png png", "jpg tif tif jpg", "png tif png jpg"])
def test_exif_xmp_and_resolution_come_through(tmp_path, route):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: 6, 34665: {33434: 0.004, 34855: 3200, 40965: {1: "R98"}}, 34853: {1: "N"}})
    first, *others = route.split()
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", XMP.decode())
    Image.fromarray(RGB).save(path := tmp_path / f"in.{first}", exif=exif, dpi=(300, 150), xmp=XMP, pnginfo=text)
    for n, suffix in enumerate(others):
        with Image.open(path := through(path, f"{n}.{suffix}")) as image:
            found = image.getexif()
            assert (found[271], found[274], found.get_ifd(34853)[1], found.get_ifd(40965)) == (
                "Maker",
                6,
                "N",
                {1: "R98"},
            )
            assert (found.get_ifd(34665)[33434], found.get_ifd(34665)[34855]) == (0.004, 3200)
            assert image.info["xmp"] == XMP and tuple(map(float, image.info["dpi"])) == pytest.approx((300, 150), 1e-3)


def test_comments_stay_in_their_format_or_are_named(tmp_path):
    text = PngImagePlugin.PngInfo()
    text.add_text("Author", "lab 3")
    Image.fromarray(RGB).save(tmp_path / "in.png", pnginfo=text)
    Image.fromarray(RGB).save(tmp_path / "in.jpg", comment="lab 3")
    assert Image.open(through(tmp_path / "in.png", "out.png")).info == {"Author": "lab 3"}
    info = Image.open(through(tmp_path / "in.jpg", "out.jpg")).info
    assert info["comment"] == b"lab 3" and "dpi" not in info
    for suffix, lost in (("png", "the chunk 'tEXt'"), ("jpg", "its comment")):
        with pytest.warns(DenoiserWarning, match=f"does not keep {lost}"):
            through(tmp_path / f"in.{suffix}")


def test_an_unknown_unit_of_resolution_becomes_none(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", GREY, resolution=(3, 4))
    with tifffile.TiffFile(tmp_path / "in.tif", mode="r+") as file:
        file.pages[0].tags[296].overwrite(0)
    assert [tags(through(tmp_path / "in.tif"))[code] for code in (282, 283, 296)] == [(3, 1), (4, 1), 1]


def test_a_strip_too_long_for_jpeg(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", np.zeros((2, 70_000), "u1"))
    with pytest.raises(ValueError, match="JPEG cannot keep a side of 70,000 pixels"):
        through(tmp_path / "in.tif", "out.jpg")


def test_png_chunks_that_are_unsafe_to_copy_stay_behind(tmp_path):
    info = PngImagePlugin.PngInfo()
    for name, body in ((b"myOk", b"safe"), (b"mySM", b"a checksum"), (b"gAMA", struct.pack(">I", 45455))):
        info.add(name, body)
    Image.fromarray(GREY).save(tmp_path / "x.png", pnginfo=info)
    with pytest.warns(DenoiserWarning, match="'mySM', which is unsafe to copy"):
        data = through(tmp_path / "x.png", "out.png", 1).read_bytes()
    assert b"myOk" in data and b"gAMA" in data and b"mySM" not in data


def test_damaged_exif_is_named_and_nothing_is_written(tmp_path):
    pointer = struct.pack("<IHHHIII", 8, 1, 34665, 4, 1, 26, 0)
    version_as_a_float = struct.pack("<HHHIfI", 1, 36864, 11, 1, 2.2, 0)
    Image.fromarray(RGB).save(tmp_path / "in.png", exif=b"Exif\0\0II*\0" + pointer + version_as_a_float)
    with pytest.raises(ValueError, match="the Exif of the image is damaged"):
        write_frames(read_frames(tmp_path / "in.png"), tmp_path / "out.tif")
    assert not (tmp_path / "out.tif").exists()
