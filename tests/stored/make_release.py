"""Writes the kinds of model that the other scripts leave out, with the release that is installed.

python -m tests.stored.make_release tests/stored/vN/release
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import nn

from tests.recordings import beats, blobs, noisy
from tests.stored.make import curve, export, white
from tests.stored.make_windows import answers
from tests.support import randn
from torch_mt import ManifoldDenoiser, WindowDenoiser


def windows():
    """Each sample's name, its denoiser, and an input."""
    scales = torch.linspace(0.05, 0.2, 6)[:, None]
    x = beats(3000, 6) + scales * randn(1, 6, 3000)
    yield "diagonal", WindowDenoiser(8).fit(x), x[..., :200]
    x = beats(3000) + 0.1 * randn(1, 2, 3001).unfold(2, 2, 1).mean(3)
    yield "stationary", WindowDenoiser(8, noise="stationary").fit(x), x[..., :200]
    x = noisy(blobs(48, 48, channels=2))
    yield "axes", WindowDenoiser(3).fit(x[0].permute(1, 2, 0), axes="YXC"), x[..., :20, :20]
    x = randn(1, 1, 1500)  # nothing stands out of it, so it is not taken for noise
    yield "none", WindowDenoiser(6).fit(x), x[..., :200]


def main(folder):
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    folder.mkdir(exist_ok=True)
    modules, expected = nn.ModuleDict(), {}
    for name, model, x in windows():
        modules[name] = model
        model.save(folder / f"{name}.safetensors")
        expected |= {f"{name}/{key}": values.numpy() for key, values in (answers(model, x) | {"x": x}).items()}
    torch.save(modules.state_dict(), folder / "state_dict.pt")
    torch.save(modules, folder / "modules.pt")

    # A program of the default call, on familiar rows and on one far from the manifold.
    model, x = ManifoldDenoiser(landmarks=12).fit(curve(600) + white(600)), curve(8) + white(8)
    x[-1] += torch.linspace(-3, 3, x.shape[1])
    export(model, (x[:5].clone(),), folder / "default.pt2")
    np.savez(folder / "expected.npz", **expected, rows=x.numpy(), denoised_rows=model(x).numpy())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
