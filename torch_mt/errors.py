"""What the library tells its user: warnings, errors, progress bars, and the hint for a missing extra."""

import sys
import warnings
from importlib import import_module
from types import ModuleType
from typing import Any

from tqdm import tqdm


class DenoiserWarning(UserWarning):
    """The result is usable, but the data does not meet an assumption of the method."""


class NoiseWarning(DenoiserWarning):
    """Advice about the level or the kind of the noise."""


class NotFittedError(RuntimeError):
    """The denoiser was used before it learned anything."""


def warn(message: str, category: type[DenoiserWarning] = DenoiserWarning) -> None:
    """Issue a warning, on a line of its own if a progress bar is showing."""
    with tqdm.external_write_mode(sys.stderr, nolock=True):
        warnings.warn(message, category, stacklevel=3)


def progress_bar(title: str, unit: str, shown: bool, **options: Any) -> tqdm:
    """A progress bar. Even if it is to be `shown`, it appears only on a terminal."""
    return tqdm(desc=title, unit=f" {unit}", disable=None if shown else True, **options)


def warn_of_losses(output: object, lost: list[str]) -> None:
    if lost := list(dict.fromkeys(lost)):
        more = f", and {len(lost) - 8} more" if len(lost) > 8 else ""
        warn(f"of its input, {output} does not keep {', '.join(lost[:8])}{more}")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which did not import ({error}): "
            f'install the "{extra}" extra, with pip install ".[{extra}]" in a clone of torch_mt'
        ) from error


def expect(condition: object, complaint: str) -> None:
    if not condition:
        raise ValueError(complaint)
