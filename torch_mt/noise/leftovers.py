"""Signal that is left in the residuals, because the guess at the noise has swallowed it.

A spectrum that counts a weak band of the signal as noise hides that band from the subspace. The band then stays in the
residuals and confirms the spectrum, round after round. But unlike noise it follows from a row's place on the manifold.
"""

import math

import torch
from torch import Tensor

from ..inference.training import ModelQueries
from ..model import Model
from .standardise import encode

_ROWS_A_TERM = 4  # in the regression of one cell


def remove_leftovers(residuals: Tensor, model: Model, estimate: Tensor) -> None:
    """Take from residuals [n, D] what lies outside the subspace and is linear in the `estimate` within each cell.

    They are in units of the frame's scales, and keep the variance of their noise.
    """
    mixture, frame = model.mixture, model.frame
    z = encode(estimate.numpy(), frame)
    ends = torch.from_numpy(ModelQueries(model.without_frame()).ends(z))
    fitted = 0
    for i in ends[ends >= 0].unique().tolist():
        rows = (ends == i).nonzero()[:, 0]
        terms = min(int(mixture.ranks[i]) + 1, len(rows) // _ROWS_A_TERM)
        along = (torch.from_numpy(z)[rows] - mixture.landmarks[i]) @ mixture.bases[i].T
        design = torch.cat([along.new_ones(len(rows), 1), along], 1)[:, :terms]
        basis = torch.linalg.qr(design).Q
        part = residuals[rows]
        slopes = basis.T @ part
        residuals[rows] = part.addmm_(basis, slopes - frame.expand(frame.reduce(slopes)), alpha=-1)
        fitted += terms
    residuals *= math.sqrt(len(z) / (len(z) - fitted))
