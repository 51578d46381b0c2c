"""How kernels read the two arrays of `tables.Mixtures`.

`reals` holds, one after the other:

- the numbers that `constants.py` names, and from SPECTRUM on the spectrum [width];
- vectors [N, width]: for each mixture its landmarks, then their first directions, their second, and so on;
- variances [N]: a landmark's normal variance, and that along a direction;
- constants [N]: a landmark's log prior, and the product of a direction with its landmark;
- squares [N]: of the vectors' lengths;
- the embeddings [E, d] of the edges.

`indices` holds:

- N;
- the start, size and number of directions of the mixture that walks use, and then of that for each rung;
- spans [M + 1, 4]: the start and count of each landmark's edges and of its tunnels, and last those of the entries;
- links: the edges, the tunnels and the entries.
"""

import triton
import triton.language as tl

from . import constants as const


@triton.jit
def mixture_at(reals, indices, v, heavy, width):
    """Look up the mixture for this noise: its vectors, variances and constants, and its start, size and directions."""
    rung = tl.floor(tl.log2(tl.maximum(v, 1)) * const.RUNGS_PER_OCTAVE + const.RUNG_OFFSET).to(tl.int32)
    entry = indices + 1 + 3 * tl.where(heavy, rung + 1, 0)
    length, start = tl.load(indices).to(tl.int64), tl.load(entry).to(tl.int64)
    vectors = reals + const.SPECTRUM + width
    variances = vectors + length * width + start
    return vectors + start * width, variances, variances + length, start, tl.load(entry + 1), tl.load(entry + 2)


@triton.jit
def graph_of(reals, indices, width):
    """The spans, the links and the embeddings."""
    spans = indices + const.SPANS
    embeddings = reals + const.SPECTRUM + width + tl.load(indices).to(tl.int64) * (width + 3)
    return spans, spans + 4 * (tl.load(indices + 2) + 1), embeddings


@triton.jit
def load_vectors(table, index, width, COLUMNS: tl.constexpr):
    """The rows `index` of a table [N, width]. An index [L, 1] gives [L, COLUMNS], and a single one [1, COLUMNS]."""
    column = tl.arange(0, COLUMNS)[None, :]
    return tl.load(table + index.to(tl.int64) * width + column, column < width, other=0)


@triton.jit
def store_vector(table, index, width, values):
    column = tl.arange(0, values.shape[1])[None, :]
    tl.store(table + index.to(tl.int64) * width + column, values, column < width)
