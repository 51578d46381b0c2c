"""The radii of Algorithm 2: the paper's formula, and the default recipe's search for a scale."""

import math

import numpy as np
from numpy import ndarray

from ..errors import warn
from ..model import Settings
from ..model.mixture import miss_limit
from .algorithm2 import RadiusLaw
from .online_graph import OnlineGraph

NEIGHBOURS = 10  # in the plane a cell touches six others; the rest allows for uneven spacing
_MOST_LANDMARKS = 1 << 17
_MOST_VALUES = 1 << 26  # in what growth keeps for all landmarks together


def landmark_cap(settings: Settings, size: int, rank: int) -> int:
    """The user's cap, or as many landmarks as keep growth within a few hundred megabytes."""
    each = size * (1 + (settings.intrinsic_dim or 0)) if settings.radius else 2 * rank * rank + size
    return settings.max_landmarks or min(max(_MOST_VALUES // each, 1), _MOST_LANDMARKS)


def warn_of_cap(cap: int) -> None:
    warn(
        f"growth reached the cap of {cap} landmarks: the data may be no manifold, or sigma too low. "
        "If neither is so, raise max_landmarks"
    )


def given_law(settings: Settings, size: int) -> RadiusLaw:
    """The paper's radii for samples of `size` coordinates."""
    radius = settings.radius
    d = settings.intrinsic_dim
    assert radius is not None and d is not None
    base = radius.scale * (size + radius.tangent * d)
    decay = radius.scale * radius.shrinking * size
    cap = landmark_cap(settings, size, size)
    return RadiusLaw(base, decay, radius.power, radius.neighbours * size, cap, cap, size, settings.check, settings.seed)


def adaptive_law(scale: float, rank: int, cap: int, seed: int) -> RadiusLaw:
    """R² = noise + scale/√n.

    Curvature costs a cell an error ∝ R⁴, and estimation one ∝ 1/n. They balance at R² ∝ 1/√n, so
    crowded regions get small cells and rare ones large cells, in a stream of any length.
    """
    noise = miss_limit(rank)
    return RadiusLaw(noise, noise + scale, 0.5, math.inf, NEIGHBOURS, cap, rank, True, seed % 2**31)


def grow_about(
    z: ndarray, target: int, cap: int, d: int, guess: float, seed: int
) -> tuple[OnlineGraph, ndarray, float]:
    """Grow about `target` landmarks, or as near as the data allows. Returns them, the owners and the scale."""

    def grow(rows: ndarray, scale: float, limit: int) -> tuple[OnlineGraph, ndarray, float]:
        online = OnlineGraph(adaptive_law(scale * math.sqrt(len(rows) / len(z)), z.shape[1], limit, seed), d)
        return online, online.grow(rows)[0], scale

    # The scale is sought on a subsample, unless a miss could hit the cap.
    rows = z if 2 * target > cap else z[: 16 * target]
    limit = min(2 * target, cap)
    fine = 0.0
    coarse = math.inf
    scale = guess
    best = None
    least_miss = (True, math.inf)
    for _ in range(10):
        trial = grow(rows, scale, limit)
        online = trial[0]
        excess = math.log(online.size / target) + math.log1p(online.turned_away / online.size) ** 0.5
        miss = (bool(online.turned_away), abs(excess))
        if best is None or miss < least_miss:
            best = trial
            least_miss = miss
        finest = online.law.decay < 1.25 * online.law.base  # the radius is all but that of the noise
        if (abs(excess) < 0.15 and not online.turned_away) or (excess < 0 and finest):
            break
        if excess > 0:
            fine = scale
        else:
            coarse = scale
        scale *= math.exp(1.5 * np.clip(excess, -3, 3))  # M ∝ scale^(−2/3) on a surface
        if not fine < scale < coarse:
            scale = math.sqrt(fine * coarse)
    assert best is not None
    return best if len(rows) == len(z) else grow(z, best[2], cap)
