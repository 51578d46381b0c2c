"""Pictures of a graph and of a denoised signal. Needs the `plots` extra."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray

from .errors import require
from .files.atomic import replacing
from .inputs.arrays import Shape, cube
from .model import Model, flat
from .model.buffers import GraphBuffers

_SERIES_SHOWN = 1 << 11  # times; a plot has no more pixels across
_MOST_CHANNELS = 4
_SPECTRUM = 512  # values of a segment
_MOST_LINES = 10_000  # of one kind; more only blacken the picture


class Plottable(Protocol):
    """A denoiser, as far as the plots need to know it."""

    graph_buffers: GraphBuffers


def sides_shown(extent: Shape, places: int) -> Shape:
    """The sides of the part of a recording that a plot shows. A recording of several axes shows at most `places`."""
    return cube(extent, _SERIES_SHOWN if len(extent) == 1 else places)


def _figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", "plots").Figure((width, height), dpi=110, layout="constrained")


def plot_graph(model: Plottable, samples: Any = None, ax: Any = None) -> Any:
    """Draw the landmarks, edges and tunnels over optional `samples`, on 3-D axes. Returns the figure.

    Data of more than three coordinates is shown in its first three principal components.
    """
    return draw_graph(flat.joined(model.graph_buffers.model()), samples, ax)


def draw_graph(model: Model, samples: Any = None, ax: Any = None) -> Any:
    ax = ax or _figure(6, 5).add_subplot(projection="3d")
    landmarks = model.frame.decode(model.mixture.landmarks.double())
    counts = model.mixture.counts
    mean = landmarks.new_zeros(())
    axes = torch.eye(landmarks.shape[1], 3, dtype=torch.float64)
    if landmarks.shape[1] > 3:
        shares = (counts / counts.sum())[:, None]
        heaviest = counts.argsort(descending=True)[:500]
        mean = (shares * landmarks).sum(0)
        principal = torch.linalg.svd((shares.sqrt() * (landmarks - mean))[heaviest], full_matrices=False).Vh[:3].T
        axes[:, : principal.shape[1]] = principal * principal.sum(0).sign()
    points = ((landmarks - mean) @ axes).numpy()
    if samples is not None:
        cloud = (torch.as_tensor(samples).cpu().flatten(1).double() - mean) @ axes
        ax.scatter(*cloud.numpy().T, s=1, c="0.7", alpha=0.3, linewidths=0)
    lines = require("mpl_toolkits.mplot3d.art3d", "plots").Line3DCollection
    edges = model.graph.edge_pairs()
    tunnels = model.graph.tunnel_pairs()
    styles = (
        ("edges", edges[edges[:, 0] < edges[:, 1]], "tab:blue", "-"),
        ("tunnels", tunnels, "tab:red", "--"),
    )
    ax.scatter(*points.T, s=5, c="black", depthshade=False, label=f"{len(points):,} landmarks")
    for name, links, colour, dashes in styles:
        if len(links):
            shown = points[links[:: len(links) // _MOST_LINES + 1].numpy()]
            ax.add_collection3d(
                lines(
                    shown,
                    colors=colour,
                    linestyles=dashes,
                    linewidths=0.6,
                    alpha=0.6,
                    label=f"{len(links):,} {name}",
                )
            )
    ax.set(xticklabels=[], yticklabels=[], zticklabels=[])
    ax.set_aspect("equal")
    ax.legend(loc="upper left", fontsize=7)
    return ax.figure


def signal(noisy: Any, denoised: Any, clean: Any = None) -> Any:
    figure = _figure(9, 3)
    ax = figure.add_subplot(xlabel="coordinate")
    ax.plot(np.asarray(noisy).ravel(), color="0.75", linewidth=0.6, label="noisy")
    ax.plot(np.asarray(denoised).ravel(), color="tab:blue", linewidth=1.6, label="denoised")
    if clean is not None:
        ax.plot(np.asarray(clean).ravel(), color="tab:orange", linewidth=0.9, linestyle="--", label="clean")
    ax.margins(x=0)
    ax.legend(loc="upper left", ncols=3)
    return figure


class Captions(NamedTuple):
    """What a plot of a recording says of it. Each may be empty."""

    title: str = ""
    axes: str = ""  # the letters of those that windows slide along
    channels: Sequence[str] = ()
    units: Sequence[str] = ()  # one for all channels, or one for each
    rate: float | None = None  # of a series, in hertz
    corner: Sequence[int] = ()  # of the part that is shown, within the recording

    def unit(self, channel: int) -> str:
        return _plain(self.units[channel if len(self.units) > 1 else 0]) if self.units else ""

    def channel(self, channel: int) -> str:
        return _plain(self.channels[channel]) if self.channels else f"channel {channel}"


def _plain(text: str) -> str:
    """A user's text as matplotlib shows it unchanged, where dollars would start a formula."""
    return text.replace("$", r"\$")


