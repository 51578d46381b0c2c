"""The last changes to the subspace: a decoder by regression, and dropping the axes of blocks that add next to nothing.

Along a weak axis the noisy coordinate is mostly noise, so PCA finds that axis poorly. The denoised
coordinate is mostly signal, as the landmarks predict it from the strong ones. Regressing the data on
denoised coordinates thus costs each axis an error of D/N, however weak it is.
"""

from dataclasses import dataclass, replace

import torch
from numpy import ndarray
from torch import Tensor

from ..model import Frame, Model, Subspace
from ..model.blocks import DECODER, by_block, from_blocks
from ..native.modes import full_precision
from ..noise.within_blocks import root_within


@dataclass
class DecoderSums:
    """Sums over rows x [D] and their denoised coordinates y [r]."""

    yy: Tensor
    yx: Tensor

    @classmethod
    def empty(cls, rank: int, size: int) -> "DecoderSums":
        return cls(torch.zeros(rank, rank, dtype=torch.float64), torch.zeros(rank, size, dtype=torch.float64))

    def add(self, scaled: Tensor, y: Tensor, weights: ndarray | None) -> None:
        if weights is not None:
            scaled, y = (rows * torch.from_numpy(weights).to(rows.dtype) for rows in (scaled, y))
        scaled = full_precision(scaled)
        self.yy += y.double().T @ y.double()
        self.yx += y.to(scaled.dtype).T @ scaled

    def __add__(self, other: "DecoderSums") -> "DecoderSums":
        return DecoderSums(self.yy + other.yy, self.yx + other.yx)

    def improved(self, model: Model, undetected_variance: float) -> Model:
        """The model with a decoder that also predicts the part of a sample outside the subspace.

        No regression recovers the `undetected_variance`, which lies along no axis.
        """
        frame = model.frame
        subspace = frame.subspace
        assert subspace is not None
        rank, size = subspace.decoder.shape
        if rank == size:
            return model
        noise = 1 / model.facts.noise.mean_precision
        beyond = self.yx - subspace.decode(subspace.encode(self.yx))
        free = size if frame.blocks is None else int(frame.blocks.block_ranks[:, DECODER].sum())
        # The ridge is a prior that an axis leans out of the subspace by about its own length at most.
        values, vectors = torch.linalg.eigh(self.yy + max(free - rank, 1) * noise * torch.eye(rank))
        evening = vectors * values.rsqrt() @ vectors.T
        beyond = evening @ beyond  # which now has the noise of a row in every entry
        count = model.facts.samples / noise
        if frame.blocks is None:
            left = undetected_variance + rank / count
        else:
            beyond, fitted, recovered = _of_low_rank(beyond / noise**0.5, frame)
            beyond = noise**0.5 * (beyond - subspace.decode(subspace.encode(beyond)))
            left = max(model.rules.outside_variance * (size - rank) - recovered / count, fitted / count) / (size - rank)
        decoder = (subspace.decoder.double() + evening @ beyond).float().contiguous()
        frame = frame._replace(subspace=subspace._replace(decoder=decoder))

        others = max(size - rank - model.rules.quiet_directions, 1)
        before = model.rules.outside_variance
        after = min(before, left)
        gained = others * (before / (1 + before) - after / (1 + after)) * model.rules.sigma**2
        error = model.facts.estimated_mse
        return replace(
            model,
            frame=frame if frame.blocks is None else frame.with_blocks(frame.blocks.members),
            rules=model.rules._replace(outside_variance=after),
            facts=replace(model.facts, estimated_mse=None if error is None else max(error - gained, 0.0)),
        )


def _of_low_rank(rows: Tensor, frame: Frame) -> tuple[Tensor, float, float]:
    """Reduce noisy rows [r, D] to low rank in each block: the part along its axes, and what else stands out.

    The regression shows directions far too weak for the block's own covariance. Also returns the number of values
    that were fitted, and the energy of the directions that were added.
    """
    blocks = frame.blocks
    assert blocks is not None and frame.subspace is not None
    rank = len(rows)
    parts = by_block(rows, blocks.members)
    axes, used = blocks.axes(frame.subspace.decoder, DECODER)
    root = root_within(frame.whitener, blocks.members, frame.size)
    if root is not None:
        parts, axes = (torch.linalg.solve_triangular(root, matrix.mT, upper=False).mT for matrix in (parts, axes))
        axes = torch.linalg.qr(axes.mT).Q.mT * used[..., None]
    along = parts @ axes.mT @ axes
    left, singular, right = torch.linalg.svd(parts - along, full_matrices=False)
    known = used.sum(1, keepdim=True)
    width = ((blocks.members < frame.size).sum(1, keepdim=True) - known).clamp(min=1).double()
    # Gavish and Donoho's shrinkage. What is left of a direction must outweigh the noise that it brings along.
    excess = (singular.square() - rank - width).clamp(min=0)
    shrunk = (excess.square() - 4 * rank * width).clamp(min=0).sqrt() / singular
    kept = (shrunk.square() > rank + width) & (torch.arange(singular.shape[1]) < rank - known)
    parts = along + left * shrunk.where(kept, 0)[:, None] @ right
    ranks = known[:, 0] + kept.sum(1)
    fitted = float((ranks * (rank + width[:, 0] + known[:, 0] - ranks)).sum())
    return (
        from_blocks(parts if root is None else parts @ root.mT, blocks.members, frame.size),
        fitted,
        float(shrunk[kept].square().sum()),
    )


_LOST_SIGNAL = 0.01  # in units of σ², and so a hundredth of the lowest floor
_ADDED_NOISE = 0.005  # share by which the noise of the graph coordinates may grow, on average
_MOST_ADDED_NOISE = 0.25  # and in all, since all of it could fall on one


def _thinned(matrix: Tensor, weights: Tensor, members: Tensor, budget: float) -> Tensor:
    """Drop the weakest directions within the blocks of [r, D], whose squares by `weights` [r] fit the budget."""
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
