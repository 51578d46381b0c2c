"""The shortest way for an aligned model on the CPU. It skips the checks, and leaves the rest to `inference.aligned`."""

import math
from typing import Any

from torch import Tensor

from ...model import Model
from ..aligned import denoise
from .plain import is_plain


class AlignedOnCpu:
    """What the calls need of a model on the CPU whose signals move."""

    def __init__(self, model: Model) -> None:
        self._model, self._shape = model, tuple(model.facts.shape)
        self._takes_own, self._scales = is_plain(model, None), is_plain(model, 1.0)

    def call(self, x: Tensor, sigma: Any) -> Tensor | None:
        plain = self._takes_own if sigma is None else self._scales and type(sigma) is float and 0 < sigma < math.inf
        if not (plain and x.is_cpu and x.is_contiguous() and x.shape[-len(self._shape) :] == self._shape):
            return None
        flat = x.ndim == 2 and len(self._shape) == 1
        y = denoise(self._model, x if flat else x.view(-1, math.prod(self._shape)), sigma, "mixed", False)
        return y if flat else y.reshape(x.shape)
