"""The last cut to a two-level subspace: the axes of blocks that cost multiplications, and add next to nothing."""

from dataclasses import replace

import torch
from torch import Tensor

from ..model import Model, Subspace
from ..model.blocks import by_block, from_blocks

_LOST_SIGNAL = 0.01  # in units of σ², and so a hundredth of the lowest floor
_ADDED_NOISE = 0.005  # share by which the noise of the graph coordinates may grow, on average
_MOST_ADDED_NOISE = 0.25  # and in all, since all of it could fall on one


def _thinned(matrix: Tensor, weights: Tensor, members: Tensor, budget: float) -> Tensor:
    """[r, D] without its weakest directions within the blocks, whose squares by these `weights` [r] fit the budget."""
    _, singular, axes = torch.linalg.svd(by_block(weights[:, None] * matrix, members), full_matrices=False)
    energies, order = singular.square().flatten().sort()
    kept = (energies.cumsum(0) > budget)[order.argsort()].view_as(singular)
    axes = axes * kept[..., None]
    return from_blocks(by_block(matrix, members) @ axes.mT @ axes, members, matrix.shape[1])


def thinned(model: Model) -> Model:
    """A signal keeps its coordinates: other axes make up for those that the encoder loses, with a little more noise."""
    frame = model.frame
    spectrum = model.mixture.spectrum.double()
    if frame.blocks is None or frame.subspace is None or frame.whitener is not None:
        return model
    members = frame.blocks.members
    encoder, decoder = (matrix.double() for matrix in frame.subspace)
    # No axis counts as so weak that it could lose much of itself.
    decoder = _thinned(decoder, spectrum.clamp(min=16 * _LOST_SIGNAL).sqrt(), members, _LOST_SIGNAL)
    budget = min(_ADDED_NOISE * len(spectrum), _MOST_ADDED_NOISE)
    encoder = _thinned(encoder, torch.ones_like(spectrum), members, budget)
    encoder = torch.linalg.solve(encoder @ decoder.T, encoder)
    subspace = Subspace(encoder.float().contiguous(), decoder.float().contiguous())
    return replace(model, frame=frame._replace(subspace=subspace).with_blocks(members))
