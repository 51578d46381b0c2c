"""Small problems with known answers, and helpers that several test files share."""

import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from click.testing import CliRunner
from torch.utils.checkpoint import checkpoint

from torch_mt import ManifoldDenoiser
from torch_mt.cli import main

ROOT = Path(__file__).parents[1]
one_gaussian = pytest.mark.filterwarnings("ignore:the model is one Gaussian")  # for a test whose data is no more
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


def bumps(count, shape=(500,), seed=0):
    """Clean samples that blocks suit: a wide bump of any height, anywhere along the diagonal of the sample."""
    place, height = torch.rand(2, count, 1, generator=torch.Generator().manual_seed(seed))
    axes = torch.meshgrid([torch.linspace(0, 1, n) for n in shape], indexing="ij")
    squares = sum((axis.flatten() - 0.2 - 0.6 * place) ** 2 for axis in axes)
    return ((1 + height) * torch.exp(-squares / 0.02) / 10).view(count, *shape)


def mse(estimate, clean):
    return float((estimate.detach() - clean).square().flatten(1).sum(1).mean())


def over_floor(model):
    noisy, clean = ribbon(2000, seed=1)
    return mse(model(noisy), clean) / FLOOR


def assert_same_model(a, b):
    torch.testing.assert_close(a.state_dict(), b.state_dict(), rtol=0, atol=0)


def assert_same_fit(a, b):
    """The same model, though one may have learned from single precision and one from double."""
    torch.testing.assert_close(a.graph_buffers.state_dict(), b.graph_buffers.state_dict(), rtol=0, atol=0)
    assert held(a).rules == held(b).rules
    assert replace(held(a).facts, double=False) == replace(held(b).facts, double=False)


def held(denoiser):
    """The model in a denoiser's buffers."""
    return denoiser.graph_buffers.model()


@contextmanager
def lowered_products():
    """As a user does who allows TF32 and bfloat16."""
    torch.set_float32_matmul_precision("medium")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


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


def assert_checkpointing_changes_nothing(model, x, sigma):
    leaf = x.detach().requires_grad_()
    found = torch.autograd.grad(checkpoint(model, leaf, sigma, use_reentrant=False), leaf, x)
    torch.testing.assert_close(found, torch.autograd.grad(model(leaf, sigma), leaf, x))
