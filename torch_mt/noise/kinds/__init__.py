"""The kinds of noise, a file for each. The file's name is the kind's, and `noise.kind` says what it must hold.

This module imports none of them, so that `--help` can list them without loading torch.
"""

import pkgutil

_USUAL = ("white", "diagonal", "stationary", "counts")  # which messages name first
NAMES = tuple(dict.fromkeys([*_USUAL, *(module.name for module in pkgutil.iter_modules(__path__))]))
# A general covariance explains any data, so only a sample of the noise alone can give it.
LEARNABLE = tuple(name for name in NAMES if name != "full")


def check_name(name: str) -> None:
    if name not in ("auto", *LEARNABLE):
        raise ValueError(f"noise must be auto or one of {', '.join(LEARNABLE)}, found {name!r}")
