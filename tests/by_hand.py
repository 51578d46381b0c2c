"""Models that are written out by hand, in graph coordinates, and their posterior by dense matrices."""

import math
from dataclasses import replace

import torch
from torch.distributions import MultivariateNormal

from tests.support import randn
from torch_mt import ManifoldDenoiser
from torch_mt.model import FitSummary, Frame, Graph, InferenceRules, Mixture, Model
from torch_mt.refinement import wiring


def model_of(landmarks, bases, edges=(), tunnels=(), entries=(0,), **fields):
    landmarks, bases = torch.as_tensor(landmarks).float(), torch.as_tensor(bases).float()
    size, d, rank = bases.shape
    mixture = Mixture(
        spectrum=torch.ones(rank),
        landmarks=landmarks,
        bases=bases,
        variances=torch.ones(size, d),
        normal_variance=torch.zeros(size),
        ranks=torch.full((size,), d).int(),
        counts=torch.ones(size).long(),
    )
    graph = Graph.unlinked(size, d)._replace(entries=torch.as_tensor(entries).int())
    model = Model(
        Frame.identity(rank), mixture._replace(**fields), graph, InferenceRules(1.0), FitSummary([rank], size, d)
    )
    edges, tunnels = (torch.as_tensor(links, dtype=torch.int64).reshape(-1, 2) for links in (edges, tunnels))
    return wiring.with_tunnels(wiring.with_edges(model, edges), tunnels)


def with_rules(model, **rules):
    return replace(model, rules=model.rules._replace(**rules))


def holding(model):
    """A public module that denoises by this model."""
    denoiser = ManifoldDenoiser()
    denoiser.graph_buffers.hold(model)
    return denoiser


def random_model(size, rank, d, seed=0):
    links = torch.randint(size, (2, 3 * size, 2), generator=torch.Generator().manual_seed(seed))
    bases = torch.linalg.qr(randn(size, rank, d, seed=seed + 1)).Q.mT.contiguous()
    return model_of(4 * randn(size, rank, seed=seed), bases, links[0], links[1, :size], torch.arange(0, size, 3))


def three_gaussians():
    bases = torch.linalg.qr(randn(3, 7, 5)).Q.mT.contiguous()
    fields = {
        "variances": torch.tensor([[9.0, 4, 3, 2, 1]]).repeat(3, 1),
        "normal_variance": torch.tensor([0.1, 0.2, 0.3]),
        "ranks": torch.tensor([5, 1, 0]).int(),
        "counts": torch.tensor([6, 3, 1]),
        "spectrum": torch.arange(1.0, 8.0),
    }
    return model_of(1.5 * randn(3, 7, seed=1), bases, [(0, 1), (0, 2), (1, 2)], **fields)


def by_dense_matrices(mixture, share, z, v):
    eye, parts = torch.eye(7).double(), [(share, torch.zeros(7).double(), mixture.spectrum.double().diag())]
    for i, k in enumerate(mixture.ranks):
        u, normal = mixture.bases[i, :k].double(), mixture.normal_variance[i].double()
        covariance = u.T @ (mixture.variances[i, :k].double() - normal).diag() @ u + normal * eye
        parts.append(((1 - share) * int(mixture.counts[i]) / 10, mixture.landmarks[i].double(), covariance))
    evidence = torch.stack([math.log(p) + MultivariateNormal(q, c + v * eye).log_prob(z) for p, q, c in parts])
    return sum(
        w[:, None] * (q + (z - q) @ torch.linalg.solve(c + v * eye, c))
        for w, (_, q, c) in zip(evidence.softmax(0), parts, strict=True)
    )
