"""A frame laid out for the CPU kernels."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Blocks, Frame
from ...model.blocks import DECODER, ENCODER, by_block
from ...native.linear import PANEL, aligned, in_panels
from ...native.simd import padded


class Side(NamedTuple):
    """One matrix of the subspace, with the unit folded in. A dense one is a single block with no second factor."""

    ranks: ndarray  # [b]: the number of axes of each block; empty if there is no subspace
    axes: ndarray  # entering [K + 1, B], and leaving each block's by `in_panels`
    panels: ndarray  # the second factor, by `in_panels`
    sizes: ndarray  # B, K and r


class PackedFrame(NamedTuple):
    """In the precision of the input. Rows are laid out block after block, which for runs is as they come."""

    origin: ndarray  # laid out like a row
    per_unit: ndarray  # likewise: the inverse of each value's noise
    inward: ndarray  # without a subspace, the factor that enters
    outward: ndarray  # and the one that leaves
    places: ndarray  # the place of each coordinate in the layout; empty if they are the same
    entering: Side
    leaving: Side


def _laid_out(rows: ndarray, places: ndarray, width: int) -> ndarray:
    out = np.zeros((len(rows), width))
    out[:, places] = rows
    return out


def _factors(matrix: Tensor, blocks: Blocks, side: int) -> tuple[list[ndarray], ndarray]:
    """The axes of each block, and the matrix [r, K] on them.

    An empty block gets an axis of zeros, through which a NaN among its values reaches the graph coordinates.
    """
    basis, used = blocks.axes(matrix, side)
    used[:, 0] = True
    axes = [aligned(own[wanted].numpy(), PANEL) for own, wanted in zip(basis, used, strict=True)]
    return axes, (basis @ by_block(matrix, blocks.members).mT)[used].T.numpy()


def _side(axes: list[ndarray], second: ndarray, rank: int, entering: bool, dtype: type) -> Side:
    ranks = np.array([len(own) for own in axes], np.int32)
    length = axes[0].shape[1] if axes else PANEL
    spare = np.zeros((1, length if entering else PANEL))
    return Side(
        ranks=ranks,
        axes=aligned(
            np.concatenate([*(own if entering else in_panels(own, dtype) for own in axes), spare]), dtype=dtype
        ),
        panels=in_panels(second.T if entering else second, dtype),
        sizes=np.array([length, ranks.sum(), rank]),
    )


def pack_frame(frame: Frame, dtype: type, adjoint: bool = False) -> PackedFrame:
    """The `adjoint` takes gradients through the frame: in by the transposed decoder, and out by the encoder.

    Its unit is relative to the largest, as a product of small gradients and a small unit would underflow.
    """
    size = frame.size
    subspace = frame.subspace
    origin, unit = (tensor.detach() for tensor in frame.scaling.to(torch.float64))
    inward, outward = (unit / unit.max(), unit.max() / unit) if adjoint else (1 / unit, unit)
    blocks = frame.blocks if subspace and frame.multiplications < 2 * subspace.encoder.numel() else None

    places = np.arange(size)
    width = padded(size, PANEL)
    if blocks is not None:
        members = blocks.members.numpy()
        order = np.pad(members, ((0, 0), (0, -members.shape[1] % PANEL)), constant_values=size).ravel()
        places = order.argsort()[:size]
        width = len(order)

    def packed(side: int, factor: Tensor, entering: bool) -> Side:
        none = np.empty((0, 0))
        if subspace is None:
            return _side([], none, size, entering, dtype)
        matrix = subspace[side].detach().double() * factor
        if blocks is not None and blocks.multiplications(side, *matrix.shape):
            return _side(*_factors(matrix, blocks, side), len(matrix), entering, dtype)
        return _side([_laid_out(matrix.numpy(), places, width)], none, len(matrix), entering, dtype)

    return PackedFrame(
        origin=aligned(_laid_out(origin.numpy()[None] * (not adjoint), places, width)[0], dtype=dtype),
        per_unit=aligned(_laid_out((1 / unit).numpy()[None] * (not adjoint), places, width)[0], dtype=dtype),
        inward=aligned(inward.numpy(), PANEL, dtype=dtype),
        outward=aligned(outward.numpy(), PANEL, dtype=dtype),
        places=places[: size * bool((places != np.arange(size)).any())].astype(np.int32),
        entering=packed(DECODER if adjoint else ENCODER, inward, True),
        leaving=packed(ENCODER if adjoint else DECODER, outward, False),
    )
