"""Calls on a DataFrame or a sparse matrix, which is made dense a chunk at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import floating, levels_or_auto
from .arrays import chunk_rows, is_sparse
from .columns import Wanted
from .dataframes import Values, choose_columns, is_dataframe, with_columns


def is_tabular(x: Any) -> bool:
    return not isinstance(x, Tensor) and (is_dataframe(x) or (is_sparse(x) and x.ndim == 2))


class Tabular:
    """Each `call` is given rows in the model's order, and their σ."""

    def __init__(self, x: Any, wanted: Wanted) -> None:
        if not is_tabular(x):
            raise ValueError(f"the input must be a DataFrame, found {type(x).__name__}")
        self._table = x
        self._places = choose_columns(x, wanted).places if is_dataframe(x) else list(range(x.shape[1]))
        self._rows = Values(x, self._places) if is_dataframe(x) else x.tocsr()

    def _results(self, call: Callable[[Tensor, Any], Any], sigma: Any) -> Iterator[tuple[slice, Any]]:
        count, size = self._rows.shape
        levels = levels_or_auto(sigma, (count,))
        step = chunk_rows(max(size, 1))
        for first in range(0, max(count, 1), step):
            rows = slice(first, first + step)
            own = levels[rows] if isinstance(levels, Tensor) and len(levels) > 1 else levels
            yield rows, call(floating(self._rows[rows]), own)

    def by_row(self, call: Callable[[Tensor, Any], Sequence[Tensor]], sigma: Any) -> list[Tensor]:
        return [torch.cat(parts) for parts in zip(*(found for _, found in self._results(call, sigma)), strict=True)]

    def by_value(self, call: Callable[[Tensor, Any], Tensor], sigma: Any) -> Tensor:
        """In the table's own order."""
        order = np.argsort(self._places).tolist()
        out = None
        for rows, values in self._results(call, sigma):
            out = values.new_empty(self._rows.shape) if out is None else out
            out[rows] = values[:, order]
        assert out is not None
        return out

    def refilled(self, call: Callable[[Tensor, Any], Tensor], sigma: Any) -> Any:
        if not is_dataframe(self._table):
            raise ValueError("a sparse matrix has no labels to keep: call the denoiser itself")
        return with_columns(self._table, sorted(self._places), self.by_value(call, sigma).detach().numpy())
