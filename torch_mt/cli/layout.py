"""Advice for a file that `train` was given as rows, and that looks like one recording."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import NoiseWarning, warn
from ..files.reading import FileRows

_TOO_WIDE = 32  # columns for each row, beyond which a file is more likely turned than short
_FEW_CHANNELS = 64
_LOOKED_AT = 1 << 20  # values
_FOLLOWING = 0.3  # correlation of each row with the next


def _follow_each_other(rows: FileRows) -> bool:
    some = rows[0 : max(_LOOKED_AT // math.prod(rows.shape[1:]), 16)]
    centred = np.nan_to_num(some - np.nanmean(some, 0)).reshape(len(some), -1)
    centred = centred / (np.abs(centred).max() or 1)
    return len(some) >= 8 and np.vdot(centred[1:], centred[:-1]).real > _FOLLOWING * np.vdot(centred, centred).real


def _advice(rows: FileRows) -> str | None:
    """Raises ValueError where the rows cannot be samples."""
    path, (count, *shape) = rows.paths[0], rows.shape
    if rows.lone:
        raise ValueError(
            f"{path} is one series of {shape[0]} values: pass --axes T, or cut it into samples [N, length]"
        )
    if len(shape) == 1 and shape[0] > count > 0:
        doubt = f"{path} has {count} rows and {shape[0]} columns, so the samples may be in columns"
        series = "for one series of several channels, pass --axes CT"
        if shape[0] > _TOO_WIDE * count:
            raise ValueError(f"{doubt}: pass --samples-in rows or --samples-in columns; or, {series}")
        warn(f"{doubt}. They are taken to be in rows; --samples-in settles it. And {series}")
        return None
    series_like = len(shape) == 1 and shape[0] <= _FEW_CHANNELS and count > _TOO_WIDE * shape[0]
    if not ((series_like or (len(shape) > 1 and count < math.prod(shape))) and _follow_each_other(rows)):
        return None
    looks, axes = (
        ("series", "TC") if series_like else ("cube, volume or film", "YXC, ZYX or TYX" if len(shape) == 2 else "TZYX")
    )
    return (
        f"each row of {path} {list(rows.shape)} is like the next, so it looks like one {looks}, but the rows are taken "
        f"for separate samples. To denoise it by windows, name its axes, as in --axes {axes}; --samples-in rows "
        "settles that they are samples"
    )


@contextmanager
def advising(rows: FileRows, unsettled: bool) -> Iterator[None]:
    """Where the layout is in doubt, advice about the noise would mislead, and is held back."""
    with warnings.catch_warnings():
        if advice := unsettled and _advice(rows):
            warn(advice)
            warnings.simplefilter("ignore", NoiseWarning)
        yield
