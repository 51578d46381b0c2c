"""The one place where bytes become text."""

import os
import tomllib
from typing import Any, TextIO

import charset_normalizer

# What editors and spreadsheets save, the likeliest first: a table has too few words for the library to rank them by.
# Latin-1 reads any byte, so the text of another code page is written back unharmed.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1", "utf_16_le", "utf_16_be"]
_MESS = 2.0  # the library's measure, up to which a text is accepted. UTF-16 that is read by single bytes has 4.
_SAMPLE = 4 << 20  # bytes from which the encoding is told


def open_text(path: str | os.PathLike[str]) -> TextIO:
    """Open a config or a table in the encoding that it was saved in, with its own line endings."""
    with open(path, "rb") as file:
        sample = file.read(_SAMPLE)
        while sample[-1:] >= b"\x80" and (more := file.read(4)):  # or it could end within a character
            sample += more
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=_ENCODINGS, threshold=_MESS, preemptive_behaviour=False
    )
    if not matches:
        raise ValueError(f"{path} is no text in an encoding that is read: save it as UTF-8")
    match = min(matches, key=lambda match: _ENCODINGS.index(match.encoding))
    encoding = "utf_8_sig" if match.bom and match.encoding == "utf_8" else match.encoding
    return open(path, encoding=encoding, errors="surrogateescape", newline="")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open_text(path) as file:
        text = "\n".join(file.read().rstrip("\x1a").splitlines())  # without the end-of-file mark of DOS
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
