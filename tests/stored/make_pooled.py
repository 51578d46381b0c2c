"""Writes a pooled mixture, with all that it answers and solves.

    python -m tests.stored.make_pooled tests/stored/vN/pooled

Like `make`, it is run once for a format version.
"""

import sys
from pathlib import Path

import numpy as np
import torch

from tests.stored.make_noises import answers
from torch_mt import ManifoldDenoiser

SIZE = 44


def answers_and_solutions(model, x):
    found = model.solve(x, torch.arange(SIZE) % 2 == 0, 0.05)
    return answers(model, x) | {"mean": found.mean, "std": found.std, "log_evidence": found.log_evidence}


def main(folder):
    torch.manual_seed(0)
    folder.mkdir(exist_ok=True)
    rows = (torch.randn(3, 1, SIZE) + torch.randn(3, 400, SIZE) @ torch.randn(3, SIZE, SIZE) / 10).flatten(0, 1)
    rows = rows + 0.01 * torch.randn_like(rows)
    model, x = ManifoldDenoiser(sigma=0.01, landmarks=3).fit(rows), rows[::150]
    model.save(folder / "model.safetensors")
    np.savez(
        folder / "expected.npz",
        x=x.numpy(),
        **{key: own.numpy() for key, own in answers_and_solutions(model, x).items()},
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
