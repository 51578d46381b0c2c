"""`inspect`."""

from pathlib import Path

import click

from .options import INPUT_FILE, OUTPUT, protect


@click.command()
@click.argument("model", type=INPUT_FILE)
@click.option("--plot", type=OUTPUT, help="Draw the graph into this picture.")
def inspect(model: Path, plot: Path | None) -> None:
    """Describe a saved model."""
    from .. import plots
    from ..denoiser import ManifoldDenoiser
    from ..files.records import read_header
    from ..patches.denoiser import KIND, PatchDenoiser
    from ..storage.state_dict import from_state_dict

    if plot:
        protect(plot, [model])
    kind = read_header(model).kind
    denoiser = PatchDenoiser.load(model).patches if kind == KIND else ManifoldDenoiser.load(model)
    settings, _ = from_state_dict(denoiser.state_dict())
    learned = denoiser.graph_buffers.model()
    facts = learned.facts
    sigma = learned.rules.sigma
    lines = {
        "kind": kind,
        "recipe": "default" if settings.radius is None else "given radius, as in the paper",
        "sample shape": facts.shape,
        "samples seen": facts.samples,
        "sigma": f"{sigma:.5g}",
        "subspace rank": learned.mixture.rank,
        **learned.graph.totals(),
        "noisy MSE": f"{sigma**2 * learned.frame.size:.3g}",
        "estimated MSE": "not known" if facts.estimated_mse is None else f"{facts.estimated_mse:.3g}",
    }
    if kind != KIND:
        lines |= {"intrinsic dim": facts.intrinsic_dim, "floor σ²d": f"{sigma**2 * facts.intrinsic_dim:.3g}"}
    for name, value in lines.items():
        click.echo(f"{name:<15}{value}")
    if plot:
        plots.save(plots.plot_graph(denoiser), plot)
