"""Find a merger of two black holes in the strain of one or more detectors, and draw it.

The files are those of the Gravitational Wave Open Science Center, in HDF5. Without any, a signal is put into
simulated noise.
"""

from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import torch
from matplotlib.figure import Figure
from numpy import ndarray

from scripts import strain
from scripts.strain import RATE, Match, Whitened
from torch_mt import ManifoldDenoiser, plots
from torch_mt.files.atomic import replacing
from torch_mt.series import sweep

STEP = (
    32  # samples between windows. Signals arrive up to as many early or late, which covers the way between detectors.
)
RATIOS = (5, 25)  # of the simulated signals to the noise
INJECTED = 17.25  # seconds into the simulated noise
_AFTER = 80  # samples of a window that follow the merger, on average
_RANK = 96  # at most. Aligned waveforms need no more, and unaligned ones would take long to learn.


class Family(NamedTuple):
    """Of mergers that one model learns. Masses are the detector's, in those of the Sun."""

    lightest: float
    heaviest: float
    window: int  # samples


FAMILIES = {"light": Family(7, 17, 1024), "middle": Family(15, 55, 512), "heavy": Family(45, 160, 256)}


class Peak(NamedTuple):
    ratio: float
    place: int  # of the merger, in the whitened strain
    estimate: ndarray  # as long as that
    chirp_mass: ndarray  # its median, and the ends of its 90 % interval


def chirp_mass(first: ndarray | float, second: ndarray | float) -> ndarray | float:
    return (first * second) ** 0.6 / (first + second) ** 0.2


def learned(data: Whitened, family: Family, count: int) -> ManifoldDenoiser:
    """A model of whitened waveforms of any masses in the family, phase, size and arrival time."""
    random, length = np.random.default_rng(0), max(2 * RATE, 4 * family.window)
    masses = np.exp(random.uniform(*np.log(family[:2]), (count, 2)))
    phases, times, sizes = random.uniform([0, -STEP, RATIOS[0]], [2 * np.pi, STEP, RATIOS[1]], (count, 3)).T[..., None]
    times += family.window - _AFTER
    spectra = np.stack([data.waveform(tuple(pair), length) for pair in masses])
    rows = np.fft.irfft(spectra * sizes * np.exp(1j * phases - 2j * np.pi * np.fft.rfftfreq(length) * times))
    targets = {"chirp mass": chirp_mass(*masses.T), "merger": times[:, 0]}
    return ManifoldDenoiser(sigma=0, max_rank=_RANK).fit(rows[:, : family.window].astype(np.float32), targets=targets)


def peak_in(model: ManifoldDenoiser, data: Whitened, window: slice) -> Peak:
    x, y = torch.from_numpy(data.values[window]), np.zeros_like(data.values)
    y[window] = model(x, 1.0).numpy()
    masses, mergers = model.predict(x, 1.0).sample(4000, torch.Generator().manual_seed(0)).T.numpy()
    place = window.start + round(np.median(mergers))
    return Peak(float(data.values @ y / np.linalg.norm(y)), place, y, np.quantile(masses, [0.5, 0.05, 0.95]))


def search(detectors: list[Whitened], families: list[Family], samples: int) -> list[Peak]:
    """Each detector's peak, in the window and the family whose log Bayes factors sum highest."""
    firsts = [round((max(other.start for other in detectors) - data.start) * RATE) for data in detectors]
    length = min(len(data.values) - first for data, first in zip(detectors, firsts, strict=True))
    if length < RATE:
        raise ValueError("the detectors have no strain at the same time: are the files of one event?")
    candidates = []
    for family in families:
        each = [(learned(data, family, samples), data, first) for data, first in zip(detectors, firsts, strict=True)]
        sweeps = [sweep(model, data.values[first:][:length], 1.0, step=STEP) for model, data, first in each]
        total, best = torch.stack([found.log_bayes_factor for found in sweeps]).sum(0).max(0)
        start, stop = STEP * int(best), STEP * int(best) + family.window
        candidates.append((float(total), [peak_in(model, data, slice(n + start, n + stop)) for model, data, n in each]))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def overlap(a: ndarray, b: ndarray) -> float:
    return float(a @ b / np.linalg.norm(a) / np.linalg.norm(b))


