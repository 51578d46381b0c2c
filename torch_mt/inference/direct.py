"""The shortest way to the CPU kernel, for the plain calls of which loops make thousands.

On a few rows, the general way through the checks, the operator and a back end takes several times as long as the
kernel. This one asks only whether a call is of the plainest kind, and leaves every other to that.
"""

import math
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model.buffers import GraphBuffers
from ..native.jit import Compiled, for_types_of
from ..native.torch_private import buffers_of, is_unwatched, versions_of
from .call import decode
from .cpu import forward
from .cpu.backend import NumbaBackend
from .cpu.forward import SUSPECT, walking
from .cpu.packed import borrow, packed_once
from .dispatch import is_forced
from .interface import MIXED, POSTERIOR, TRAINING_VARIANCE, task_for, variances_on_host
from .reference.familiarity import is_guarded
from .routes import search_for


class _DirectModel:
    """What the calls need of a model on the CPU."""

    def __init__(self, buffers: GraphBuffers) -> None:
        model = self.model = buffers.model()
        self.numbers = buffers.numbers
        self.tensors = list(buffers_of(buffers).values())
        self.used = model.tensors()
        self.versions = versions_of(self.used)
        self.packed = packed_once(model, np.float32)
        self.row = (1, model.frame.size)
        self.shape = tuple(model.facts.shape)
        self.lone = (self.shape, (1, *self.shape))
        self.task = task_for(model.rules, None)
        self.search = search_for(model, MIXED)
        self.guarded = is_guarded(model)
        self.plain = model.aligned is None and model.facts.noise.plain and model.rules.walk_limit >= 1
        given = decode(model, 1.0)
        self.scales = model.aligned is None and given.plain and not given.white
        self.walking: Compiled | None = None  # for one row


class DirectCall:
    """A denoiser's shortcut to the CPU kernel, which keeps the packed model while the buffers are unchanged."""

    def __init__(self) -> None:
        self._prepared: _DirectModel | None = None

    def denoise(self, buffers: GraphBuffers, x: Any, sigma: Any) -> Tensor | None:
        """What `m(x, sigma)` gives, or None if the call must take the general way."""
        if type(x) is not Tensor or x.dtype is not torch.float32 or x.requires_grad or not x.is_cpu:
            return None
        if not is_unwatched() or is_forced():
            return None
        if torch.is_grad_enabled():
            buffers.refuse_gradients()
        known = self._prepared
        if (
            known is None
            or known.numbers is not buffers.numbers
            or not all(map(is_, buffers_of(buffers).values(), known.tensors))
            or known.versions != versions_of(known.used)
        ):
            if not buffers.model().mixture.landmarks.is_cpu:
                return None
            known = self._prepared = _DirectModel(buffers)

        if sigma is None and known.plain:
            variance = TRAINING_VARIANCE
            task = known.task
        elif type(sigma) is float and 0 < sigma < math.inf and known.scales:
            variance = variances_on_host(known.model.rules, sigma)[0]
            task = POSTERIOR
            if variance[0] > known.model.rules.walk_limit:
                return None
        else:
            return None

        values = x.numpy()
        shape = values.shape
        packed = known.packed
        if not values.flags.c_contiguous:
            return None
        if shape in known.lone:
            rows = values if shape == known.row else values.reshape(known.row)
            out = np.empty(known.row, np.float32)
            found = np.zeros((2, 4), np.int64)  # its spare row is the counter
            space = borrow(packed, 1)
            arguments = (0, 1, found[1], space, rows, variance, task, known.search, out, found)
            if known.walking is None:
                known.walking = for_types_of(walking, *arguments)
            known.walking(*arguments)
            packed.idle.append(space)
            suspect = found.item(SUSPECT)
        elif shape[-len(known.shape) :] == known.shape:
            rows = values.reshape(-1, known.row[1])
            out, found = forward.denoise(packed, rows, variance, task, known.search)
            suspect = int(np.count_nonzero(found[:, SUSPECT]))
        else:
            return None
        y = torch.from_numpy(out if shape == out.shape else out.reshape(shape))
        if suspect and sigma is None and known.guarded:
            NumbaBackend().give_back(known.model, rows, out, found[: len(rows)])
        return y
