"""From a model and a batch of float32 rows to launches of the kernels. Nothing here waits for the device."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from triton import next_power_of_2

from ...model import Model
from ...native.modes import exact_products
from ..interface import EXHAUSTIVE, FIRST, MIXED, PROJECT, ZERO
from ..routes import coarser, rung_of, search_for
from . import constants as const
from .frame import enter_kernel, leave_kernel
from .guard import guard_kernel
from .rows import rows_kernel
from .shares import shares_kernel
from .tables import MixtureTables, ModelTables, aligned
from .walk import walk_kernel

WIDEST = 8192  # graph coordinates that the registers of a program hold
FEW_DIRECTIONS = 8  # for which one warp serves in `shares_kernel`
_HELD = 16  # values of a tile in each thread
_WARP = 32


def entering_axes(width: int) -> int:
    """32 or 64 where that wastes no more columns."""
    return 16 if width == 16 else 64 if -width % 64 < 32 else 32


class RowTile(NamedTuple):
    """The tile and the warps with which a program holds its row."""

    columns: int
    rows: int  # landmarks
    warps: int


@cache
def row_tile(width: int, least_warps: int) -> RowTile:
    """Choose the tile for rows of this width. One warp needs no barrier, and serves up to 256 coordinates."""
    columns = next_power_of_2(width)
    warps = min(max(2 * columns // (_HELD * _WARP), least_warps), 16)
    return RowTile(columns, min(max(_HELD * _WARP * warps // columns, 1), 16 * warps), warps)


_BUSY = 512  # programs that give each multiprocessor of a large GPU a few
_MOST_PARTS, _LEAST_SPAN = 32, 64  # into which a small batch splits the sum over D, and the columns of each
_TABLE, _ROOM = 1 << 26, 1 << 24  # values of the first products at once, and of the guard's room
# Multiplications of a batch, and of one row, that take about as long by rows as the launches of the two products.
_WORTH_PRODUCTS, _LONGEST_ROW = 1 << 25, 1 << 16
_PRODUCT_ADVANTAGE = 32  # multiplications of the products that may be spent in vain, for each that a light row needs
_CANCELLATION = 256  # by which ‖q‖² may exceed the distances that ‖z‖² − 2z·q + ‖q‖² must tell apart
_LIGHT, _HEAVY, _BOTH, _PROJECT = (kind.value for kind in (const.LIGHT, const.HEAVY, const.BOTH, const.PROJECT))


class RequestedOutputs(NamedTuple):
    """What a call asks for."""

    task: int
    search: int
    variance: float  # of the noise in all rows, unless there are
    sigma: Tensor | None  # float32 levels [1] or [B] on the device


class WeighedRows(NamedTuple):
    """The results of weighing, in graph coordinates."""

    inside: Tensor  # [B, width]: see `rows_kernel`
    gains: Tensor  # [B]
    ends: Tensor  # [B]
    in_sigma: Tensor  # [B, 2]: see `conclude`


def _launch(kernel: Any, grid: tuple[int, ...], warps: int, *arguments: Any) -> None:
    # Left to itself the assembler spills a little to fit one more program, and prefetching holds more registers still.
    options = {"num_warps": warps, "num_stages": 1, "maxnreg": min(2048 // warps, 255)}
    # The lanes of a warp add up a sum each in its own order. If a multiplication were fused into that, their sums
    # would differ in the last digit, and they could disagree on where to walk. The two products branch on no sum.
    kernel[grid](*arguments, const.DIGEST, **options, enable_fp_fusion=kernel in (enter_kernel, leave_kernel))


def _count(length: int, tile: int) -> int:
    return -(-length // tile)


@cache
def _moves(check: bool, search: int) -> int:
    return (
        const.FIRST_ORDER.value * (search in (MIXED, FIRST))
        | const.ZERO_ORDER.value * (search not in (FIRST, EXHAUSTIVE))
        | const.ALONG_EDGES.value * (check or search == ZERO)
        | const.CHECK.value * (check and search == MIXED)
    )


@lru_cache(256)
def _entering(batch: int, size: int, width: int, subspace: bool) -> tuple[tuple[int, int, int], int, int]:
    """The grid of `enter_kernel`, whose last axis is the parts of the sum, and the columns and axes of a program."""
    axes = entering_axes(width)
    grid = (_count(batch, const.ENTERING_ROWS.value), _count(width, axes))
    parts = min(_count(_BUSY, grid[0] * grid[1]), _MOST_PARTS) if subspace else 1
    span = _count(size, parts * _LEAST_SPAN) * _LEAST_SPAN
    return (*grid, _count(size, span)), span, axes


def _enter(tables: ModelTables, x: Tensor, backward: bool = False) -> Tensor:
    """The graph coordinates of rows or of their gradients, as a sum of parts [parts, B, width]."""
    (batch, size), width = x.shape, tables.width
    origin, into, _ = tables.frame(backward)
    grid, span, axes = _entering(batch, size, width, subspace := into.ndim > 1)
    z = x.new_empty(grid[2], batch, width)
    _launch(enter_kernel, grid, 4, x, z, origin, into, batch, span, size, width, subspace, not backward, axes)
    return z


def _leave(
    tables: ModelTables, x: Tensor, grad: Tensor | None, weighed: WeighedRows, measure: bool
) -> tuple[Tensor, Tensor]:
    """The estimates or the gradients, and with `measure` the `sums` of `leave_kernel`."""
    (batch, size), backward = x.shape, grad is not None
    origin, _, out_of = tables.frame(backward)
    columns = _count(size, const.LEAVING_COLUMNS.value)
    out, sums = torch.empty_like(x), x.new_empty(batch, columns) if measure else x
    arguments = (grad if backward else x, x, weighed.inside, weighed.gains, out, sums, origin, out_of)
    numbers = (batch, 1 / tables.model.rules.sigma, size, tables.width, out_of.ndim > 1, backward, measure)
    _launch(leave_kernel, (_count(batch, const.LEAVING_ROWS.value) * columns,), 4, *arguments, *numbers)
    return out, sums


def _levels(asked: RequestedOutputs, like: Tensor, rows: slice | None = None) -> tuple[Tensor, int, float]:
    """The noise levels of a call, as the kernels' `level_of` takes them."""
    sigma = asked.sigma
    if sigma is None or sigma.shape[0] == 1:
        return like if sigma is None else sigma, 0, asked.variance
    return sigma if rows is None else sigma[rows], sigma.stride(0), asked.variance


