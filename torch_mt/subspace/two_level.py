"""The second of two levels: the dense subspace of what the blocks keep."""

import torch
from torch import Tensor

from ..model import Frame, Model, Settings
from ..noise.covariance import root_mean_square
from .block_axes import BlockAxes, BlockMoments, block_axes
from .moments import Moments
from .search import SubspaceFit, find_subspace, frame_of

# More rows refine σ by no more than this. A plateau that lies farther from the floor of the first rows is signal.
_REFINED = 1.05


def inner_moments(axes: BlockAxes, dtype: torch.dtype) -> Moments:
    """Empty moments for the coordinates that `axes.reduce` gives."""
    return Moments.empty(Frame.identity(axes.size), dtype == torch.float64)


def subspace_within(axes: BlockAxes, inner: Moments, margin: float, max_rank: int | None) -> SubspaceFit:
    """From the moments of the rows' coordinates along these axes."""
    outer = axes.moments
    found = find_subspace(inner, axes.sigma / root_mean_square(outer.frame.scaling.unit), margin, max_rank)
    assert found.frame.subspace is not None
    within = found.frame.subspace.encoder.double()
    frame = frame_of(outer.frame, outer.frame.whiten(outer.mean[None])[0], axes.expand(within), axes.sigma)
    quiet = min(axes.constant, frame.size - found.rank)
    others = max(frame.size - quiet - found.rank, 1)
    inner_others = axes.size - found.quiet_directions - found.rank
    return found._replace(
        frame=frame.with_blocks(outer.members),
        sigma=axes.sigma,
        outside_variance=(found.outside_variance * inner_others + axes.missed + axes.undetected) / others,
        shrink=found.shrink * (within * axes.deflation).norm(dim=1).float().numpy(),
        quiet_directions=quiet,
        undetected_variance=(found.undetected_variance * inner_others + axes.undetected) / others,
    )


def _from_all_moments(
    moments: Moments, members: Tensor, sigma: float | None, margin: float, max_rank: int | None
) -> SubspaceFit:
    """Both levels at once, as a stream must find them."""
    axes = block_axes(BlockMoments.within(moments, members), sigma, margin)
    inner = inner_moments(axes, torch.float64)
    inner.count = moments.count
    rows = axes.reduce(moments.rows.double())
    inner.dense = rows.T @ rows + torch.diag(moments.floor * axes.deflation.square())
    if moments.dense is not None:
        inner.dense += axes.reduce(axes.reduce(moments.symmetric()).T)
    return subspace_within(axes, inner, margin, max_rank)


def find_subspace_again(moments: Moments, model: Model, settings: Settings) -> SubspaceFit:
    """For a stream that has a model already, and no rows to look at. It keeps the model's choice of blocks."""
    known = model.rules.sigma
    margin = model.facts.noise_margin
    traits = model.facts.noise
    blocks = model.frame.blocks

    def find(sigma: float | None) -> SubspaceFit:
        if blocks is None:
            return find_subspace(moments, sigma, margin, settings.max_rank, traits.null_directions)
        return _from_all_moments(moments, blocks.members, sigma, margin, settings.max_rank)

    if settings.sigma is None and traits.kind == "white" and traits.plain:
        found = find(None)
        if 1 / _REFINED < found.sigma / known < _REFINED:
            return found
    return find(known / traits.mean_precision**0.5).at_level(known)
