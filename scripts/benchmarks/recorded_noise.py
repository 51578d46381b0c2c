"""Recordings with the noise that their instruments wrote, beside the usual tool for each. Nothing is added or told.

None has a clean truth. If a and b are independent repeats of a signal, the mean of (y − a)(y − b) is an unbiased
estimate of the squared error of any y that is independent of both. The gain is the decibels by which that falls.

FOLDER holds recorded.npz with any of these arrays:

\b
stars, atoms   [5, Y, X]: five exposures of one field
calcium        [T, Y, X]: a film that changes little from one frame to the next
diffusion      [X, Y, Z, volumes], with b_values [volumes] and b_vectors [volumes, 3]
raman          [places, 20, 1024]: twenty spectra in a row at each place
light_curve    [T, 3]: the time in days, the flux and its error, of the star HAT-P-7
"""

import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from scipy import ndimage

from scripts.common import machine, table
from torch_mt import DenoiserWarning, WindowDenoiser

ORBIT = 2.204737  # days, of the planet HAT-P-7 b
FILTER_EDGE = 60  # channels at the start of a Raman spectrum, which are not scored


class Case(NamedTuple):
    noisy: np.ndarray
    axes: str
    error: Callable[[np.ndarray], float]
    peer: Callable[[np.ndarray], np.ndarray]

    def gain(self, estimate: np.ndarray) -> float:
        return float(10 * np.log10(self.error(self.noisy) / self.error(estimate)))


def against(first: np.ndarray, second: np.ndarray, scored: object = ...) -> Callable[[np.ndarray], float]:
    """The error of the `scored` part of an estimate, by two repeats of that part."""
    return lambda estimate: float(np.mean((estimate[scored] - first) * (estimate[scored] - second)))


def bm3d(image: np.ndarray) -> np.ndarray:
    """With σ from the finest wavelet details."""
    import bm3d
    from skimage.restoration import estimate_sigma

    return bm3d.bm3d(image, estimate_sigma(image))


def pca(values: np.ndarray) -> np.ndarray:
    """Of the slices along the first axis, with Gavish and Donoho's threshold for an unknown level of noise."""
    rows = values.reshape(len(values), -1)
    left, sizes, right = np.linalg.svd(rows - rows.mean(0), full_matrices=False)
    limit = np.polyval([0.56, -0.95, 1.82, 1.43], min(rows.shape) / max(rows.shape)) * np.median(sizes)
    return (rows.mean(0) + left * np.where(sizes > limit, sizes, 0) @ right).reshape(values.shape)


def pca_of_the_roots(counts: np.ndarray) -> np.ndarray:
    return pca(np.sqrt(counts.clip(0))) ** 2


def mp_pca(volumes: np.ndarray) -> np.ndarray:
    from dipy.denoise.localpca import mppca

    return mppca(volumes, patch_radius=2)


def running_median(series: np.ndarray) -> np.ndarray:
    return ndimage.median_filter(series, (21, 1))


def middle_exposure(frames: np.ndarray) -> Case:
    """The repeats are two means of the other frames, at the brightness of the middle one."""
    frames = frames - frames.mean((1, 2), keepdims=True) + frames[2].mean()
    return Case(frames[2], "YX", against((frames[0] + frames[3]) / 2, (frames[1] + frames[4]) / 2), bm3d)


