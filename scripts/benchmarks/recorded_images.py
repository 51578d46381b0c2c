"""PatchDenoiser on real photographs and microscopy, with nothing told. Each image is learned from itself.

Every folder holds pairs NAME_noisy and NAME_truth in units of 0 to 255, where the truth is a mean of many exposures.
"""

from pathlib import Path

import click
import numpy as np

from scripts.common import machine, seconds, table
from scripts.photos import psnr
from torch_mt import PatchDenoiser
from torch_mt.files.images import images_in, read_frames


def scores(noisy: Path) -> tuple[str, list[float]]:
    truth = noisy.with_stem(noisy.stem.removesuffix("noisy") + "truth")
    x, clean = (read_frames(path).frames[0].planes() for path in (noisy, truth))
    model = PatchDenoiser()
    results = []
    times = [seconds(lambda: model.fit(x)), seconds(lambda: results.append(model(x)))]
    return model.noise.kind, [*(psnr(image / 255, clean / 255) for image in (x, results[0])), *times]


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folders: tuple[Path, ...]) -> None:
    print(machine())
    rows = []
    for folder in folders:
        found = [scores(path) for path in images_in(folder) if path.stem.endswith("_noisy")]
        if not found:
            raise click.ClickException(f"{folder} holds no image named NAME_noisy")
        noisy, ours, fit, call = np.mean([numbers for _, numbers in found], 0).tolist()
        kinds = ", ".join(sorted({kind for kind, _ in found}))
        rows.append([folder.name, len(found), kinds, f"{noisy:.2f}", f"{ours:.2f}", fit, call])
    print(table(["mean PSNR, dB", "images", "found", "noisy", "ours", "seconds to fit", "to denoise"], rows))


if __name__ == "__main__":
    main()
