"""Small problems with known answers, and helpers that several test files share."""

import subprocess
import sys
from pathlib import Path

import torch
from click.testing import CliRunner

from torch_mt import ManifoldDenoiser
from torch_mt.cli import main
from torch_mt.graph import Frame, Graph, empty_graph
from torch_mt.growth import wiring

ROOT = Path(__file__).parents[1]
SIGMA, SIZE = 0.01, 45
FLOOR = 2 * SIGMA**2
PAPER = {"radius": {"scale": 6, "shrinking": 1, "neighbours": 25}, "check": False, "projection": True}
RECIPES = {
    "default": lambda sigma=None, **options: ManifoldDenoiser(sigma=sigma, **options),
    "paper": lambda sigma=SIGMA, **options: ManifoldDenoiser(2, sigma, **PAPER | options),
}


def randn(*shape, seed=0, **options):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), **options)


def ribbon(count, seed=0, size=SIZE, sigma=SIGMA):
    """Noisy and clean samples of a curled strip that spans ten of `size` dimensions."""
    t, v = torch.rand(2, count, 1, generator=torch.Generator().manual_seed(seed))
    k = torch.arange(1, 5)
    curve = torch.cat([torch.cos(5 * k * t) / k, torch.sin(5 * k * t) / k, t, v], 1) / 2
    clean = curve @ torch.linalg.qr(randn(size, 10, seed=99)).Q.T
    return clean + sigma * randn(count, size, seed=seed + 1000), clean


def mse(estimate, clean):
    return float((estimate - clean).square().flatten(1).sum(1).mean())


def over_floor(model):
    noisy, clean = ribbon(2000, seed=1)
    return mse(model(noisy), clean) / FLOOR


def assert_same_model(a, b):
    torch.testing.assert_close(a.state_dict(), b.state_dict(), rtol=0, atol=0)


def graph_of(landmarks, bases, edges=(), tunnels=(), **fields):
    """A graph in its own coordinates, written out by hand."""
    landmarks, bases = torch.as_tensor(landmarks).float(), torch.as_tensor(bases).float()
    size, d, rank = bases.shape
    frame = Frame.plain(torch.zeros(rank).double(), torch.ones(rank).double())
    graph = empty_graph()._replace(
        **frame._asdict(),
        spectrum=torch.ones(rank),
        landmarks=landmarks,
        bases=bases,
        variances=torch.ones(size, d),
        slack=torch.zeros(size),
        ranks=torch.full((size,), d).int(),
        counts=torch.ones(size).long(),
        entries=torch.zeros(1).int(),
    )
    edges, tunnels = (torch.as_tensor(links, dtype=torch.int64).reshape(-1, 2) for links in (edges, tunnels))
    return wiring.with_tunnels(wiring.with_edges(graph._replace(**fields), edges, d), tunnels)


def random_graph(size, rank, d, seed=0) -> Graph:
    links = torch.randint(size, (2, 3 * size, 2), generator=torch.Generator().manual_seed(seed))
    bases = torch.linalg.qr(randn(size, rank, d, seed=seed + 1)).Q.mT.contiguous()
    entries = torch.arange(0, size, 3).int()
    return graph_of(4 * randn(size, rank, seed=seed), bases, links[0], links[1, :size], entries=entries)


def cli(*arguments, fails=False):
    """Run a command in this process, and return what it printed. A failure must be a message, not a traceback."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    return result.output


def python(*arguments, check=True, **options):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=400, **{"cwd": ROOT} | options
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done
