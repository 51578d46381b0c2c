"""Pictures of a graph and of a denoised signal. Needs the `plots` extra."""

from pathlib import Path
from typing import Any, Protocol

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


def recording(noisy: Any, denoised: Any) -> Any:
    """The input, the output and what was removed, of [C, *axes]: a few channels of a series, or a middle slice."""
    noisy, denoised = np.asarray(noisy, float), np.asarray(denoised, float)
    channels = np.argsort(-np.nan_to_num(denoised.reshape(len(denoised), -1).std(1)), kind="stable")
    parts = {"input": noisy, "output": denoised, "removed": noisy - denoised}
    if noisy.ndim == 2:
        shown = np.sort(channels[:_MOST_CHANNELS])
        figure = _figure(10, 1.6 + 1.6 * len(shown))
        grid = figure.subplots(len(shown), 3, sharex=True, squeeze=False)
        for axes, channel in zip(grid, shown, strict=True):
            axes[0].set_ylabel(f"channel {channel}")
            for ax, (title, values) in zip(axes, parts.items(), strict=True):
                ax.plot(values[channel], color="tab:blue" if title == "output" else "0.4", linewidth=0.6)
                ax.set(title=title if channel == shown[0] else "", xmargin=0)
            low, high = axes[0].get_ylim()
            axes[1].set_ylim(low, high)
            axes[2].set_ylim((low - high) / 2, (high - low) / 2)
        return figure
    longest = np.argsort(noisy.shape[1:], kind="stable")[-2:]
    at = (channels[0], *(slice(None) if axis in longest else n // 2 for axis, n in enumerate(noisy.shape[1:])))
    figure = _figure(11, 3.6)
    if len(noisy) > 1:
        figure.suptitle(f"channel {channels[0]}", fontsize=10)
    low, high = np.nanquantile(denoised[at], [0.002, 0.998])
    reach = np.nanquantile(np.abs(parts["removed"][at]), 0.998) or 1
    for ax, (title, values) in zip(figure.subplots(1, 3), parts.items(), strict=True):
        limits = (-reach, reach) if title == "removed" else (low, high)
        figure.colorbar(ax.imshow(values[at], cmap="gray", clim=limits, interpolation="nearest"), ax=ax, shrink=0.8)
        ax.set(title=title, xticks=[], yticks=[])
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
