"""From a model and a batch of float32 rows to a plan of launches. Nothing here waits for the device."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from triton import next_power_of_2

from ...model import Model
from ...native.modes import add_product
from ..interface import EXHAUSTIVE, FIRST, MIXED, PROJECT, ZERO
from ..routes import coarser, rung_of, search_for
from . import constants as const
from .frame import enter_kernel, leave_kernel
from .guard import guard_kernel
from .plan import Array, Plan, Slot
from .rows import rows_kernel
from .shares import shares_kernel
from .tables import MixtureTables, ModelTables, aligned
from .walk import walk_kernel

WIDEST = 8192  # graph coordinates that the registers of a program hold
FEW_DIRECTIONS = 8  # for which one warp serves in `shares_kernel`
_HELD = 16  # values of a tile in each thread
_WARP = 32
_NARROW = 32  # graph coordinates, up to which one warp weighs a whole mixture twice as fast as several


class RowTile(NamedTuple):
    """The tile and the warps with which a program holds its row."""

    columns: int
    rows: int  # landmarks
    warps: int


@cache
def row_tile(width: int, least_warps: int, held: int = _HELD) -> RowTile:
    """Choose the tile for rows of this width. One warp needs no barrier, and serves up to 256 coordinates."""
    columns = next_power_of_2(width)
    warps = min(max(2 * columns // (_HELD * _WARP), least_warps), 16)
    return RowTile(columns, min(max(held * _WARP * warps // columns, 1), held * warps), warps)


_BUSY = 512  # programs that give each multiprocessor of a large GPU a few
_MOST_PARTS, _LEAST_SPAN = 32, 64  # into which a small batch splits the sum over D, and the columns of each
_TABLE, _ROOM = 1 << 26, 1 << 24  # values of the first products at once, and of the guard's room
# Multiplications of a batch, and of one row, that take about as long by rows as the launches of the two products.
_WORTH_PRODUCTS, _LONGEST_ROW = 1 << 25, 1 << 16
_PRODUCT_SPEED = 4  # they multiply eight times as fast, but a typical row weighs half of the longest mixture
_PRODUCT_WASTE = 512  # multiplications in vain for each that a light row needs, where the host cannot tell it is light
_CANCELLATION = 256  # by which ‖q‖² may exceed the distances that ‖z‖² − 2z·q + ‖q‖² must tell apart
_PLANS = 1024  # that are kept for a model
_LIGHT, _HEAVY, _BOTH, _PROJECT = (kind.value for kind in (const.LIGHT, const.HEAVY, const.BOTH, const.PROJECT))


class RequestedOutputs(NamedTuple):
    """What a call asks for."""

    task: int
    search: int
    variance: float  # of the noise in all rows, unless there are
    sigma: Tensor | None  # float32 levels [1] or [B] on the device


class _Route(NamedTuple):
    """All that the launches depend on, besides the model."""

    batch: int
    search: int
    does: int  # see `constants.LIGHT`
    rung: int | None  # of the one coarser mixture that all rows weigh
    stride: int | None  # of the levels on the device
    by_products: bool


class _Weighed(NamedTuple):
    """The results of weighing, in graph coordinates."""

    inside: Array  # [B, width]: see `rows_kernel`
    gains: Array  # [B]
    in_sigma: Array  # [B, 2]: see `conclude`
    ends: Array | Slot  # [B]


# The arguments of a run: the rows, the result, `Ends`, the levels or the variance, and those of a backward pass.
_X, _OUT, _ENDS, _SIGMA, _VARIANCE, _GRAD, _IN_SIGMA = map(Slot, range(7))


def _options(warps: int, product: bool = False) -> dict[str, Any]:
    """The compiler's options. Left to itself the assembler spills a little to fit one more program.

    Only a matrix `product` prefetches, and fuses multiplications into sums. The lanes of a warp add up a sum each in
    its own order, so fused ones would differ in the last digit, and the lanes could disagree on where to walk.
    """
    options = {"num_warps": warps, "maxnreg": min(2048 // warps, 255)}
    return options | {"num_stages": 3 if product else 1, "enable_fp_fusion": product}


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


def _enter(plan: Plan, tables: ModelTables, batch: int, backward: bool = False) -> Array:
    """The graph coordinates of the rows or of their gradients, as a sum of parts [parts, B, width]."""
    size, width, (origin, into, _) = tables.size, tables.width, tables.frame(backward)
    axes, subspace = min(next_power_of_2(width), 64), into.ndim > 1
    grid = (_count(batch, const.ENTERING_ROWS.value), _count(width, axes))
    parts = min(_count(_BUSY, grid[0] * grid[1]), _MOST_PARTS) if subspace else 1
    span = _count(size, parts * _LEAST_SPAN) * _LEAST_SPAN
    z = plan.empty(_count(size, span), batch, width)
    arguments = (_GRAD if backward else _X, z, origin, into, batch, span, size, width, subspace, not backward, axes)
    plan.launch(enter_kernel, (*grid, z.shape[0]), _options(max(axes // 16, 2), product=True), *arguments)
    return z


def _leave(plan: Plan, tables: ModelTables, weighed: _Weighed, backward: bool, measure: bool) -> Array:
    """Write the estimates or the gradients. With `measure` this gives the `sums` of `leave_kernel`."""
    (batch, width), size, (origin, _, out_of) = weighed.inside.shape, tables.size, tables.frame(backward)
    columns = _count(size, const.LEAVING_COLUMNS.value)
    sums = plan.empty(batch, columns)
    arguments = (_GRAD if backward else _X, _X, weighed.inside, weighed.gains, _OUT, sums, origin, out_of)
    numbers = (batch, 1 / tables.model.rules.sigma, tables.rank, size, width, out_of.ndim > 1, backward, measure)
    grid = (_count(batch, const.LEAVING_ROWS.value) * columns,)
    plan.launch(leave_kernel, grid, _options(4, product=True), *arguments, *numbers)
    return sums


def _mixtures(tables: ModelTables, search: int, rung: int | None, levels: bool) -> MixtureTables:
    if rung is not None:
        return ModelTables(coarser(tables.model, rung)).mixtures()
    return tables.mixtures(levels and tables.model.rules.coarsen and search != EXHAUSTIVE)


def _products_pay(tables: ModelTables, mixtures: MixtureTables, asked: RequestedOutputs, batch: int) -> bool:
    """Whether heavy rows are better weighed by matrix products. Those take all rows and all the mixtures at hand."""
    least = tables.model.rules.walk_limit if asked.sigma is not None else asked.variance
    work, length = mixtures.longest * tables.width, len(mixtures.vectors)
    return (
        (work > _LONGEST_ROW or batch * work > _WORTH_PRODUCTS * (2 if tables.width <= _NARROW else 1))
        and length <= _PRODUCT_SPEED * aligned(mixtures.longest)
        and (asked.sigma is None or not least or length <= _PRODUCT_WASTE * mixtures.neighbours)
        and mixtures.reach <= _CANCELLATION * (mixtures.spread + tables.rank * least)
    )


def _route_for(tables: ModelTables, asked: RequestedOutputs, batch: int) -> _Route:
    rules, sigma, rung, stride = tables.model.rules, asked.sigma, None, None
    if sigma is not None:
        does, stride = _BOTH, sigma.stride(0) if sigma.shape[0] > 1 else 0
    elif asked.task == PROJECT or asked.variance <= rules.walk_limit:
        return _Route(batch, asked.search, _PROJECT if asked.task == PROJECT else _LIGHT, None, None, False)
    else:
        does = _HEAVY
        if rules.coarsen and asked.search != EXHAUSTIVE:
            rung = int(rung_of(np.array(asked.variance)))
    mixtures = _mixtures(tables, asked.search, rung, sigma is not None)
    return _Route(batch, asked.search, does, rung, stride, _products_pay(tables, mixtures, asked, batch))


def _add_up(parts: Tensor, total: Tensor) -> None:
    torch.sum(parts, 0, out=total)


def _by_products(
    plan: Plan, tables: ModelTables, mixtures: MixtureTables, route: _Route, given: list[Array], weighed: _Weighed
) -> None:
    vectors, (length, width), batch = mixtures.vectors, mixtures.vectors.shape, route.batch
    totals = [parts if parts.shape[0] == 1 else plan.empty(batch, width) for parts in given]
    for parts, total in zip(given, totals, strict=True):
        if total is not parts:
            plan.call(_add_up, parts, total)
    tile = row_tile(width, 1 if mixtures.directions <= FEW_DIRECTIONS else 4)
    step = min(_count(_TABLE, len(given) * length), batch)
    products = [plan.empty(step, length) for _ in given]
    arguments = (
        products[0],
        products[-1],
        totals[0],
        totals[-1],
        *weighed,
        _SIGMA,
        route.stride or 0,
        _VARIANCE,
    )
    numbers = (length, tables.rank, width, route.stride is not None, len(given) > 1, tile.columns, 2 * tile.warps)
    for first in range(0, batch, step):
        count = min(step, batch - first)
        for product, total in zip(products, totals, strict=True):
            plan.call(add_product, product.rows(0, count), total.rows(first, count), vectors.T, False)
        plan.launch(shares_kernel, (count,), _options(tile.warps), *arguments, first, *mixtures[:2], *numbers)
        plan.call(add_product, weighed.inside.rows(first, count), products[0].rows(0, count), vectors, True)


def _weigh(plan: Plan, tables: ModelTables, route: _Route, given: list[Array], ends: Array | Slot) -> _Weighed:
    """`given` is what `_enter` gave for the rows, and in a backward pass for their gradients too."""
    (parts, batch, width), backward, model = given[0].shape, len(given) > 1, tables.model
    weighed = _Weighed(plan.empty(batch, width), plan.empty(batch), plan.empty(batch, 2), ends)
    does, levels = route.does, route.stride is not None
    mixtures = _mixtures(tables, route.search, route.rung, levels)
    if route.by_products:
        _by_products(plan, tables, mixtures, route, given, weighed)
        if does == _HEAVY:
            return weighed
        does = _LIGHT  # after the products, which write to all rows
    if does == _HEAVY and width <= _NARROW:
        tile = row_tile(width, 1, _HELD if backward else 2 * _HELD)
    else:
        tile = row_tile(width, 8 if mixtures.neighbours * width > _LONGEST_ROW else 4 if does == _HEAVY else 1)
    arguments = (given[0], given[-1], *weighed, _SIGMA, route.stride or 0, _VARIANCE, parts, *mixtures[:2])
    numbers = (tables.rank, _moves(model.rules.check, search_for(model, route.search)), width)
    shape = (does, levels, backward, tile.columns, tile.rows, model.graph.tangents)
    plan.launch(rows_kernel, (batch,), _options(tile.warps), *arguments, *numbers, *shape)
    return weighed


def _guard(plan: Plan, tables: ModelTables, z: Array, sums: Array | None, ends: Array | Slot) -> None:
    """Test the residuals. `sums` is what `_leave` gave, or None if the ends name the suspects."""
    (parts, batch, width), size, model = z.shape, tables.size, tables.model
    own_room, tile = width + aligned(size) * (1 + (model.frame.whitener is not None)), row_tile(width, 4)
    programs, (origin, _, decoder) = min(batch, _BUSY, _count(_ROOM, own_room)), tables.frame()
    arguments = (_X, z, sums or _X, _OUT, ends, plan.empty(programs, own_room), batch, parts)
    model_part = (origin, decoder, *tables.residual(), *tables.mixtures()[:2])
    numbers = (tables.rank, _moves(model.rules.check, search_for(model, MIXED)), size, width)
    shape = (sums.shape[1] if sums else 0, sums is not None, tile.columns, tile.rows, model.graph.tangents)
    plan.launch(guard_kernel, (programs,), _options(tile.warps), *arguments, *model_part, *numbers, *shape)


def _forward(plan: Plan, tables: ModelTables, route: _Route, guarded: bool, gives_ends: bool) -> None:
    z, ends = _enter(plan, tables, route.batch), _ENDS if gives_ends else plan.integers(route.batch)
    sums = _leave(plan, tables, _weigh(plan, tables, route, [z], ends), False, guarded)
    if guarded:
        _guard(plan, tables, z, sums, ends)


def _gradient_in_sigma(terms: Tensor, sums: Tensor, out: Tensor) -> None:
    torch.addcmul(terms[:, 0], terms[:, 1], sums.sum(1), out=out)


def _backward(plan: Plan, tables: ModelTables, route: _Route, in_sigma: bool) -> None:
    given = [_enter(plan, tables, route.batch, backward) for backward in (False, True)]
    weighed = _weigh(plan, tables, route, given, _ENDS)
    sums = _leave(plan, tables, weighed, True, in_sigma)
    if in_sigma:
        plan.call(_gradient_in_sigma, weighed.in_sigma, sums, _IN_SIGMA)


def _testing(plan: Plan, tables: ModelTables, batch: int) -> None:
    _guard(plan, tables, _enter(plan, tables, batch), None, _ENDS)


def _planned(build: Callable[..., None], tables: ModelTables, *arguments: Any) -> Plan:
    plan = tables.plans.get((build, *arguments))
    if plan is None:
        if len(tables.plans) >= _PLANS:
            tables.plans.clear()
        build(plan := Plan(), tables, *arguments)
        tables.plans[build, *arguments] = plan
    return plan


def is_aligned(x: Tensor) -> bool:
    """Whether rows start where the kernels were compiled to find them, at a multiple of 16 bytes."""
    return not x.data_ptr() % 16


def _aligned(x: Tensor) -> Tensor:
    return x if is_aligned(x) else x.clone()


def forward_plan(model: Model, batch: int, asked: RequestedOutputs, guarded: bool, gives_ends: bool = True) -> Plan:
    """A plan for `run_forward`, or if it gives no ends for `run_for_estimates`, which saves an allocation."""
    tables = ModelTables(model)
    return _planned(_forward, tables, _route_for(tables, asked, batch), guarded, gives_ends)


def run_for_estimates(plan: Plan, x: Tensor, sigma: Tensor | None, variance: float) -> Tensor:
    out = torch.empty_like(x)
    plan.run(x, out, 0.0, x if sigma is None else sigma, variance)
    return out


def run_forward(plan: Plan, x: Tensor, batch: int, sigma: Tensor | None, variance: float) -> tuple[Tensor, Tensor]:
    """The estimates of contiguous, aligned samples of any shape, and their `Ends`."""
    out, ends = torch.empty_like(x), x.new_empty(batch, dtype=torch.int64)
    plan.run(x, out, ends, x if sigma is None else sigma, variance)
    return out, ends


def denoise(model: Model, x: Tensor, asked: RequestedOutputs, guarded: bool) -> tuple[Tensor, Tensor]:
    batch = x.shape[0]
    return run_forward(forward_plan(model, batch, asked, guarded), _aligned(x), batch, asked.sigma, asked.variance)


def gradients(
    model: Model, x: Tensor, asked: RequestedOutputs, ends: Tensor, grad: Tensor, in_sigma: bool
) -> tuple[Tensor, Tensor]:
    """The gradient in σ costs another read of x, and holds nothing unless it is asked for."""
    tables, found = ModelTables(model), (torch.empty_like(x), x.new_empty(x.shape[0]))
    plan = _planned(_backward, tables, _route_for(tables, asked, x.shape[0]), in_sigma)
    sigma = x if asked.sigma is None else asked.sigma
    plan.run(_aligned(x), found[0], ends, sigma, asked.variance, _aligned(grad), found[1])
    return found


def unfamiliar(model: Model, x: Tensor, suspects: Tensor) -> Tensor:
    x, found = _aligned(x), suspects.clone(memory_format=torch.contiguous_format)
    _planned(_testing, ModelTables(model), x.shape[0]).run(x, x, found)
    return found


def locate(model: Model, z: Tensor, variance: Tensor, search: int) -> Tensor:
    """What the reference's `locate` returns, in float32 or float64."""
    tables, out, plan = ModelTables(model), z.new_empty(len(z), 3, dtype=torch.int64), Plan()
    z, tile = pad(z, (0, tables.width - tables.rank)).contiguous(), row_tile(tables.width, 1)
    arguments = (z, variance.to(z.dtype).contiguous(), out, model.mixture.ranks.contiguous(), *tables.mixtures()[:2])
    numbers = (tables.rank, _moves(model.rules.check, search), tables.width)
    shape = (tile.columns, tile.rows, model.graph.tangents)
    plan.launch(walk_kernel, (len(z),), _options(tile.warps), *arguments, *numbers, *shape)
    plan.run(z)
    return out
