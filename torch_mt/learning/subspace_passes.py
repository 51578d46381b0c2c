"""The passes of a fit that find the subspace: one for a dense covariance, or two for blocks and what they keep."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from torch import Tensor

from ..model import Settings
from ..noise.covariance import Noise
from ..subspace.block_axes import BlockMoments, block_axes
from ..subspace.moments import Moments
from ..subspace.search import SubspaceFit, find_subspace_under, under_noise
from ..subspace.two_level import inner_moments, subspace_within
from .reading import Pass, Reading, Screening

Sums = TypeVar("Sums", Moments, BlockMoments)


@dataclass
class Summing:
    """One rank's share of these passes."""

    moments: Moments  # with blocks these stay empty, and only give the frame and the precision
    blocks: BlockMoments | None
    keeping: Pass
    kept: Moments | None = None

    @classmethod
    def start(cls, empty: Moments, members: Tensor | None, keeping: Pass) -> "Summing":
        if members is None:
            return cls(empty.compact(), None, keeping)
        return cls(empty, BlockMoments.empty(empty.frame, members), keeping)

    def release(self) -> None:
        """Free the sums. Those of a few wide rows are as large as the data."""
        self.moments, self.blocks, self.kept = self.moments.compact(), None, None


def _merged(shares: list[Sums]) -> Sums:
    whole = replace(shares[0])
    for other in shares[1:]:
        whole.merge(other)
    return whole


def find_in_passes(
    reading: Reading,
    screening: Screening,
    state: Summing,
    progress: Callable[[], object],
    noise: Noise,
    settings: Settings,
) -> tuple[SubspaceFit, int]:
    """The subspace, and the number of rows on all ranks. `progress` gives what a checkpoint holds."""
    run = reading.run
    team = run.team
    empty = state.moments
    first = screening.first
    for rows, _ in run.sweep("subspace", reading.samples, first, progress):
        weighted = reading.weighted(rows[screening.keep_first(rows)], first.rows)
        if state.blocks is None:
            state.moments.add(weighted)
        else:
            state.blocks.add(weighted, empty.rows.dtype)
    first.screen.report()
    if state.blocks is None:
        shares = team.gather(state.moments)
        subspace = team.by_first(lambda: find_subspace_under(_merged(shares), noise, settings.max_rank))
        return subspace, sum(share.count for share in shares)

    margin = noise.margin
    outer = _merged(team.gather(state.blocks))
    axes, sigma = team.by_first(lambda: under_noise(lambda s: block_axes(outer, s, margin), noise))
    state.kept = state.kept or inner_moments(axes, empty.rows.dtype)
    for rows, _ in run.sweep("blocks", reading.samples, state.keeping, progress):
        weighted = reading.weighted(rows[screening.keep(state.keeping, rows)], state.keeping.rows)
        state.kept.add(axes.reduce(empty.whiten(weighted)).numpy())
    screening.check_read_again(state.keeping)
    inner = team.gather(state.kept)
    subspace = team.by_first(lambda: subspace_within(axes, _merged(inner), margin, settings.max_rank))
    return subspace.at_level(sigma), outer.count
