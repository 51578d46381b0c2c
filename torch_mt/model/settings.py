"""The settings of a denoiser."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from ..inputs.columns import Names
from ..inputs.scalars import positive, whole
from .traits import LEARNABLE_KINDS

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
    """A recipe. docs/api.md explains each field."""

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
    names: Names | None = field(default=None, metadata={"found": True})

    def __post_init__(self) -> None:
        values = vars(self)
        values["seed"] = whole("seed", self.seed, 0)
        for name in ("intrinsic_dim", "landmarks", "max_landmarks", "max_rank"):
            if values[name] is not None:
                values[name] = whole(name, values[name])
        if self.sigma is not None:
            values["sigma"] = positive("sigma", self.sigma, zero=True)
        for name in ("check", "projection", "allow_missing"):
            if not isinstance(values[name], bool):
                raise ValueError(f"{name} must be true or false, found {values[name]!r}")
        if not isinstance(self.noise, str) or self.noise not in ("auto", *LEARNABLE_KINDS):
            raise ValueError(f"noise must be auto or one of {', '.join(LEARNABLE_KINDS)}, found {self.noise!r}")
        if self.sigma == 0 and self.noise not in ("auto", "white"):
            raise ValueError(f"sigma = 0 says that the data is clean, so it has no noise of the kind {self.noise!r}")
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
    known = [own.name for own in fields(kind) if not own.metadata]  # type: ignore[arg-type]
    for key in table:
        if key not in known:
            guess = "".join(f" Did you mean {match!r}?" for match in difflib.get_close_matches(key, known, 1))
            raise ValueError(f"unknown key {key!r} in {where}; the keys are {', '.join(known)}.{guess}")
    try:
        return kind(**table)
    except TypeError as error:
        raise ValueError(f"{where} is incomplete: {str(error).partition('() ')[2]}") from None
