"""The one place where bytes become text."""

import codecs
import os
import tomllib
from typing import Any, TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_text(path: str | os.PathLike[str]) -> TextIO:
    """Open a config or a table in whichever encoding and line ending it was saved.

    Keys and numbers are ASCII. A legacy code page can only change titles and comments, so bytes that do
    not decode are replaced, and fail later if they stand in a number.
    """
    with open(path, "rb") as file:
        head = file.read(1024)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 4:  # ASCII in UTF-16 is half zeros
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return open(path, encoding=encoding, errors="replace")


def read_text(path: str | os.PathLike[str]) -> str:
    with open_text(path) as file:
        return file.read().rstrip("\x1a")  # the end-of-file mark of DOS


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
