"""PNG, JPEG and TIFF, a module for each. They need the `images` extra."""

import struct
from dataclasses import replace
from pathlib import Path

from ...errors import warn_of_losses
from ..atomic import replacing
from . import jpeg, png, tiff
from .picture import Frames

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
SUFFIXES = tuple(_FORMATS)
_MODULES = {"PNG": png, "JPEG": jpeg, "TIFF": tiff}
_SIGNATURES = {b"II": tiff, b"MM": tiff, b"\x89P": png}


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _FORMATS


def images_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(p for p in path.iterdir() if is_image(p) and not p.name.startswith("."))
    if not found:
        raise ValueError(f"{path} holds no PNG, JPEG or TIFF file")
    return found


def read_frames(path: Path) -> Frames:
    with open(path, "rb") as file:
        module = _SIGNATURES.get(file.read(2), jpeg)
    try:
        return module.read(path)
    except ImportError:
        raise
    except MemoryError as error:
        raise ValueError(f"{path} is too large for the free memory: convert it to .npy or .h5") from error
    except Exception as error:  # each decoder has its own kinds
        raise ValueError(f"{path} cannot be read as PNG, JPEG or TIFF: {error}") from error


def format_for(content: Frames, path: Path) -> str:
    """The format that `path` asks for, if it can hold all of these frames."""
    if not is_image(path):
        raise ValueError(f"{path} must end in one of {', '.join(_FORMATS)}")
    kind = _FORMATS[path.suffix.lower()]
    picture = content.frames[0].as_shown()
    forms = {(frame.colour.shape, frame.colour.dtype, frame.alpha is None) for frame in content.frames}
    dtype = picture.colour.dtype.name
    channels = picture.colour.shape[2]
    side = max(picture.colour.shape[:2])
    inks = {"PNG": (None,), "JPEG": (None, "separated")}
    losses = {
        f"{dtype} pixels": dtype not in (("uint8", "uint16") if kind == "PNG" else ("uint8",)),
        f"its {len(content.frames)} frames": len(content.frames) > 1 and (kind == "JPEG" or len(forms) > 1),
        f"a side of {side:,} pixels": kind == "JPEG" and side > jpeg.MOST_SIDE,
        "its no-data value": picture.no_data is not None,
        "its alpha": picture.alpha is not None and (kind == "JPEG" or picture.premultiplied),
        f"its colour model, {picture.ink}": picture.ink not in inks.get(kind, ()),
        f"its {channels} channels": picture.ink is None and channels not in (1, 3),
    }
    if kind != "TIFF" and any(losses.values()):
        lost = " and ".join(name for name, is_lost in losses.items() if is_lost)
        raise ValueError(f"{kind} cannot keep {lost}: write {path.with_suffix('.tif')} instead")
    return kind


def holds_floats(content: Frames, path: Path) -> bool:
    """Whether the file can take float pixels.

    Only in a TIFF of plain grey or colour do they mean what the integers did.
    """
    return format_for(content, path) == "TIFF" and all(
        frame.ink is None and frame.alpha is None for frame in content.frames
    )


def check_floats(content: Frames, path: Path, floats: bool | None) -> None:
    if not holds_floats(content, path) and floats:
        raise ValueError("--float needs a TIFF to write, of grey or RGB without alpha or a palette")


def write_frames(content: Frames, path: Path) -> None:
    """A warning names what the input held and the output does not."""
    kind = format_for(content, path)
    if kind != "TIFF":
        content = replace(content, frames=[picture.as_shown() for picture in content.frames])
    try:
        data = _MODULES[kind].encode(content, path.name)
    except (LookupError, SyntaxError, TypeError, struct.error) as error:  # tags are read without being checked
        raise ValueError(f"{path} cannot be written, as a tag or the Exif of the image is damaged: {error}") from error
    with replacing(path) as file:
        file.write(data)
    timing = ["its timing"] * any(picture.seconds for picture in content.frames)
    warn_of_losses(path, content.lost + (content.others + timing if kind != content.format else []))