def _products_pay(tables: ModelTables, mixtures: MixtureTables, asked: RequestedOutputs, batch: int) -> bool:
    """Whether heavy rows are better weighed by matrix products. Those take all rows, as the levels may be unknown."""
    least = tables.model.rules.walk_limit if asked.sigma is not None else asked.variance
    work = mixtures.vectors.numel()
    return (
        (work > _LONGEST_ROW or batch * work > _WORTH_PRODUCTS)
        and (asked.sigma is None or not least or len(mixtures.vectors) <= _PRODUCT_ADVANTAGE * mixtures.neighbours)
        and mixtures.reach <= _CANCELLATION * (mixtures.spread + tables.rank * least)
    )


def _by_products(
    tables: ModelTables, mixtures: MixtureTables, asked: RequestedOutputs, given: list[Tensor], weighed: WeighedRows
) -> None:
    vectors, (length, width) = mixtures.vectors, mixtures.vectors.shape
    given = [parts[0] if len(parts) == 1 else parts.sum(0) for parts in given]
    tile = row_tile(width, 1 if tables.model.mixture.bases.shape[1] <= FEW_DIRECTIONS else 4)
    step = _count(_TABLE, len(given) * length * const.ENTERING_ROWS.value) * const.ENTERING_ROWS.value
    numbers = (length, tables.rank, width, asked.sigma is not None, len(given) > 1, tile.columns, 2 * tile.warps)
    with exact_products(vectors):
        for first in range(0, len(weighed.ends), step):
            some = slice(first, first + step)
            part, z = WeighedRows._make(values[some] for values in weighed), [rows[some] for rows in given]
            products = [rows @ vectors.T for rows in z]
            arguments = (products[0], products[-1], z[0], z[-1], *part, *_levels(asked, vectors, some))
            _launch(shares_kernel, (len(z[0]),), tile.warps, *arguments, *mixtures[:2], *numbers)
            part.inside.addmm_(products[0], vectors)


