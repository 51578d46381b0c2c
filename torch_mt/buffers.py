"""The graph as the buffers of a module."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from .graph import Graph, empty_graph


def patched(resident: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """`after` on the device of `resident`, which equals `before`. Only the rows that differ cross over.

    The result is a new tensor, so that a backward pass still to come sees the graph of its forward pass.
    """
    if before.shape[1:] != after.shape[1:] or not 0 < len(before) <= len(after) or not after.numel():
        return after.to(resident.device)
    changed = (after[: len(before)] != before).reshape(len(before), -1).any(1).nonzero()[:, 0]
    if not len(changed) and len(after) == len(before):
        return resident
    out = torch.cat([resident, after[len(before) :].to(resident.device)])
    return out.index_copy_(0, changed.to(resident.device), after[changed].to(resident.device))


class GraphBuffers(nn.Module):
    """Follows `.to(device)`, but keeps its dtypes: half precision cannot hold the origin, nor σ of strain."""

    def __init__(self) -> None:
        super().__init__()
        self._mirrored = empty_graph()  # on the CPU, what the buffers hold
        for name, tensor in self._mirrored._asdict().items():
            self.register_buffer(name, tensor)

    def tensors(self) -> Graph:
        return Graph._make(self._buffers.values())

    def show(self, graph: Graph) -> None:
        """Make the buffers equal to this graph, which lies on the CPU."""
        resident = self.tensors()
        new = graph if resident.landmarks.is_cpu else Graph(*map(patched, resident, self._mirrored, graph))
        self._buffers.update(new._asdict())
        self._mirrored = graph

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        with torch.inference_mode(False):
            return super()._apply(keeping_dtype, recurse)
