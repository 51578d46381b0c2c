"""The one place where bytes become text."""

import codecs
import os
import re
import tomllib
from typing import Any, TextIO

_ESCAPED = re.compile("[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(path: str | os.PathLike[str]) -> str:
    """In which it is read, and written again. A legacy code page passes as UTF-8, with its other bytes escaped."""
    with open(path, "rb") as file:
        head = file.read(1024)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) // 4:  # ASCII in UTF-16 is half zeros
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def open_text(path: str | os.PathLike[str]) -> TextIO:
    """Open a config or a table in whichever encoding it was saved, with its own line endings."""
    encoding = encoding_of(path)
    return open(path, encoding=encoding, errors="surrogateescape" if "8" in encoding else "replace", newline="")


def legible(text: str) -> str:
    """With the bytes that were no UTF-8 taken for Windows' Western code page."""
    return (
        text
        if text.isascii()
        else _ESCAPED.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), text)
    )


def read_text(path: str | os.PathLike[str]) -> str:
    with open_text(path) as file:
        text = legible(file.read()).rstrip("\x1a")  # the end-of-file mark of DOS
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
