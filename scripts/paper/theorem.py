"""Algorithm 3 on the ideal graph: how its error scales, and what it does without tunnels."""

import math

import torch
from torch import Tensor

from scripts.common import with_noise
from torch_mt import ManifoldDenoiser
from torch_mt.ideal import ideal_denoiser


def _cap(count: int, d: int, ambient: int, half_width: float, seed: int) -> tuple[Tensor, Tensor]:
    """Points and tangents of a cap of the unit d-sphere."""
    u = half_width * (2 * torch.rand(count, d, generator=torch.Generator().manual_seed(seed)) - 1)
    height = (1 - u.square().sum(1, keepdim=True)).sqrt()
    tangents = torch.cat([torch.eye(d).expand(count, d, d), (-u / height)[..., None]], 2)
    return tuple(torch.nn.functional.pad(x, (0, ambient - d - 1)) for x in (torch.cat([u, height], 1), tangents))


def _errors(model: ManifoldDenoiser, clean: Tensor, sigma: float, **options: float) -> Tensor:
    found = model.locate(with_noise(clean, sigma), search="101", **options)
    return (model.landmarks[found.landmark] - clean).norm(dim=1)


def scaling(points: int, test: int, sigmas: list[float], dimensions: list[int], ambient: list[int]) -> list[dict]:
    """Rows of σ, d, and for each D the root mean square distance to the clean signal over σ√d.

    A net as fine as the noise has (size / σ)ᵈ landmarks, so the manifold is a cap some 16σ across.
    """
    rows = []
    for sigma in sigmas:
        for d in dimensions:
            unit = sigma * math.sqrt(d)
            row = {}
            for size in ambient:
                model = ideal_denoiser(
                    *_cap(points, d, size, 8 * sigma, 0),
                    sigma,
                    spacing=unit / 2,
                    edge_radius=1.5 * unit,
                    dilation=unit,
                    tunnel_spacing=0.5,
                )
                errors = _errors(
                    model, _cap(test, d, size, 6 * sigma, 1)[0], sigma, step_radius=unit, eps1=unit, eps2=unit / 2
                )
                row[f"D = {size}"] = float(errors.square().mean().sqrt()) / unit
            rows.append({"σ": str(sigma), "d": d} | row)
    return rows


def _roll(count: int, seed: int) -> tuple[Tensor, Tensor]:
    share, v = torch.rand(2, count, generator=torch.Generator().manual_seed(seed))
    t = math.pi * (1.5 + 3 * share)
    zero = torch.zeros(count)
    along = torch.stack([t.cos() - t * t.sin(), zero, t.sin() + t * t.cos()], 1)
    across = torch.stack([zero, zero + 1, zero], 1)
    return torch.stack([t * t.cos(), 21 * v, t * t.sin()], 1) / 10, torch.stack([along, across], 1)


def swiss_roll(points: int, test: int) -> list[dict]:
    """The share of walks that end on the wrong turn of the roll, whose turns lie 0.63 apart."""
    rows = []
    sigma = 0.01
    clean = _roll(test, 1)[0]
    for name, dilation in (("with tunnels", 0.15), ("without", None)):
        model = ideal_denoiser(
            *_roll(max(points, 5000), 0), sigma, spacing=0.07, edge_radius=0.21, dilation=dilation, tunnel_spacing=0.2
        )
        errors = _errors(model, clean, sigma, step_radius=0.14, eps1=0.07, eps2=0.02)
        rows.append(
            {
                "Swiss roll": name,
                "stuck": f"{(errors > 0.3).float().mean():.1%}",
                "median distance": float(errors.median()),
            }
        )
    return rows
