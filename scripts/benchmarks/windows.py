"""WindowDenoiser beside its peers, on whole recordings with noise added. Each is learned from itself.

FOLDER may hold any of these files. Without it, only the made sets run.

\b
whole.npz   heart [2, T] in units of 1/200 mV; eeg [C, T]; seismic, head and movie with three axes; dmri [C, Z, Y, X],
            whose first volume is unweighted; video [3, T, Y, X] from 0 to 255; and any others, as [C, *axes]
ecg.npz     muscle [2, T], recorded muscle noise in the units of heart
jasper.npz  cube [Y, X, bands]
digits.npz, objects.npz   images [N, Y, X] from 0 to 255
"""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import torch
from torch import Tensor

from scripts.common import machine, table, with_noise, workload
from torch_mt import DenoiserWarning, ManifoldDenoiser, WindowDenoiser


class Case(NamedTuple):
    name: str
    noisy: Tensor  # [N, C, *axes]
    clean: Tensor
    told: dict[str, Any]
    peer: Callable[["Case"], Tensor]

    def gain(self, estimate: Tensor) -> float:
        before, after = ((x - self.clean).square().mean() for x in (self.noisy, estimate))
        return float(10 * (before / after).log10())


def wavelets(case: Case) -> Tensor:
    """Undecimated, with the hard threshold that turns out best."""
    import pywt

    x, levels = case.noisy[0].double().numpy(), 6
    coarse, *details = pywt.swt(
        np.pad(x, [(0, 0), (0, -x.shape[1] % 2**levels)], "reflect"), "sym4", levels, trim_approx=True
    )
    limits = (factor * case.told["sigma"] for factor in (1.5, 2, 2.5, 3, 3.5))
    results = (pywt.iswt([coarse, *(own * (abs(own) > limit) for own in details)], "sym4") for limit in limits)
    return max((torch.tensor(result[None, :, : x.shape[1]]) for result in results), key=case.gain)


def wiener_filter(case: Case) -> Tensor:
    """Of overlapping windows of 128 times, by the covariances of the data and of the sample of its noise."""
    width, step = 128, 16
    rows, alone = (
        x[0].double().unfold(1, width, step).transpose(0, 1).flatten(1) for x in (case.noisy, case.told["noise_sample"])
    )
    root = torch.linalg.cholesky(alone.T.cov())
    white = (rows - rows.mean(0)) @ root.inverse().T
    variances, axes = torch.linalg.eigh(white.T.cov())
    rows = rows.mean(0) + white @ (axes * (1 - 1 / variances).clamp(min=0)) @ axes.T @ root.T
    sums, counts = (
        torch.nn.functional.fold(x.T, (1, case.noisy.shape[2]), (1, width), stride=step) for x in (rows, rows * 0 + 1)
    )
    return (sums / counts).transpose(0, 1).where(counts.transpose(0, 1) > 0, case.noisy)


def _by_components(case: Case, denoise: Callable[[np.ndarray, float], np.ndarray], most: int) -> Tensor:
    x = case.noisy[0].double()
    mean = x.flatten(1).mean(1, keepdim=True)
    axes = torch.linalg.eigh(x.flatten(1).cov().view(len(x), -1)).eigenvectors[:, -most:]
    parts = (axes.T @ (x.flatten(1) - mean)).view(-1, *x.shape[1:])
    results = torch.stack([torch.tensor(denoise(part.numpy(), case.told["sigma"])) for part in parts])
    return (mean + axes @ results.flatten(1).double()).view_as(case.noisy)


def bm4d(case: Case) -> Tensor:
    """On up to three principal channels."""
    import bm4d

    return _by_components(case, bm4d.bm4d, 3)


def bm3d(case: Case) -> Tensor:
    """On six principal channels."""
    import bm3d

    return _by_components(case, bm3d.bm3d, 6)


def mp_pca(case: Case) -> Tensor:
    from dipy.denoise.localpca import mppca

    return torch.tensor(mppca(case.noisy[0].movedim(0, -1).double().numpy(), patch_radius=2)).movedim(-1, 0)[None]


def whole_samples(case: Case) -> Tensor:
    return ManifoldDenoiser(**case.told).fit(case.noisy)(case.noisy)


def _white(name: str, clean: Tensor, sigma: float, peer: Callable[[Case], Tensor]) -> Case:
    return Case(name, with_noise(clean.contiguous(), sigma), clean, {"sigma": sigma}, peer)


