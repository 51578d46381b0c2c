"""The `torch-mt` command. Commands import the library when they run, so that `--help` answers at once."""

import sys
import warnings
from typing import Any

import click
from tqdm import tqdm

from . import check, clean, demo, denoise, generate, image, inspect, predict, train


def _show_warning(message: object, *_: object, **__: object) -> None:
    """Print a warning on a line of its own, above any progress bar."""
    tqdm.write(f"Warning: {message}", sys.stderr, nolock=True)


class _Commands(click.Group):
    """Reports a user's mistake as one line, and not as a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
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
    predict.predict,
    image.image,
    inspect.inspect,
    check.check,
]


@click.group(cls=_Commands, commands=_COMMANDS)
@click.version_option(package_name="torch-mt")
def main() -> None:
    """Learn a denoiser from noisy samples alone, and apply it."""
