"""Writes the samples of one format version, through the public interface of whichever torch_mt is installed.

    python tests/stored/make.py tests/stored/vN

Run it once, when a version is new. The folders of earlier versions are never written again.
"""

import copy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import nn

from torch_mt import ManifoldDenoiser, PatchDenoiser

SIZE, SIGMA, LEVEL = 12, 0.02, 0.3
PAPER = {"radius": {"scale": 6, "shrinking": 1, "neighbours": 25}, "check": False, "projection": True}
SCALES = SIGMA * torch.linspace(0.5, 2, SIZE)
COLUMNS = [f"µ{n}" for n in range(SIZE)]
WARM_UP_ROWS = 1 << 14


def curve(count):
    angle, k = 3 * torch.rand(count, 1), torch.arange(1, 3)
    return torch.cat([torch.cos(k * angle), torch.sin(k * angle)], 1).repeat(1, 3) / 3


def white(count):
    return SIGMA * torch.randn(count, SIZE)


def uneven(count):
    return SCALES * torch.randn(count, SIZE)


def correlated(count):
    noise = SIGMA * torch.randn(count, SIZE + 1)
    return 0.8 * noise[:, 1:] + 0.6 * noise[:, :-1]


def irregular(count):
    """With a level for each row, spikes and gaps."""
    noise = white(count) * 5 ** torch.rand(count, 1) * (1 + 29 * (torch.rand(count, SIZE) < 0.01)) / 3
    return noise.masked_fill(torch.rand(count, SIZE) < 0.03, torch.nan)


def denoisers():
    """Each sample's name, its denoiser, and the noise that it learned under."""

    def rows(count, noise=white):
        return curve(count) + noise(count)

    yield "default", ManifoldDenoiser().fit(rows(600)), white
    yield "warming", ManifoldDenoiser(noise="white").partial_fit(rows(300)), white
    stream = ManifoldDenoiser(landmarks=12).partial_fit(rows(WARM_UP_ROWS))
    yield "stream", stream.partial_fit(rows(500)), white
    yield "scaled", ManifoldDenoiser(noise_scale=SCALES).fit(rows(600, uneven)), uneven
    whitened = ManifoldDenoiser(noise_sample=correlated(2000)).fit(rows(600, correlated))
    yield "whitened", whitened.partial_fit(rows(200, correlated)), correlated
    yield "paper", ManifoldDenoiser(1, SIGMA, **PAPER).fit(rows(600)), white
    paper = ManifoldDenoiser(1, noise_sample=correlated(2000), **PAPER)
    yield "paper_whitened", paper.fit(rows(600, correlated)), correlated
    yield "learned", ManifoldDenoiser(noise="stationary").fit(rows(2000, correlated)), correlated
    yield "irregular", ManifoldDenoiser(noise="white", allow_missing=True).fit(rows(2000, irregular)), irregular
    yield "waiting", ManifoldDenoiser(landmarks=12, noise="white").fit(rows(600)).partial_fit(rows(5)), white
    table = pd.DataFrame(rows(600).numpy(), columns=COLUMNS).assign(site="north")
    yield "named", ManifoldDenoiser(landmarks=12, noise="white").fit(table, labels=["site"]), white


def bumps(count):
    """Long enough for blocks."""
    return torch.exp(-((torch.linspace(0, 1, 200) - torch.rand(count, 1)) ** 2) / 0.05) + SIGMA * torch.randn(
        count, 200
    )


def export(model, inputs, path):
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(model, inputs, dynamic_shapes=(batch,) * len(inputs))
    graphs = [module.graph for module in program.graph_module.modules() if hasattr(module, "graph")]
    for node in (node for graph in graphs for node in graph.nodes):
        node.meta.pop("stack_trace", None)  # it names the folders of this machine
    torch.export.save(program, path)


def main(folder):
    torch.manual_seed(0)
    folder.mkdir(exist_ok=True)
    expected, modules = {}, nn.ModuleDict()
    samples = [(name, model, curve(76) + noise(76)) for name, model, noise in denoisers()]
    for name, model, rows in [*samples, ("blocks", ManifoldDenoiser(landmarks=8).fit(bumps(400)), bumps(76))]:
        x, more = rows[:16].clone(), rows[16:].clone()
        model.save(folder / f"{name}.safetensors", exact_resume=True)
        modules[name] = model
        answers = {"x": x, "more": more, "y": model(x), "y_at_level": model(x, LEVEL), "score": model.score(x)}
        expected |= {f"{name}.{key}": value for key, value in answers.items()}

    image = torch.linspace(0, 1, 40) + 0.05 * torch.randn(1, 40, 40)
    modules["patches"] = PatchDenoiser(patch_size=3, stride=1).fit(image)
    modules["patches"].save(folder / "patches.safetensors")
    expected |= {"patches.x": image[:, :12, :12], "patches.y": modules["patches"](image[:, :12, :12])}
    torch.save(modules.state_dict(), folder / "state_dict.pt")

    # Only a pickle holds these two: rows that the buffers do not show yet, and noise without a model.
    modules["unsynced"] = copy.deepcopy(modules["paper"]).partial_fit(expected["paper.more"], sync=False)
    modules["unfitted"] = ManifoldDenoiser(1, noise_scale=SCALES, seed=3)
    torch.save(modules, folder / "modules.pt")

    x = expected["whitened.x"]
    export(modules["whitened"], (x[:5].clone(), torch.full((5,), LEVEL)), folder / "whitened.pt2")
    export(modules["paper"], (expected["paper.x"][:5].clone(),), folder / "paper.pt2")
    export(modules["irregular"], (expected["irregular.x"][:5].clone(),), folder / "irregular.pt2")
    np.savez(folder / "expected.npz", **{name: value.numpy() for name, value in expected.items()})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