_COLOURS = {"input": "0.55", "output": "tab:blue", "removed": "tab:orange"}


def _draw_spectra(ax: Any, parts: dict[str, ndarray], rate: float | None, along: str) -> None:
    """Welch's spectra along the last axis. What is removed should be level, unless the noise is correlated."""
    from scipy.signal import welch  # which takes a second to import

    for title, values in parts.items():
        lines = values.reshape(-1, values.shape[-1])
        lines = np.nan_to_num(lines - np.nanmean(lines, axis=1, keepdims=True))
        frequencies, power = welch(lines, rate or 1, nperseg=min(lines.shape[1], _SPECTRUM))
        if (power := power.mean(0)[1:-1]).any():
            ax.semilogy(frequencies[1:-1], power, color=_COLOURS[title], linewidth=1, label=title)
    ax.set(xlabel="Hz" if rate else f"cycles a step along {along}", xmargin=0)


def _series(parts: dict[str, ndarray], level: ndarray | None, captions: Captions) -> Any:
    """A row for each of a few channels: those from which most was removed, for their size."""
    shares = np.nan_to_num(np.nanstd(parts["removed"], 1) / np.nanstd(parts["input"], 1).clip(1e-300))
    shown = np.sort(np.argsort(-shares, kind="stable")[:_MOST_CHANNELS])
    figure = _figure(13, 1.4 + 1.8 * len(shown))
    grid = figure.subplots(len(shown), 3, sharex="col", squeeze=False, width_ratios=[2, 2, 1])
    times = (np.arange(parts["input"].shape[1]) + sum(captions.corner)) / (captions.rate or 1)
    for (both, removed, spectra), channel in zip(grid, shown, strict=True):
        for title, ax in (("input", both), ("output", both), ("removed", removed)):
            ax.plot(times, parts[title][channel], color=_COLOURS[title], linewidth=0.6)
            ax.margins(x=0)
        if level is not None:
            removed.plot(times, level[channel, :, None] * [-2, 2], color="black", linewidth=0.8)
        unit = captions.unit(channel)
        both.set_ylabel(captions.channel(channel) + (f" ({unit})" if unit else ""))
        _draw_spectra(spectra, {title: values[channel] for title, values in parts.items()}, captions.rate, "time")
        spectra.set_xlabel(spectra.get_xlabel() if channel == shown[-1] else "")
    titles = "input and output", "removed" if level is None else "removed, and ±2 σ of the noise", "power spectra"
    for ax, title in zip(grid[0], titles, strict=True):
        ax.set_title(title)
    for ax in grid[-1, :2]:
        ax.set_xlabel("seconds" if captions.rate else "samples")
    if grid[0, 2].lines:
        grid[0, 2].legend(fontsize=8)
    return figure


