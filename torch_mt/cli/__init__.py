"""The `torch-mt` command. Commands import the library when they run, so that `--help` answers at once."""

import warnings
from typing import Any

import click

from . import check, clean, demo, denoise, generate, image, inspect, train


class _Commands(click.Group):
    """Reports a user's mistake as one line, and not as a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError) as error:
                raise click.ClickException(str(error)) from error
            except (MemoryError, RuntimeError) as error:
                if isinstance(error, RuntimeError) and "can't allocate memory" not in str(error):  # as torch says it
                    raise
                raise click.ClickException(f"the data is too large for the free memory: {error}") from error


_COMMANDS = [
    demo.demo,
    clean.clean,
    generate.generate,
    train.train,
    denoise.denoise,
    image.image,
    inspect.inspect,
    check.check,
]


@click.group(cls=_Commands, commands=_COMMANDS)
@click.version_option(package_name="torch-mt")
def main() -> None:
    """Learn a denoiser from noisy samples alone, and apply it."""
