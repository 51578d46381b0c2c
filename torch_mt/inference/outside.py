"""What lies outside a model's subspace: nearly all of it is noise, so it tells a row's level."""

from torch import Tensor

from ..model import Model

_FEWEST = 4  # directions; a level from fewer is off by half


def free_directions(model: Model) -> int:
    """The directions outside the subspace that hold noise, or 0 if they are too few to go by."""
    size, rank = model.sizes()
    free = size - rank - model.rules.quiet_directions
    return free if free >= max(_FEWEST, size / 8) else 0


def outside(model: Model, scaled: Tensor, z: Tensor) -> Tensor:
    """The whitened part [B, D] of scaled rows that their graph coordinates z leave."""
    return model.frame.whiten(scaled - model.frame.expand(z))
