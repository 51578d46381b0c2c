"""The floor among near neighbours, for a manifold that fills all of a few dimensions, as a sphere fills three."""

import torch
from torch import Tensor

from .floor import MOST_SIGNAL, FloorTest
from .level import RESOLUTION, plateau

_MOST_COORDINATES = 32  # a manifold of a few dimensions fills no more evenly
_MOST_TANGENTS = 4
_PROBES = 32
_THIN = 8.0  # times the variance across a neighbourhood must go into that along it, and into that of all the data


def _normal_variance(around: Tensor, tangents: int) -> float:
    """The variance of centred neighbourhoods [p, k, D] about their quadratic surfaces."""
    _, count, size = around.shape
    along, across = (around @ torch.linalg.svd(around, full_matrices=False).Vh.mT).tensor_split([tangents], 2)
    affine = torch.cat([torch.ones_like(along[..., :1]), along], 2)
    first, second = torch.triu_indices(tangents + 1, tangents + 1)
    basis = torch.linalg.qr(affine[..., first] * affine[..., second]).Q
    freedom = count - len(first)
    variances = (torch.linalg.svdvals(across - basis @ (basis.mT @ across)).square() / freedom).median(0).values
    return plateau(variances, float(variances.sum()), size - tangents, freedom).variance


def local_floor(white: Tensor) -> FloorTest | None:
    """The floor of rows [n, D] that lie near a curved surface, or None.

    Its thickness is noise if more neighbours add none.
    """
    count, size = white.shape
    fewest = max(32, 4 * size)
    if not 1 < size <= _MOST_COORDINATES or count < 16 * fewest:
        return None
    white = white.double() - white.mean(0)
    overall = torch.linalg.svdvals(white).square() / count
    order = torch.cdist(white[:: count // _PROBES], white).topk(count // 8, largest=False).indices
    # Where the rows are dense, the nearest lie within the noise, and more are needed to see the surface.
    for near in (near for near in (fewest, 4 * fewest, 16 * fewest) if 2 * near <= count // 8):
        small, large = (part - part.mean(1, keepdim=True) for part in (white[order[:, :k]] for k in (near, 2 * near)))
        variances = (torch.linalg.svdvals(small).square() / near).median(0).values.clamp(min=1e-300)
        drop, last = (variances[:-1] / variances[1:])[:_MOST_TANGENTS].max(0)
        tangents = int(last) + 1
        if drop > _THIN and _THIN * variances[tangents] < overall[tangents]:
            thickness = _normal_variance(small, tangents)
            if thickness <= RESOLUTION**2 * float(overall.sum()):
                return FloorTest(False, 0.0)
            return FloorTest(_normal_variance(large, tangents) <= (1 + MOST_SIGNAL) * thickness, thickness)
    return None
