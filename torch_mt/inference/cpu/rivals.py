"""The evidence of rows that come in cells, under the few landmarks that compete for each cell."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ...model import Mixture
from ...native.linear import aligned
from ...native.product import ROWS, product
from ...native.simd import WIDE, fma, item, load_wide, splat_wide, store, take_ticket
from ...native.threads import scratch, share, shared, take_seat, threads_for


@shared
def _weigh(
    counter: ndarray,
    z: ndarray,
    order: ndarray,
    bounds: ndarray,
    rivals: ndarray,
    gaussians: tuple,
    out: ndarray,
    room: ndarray,
) -> None:
    """The rows lie one to a lane."""
    means, bases, ranks, precisions, heights = gaussians
    rank = means.shape[1]
    lanes = room[take_seat(counter)]
    offsets, along = lanes[rank * WIDE :], lanes[2 * rank * WIDE :]
    while True:
        cell = take_ticket(counter)
        if cell >= len(rivals):
            return
        for first in range(bounds[cell], bounds[cell + 1], WIDE):
            count = min(bounds[cell + 1] - first, WIDE)
            for n in range(count):
                row = z[order[first + n]]
                for j in range(rank):
                    lanes[np.uintp(j * WIDE + n)] = row[j]
            for c in range(rivals.shape[1]):
                i = rivals[cell, c]
                outer = inner = splat_wide(z, 0)
                for j in range(rank):
                    offset = load_wide(lanes, j * WIDE) - item(means, i * rank + j)
                    store(offsets, j * WIDE, offset)
                    outer = fma(offset, offset, outer)
                product(along, bases[i], offsets, (WIDE, rank, 1, WIDE), ranks[i], rank, WIDE, False)
                for j in range(ranks[i]):
                    inner = fma(load_wide(along, j * WIDE), load_wide(along, j * WIDE), inner)
                store(along, 0, (inner - outer * precisions[i]) * 0.5 + heights[i])
                for n in range(count):
                    out[first + n, c] = along[n]


def evidence_among(
    mixture: Mixture, noise: Tensor, z: ndarray, order: ndarray, bounds: ndarray, rivals: ndarray
) -> ndarray:
    """[n, c]: the log evidence of row `order[n]` under landmark `rivals[i, c]`, up to a constant.

    Cell i is `order[bounds[i] : bounds[i + 1]]`, and each landmark has a `noise` variance [M] of its own.
    """
    normal = mixture.normal_variance + noise
    used = torch.arange(mixture.bases.shape[1]) < mixture.ranks[:, None]
    along = torch.where(used, mixture.variances + noise[:, None], normal[:, None])
    bases = mixture.bases * (1 / normal[:, None] - 1 / along).clamp(min=0).sqrt()[..., None]
    heights = mixture.counts.float().log() - ((along / normal[:, None]).log().sum(1) + mixture.rank * normal.log()) / 2
    parts = (mixture.landmarks, mixture.ranks.long(), 1 / normal, heights)
    means, ranks, precisions, tops = (part.numpy() for part in parts)
    gaussians = (means, aligned(bases.numpy(), ROWS, 1), ranks, precisions, tops)
    out = np.empty((len(order), rivals.shape[1]), np.float32)
    threads = threads_for(out.size * mixture.rank * ROWS)
    room = scratch(threads, (3 * mixture.rank + ROWS) * WIDE, np.float32)
    share(_weigh, threads, z, order, bounds, rivals, gaussians, out, room)
    return out
