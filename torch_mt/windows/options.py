"""The settings of a `WindowDenoiser`."""

from dataclasses import dataclass
from typing import Any

from ..errors import warn
from ..inputs.arguments import positive, whole
from ..inputs.arrays import Shape
from ..model import Settings
from ..noise import kinds
from .noise import rician


@dataclass
class WindowOptions:
    """The arguments of a `WindowDenoiser`, which explains each."""

    window: tuple[int, ...] | None = None  # one number stands for all axes
    sigma: float | None = None
    noise: str = "auto"
    allow_missing: bool = False
    seed: int = 0
    tile: int | None = None
    hum: float | str | None = None
    rate: float | None = None
    as_prior: bool = True  # data without noise is learned all the same, for later calls with a given σ

    def __post_init__(self) -> None:
        if self.window is not None:
            sizes: Any = self.window if isinstance(self.window, tuple | list) else [self.window]
            self.window = tuple(whole("each side of window", size) for size in sizes)
        self.sigma = None if self.sigma is None else positive("sigma", self.sigma, zero=True)
        self.tile = None if self.tile is None else whole("tile", self.tile)
        self.allow_missing = bool(self.allow_missing)
        self.seed = whole("seed", self.seed, 0)
        self.rate = None if self.rate is None else positive("rate", self.rate)
        if self.hum is not None:
            self._check_hum()
        if self.noise != rician.NAME:
            kinds.check_name(self.noise)
            Settings(sigma=self.sigma, noise=self.noise)  # it knows which kinds go with a sigma

    def _check_hum(self) -> None:
        if isinstance(self.hum, str) and self.hum != "auto":
            raise ValueError(f'hum must be the frequency of the mains in hertz, or "auto"; found {self.hum!r}')
        if self.rate is None:
            raise ValueError("hum needs rate (--rate), the samples a second of the series")
        if self.hum != "auto":
            self.hum = positive("hum", self.hum)
            if 2 * self.hum >= self.rate:
                raise ValueError(f"hum = {self.hum:g} Hz needs a rate above {2 * self.hum:g} Hz, found {self.rate:g}")

    def values_at_once(self, channels: int) -> int | None:
        """The size of a tile of a recording with so many channels. None stands for the default."""
        return self.tile

    def window_for(self, extent: Shape) -> Shape | None:
        """The window that was asked for, shortened to recordings of this extent. None if it is to be chosen."""
        if self.window is None:
            return None
        if len(self.window) not in (1, len(extent)):
            raise ValueError(f"window has {len(self.window)} sides, but the data has {len(extent)} axes to slide along")
        wanted = self.window * (len(extent) // len(self.window))
        window = tuple(map(min, wanted, extent))
        if window != wanted:
            warn(f"the data has the extent {list(extent)}, so the window {list(wanted)} becomes {list(window)}")
        return window
