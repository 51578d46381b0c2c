"""The shortest way to the CPU kernel, for the small plain calls of which loops make thousands.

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
from ..native.threads import threads_for
from ..native.torch_private import buffers_of, is_unwatched, version_of
from .cpu.forward import SUSPECT, TICKET, walking
from .cpu.packed import packed_once
from .cpu.workspace import borrow
from .dispatch import is_forced
from .interface import MIXED, POSTERIOR, task_for
from .levels import TRAINING_VARIANCE, variances_on_host
from .routes import search_for


class _Prepared:
    """What the calls need of a model on the CPU."""

    def __init__(self, buffers: GraphBuffers) -> None:
        model = buffers.model()
        traits = model.facts.noise
        self.numbers = buffers.numbers
        self.tensors = list(buffers_of(buffers).values())
        self.landmarks = model.mixture.landmarks
        self.version = version_of(self.landmarks)
        self.packed = packed_once(model, np.float32)
        self.rules = model.rules
        self.row = (1, model.frame.size)
        self.shape = tuple(model.facts.shape)
        self.task = task_for(model.rules, None)
        self.search = search_for(model, MIXED)
        self.plain = traits.plain
        self.scales = not (traits.gaps or (traits.learned and traits.kind != "white"))  # a σ scales its own noise
        self.most_rows = max(n for n in range(TICKET) if n < 2 or threads_for(n * self.packed.work) == 1)


class Direct:
    def __init__(self) -> None:
        self._prepared: _Prepared | None = None

    def denoise(self, buffers: GraphBuffers, x: Any, sigma: Any) -> Tensor | None:
        """What `m(x, sigma)` gives, or None if the call must take the general way."""
        if type(x) is not Tensor or x.dtype is not torch.float32 or x.requires_grad or not x.is_cpu:
            return None
        if not is_unwatched() or is_forced():
            return None
        known = self._prepared
        if (
            known is None
            or known.numbers is not buffers.numbers
            or not all(map(is_, buffers_of(buffers).values(), known.tensors))
            or known.version != version_of(known.landmarks)
        ):
            if not buffers.model().mixture.landmarks.is_cpu:
                return None
            known = self._prepared = _Prepared(buffers)

        if sigma is None and known.plain:
            variance = TRAINING_VARIANCE
            task = known.task
        elif type(sigma) is float and 0 < sigma < math.inf and known.scales:
            variance = variances_on_host(known.rules, sigma)[0]
            task = POSTERIOR
            if variance[0] > known.rules.walk_limit:
                return None
        else:
            return None

        rows = values = x.numpy()
        if values.shape[-len(known.shape) :] != known.shape or not values.flags.c_contiguous:
            return None
        if values.shape != known.row:
            rows = values.reshape(-1, known.row[1])
        count = len(rows)
        if not 0 < count <= known.most_rows:
            return None
        out = np.empty(rows.shape, np.float32)
        found = np.zeros((count + 1, 4), np.int64)  # its spare row is the counter
        space = borrow(known.packed, 1)
        walking(found[count], space, rows, variance, task, known.search, out, found)
        known.packed.idle.append(space)
        if sigma is None and (found.item(SUSPECT) if count == 1 else found[:, SUSPECT].any()):
            return None
        return torch.from_numpy(out if rows is values else out.reshape(values.shape))
