"""Writes a model of each kind of noise, of rows and of images, with all that it answers.

    python -m tests.stored.make_noises tests/stored/vN/noises

Like `make`, it is run once for a format version.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.functional import avg_pool2d, interpolate

from tests.stored.make import LEVEL, SIZE, correlated, curve, export, irregular, uneven, white
from torch_mt import ManifoldDenoiser, PatchDenoiser


def denoisers_of_rows():
    """Each one's name, its options, and what draws its rows."""
    mixing = torch.randn(SIZE, SIZE) / 6 + torch.eye(SIZE)
    yield "diagonal", {"noise": "diagonal"}, lambda n: curve(n) + uneven(n)
    yield "stationary", {"noise": "stationary"}, lambda n: curve(n) + correlated(n)
    yield "full", {"noise_sample": white(2000) @ mixing}, lambda n: curve(n) + white(n) @ mixing
    yield "counts", {"noise": "counts"}, lambda n: torch.poisson(30 * curve(n).clamp(min=0))
    yield "irregular", {"noise": "white", "allow_missing": True}, lambda n: curve(n) + irregular(n)
    yield "clean", {"sigma": 0}, curve
    yield "kept", {"keep": [3]}, lambda n: curve(n) + white(n)
    yield "speckle", {"noise": "speckle"}, lambda n: (1 + curve(n)) * (1 + white(n))
    yield "rounding", {"noise": "rounding"}, lambda n: (50 * curve(n) + 20 * torch.rand(n, 1)).round()
    yield (
        "interpolated",
        {"noise": "interpolated"},
        lambda n: interpolate((curve(n) + white(n))[None], 30, mode="linear")[0],
    )
    yield "none", {}, lambda n: torch.randn(n, SIZE).cumsum(1)


def images():
    clean = (0.2 + torch.rand(2, 4, 4)).repeat_interleave(32, 1).repeat_interleave(32, 2)
    yield "diagonal", clean + torch.tensor([0.02, 0.08])[:, None, None] * torch.randn_like(clean)
    yield "counts", torch.poisson(100 * clean) / 100
    yield "stationary", clean + 0.1 * avg_pool2d(torch.randn(2, 129, 129), 2, 1)


def answers(model, x):
    """Of every call that the model takes."""
    if isinstance(model, PatchDenoiser):
        return {"y": model(x), "y_at_level": model(x, 0.05), "scale": model.noise.scale}
    found = {"scale": model.noise.scale}
    for name, sigma in [("own", None), ("auto", "auto"), ("level", LEVEL)][model.sigma == 0 :]:
        found |= {f"y.{name}": model(x, sigma), f"score.{name}": model.score(x, sigma)}
        found |= {f"{field}.{name}": values for field, values in model.assess(x, sigma)._asdict().items()}
    if model.sigma == 0 or model.noise.kind == "rounding":
        # These rows get a level near float32's resolution, where their density would depend on the processor.
        found["log_density.auto"] = model.assess(x.double(), "auto").log_density
    if model.noise.kind == "rounding":  # and these leave nothing but rounding errors outside the subspace
        for name, sigma in [("own", None), ("auto", "auto"), ("level", LEVEL)]:
            found[f"p_value.{name}"] = model.assess(x.double(), sigma).p_value
    return found


def main(folder):
    torch.manual_seed(0)
    folder.mkdir(exist_ok=True)
    modules, inputs = nn.ModuleDict(), {}
    for name, options, draw in denoisers_of_rows():
        modules[f"rows_{name}"] = ManifoldDenoiser(landmarks=8, **options).fit(draw(2000))
        inputs[f"rows_{name}"] = draw(16)
    for name, image in images():
        modules[f"images_{name}"] = PatchDenoiser(patch_size=6, noise=name).fit(image[:, :100, :100])
        inputs[f"images_{name}"] = image[:, 26:38, 26:38].clone()
    expected = {}
    for name, model in modules.items():
        model.save(folder / f"{name}.safetensors")
        found = answers(model, inputs[name]) | {"x": inputs[name]}
        expected |= {f"{name}/{key}": values.numpy() for key, values in found.items()}
    np.savez(folder / "expected.npz", **expected)
    torch.save(modules.state_dict(), folder / "state_dict.pt")
    torch.save(modules, folder / "modules.pt")
    export(modules["rows_counts"], (inputs["rows_counts"][:5].clone(),), folder / "rows_counts.pt2")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
