"""Writes a model of signals that move, with targets, in every form and with all that it answers and predicts.

    python -m tests.stored.make_aligned tests/stored/vN/aligned

Like `make`, it is run once for a format version.
"""

import sys
from pathlib import Path

import numpy as np
import torch

from tests.moving import NAMES, bursts
from tests.stored.make_noises import answers
from torch_mt import ManifoldDenoiser


def answers_and_predictions(model, x):
    found = model.predict(x)
    return answers(model, x) | {"mean": found.mean, "std": found.std}


def main(folder):
    folder.mkdir(exist_ok=True)
    noisy, _, parameters = bursts(600)
    model, x = ManifoldDenoiser(landmarks=4, max_rank=8, align="phase"), bursts(6, seed=1)[0]
    model.fit(noisy, targets=dict(zip(NAMES, parameters.T, strict=True)))
    model.save(folder / "model.safetensors")
    torch.save(model.state_dict(), folder / "state_dict.pt")
    torch.save(model, folder / "module.pt")
    expected = answers_and_predictions(model, x)
    np.savez(folder / "expected.npz", x=x.numpy(), **{key: own.numpy() for key, own in expected.items()})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