def every_third_frame(film: np.ndarray) -> Case:
    """The repeats are the frames before and after."""
    before, middle, after = film[: len(film) // 3 * 3].reshape(-1, 3, *film.shape[1:]).swapaxes(0, 1)
    return Case(middle, "TYX", against(before, after), pca)


def held_out_directions(volumes: np.ndarray, b_values: np.ndarray, b_vectors: np.ndarray) -> Case:
    """Every fourth direction is predicted by a tensor that is fitted to the others. Its own noise is in the error."""
    directions = np.flatnonzero(b_values > 50)
    is_held = np.arange(len(directions)) % 4 == 3
    brightness = volumes[..., directions].mean(-1)
    head = ndimage.binary_fill_holes(brightness > 0.4 * np.quantile(brightness, 0.95))
    measured, vectors = volumes[head][:, directions], b_vectors[directions]
    rows, columns = np.tril_indices(3)
    products = vectors[:, rows] * vectors[:, columns]
    predictor = products[is_held] @ np.linalg.pinv(products[~is_held], 1e-6)

    def error(estimate: np.ndarray) -> float:
        logarithms = np.log(np.maximum(estimate[head][:, 1:], 0.03 * measured.mean()))
        predicted = np.minimum(np.exp(logarithms @ predictor.T), measured.max())
        return float(np.mean((predicted - measured[:, is_held]) ** 2))

    return Case(volumes[..., np.r_[b_values.argmin(), directions[~is_held]]], "XYZC", error, mp_pca)


def every_other_spectrum(counts: np.ndarray) -> Case:
    """The repeats are two means of the spectra between. A sample bleaches, so each gets a cubic gain and offset."""
    spectra = counts[:, 1:-1:2]
    cubic = np.polynomial.legendre.legvander(np.linspace(-1, 1, counts.shape[2] - FILTER_EDGE), 3)
    repeats = []
    for start in (0, 2):
        fitted = []
        for mean, own in zip(counts[:, start::4, FILTER_EDGE:].mean(1), spectra[..., FILTER_EDGE:], strict=True):
            basis = np.linalg.qr(np.c_[cubic, cubic * mean[:, None]]).Q
            fitted.append(own @ basis @ basis.T)
        repeats.append(np.concatenate(fitted))
    return Case(np.concatenate(spectra), "NT", against(*repeats, np.s_[:, FILTER_EDGE:]), pca_of_the_roots)


def other_orbits(columns: np.ndarray) -> Case:
    """The repeats of an orbit are two halves of the other orbits' points, folded and averaged in fives."""
    columns = columns[np.isfinite(columns).all(1)]
    flux, orbits, phases = columns[:, 1], *np.divmod(columns[:, 0] - columns[0, 0], ORBIT)

    def folded(start: int) -> np.ndarray:
        parts = []
        for orbit in np.unique(orbits):
            points = sorted(np.flatnonzero(orbits != orbit)[start::2], key=phases.__getitem__)
            parts.append(np.interp(phases[orbits == orbit], phases[points], ndimage.uniform_filter1d(flux[points], 5)))
        return np.concatenate(parts)

    return Case(columns[:, 1:], "TC", against(folded(0), folded(1), np.s_[:, 0]), running_median)


def cases(arrays: Mapping[str, np.ndarray]) -> dict[str, Case]:
    makers: dict[str, Callable[[np.ndarray], Case]] = {
        "stars": middle_exposure,
        "atoms": middle_exposure,
        "calcium": every_third_frame,
        "diffusion": lambda volumes: held_out_directions(volumes, arrays["b_values"], arrays["b_vectors"]),
        "raman": every_other_spectrum,
        "light_curve": other_orbits,
    }
    return {name: make(arrays[name].astype(float)) for name, make in makers.items() if name in arrays}


def row(name: str, case: Case, peers: bool) -> list[object]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=DenoiserWarning):
        model = WindowDenoiser().fit(case.noisy, axes=case.axes)
    ours = model(case.noisy).numpy()
    seconds = time.perf_counter() - start
    estimated = model.estimated_mse and f"{10 * np.log10(model.sigma**2 / model.estimated_mse):.1f}"
    peer = f"{case.gain(case.peer(case.noisy)):.2f}" if peers else None
    found = model.noise.describe()
    return [name, found, f"{case.gain(ours):.2f}", estimated, peer, case.peer.__name__.replace("_", " "), seconds]


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--peers/--no-peers", default=True)
def main(folder: Path, peers: bool) -> None:
    print(machine())
    rows = [row(name, case, peers) for name, case in cases(np.load(folder / "recorded.npz")).items()]
    print(table(["gain, dB", "found", "ours", "as estimated", "peer", "which is", "our seconds"], rows))


if __name__ == "__main__":
    main()
