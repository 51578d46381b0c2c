"""Writes the samples of `WindowDenoiser` in one format version, and of a `PatchDenoiser` with today's rounds.

python -m tests.stored.make_windows tests/stored/vN/windows
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn

from tests.recordings import SIGMA, beats, blobs, noisy
from tests.support import randn, ribbon
from torch_mt import PatchDenoiser, WindowDenoiser


def denoisers():
    """Each sample's name, its denoiser, and an input."""
    x = noisy(blobs(10, 12, 14, channels=6))
    yield "volume", WindowDenoiser(2, SIGMA).fit(x), x[..., :6, :7, :8]
    noise = SIGMA * randn(1, 2, 3001).diff() * randn(30).exp().repeat_interleave(100)
    x = (beats(1500) + noise[..., :1500]).masked_fill(randn(1, 2, 1500, seed=1) > 2, torch.nan)
    yield "bursts", WindowDenoiser(12, noise_sample=noise, allow_missing=True).fit(x), x[..., :100]
    x = torch.poisson(5 * blobs(30, 30).square() + 1)
    yield "counts", WindowDenoiser(4, noise="counts").fit(x), x[..., :20, :20]
    x = torch.view_as_complex(ribbon(600, size=40)[0].view(-1, 1, 20, 2))
    yield "whole", WindowDenoiser().fit(x), x[:8]
    x = torch.cat([noisy(beats(1500)) * torch.tensor([[1], [1e-3]]), (randn(1, 1, 1500) > 2) * 4.0], 1)
    yield "units", WindowDenoiser(8).fit(x), x[..., :100]
    x = noisy(blobs(30, 30, channels=3))
    yield "patches", PatchDenoiser(SIGMA, patch_size=3).fit(x), x[..., :20, :20]


def answers(model, x):
    """In double precision, in which no two windows are so nearly alike that rounding could rank them."""
    x = x.to(torch.complex128 if x.is_complex() else torch.float64)
    return {"y": model(x), "y_at_level": model(x, 0.3), "scale": model.noise.scale}


def main(folder):
    torch.manual_seed(0)
    folder.mkdir(exist_ok=True)
    modules, expected = nn.ModuleDict(), {}
    for name, model, x in denoisers():
        modules[name] = model
        model.save(folder / f"{name}.safetensors")
        expected |= {f"{name}/{key}": values.numpy() for key, values in (answers(model, x) | {"x": x}).items()}
    np.savez(folder / "expected.npz", **expected)
    torch.save(modules.state_dict(), folder / "state_dict.pt")
    torch.save(modules, folder / "modules.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
