"""The settings of a `WindowDenoiser`."""

from dataclasses import dataclass
from typing import Any

import torch

from ..errors import warn
from ..inputs.arrays import Shape
from ..inputs.scalars import positive, whole
from ..model import Settings
from ..noise import kinds
from .noise.covariance import Found


@dataclass
class WindowOptions:
    window: tuple[int, ...] | None  # one number stands for all axes
    sigma: float | None
    noise: str
    allow_missing: bool
    seed: int
    tile: int | None

    def __post_init__(self) -> None:
        if self.window is not None:
            sizes: Any = self.window if isinstance(self.window, tuple | list) else [self.window]
            self.window = tuple(whole("each side of window", size) for size in sizes)
        self.sigma = None if self.sigma is None else positive("sigma", self.sigma, zero=True)
        self.tile = None if self.tile is None else whole("tile", self.tile)
        self.allow_missing = bool(self.allow_missing)
        self.seed = whole("seed", self.seed, 0)
        kinds.check_name(self.noise)
        Settings(sigma=self.sigma, noise=self.noise)  # it knows which kinds go with a sigma

    def window_for(self, extent: Shape) -> Shape | None:
        if self.window is None:
            return None
        if len(self.window) not in (1, len(extent)):
            raise ValueError(f"window has {len(self.window)} sides, but the data has {len(extent)} axes to slide along")
        wanted = self.window * (len(extent) // len(self.window))
        window = tuple(map(min, wanted, extent))
        if window != wanted:
            warn(f"the data has the extent {list(extent)}, so the window {list(wanted)} becomes {list(window)}")
        return window


@dataclass
class Described:
    """A sample of the noise alone."""

    excerpts: list[torch.Tensor]
    found: Found
