"""`inspect`."""

from pathlib import Path

import click

from .options import INPUT_FILE, OUTPUT, protect


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.option("--plot", type=OUTPUT, help="Draw the graph into this picture.")
@click.option("--plot-noise", type=OUTPUT, help="Draw the noise's scales and spectrum into this picture.")
def inspect(model: Path, plot: Path | None, plot_noise: Path | None) -> None:
    """Describe a saved model."""
    from .. import plots
    from ..denoiser import ManifoldDenoiser
    from ..files.records import read_header
    from ..inputs.columns import listing
    from ..storage.state_dict import from_state_dict
    from ..windows.denoiser import KIND as WINDOWS
    from ..windows.denoiser import WindowDenoiser
    from ..windows.patches import KIND, PatchDenoiser

    if plot and plot_noise and plot.resolve() == plot_noise.resolve():
        raise click.UsageError("--plot and --plot-noise name the same file")
    for picture in filter(None, (plot, plot_noise)):
        protect(picture, [model])
    kind = read_header(model).kind
    windows = WindowDenoiser.load(model) if kind == WINDOWS else None
    denoiser = (
        windows.windows
        if windows
        else PatchDenoiser.load(model).patches
        if kind == KIND
        else ManifoldDenoiser.load(model)
    )
    settings, _ = from_state_dict(denoiser.state_dict())
    learned = denoiser.graph_buffers.model()
    facts = learned.facts
    sigma = denoiser.sigma or 0.0
    lines = {
        "kind": kind,
        "recipe": "default" if settings.radius is None else "given radius, as in the paper",
        "sample shape": facts.shape,
        "samples seen": facts.samples,
        "sigma": f"{sigma:.5g}",
        "noise": denoiser.noise.describe(),
        "subspace rank": learned.mixture.rank,
        **learned.graph.totals(),
        "noisy MSE": f"{sigma**2 * learned.frame.size:.3g}" if sigma else "not known",
        "estimated MSE": "not known" if facts.estimated_mse is None else f"{facts.estimated_mse:.3g}",
    }
    if windows:
        error = windows.estimated_mse
        lines |= {"recipe": windows.extra_repr(), "sigma": f"{windows.sigma:.5g}", "noise": windows.noise.describe()}
        lines["noisy MSE"] = f"{windows.sigma**2:.3g} a value" if windows.sigma else "not known"
        lines["estimated MSE"] = "not known" if error is None else f"{error:.3g} a value"
    elif kind != KIND:
        lines |= {"intrinsic dim": facts.intrinsic_dim, "floor σ²d": f"{sigma**2 * facts.intrinsic_dim:.3g}"}
    if settings.names:
        lines |= {"columns": listing(settings.names.columns), "labels": listing(settings.names.labels) or "none"}
    for name, value in lines.items():
        click.echo(f"{name:<15}{value}")
    if plot:
        plots.save(plots.plot_graph(denoiser), plot)
    if plot_noise:
        plots.save((windows or denoiser).noise.plot(), plot_noise)
