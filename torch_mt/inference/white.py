"""The same signal under white noise. Samplers add that, whatever noise a model was learned under."""

import torch

from ..model import Frame, Mixture, Model, Scaling, Subspace, flat
from ..model.blocks import DECODER
from ..model.graph import links
from ..model.scaling import SplitScaling
from .cache import cached


def under_white_noise(model: Model) -> Model:
    """A second frame and mixture from the same landmarks and bases, with the same links."""
    return cached(model, "white", lambda: _beside(model))


def _beside(model: Model) -> Model:
    """Derived on the CPU, which has float64, and so that every device gets the same."""
    white = _derive(flat.joined(model))
    return flat.on_device(flat.with_scaling(white, SplitScaling.of(white.frame.scaling)), model.graph.edges.device)


def _derive(model: Model) -> Model:
    frame = model.frame
    mixture = model.mixture
    sigma = model.rules.sigma
    assert frame.subspace is not None
    # Each graph coordinate as a vector of the data, in units of σ. The new axes are orthonormal in the data's
    # own metric, and keep the linear model diagonal.
    vectors = frame.subspace.decoder.double() * (frame.scaling.unit / sigma)
    deviations = mixture.spectrum.double().clamp(min=torch.finfo(torch.float32).tiny).sqrt()
    _, singular, axes = torch.linalg.svd(deviations[:, None] * vectors, full_matrices=False)
    turn = vectors @ axes.T

    # A local Gaussian is an isotropic part plus a few directions. The first is kept isotropic. Under strong
    # noise it holds more of that noise's error than of signal, so it may shrink with the units but not grow.
    used = torch.arange(mixture.bases.shape[1]) < mixture.ranks[:, None]
    excess = (mixture.variances - mixture.normal_variance[:, None]).clamp(min=0).double() * used
    _, spreads, bases = torch.linalg.svd(excess.sqrt()[..., None] * mixture.bases.double() @ turn, False)
    normal_variance = mixture.normal_variance * turn.square().sum(1).mean().clamp(max=1)
    white = Mixture(
        spectrum=singular.square().float(),
        landmarks=(mixture.landmarks.double() @ turn).float(),
        bases=bases.float().contiguous(),
        variances=(spreads.square() + normal_variance[:, None]).float(),
        normal_variance=normal_variance.float(),
        ranks=mixture.ranks,
        counts=mixture.counts,
    )

    graph = model.graph
    source, slots = links(graph.edge_spans)
    steps = white.landmarks[graph.edges[slots]] - white.landmarks[source]
    embeddings = torch.zeros_like(graph.edge_embeddings)
    embeddings[slots] = (white.bases[source, : graph.tangents] * steps[:, None]).sum(-1)

    # Cells that shrink in the new units are outgrown by a smaller noise.
    stretch = float(spreads.square().sum() / excess.sum()) if excess.any() else 1.0
    rules = model.rules._replace(walk_limit=model.rules.walk_limit * min(stretch, 1.0))
    scaling = Scaling(frame.scaling.origin, torch.full_like(frame.scaling.unit, sigma))
    subspace = Subspace(*[axes.float().contiguous()] * 2)
    blocks = frame.blocks and frame.blocks._replace(block_ranks=frame.blocks.block_ranks[:, [DECODER, DECODER]])
    return Model(
        Frame(scaling, None, subspace, blocks), white, graph._replace(edge_embeddings=embeddings), rules, model.facts
    )
