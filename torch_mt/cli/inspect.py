"""`inspect`."""

from pathlib import Path

import click

from .options import INPUT_FILE, OUTPUT, protect


def _shown(value: object, digits: int) -> str:
    from ..inputs.columns import listing

    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return listing(value) or "none"
    return "not known" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.option("--plot", type=OUTPUT, help="Draw the graph into this picture.")
@click.option("--plot-noise", type=OUTPUT, help="Draw the noise's scales and spectrum into this picture.")
def inspect(model: Path, plot: Path | None, plot_noise: Path | None) -> None:
    """Describe a saved model."""
    from .. import load, plots

    if plot and plot_noise and plot.resolve() == plot_noise.resolve():
        raise click.UsageError("--plot and --plot-noise name the same file")
    for picture in filter(None, (plot, plot_noise)):
        protect(picture, [model])
    denoiser = load(model)
    for name, value in denoiser.summary().items():
        click.echo(f"{name:<15}{_shown(value, 5 if name == 'sigma' else 3)}")
    if plot:
        plots.save(plots.plot_graph(denoiser), plot)
    if plot_noise:
        plots.save(denoiser.noise.plot(), plot_noise)
