"""Sums over boxes of recordings [N, C, *axes], and the ways back. They are plain torch, and wait for no device."""

from collections.abc import Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .geometry import Piece, by_kernel

_SHORT = 4  # neighbours in memory, which torch adds up faster one by one on the CPU than by `sum`


def may_hold(flags: Tensor) -> bool:
    """Whether a flag may be set. This is false only if none is, and that can be seen without a wait for a device."""
    return not by_kernel(flags) or bool(flags.numpy().any())


def along_channels(vector: Tensor, like: Tensor) -> Tensor:
    """Reshape a vector [C] so that it broadcasts to [N, C, *axes]."""
    return vector.view(-1, *[1] * (like.ndim - 2))


def padded(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Pad one axis with zeros."""
    return pad(values, (0, 0) * (values.ndim - 1 - axis) + (before, after)) if before or after else values


def cropped(values: Tensor, starts: Sequence[int], sides: Sequence[int]) -> Tensor:
    """A view of the box with this corner and these sides."""
    for axis, (start, side) in enumerate(zip(starts, sides, strict=True), 2):
        values = values.narrow(axis, start, side)
    return values


def apart(values: Tensor, axis: int, lag: int) -> tuple[Tensor, Tensor]:
    """Views of the values that have another `lag` places on, and of those others."""
    length = max(values.shape[axis] - lag, 0)
    return values.narrow(axis, 0, length), values.narrow(axis, values.shape[axis] - length, length)


def _doubling(size: int) -> list[int]:
    """The lags at which pairs add up to a run of this size. They overlap unless it is a power of two."""
    lags = [1 << power for power in range(size.bit_length() - 1)]
    return [*lags, rest] if (rest := size - 1 - sum(lags)) else lags


def eroded(flags: Tensor, sides: Sequence[int]) -> Tensor:
    """Whether all flags are set in the box that starts at each place. The result is smaller, by the boxes that fit."""
    for axis, side in enumerate(sides, 2):
        for lag in _doubling(side):
            flags = torch.logical_and(*apart(flags, axis, lag))
    return flags


def dilated(starts: Tensor, sides: Sequence[int]) -> Tensor:
    """The places that lie in a box which starts at a flag. It undoes the change of size of `eroded`."""
    for axis, side in enumerate(sides, 2):
        starts = padded(starts, axis, side - 1, side - 1)
        for lag in _doubling(side):
            starts = torch.logical_or(*apart(starts, axis, lag))
    return starts


def near(flags: Tensor, reaches: Sequence[int]) -> Tensor:
    """The places that lie within these distances of a flag."""
    wider = dilated(flags, [2 * reach + 1 for reach in reaches])
    return cropped(wider, reaches, flags.shape[2:])


def neighbour_sums(values: Tensor) -> Tensor:
    """The sum of each value and those next to it, diagonals included."""
    for axis in range(2, values.ndim):
        if values.shape[axis] > 1:
            (before, after), values = apart(values, axis, 1), values.clone()
            values.narrow(axis, 1, before.shape[axis]).add_(before)
            values.narrow(axis, 0, after.shape[axis]).add_(after)
    return values


def block_sums(values: Tensor, sides: Sequence[int]) -> Tensor:
    """The sums over blocks that do not overlap. The last block along each axis may be smaller."""
    for axis, side in enumerate(sides, 2):
        if side == 1:
            continue
        body, rest = values.tensor_split([values.shape[axis] // side * side], axis)
        blocks = body.unflatten(axis, (values.shape[axis] // side, side))
        short = side <= _SHORT and axis == values.ndim - 1 and by_kernel(values)
        values = reduce(torch.add, blocks.unbind(-1)) if short else blocks.sum(axis + 1)
        values = torch.cat([values, rest.sum(axis, keepdim=True)], axis) if rest.shape[axis] else values
    return values


def repeated(blocks: Tensor, sides: Sequence[int], extent: Sequence[int]) -> Tensor:
    """The value of its block at each place. An axis of one block is left to broadcasting."""
    for axis, (side, length) in reversed(list(enumerate(zip(sides, extent, strict=True), 2))):
        if side > 1 and blocks.shape[axis] > 1:
            blocks = blocks.repeat_interleave(side, axis).narrow(axis, 0, length)
    return blocks


def interpolated(blocks: Tensor, sides: Sequence[int], extent: Sequence[int]) -> Tensor:
    """Bring values by block back to every place, by linear interpolation between the centres of the blocks."""
    for axis, (side, length) in enumerate(zip(sides, extent, strict=True), 2):
        if side > 1 and blocks.shape[axis] > 1:
            lines = blocks.movedim(axis, -1)
            finer = interpolate(lines.reshape(1, -1, lines.shape[-1]), scale_factor=side, mode="linear")
            blocks = finer.view(*lines.shape[:-1], -1)[..., :length].movedim(-1, axis)
    return blocks


def _median_along(values: Tensor, axis: int, size: int) -> Tensor:
    """A running median of three or five, by comparisons, as `median` is slow on runs so short.

    Of two pairs, the least and the greatest value cannot be the median of five.
    """
    low, high = apart(values.narrow(axis, 0, values.shape[axis] - 1), axis, 1)
    if size == 5:
        low, high = torch.maximum(*apart(low.minimum(high), axis, 2)), torch.minimum(*apart(low.maximum(high), axis, 2))
    return apart(values, axis, size - 1)[1].clamp(low.minimum(high), low.maximum(high))


def running_median(values: Tensor, size: int = 5) -> Tensor:
    """The separable median filter of three or five places. The result is smaller by its reach on every side."""
    for axis in reversed(range(2, values.ndim)):
        values = _median_along(values, axis, size)
    return values


def with_margin(values: Tensor, margin: int) -> Tensor:
    """Extend every axis on both sides, into the mirrored recording."""
    return Piece.of(values).over(tuple(range(-margin, length + margin) for length in values.shape[2:]))


def nearest_neighbours(values: Tensor) -> Iterator[Tensor]:
    """Yield the values one place before and after each place, along every axis. Borders are mirrored."""
    for axis in range(2, values.ndim):
        if (length := values.shape[axis]) > 1:
            wider = torch.cat([values.narrow(axis, 1, 1), values, values.narrow(axis, length - 2, 1)], axis)
            yield from apart(wider, axis, 2)
