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
from torch.nn.functional import max_pool1d

from scripts import strain
from scripts.strain import RATE, Match, Whitened
from torch_mt import ManifoldDenoiser, plots
from torch_mt.files.atomic import replacing
from torch_mt.series import sweep

STEP = 2  # samples between windows; the models learn arrival times as far to either side
RATIOS = (5, 25)  # of the simulated signals to the noise
INJECTED = 17.25  # seconds into the simulated noise
_AFTER = 56  # samples of a window that follow the merger
_NEARBY = 16  # windows to either side of a peak
_PER_PAIR = 12  # samples from one pair of masses, at different phases, times and sizes
_COINCIDENT = 0.04  # seconds: light crosses the Earth in about as long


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


def simulations(data: Whitened, family: Family, count: int) -> ndarray:
    """Whitened waveforms [count, window] of any masses in the family, phase, size and arrival time."""
    random = np.random.default_rng(0)
    length = max(2 * RATE, 4 * family.window)
    turns = -2j * np.pi * np.fft.rfftfreq(length)
    rows = []
    for masses in np.exp(random.uniform(*np.log(family[:2]), (-(-count // _PER_PAIR), 2))):
        phases, shifts = random.uniform([0, -STEP], [2 * np.pi, STEP], (_PER_PAIR, 2)).T[..., None]
        moved = data.waveform(tuple(masses), length) * np.exp(1j * phases + turns * (family.window - _AFTER + shifts))
        rows.append(np.fft.irfft(moved)[:, : family.window] * random.uniform(*RATIOS, (_PER_PAIR, 1)))
    return np.concatenate(rows)[:count].astype(np.float32)


def search(detectors: list[Whitened], families: list[Family], samples: int) -> list[Peak]:
    """Each detector's peak, at the time and in the family where their squared ratios sum highest."""
    origin = min(data.start for data in detectors)
    offsets = [round((data.start - origin) * RATE) for data in detectors]
    length = max(offset + len(data.values) for offset, data in zip(offsets, detectors, strict=True))
    reach = round(_COINCIDENT * RATE)
    best: tuple[float, list[Peak]] = (-1.0, [])
    for family in families:
        models = [ManifoldDenoiser(sigma=0).fit(simulations(data, family, samples)) for data in detectors]
        ratios = torch.zeros(len(detectors), length)
        for own, model, data, offset in zip(ratios, models, detectors, offsets, strict=True):
            found = sweep(model, data.values.astype(np.float32), 1.0, step=STEP)
            own[offset + found.start + family.window - _AFTER] = found.ratio.clamp(min=0)
        nearby, places = max_pool1d(ratios, reach + 1 | 1, 1, (reach + 1) // 2, return_indices=True)
        energy, time = nearby.square().sum(0).max(0)
        if not nearby[:, time].all():
            raise ValueError("the loudest signal lies where not all detectors have strain: are the files of one event?")
        if energy > best[0]:
            each = zip(models, detectors, (places[:, time] - torch.tensor(offsets)).tolist(), strict=True)
            best = (float(energy), [peak_near(*arguments) for arguments in each])
    return best[1]


def peak_near(model: ManifoldDenoiser, data: Whitened, merger: int) -> Peak:
    """An early merger of heavy black holes looks like a late one of light ones, so no one window holds the posterior.

    The estimates of all windows nearby are averaged, each by how much likelier the model makes it than noise alone.
    """
    width = model.landmarks.shape[1]
    mergers = merger + STEP * np.arange(-_NEARBY, _NEARBY + 1)
    mergers = mergers[(mergers + _AFTER >= width) & (mergers + _AFTER <= len(data.values))]
    places = mergers[:, None] + _AFTER + np.arange(-width, 0)
    x = torch.from_numpy(data.values[places])
    weights = (model.assess(x, 1.0).log_density + x.square().sum(1) / 2).softmax(0).numpy()
    y = np.bincount(places.ravel(), (weights[:, None] * model(x, 1.0).numpy()).ravel(), len(data.values))
    return Peak(float(data.values @ y / np.linalg.norm(y)), round(weights @ mergers), y)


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
@click.option("--samples", type=click.IntRange(100), default=20_000, show_default=True, help="For each model.")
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
            f"overlap {overlap(peak.estimate, match.template):.3f}"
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
