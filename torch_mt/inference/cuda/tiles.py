"""The tiles that depend on the rank. Neither the batch nor the number of landmarks has a say in them."""

from functools import cache
from typing import NamedTuple

from triton import next_power_of_2

WIDEST = 8192  # graph coordinates that the registers of a program hold
FEW_DIRECTIONS = 8  # for which one warp serves in `shares_kernel`
_HELD = 16  # values of a tile in each thread
_WARP = 32


def entering_axes(width: int) -> int:
    """32 or 64 where that wastes no more columns."""
    return 16 if width == 16 else 64 if -width % 64 < 32 else 32


class RowTile(NamedTuple):
    columns: int
    rows: int  # landmarks
    warps: int


@cache
def for_rows(width: int, least_warps: int) -> RowTile:
    """One warp needs no barrier, and serves up to 256 coordinates."""
    columns = next_power_of_2(width)
    warps = min(max(2 * columns // (_HELD * _WARP), least_warps), 16)
    return RowTile(columns, min(max(_HELD * _WARP * warps // columns, 1), 16 * warps), warps)
