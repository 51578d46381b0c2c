"""How much each program takes at a time. Only the sizes of the frame and d decide, so a grown graph compiles nothing.

The tiles are as large as they can be without spilling registers, which `scripts.benchmarks.gpu` shows.
"""

from triton import next_power_of_2

ROWS = 16  # of a tile: the fewest that `tl.dot` takes, so that a batch makes many programs
_STEP = 16  # terms of a matrix product at a time; in full precision a thread holds them all
# Left to itself the assembler spills a little to fit one more program, and prefetching holds more registers still.
_OPTIONS = {"num_warps": 4, "num_stages": 1, "maxnreg": 255}


def _fitting(size: int, most: int) -> int:
    return min(max(next_power_of_2(size), 16), most)


def entering(rank: int) -> dict[str, int]:
    return _OPTIONS | {"ROWS": ROWS, "AXES": _fitting(rank, 128), "STEP": _STEP}


def leaving(width: int) -> dict[str, int]:
    return _OPTIONS | {"ROWS": ROWS, "OUT_COLUMNS": _fitting(width, 256), "STEP": _STEP}


def walking(rank: int, d: int) -> dict[str, int]:
    columns = _fitting(rank, 256)
    return _OPTIONS | {"LANDMARKS": min(1024 // columns, 16), "COLUMNS": columns, "TANGENTS": next_power_of_2(d)}


def guarding(width: int, rank: int, d: int, leave: bool) -> dict[str, int]:
    return leaving(width) | walking(rank, d) | {"ROWS": ROWS if leave else 1}


def weighing(rank: int, d: int, heavy: bool, backward: bool) -> dict[str, int]:
    alone = walking(rank, d)
    return alone | {
        "STEP": 2 * _STEP if rank > alone["COLUMNS"] else 0,
        "TILE_ROWS": ROWS,
        "TILE_LANDMARKS": 16,
        "TILE_COLUMNS": _fitting(rank, 32 if backward else 64),
        "TILE_STEP": _STEP if rank > 2 * _STEP else 0,
        "num_warps": 8 if heavy else 4,
    }