def picture(results: list[tuple[Whitened, Peak, Match]]) -> Figure:
    figure = Figure((10, 0.4 + 2.4 * len(results)), dpi=100, layout="constrained")
    first, peak, _ = results[0]
    zero = first.start + peak.place / RATE
    axes = figure.subplots(len(results), sharex=True, sharey=True, squeeze=False)[:, 0]
    for ax, (data, peak, match) in zip(axes, results, strict=True):
        shown = np.arange(max(peak.place - RATE // 5, 0), peak.place + _AFTER)
        time = data.start - zero + shown / RATE
        ax.plot(time, data.values[shown], color="0.7", linewidth=0.8, label="whitened strain")
        ax.plot(time, peak.estimate[shown], color="C0", linewidth=2, label="torch_mt")
        ax.plot(time, match.template[shown], "--", color="C1", linewidth=1.2, label="best template")
        ax.set_ylabel(f"{data.detector}, in σ", parse_math=False)
    axes[0].legend(loc="upper left", ncols=3)
    axes[-1].set_xlabel(f"seconds from GPS {zero:.3f}")
    return figure


def analyse(strains: list[strain.Strain], families: list[Family], samples: int) -> list[tuple[Whitened, Peak, Match]]:
    detectors = []
    for each in strains:
        stretch, gaps = strain.longest_stretch(each)
        if gaps:
            click.echo(f"Warning: {gaps}", err=True)
        detectors.append(strain.whitened(stretch))
    templates = list(strain.bank(min(f.lightest for f in families), max(f.heaviest for f in families)))
    peaks = zip(detectors, search(detectors, families, samples), strict=True)
    return [(data, peak, strain.best_match(data, templates, peak.place)) for data, peak in peaks]


def injection() -> list[strain.Strain]:
    return [strain.simulated("H1", 20, INJECTED, seed=1), strain.simulated("L1", 14, INJECTED - 0.007, seed=2)]


@click.command(help=__doc__)
@click.argument("files", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="out/event", show_default=True)
@click.option("--samples", type=click.IntRange(100), default=6000, show_default=True, help="For each model.")
@click.option("--masses", type=click.Choice(list(FAMILIES)), multiple=True, help="Search only these. By default, all.")
def main(files: tuple[Path, ...], out: Path, samples: int, masses: tuple[str, ...]) -> None:
    try:
        strains = [strain.read(path) for path in files] or injection()
        out.mkdir(parents=True, exist_ok=True)
        results = analyse(strains, [FAMILIES[name] for name in masses or FAMILIES], samples)
    except (ValueError, OSError) as error:
        raise click.ClickException(str(error)) from error
    arrays = {}
    for data, peak, match in results:
        click.echo(
            f"{data.detector}: peak at GPS {data.start + peak.place / RATE:.3f}, SNR {peak.ratio:.1f}; "
            f"matched filter SNR {match.ratio:.1f}, at {match.masses[0]:.0f} + {match.masses[1]:.0f} solar masses; "
            f"overlap {overlap(peak.estimate, match.template):.3f}\n"
            "    chirp mass in the detector's frame {:.1f} (90 %: {:.1f} to {:.1f}); ".format(*peak.chirp_mass)
            + f"the best template's {chirp_mass(*match.masses):.1f}"
        )
        kept = np.arange(max(peak.place + _AFTER - RATE, 0), peak.place + _AFTER)
        columns = {"gps": data.start + kept / RATE, "whitened": data.values[kept], "denoised": peak.estimate[kept]}
        arrays |= {f"{data.detector}_{name}": v for name, v in (columns | {"template": match.template[kept]}).items()}
    with replacing(out / "waveforms.npz") as file:
        np.savez(file, **arrays)
    plots.save(picture(results), out / "event.png")
    click.echo(f"wrote waveforms.npz and event.png in {out}")


if __name__ == "__main__":
    main()