def _slices(parts: dict[str, ndarray], level: ndarray | None, captions: Captions) -> Any:
    """The middle slice along the two longest axes, of the channel whose contrast is the median."""
    noisy, denoised = parts["input"], parts["output"]
    channel = int(np.argsort(np.nan_to_num(np.nanstd(denoised.reshape(len(noisy), -1), 1)))[len(noisy) // 2])
    plane = np.sort(np.argsort(noisy.shape[1:], kind="stable")[-2:]) if min(noisy.shape[-2:]) < 8 else [-2, -1]
    plane = np.mod(plane, noisy.ndim - 1)
    at = (channel, *(slice(None) if axis in plane else n // 2 for axis, n in enumerate(noisy.shape[1:])))
    down, across = ((captions.axes or "TZYX"[1 - noisy.ndim :])[axis] for axis in plane)
    figure = _figure(12, 7)
    axes = list(figure.subplots(2, 3).flat)
    contrast = np.nanquantile(denoised[at], [0.002, 0.998])
    reach = np.nanquantile(np.abs(parts["removed"][at]), 0.998) or 1
    images = {title: (values[at], "gray", contrast) for title, values in parts.items()}
    images["removed"] = (parts["removed"][at], "gray", (-reach, reach))
    if level is not None:
        images["σ of the noise"] = (level[at], "viridis", (0, 1.1 * level[at].max() or 1))
    for title, (values, colours, limits) in images.items():
        ax = axes.pop(0)
        image = ax.imshow(values, cmap=colours, clim=limits, interpolation="nearest")
        figure.colorbar(image, ax=ax, shrink=0.8, label=captions.unit(channel))
        named = f"{title}, {captions.channel(channel)}" if len(noisy) > 1 else title
        ax.set(title=named, xlabel=across, ylabel=down, xticks=[], yticks=[])
    _draw_spectra(ax := axes.pop(0), {title: values[at] for title, values in parts.items()}, None, across)
    ax.set_title("power spectra")
    if ax.lines:
        ax.legend(fontsize=8)
    # One line through the middle: across the channels of a cube, and else along the axis that the slice lacks.
    others = [axis + 1 for axis in range(noisy.ndim - 1) if axis not in plane]
    axis = 0 if len(noisy) > _MOST_CHANNELS else others[0] if others else noisy.ndim - 1
    line = tuple(slice(None) if other == axis else n // 2 if other else channel for other, n in enumerate(noisy.shape))
    ax = axes.pop(0)
    for title in ("input", "output"):
        ax.plot(parts[title][line], color=_COLOURS[title], linewidth=1)
    letter = (captions.axes or "TZYX"[1 - noisy.ndim :])[axis - 1] if axis else "channel"
    ax.set(title="through the middle", xlabel=letter, ylabel=captions.unit(channel), xmargin=0)
    for unused in axes:
        unused.remove()
    return figure


def recording(noisy: Any, denoised: Any, level: Any = None, captions: Captions | None = None) -> Any:
    """The input [C, *axes], the output, what was removed on its own scale, their spectra and the noise `level`."""
    noisy, denoised, captions = np.asarray(noisy, float), np.asarray(denoised, float), captions or Captions()
    parts = {"input": noisy, "output": denoised, "removed": noisy - denoised}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a channel may be all NaN
        figure = (_series if noisy.ndim == 2 else _slices)(
            parts, None if level is None else np.asarray(level), captions
        )
    figure.suptitle(_plain(captions.title), fontsize=10, wrap=True)
    return figure


def pixels(figure: Any) -> ndarray:
    canvas = require("matplotlib.backends.backend_agg", "plots").FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def check_format(path: Path) -> None:
    if (path.suffix[1:].lower() or "png") not in _figure(1, 1).canvas.get_supported_filetypes():
        raise ValueError(f"no picture can be written as {path.suffix}: name a .png, .pdf or .svg")


def save(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower() or "png")


def noise(title: str, scale: Any, spectra: list[Any]) -> Any:
    """The noise's scale in each coordinate, and beside it the spectrum along each axis, if there are any."""
    figure = _figure(9, 3)
    figure.suptitle(f"noise: {title}", fontsize=10)
    axes = figure.subplots(1, 1 + bool(spectra), squeeze=False)[0]
    axes[0].plot(np.asarray(scale).ravel(), color="tab:blue", linewidth=0.9)
    axes[0].set(xlabel="coordinate", ylabel="standard deviation", ylim=(0, 1.1 * float(scale.max()) or 1))
    for axis, power in enumerate(spectra):
        axes[1].semilogy(np.linspace(0, 0.5, len(power)), power.numpy(), label=f"axis {axis}")
        axes[1].set(xlabel="cycles a coordinate", ylabel="relative power")
    if len(spectra) > 1:
        axes[1].legend()
    return figure
