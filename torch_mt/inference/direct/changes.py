"""A quick test of whether any of some tensors has been changed in place."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks

from ...native.torch_private import versions_of


class _Saving(torch.autograd.Function):
    """Saves tensors for a backward pass that never comes."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, tensors: list[Tensor]) -> Tensor:
        ctx.save_for_backward(*tensors)
        return anchor.clone()


def watch(tensors: list[Tensor]) -> Callable[[], bool]:
    """Return a function that tells whether the tensors have changed since now.

    Autograd checks the versions of the tensors that it has saved, in less than half the time that Python takes to
    read them. That is a twentieth of a call on one row.
    """
    try:
        with disable_saved_tensors_hooks("hooks skip the check"), torch.inference_mode(False), torch.enable_grad():
            output = _Saving.apply(torch.empty(0, device="cpu", requires_grad=True), tensors)
    except RuntimeError:  # hooks are set, as under activation checkpointing, or the tensors are of inference mode
        versions = versions_of(tensors)
        return lambda: versions != versions_of(tensors)

    def changed(node: Any = output.grad_fn, _keeps_the_node_alive: Tensor = output) -> bool:
        try:
            return not node.saved_tensors
        except RuntimeError:
            return True

    return changed
