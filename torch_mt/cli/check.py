"""`check`."""

import platform
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING

import click

from .options import device_option, find_device

if TYPE_CHECKING:
    import torch


def _installed(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"


def _machine(device: "torch.device") -> str:
    import torch

    if device.type == "cpu":
        vectors = torch.backends.cpu.get_cpu_capability()
        return f"{platform.machine()} CPU with {vectors}, {torch.get_num_threads()} threads"
    major, minor = torch.cuda.get_device_capability(device)
    return f"{torch.cuda.get_device_name(device)} (sm_{major}{minor}), CUDA {torch.version.cuda}"


@click.command()
@device_option
def check(device: str) -> None:
    """Test this installation, and print a report in Markdown to send with a bug report.

    Every kind of call is compared with the reference, which is plain torch in float64 on the CPU, and is timed beside
    PCA. The first run also compiles the kernels.
    """
    from .self_test import outcomes

    where = find_device(device)
    packages = ", ".join(map(_installed, ("torch-mt", "torch", "triton", "numba", "numpy")))
    click.echo(f"- {_machine(where)}\n- {platform.system()}, Python {platform.python_version()}, {packages}\n")
    click.echo("| call | batch | relative error | µs | ÷ PCA | result |\n" + "| --- " * 6 + "|")
    failed = 0
    for outcome in outcomes(where):
        failed += outcome.fault is not None
        figures = ((outcome.error, ".0e"), (outcome.microseconds, ",.0f"), (outcome.over_pca, ".2f"))
        cells = ("–" if value is None else format(value, form) for value, form in figures)
        result = " ".join((outcome.fault or "agrees").replace("|", "\\|").split())
        click.echo(f"| {outcome.name} | {outcome.batch:,} | {' | '.join(cells)} | {result} |")
    click.echo("\nPCA is a projection of the same rows on 20 axes, by two matrix products on the same device.")
    if failed:
        raise click.ClickException(f"{failed} of the calls failed")
    click.echo("Result: all calls agree with the reference.")
