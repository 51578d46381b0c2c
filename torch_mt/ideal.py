"""The graph that the paper's theorem assumes, on a manifold that is known."""

from typing import Any

import torch
from torch import Tensor

from .denoiser import ManifoldDenoiser, ManifoldRecord
from .inputs.arguments import positive
from .inputs.arrays import real_array
from .model import FitSummary, Frame, Graph, InferenceRules, Mixture, Model, Radius, Scaling, Settings
from .native.modes import plain_torch
from .refinement import wiring


def _net(points: Tensor, spacing: float, covered: Tensor | None = None) -> list[int]:
    """Greedily, points more than `spacing` apart that leave none farther than that from them."""
    left = torch.arange(len(points)) if covered is None else (~covered).nonzero()[:, 0]
    chosen = []
    while len(left):
        chosen.append(int(left[0]))
        left = left[(points[left] - points[left[0]]).norm(dim=1) > spacing]
    return chosen


def ideal_denoiser(
    points: Any,
    tangents: Any,
    sigma: float,
    *,
    spacing: float,
    edge_radius: float,
    dilation: float | None,
    tunnel_spacing: float,
) -> ManifoldDenoiser:
    """A denoiser on a δ-net of dense clean `points` [N, D], whose tangent spaces `tangents` [N, d, D] span.

    δ is `spacing`, and edges join landmarks within `edge_radius`. Every landmark within `dilation` (η) of
    another's normal space lies within `tunnel_spacing` of the end of one of its tunnels; None gives no
    tunnels. Distances are Euclidean, so keep these lengths below the reach, where geodesic ones agree.
    """
    sigma = positive("sigma", sigma)
    spacing = positive("spacing", spacing)
    edge_radius = positive("edge_radius", edge_radius)
    tunnel_spacing = positive("tunnel_spacing", tunnel_spacing)
    with plain_torch():
        x, spans = (torch.tensor(real_array(array), dtype=torch.float64) for array in (points, tangents))
        if x.ndim != 2 or spans.ndim != 3 or spans.shape[::2] != x.shape or not spans.numel():
            raise ValueError(
                f"points must be [N, D] and tangents [N, d, D], found {list(x.shape)} and {list(spans.shape)}"
            )
        if not (x.isfinite().all() and spans.isfinite().all()):
            raise ValueError("the points or the tangents hold NaN or infinity")
        chosen = _net(x, spacing)
        q = x[chosen]
        bases = torch.linalg.qr(spans[chosen].mT).Q.mT
        edges = []
        tunnels = [torch.empty(0, 2, dtype=torch.int64)]
        for i, (landmark, basis) in enumerate(zip(q, bases, strict=True)):
            distances = (q - landmark).norm(dim=1)
            here = torch.tensor([i])
            edges.append(wiring.from_each(here, (distances <= edge_radius).nonzero().T))
            if dilation is not None:
                needless = (((q - landmark) @ basis.T).norm(dim=1) > dilation) | (distances <= tunnel_spacing)
                tunnels.append(
                    wiring.from_each(here, torch.tensor([_net(q, tunnel_spacing, needless)], dtype=torch.int64))
                )
        size, d, dimensions = bases.shape
        mixture = Mixture(
            spectrum=torch.zeros(dimensions, dtype=torch.float32),
            landmarks=((q - q[0]) / sigma).float(),
            bases=bases.float().contiguous(),
            variances=torch.full((size, d), (spacing / sigma / 2) ** 2, dtype=torch.float32),
            normal_variance=torch.zeros(size, dtype=torch.float32),
            ranks=torch.full((size,), d, dtype=torch.int32),
            counts=torch.ones(size, dtype=torch.int64),
        )
        frame = Frame(Scaling(q[0].clone(), torch.full_like(q[0], sigma)))
        rules = InferenceRules(sigma, projection=True)
        model = Model(frame, mixture, Graph.unlinked(size, d), rules, FitSummary([dimensions], size, d))
        model = wiring.with_tunnels(wiring.with_edges(model, torch.cat(edges)), torch.cat(tunnels))
        radius = Radius(1 + (spacing / sigma) ** 2 / dimensions, (edge_radius / sigma) ** 2 / dimensions)
        settings = Settings(d, sigma, radius=radius, check=False, projection=True)
        return ManifoldDenoiser._from_record(ManifoldRecord(settings, model))
