"""The details of a recording along one axis, which are a sample of any noise that is independent along it.

The axis is cut into pieces of eight values, and each is expanded in discrete orthogonal polynomials. A smooth signal
lies in the low degrees. Independent noise gives every degree the same variance, and keeps in each its correlation
along the other axes and its level at each place.
"""

import numpy as np
import torch
from torch import Tensor

from ..geometry import remembered

PIECE = 8  # values
LOW, MIDDLE, TOP, UPPER = slice(1, 4), slice(4, 6), slice(6, 8), slice(4, 8)  # degrees


@remembered
def _polynomials(dtype: torch.dtype, device: torch.device) -> Tensor:
    """The orthonormal polynomials [degree, place] of a piece."""
    powers = np.vander(np.linspace(-1, 1, PIECE), increasing=True)
    rows = np.linalg.qr(powers).Q.T
    return torch.from_numpy(rows * np.sign(rows[:, -1:])).to(dtype).to(device)


def details_along(values: Tensor, axis: int) -> Tensor:
    """The coefficients [degree, N, C, *axes] of values [N, C, *axes], with one place for each piece along `axis`.

    The last piece overlaps the one before it if the length is no multiple of `PIECE`. A piece with a gap is NaN.
    """
    length = values.shape[axis]
    if length % PIECE:
        parts = values.narrow(axis, 0, length // PIECE * PIECE), values.narrow(axis, length - PIECE, PIECE)
        values = torch.cat(parts, axis)
    pieces = values.unflatten(axis, (-1, PIECE)).movedim(axis + 1, 0)
    centred = pieces - pieces[:1]  # or the rounding of a large offset would pass for detail
    details = (_polynomials(values.dtype, values.device) @ centred.flatten(1)).view(centred.shape)
    details[0] += pieces[0] * PIECE**0.5
    return details