def _weigh(tables: ModelTables, asked: RequestedOutputs, given: list[Tensor], ends: Tensor) -> WeighedRows:
    """Launch the weighing.

    `given` is what `_enter` gave for the rows, and in a backward pass for their gradients too.
    """
    z, backward, model = given[0], len(given) > 1, tables.model
    (parts, batch, width), coarsen = z.shape, model.rules.coarsen and asked.search != EXHAUSTIVE
    gains = z.new_empty(batch)
    weighed = WeighedRows(z.new_empty(batch, width), gains, ends, z.new_empty(batch, 2) if backward else gains)
    if asked.sigma is not None:
        does = _BOTH
    else:
        does = _PROJECT if asked.task == PROJECT else _HEAVY if asked.variance > model.rules.walk_limit else _LIGHT
    if does == _HEAVY and coarsen:
        tables = ModelTables(model := coarser(model, int(rung_of(np.array(asked.variance)))))
    mixtures = tables.mixtures(coarsen and asked.sigma is not None)
    if does in (_HEAVY, _BOTH) and _products_pay(tables, mixtures, asked, batch):
        _by_products(tables, mixtures, asked, given, weighed)
        if does == _HEAVY:
            return weighed
        does = _LIGHT  # after the products, which write to all rows
    tile = row_tile(width, 8 if mixtures.neighbours * width > _LONGEST_ROW else 4 if does == _HEAVY else 1)
    arguments = (z, given[-1], *weighed, *_levels(asked, z), parts, *mixtures[:2])
    numbers = (tables.rank, _moves(model.rules.check, search_for(model, asked.search)), width)
    shape = (does, asked.sigma is not None, backward, tile.columns, tile.rows, model.graph.tangents)
    _launch(rows_kernel, (batch,), tile.warps, *arguments, *numbers, *shape)
    return weighed


def _guard(tables: ModelTables, x: Tensor, z: Tensor, ends: Tensor, left: tuple[Tensor, Tensor] | None) -> None:
    """Launch the test of residuals. `left` is what `_leave` gave, or None if `ends` names the suspects."""
    (batch, size), width, model = x.shape, tables.width, tables.model
    (origin, _, decoder), residual, (out, sums) = tables.frame(), tables.residual(), left or (x, x)
    own_room, tile = width + aligned(size) * (1 + (model.frame.whitener is not None)), row_tile(width, 4)
    programs = min(batch, _BUSY, _count(_ROOM, own_room))
    arguments = (x, z, sums, out, ends, x.new_empty(programs, own_room), batch, z.shape[0])
    numbers = (tables.rank, _moves(model.rules.check, search_for(model, MIXED)), size, width, sums.shape[1])
    shape = (left is not None, tile.columns, tile.rows, model.graph.tangents)
    model_part = (origin, decoder, *residual, *tables.mixtures()[:2])
    _launch(guard_kernel, (programs,), tile.warps, *arguments, *model_part, *numbers, *shape)


def denoise(model: Model, x: Tensor, asked: RequestedOutputs, guarded: bool) -> tuple[Tensor, Tensor]:
    tables = ModelTables(model)
    z = _enter(tables, x)
    weighed = _weigh(tables, asked, [z], x.new_empty(x.shape[0], dtype=torch.int64))
    left = _leave(tables, x, None, weighed, guarded)
    if guarded:
        _guard(tables, x, z, weighed.ends, left)
    return left[0], weighed.ends


def gradients(
    model: Model, x: Tensor, asked: RequestedOutputs, ends: Tensor, grad: Tensor, in_sigma: bool
) -> tuple[Tensor, Tensor]:
    """The gradient in σ costs another read of x, and holds nothing unless it is asked for."""
    tables = ModelTables(model)
    weighed = _weigh(tables, asked, [_enter(tables, x), _enter(tables, grad, backward=True)], ends)
    in_x, sums = _leave(tables, x, grad, weighed, in_sigma)
    return in_x, weighed.in_sigma[:, 0].addcmul(weighed.in_sigma[:, 1], sums.sum(1)) if in_sigma else weighed.gains


def unfamiliar(model: Model, x: Tensor, suspects: Tensor) -> Tensor:
    tables, found = ModelTables(model), suspects.clone(memory_format=torch.contiguous_format)
    _guard(tables, x, _enter(tables, x), found, None)
    return found


def locate(model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
    """What the reference's `locate` returns, in float32 or float64."""
    tables, out = ModelTables(model), z.new_empty(len(z), 3, dtype=torch.int64)
    z, tile = pad(z, (0, tables.width - tables.rank)).contiguous(), row_tile(tables.width, 1)
    arguments = (z, variance.to(z.dtype).contiguous(), out, model.mixture.ranks.contiguous())
    shape = (
        tables.rank,
        _moves(model.rules.check, search),
        tables.width,
        tile.columns,
        tile.rows,
        model.graph.tangents,
    )
    _launch(walk_kernel, (len(z),), tile.warps, *arguments, *tables.mixtures()[:2], *shape)
    return out