def _arrays(path: Path) -> dict[str, Tensor]:
    return (
        {key: torch.tensor(values, dtype=torch.float32) for key, values in np.load(path).items()}
        if path.exists()
        else {}
    )


def recorded(folder: Path) -> Iterator[Case]:
    """Unless stated, σ is half the standard deviation of the recording."""
    for name, values in _arrays(folder / "whole.npz").items():
        clean = (
            values[None, None]
            if name in ("seismic", "head", "movie")
            else values[None] / (200 if name == "heart" else 1)
        )
        sigma = {"heart": 0.1, "video": 25.0}.get(name, float(clean[:, name == "dmri" :].std()) / 2)
        yield _white(name, clean, sigma, mp_pca if name == "dmri" else {3: wavelets, 4: bm3d}.get(clean.ndim, bm4d))
        if name == "heart" and (muscle := _arrays(folder / "ecg.npz").get("muscle")) is not None:
            muscle = muscle[None] / 200
            muscle = muscle - torch.avg_pool1d(muscle, 181, 1, 90, count_include_pad=False)  # its drifting baseline
            told = {"noise_sample": muscle[..., -300_000:]}
            yield Case("heart_muscle", clean + muscle[..., : clean.shape[2]], clean, told, wiener_filter)
    for cube in _arrays(folder / "jasper.npz").values():
        if cube.ndim == 3:
            yield _white("cube", cube.permute(2, 0, 1)[None] / cube.max(), 0.1, bm3d)
    for name in ("digits", "objects"):
        if (images := _arrays(folder / f"{name}.npz").get("images")) is not None:
            yield _white(name, images[:, None] / 255, 0.2, whole_samples)


def lines() -> Case:
    """8,000 spectra of 256 values with eight Lorentzian lines, each of its own place and height."""
    shifts, heights = torch.rand(2, 8000, 8, 1, generator=torch.Generator().manual_seed(1))
    offsets = torch.linspace(0, 1, 256) - (torch.arange(8)[:, None] + 0.15 + 0.7 * shifts) / 8
    return _white("lines", ((0.5 + heights) / (1 + (offsets / 0.015) ** 2)).sum(1, keepdim=True), 0.03, whole_samples)


def timed(function: Callable[[], Tensor]) -> tuple[Tensor, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def row(case: Case, peers: bool) -> list[object]:
    model = WindowDenoiser(**case.told)
    ours, seconds = timed(lambda: model.fit(case.noisy)(case.noisy))
    with warnings.catch_warnings(action="ignore", category=DenoiserWarning):
        untold = WindowDenoiser().fit(case.noisy)(case.noisy)
    peer, its_seconds = timed(lambda: case.peer(case)) if peers else (None, None)
    gains = (None if x is None else f"{case.gain(x):.2f}" for x in (ours, untold, peer))
    honesty = (model.estimated_mse or 0) / float((ours - case.clean).square().mean())
    window = " × ".join(map(str, model.window or ()))
    return [case.name, window, *gains, case.peer.__name__.replace("_", " "), seconds, its_seconds, honesty]


def on_a_manifold() -> list[object]:
    gw = workload("gw", 20_000, 2000)
    windows = gw.mse(WindowDenoiser().fit(gw.train[:, None])(gw.test[:, None])[:, 0])
    whole = gw.mse(ManifoldDenoiser().fit(gw.train)(gw.test))
    return ["gw", windows, whole, windows / whole]


@click.command(help=__doc__)
@click.argument("folder", required=False, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--only", multiple=True, help="The name of a recording.")
@click.option("--peers/--no-peers", default=True)
def main(folder: Path | None, only: tuple[str, ...], peers: bool) -> None:
    print(machine())
    x = with_noise(torch.linspace(0, 3, 40).sin().expand(1, 1, 40, 40), 0.1)
    WindowDenoiser().fit(x)(x)  # compiles the kernels
    cases = (case for case in (*(recorded(folder) if folder else ()), lines()) if not only or case.name in only)
    header = ["gain, dB", "window", "told", "untold", "peer", "which is", "our seconds", "its", "estimated ÷ true MSE"]
    print(table(header, [row(case, peers) for case in cases]), flush=True)
    if not only or "gw" in only:
        print(table(["MSE", "`WindowDenoiser`", "`ManifoldDenoiser`", "ratio"], [on_a_manifold()]))


if __name__ == "__main__":
    main()
