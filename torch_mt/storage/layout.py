"""Where a state dict and a pickle of today's format keep their parts."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..files import records

BUFFERS = "graph_buffers."  # leads the key of each buffer in a state dict
EXTRA_STATE = "_extra_state"  # the key under which torch puts what `get_extra_state` returns
PICKLED = "_stored"  # the entry of a pickled module's state that holds the record and the buffers


def packed_extra_state(record: Any, numbers: Any, buffers: Mapping[str, Tensor]) -> Tensor:
    """A record, the numbers of its model and the shapes of its buffers as bytes, which any file format can hold."""
    shapes = {name: list(tensor.shape) for name, tensor in buffers.items()}
    return records.packed({"record": record, "numbers": numbers, "shapes": shapes})
