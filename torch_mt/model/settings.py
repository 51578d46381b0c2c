"""The settings of a denoiser."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np

from ..inputs.arguments import positive, whole
from ..inputs.columns import ColumnNames, key_of, listing

T = TypeVar("T")


@dataclass(frozen=True)
class Radius:
    """The paper's radii, in units of σ².

    A landmark of n samples accepts those within R² = scale·(D + shrinking·D / nᵖᵒʷᵉʳ + tangent·d),
    and a new landmark gets edges to those within R² = neighbours·D.
    """

    scale: float
    neighbours: float
    shrinking: float = 0.0
    power: float = 0.5
    tangent: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = positive(f"radius.{name}", value, zero=name in ("shrinking", "tangent"))


@dataclass(frozen=True)
class Settings:
    """A recipe. `ManifoldDenoiser` explains each field."""

    intrinsic_dim: int | None = None
    sigma: float | None = None
    seed: int = 0
    landmarks: int | None = None
    max_landmarks: int | None = None
    max_rank: int | None = None
    radius: Radius | None = None
    check: bool = True
    projection: bool = False
    noise: str = "auto"
    allow_missing: bool = False
    # No choice of the user's, but kept and stored with them: the columns of the table that is being learned.
    names: ColumnNames | None = field(default=None, metadata={"found": True})
    keep: list[int | str] | None = None
    spikes: bool | None = None
    levels: bool | None = None
    screen: bool = True
    align: str | None = "auto"
    half_life: float | None = None

    def __post_init__(self) -> None:
        values = vars(self)
        values["seed"] = whole("seed", self.seed, 0)
        for name in ("intrinsic_dim", "landmarks", "max_landmarks", "max_rank"):
            if values[name] is not None:
                values[name] = whole(name, values[name])
        if self.sigma is not None:
            values["sigma"] = positive("sigma", self.sigma, zero=True)
        for name in ("check", "projection", "allow_missing", "screen", "spikes", "levels"):
            values[name] = bool(values[name]) if isinstance(values[name], np.bool_) else values[name]
            if not isinstance(values[name], bool) and not (values[name] is None and name in ("spikes", "levels")):
                raise ValueError(f"{name} must be true or false, found {values[name]!r}")
        values["align"] = None if self.align in (False, "none") else self.align  # TOML has no None
        if self.align not in (None, "auto", "shift", "phase"):
            raise ValueError(f'align must be "auto", "shift", "phase" or None, found {self.align!r}')
        if self.align not in (None, "auto") and (self.radius is not None or self.projection):
            raise ValueError("align belongs to the default recipe: leave it out, or radius and projection")
        if self.half_life is not None:
            values["half_life"] = positive("half_life", self.half_life)
            if self.radius is not None:
                raise ValueError("half_life belongs to the default recipe: leave it out, or radius")
        if self.keep is not None:
            given = self.keep if isinstance(self.keep, Iterable) and not isinstance(self.keep, str) else [self.keep]
            values["keep"] = [str(column) if isinstance(column, str) else whole("keep", column, 0) for column in given]
        if self.sigma == 0 and self.noise not in ("auto", "white"):
            raise ValueError(f"sigma = 0 says that the data is clean, so it has no noise of the kind {self.noise!r}")
        if self.sigma == 0 and (self.spikes or self.levels):
            raise ValueError("sigma = 0 says that the data is clean, so it has no spikes, and no levels of noise")
        if self.sigma is not None and self.noise == "counts":
            raise ValueError("the level of counting noise follows from the counts: leave sigma out")
        if self.radius is not None:
            if not isinstance(self.radius, Radius):
                values["radius"] = from_table(Radius, self.radius, "radius")
            if self.intrinsic_dim is None:
                raise ValueError("a given radius needs intrinsic_dim as well: only the default recipe estimates it")
            if self.max_rank is not None or self.landmarks is not None:
                raise ValueError("max_rank and landmarks belong to the default recipe: leave them out, or radius")
            if self.sigma == 0 or self.allow_missing or self.noise not in ("auto", "white"):
                raise ValueError(
                    "sigma = 0, allow_missing and learned noise belong to the default recipe: leave them out, or radius"
                )
            if self.keep or self.spikes or self.levels:
                raise ValueError("keep, spikes and levels belong to the default recipe: leave them out, or radius")

    def kept_columns(self, size: int) -> list[int]:
        """The indices of the columns that `keep` names, among `size`."""
        names = self.names.columns if self.names else []
        places = {key_of(name): n for n, name in enumerate(names)} | {name: n for n, name in enumerate(names)}
        found = set()
        for column in self.keep or ():
            place = places.get(column, places.get(key_of(column), size)) if isinstance(column, str) else column
            if place >= size:
                among = listing(names) if names else f"{size} columns without names"
                raise ValueError(f"keep names {column!r}, and there is no such column among {among}")
            found.add(place)
        if len(found) == size:
            raise ValueError("keep names every column, which leaves none to denoise")
        return sorted(found)

    def check_size(self, size: int) -> None:
        """Raise ValueError unless these settings suit samples of `size` coordinates."""
        if self.intrinsic_dim is not None and self.intrinsic_dim >= size:
            raise ValueError(
                f"intrinsic_dim = {self.intrinsic_dim} leaves no noise to remove from {size} coordinates: "
                "it must be smaller than their number"
            )


def from_table(kind: type[T], table: Any, where: str = "settings") -> T:
    """Build a dataclass from a table of its fields, naming any key that it does not know."""
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} must be a table of keys and values, found {table!r}")
    known = [entry.name for entry in fields(kind) if not entry.metadata]  # type: ignore[arg-type]
    for key in table:
        if key not in known:
            guess = "".join(f" Did you mean {match!r}?" for match in difflib.get_close_matches(key, known, 1))
            raise ValueError(f"unknown key {key!r} in {where}; the keys are {', '.join(known)}.{guess}")
    try:
        return kind(**table)
    except TypeError as error:
        raise ValueError(f"{where} is incomplete: {str(error).partition('() ')[2]}") from None
