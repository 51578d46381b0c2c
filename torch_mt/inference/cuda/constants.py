"""The constants of the kernels, which read them as attributes of this module.

Triton checks every global of a kernel at every launch, for about a microsecond each. It checks no attribute, but then
its cache on disk would miss a change of one. So each kernel takes the DIGEST of them all as an argument.
"""

import zlib

import numpy as np
import triton
from triton.language import constexpr

from .. import interface, routes
from ..reference import familiarity

NOT_FINITE, NO_WALK = constexpr(interface.NOT_FINITE), constexpr(interface.NO_WALK)
SHARE_SHIFT, WHOLE_SHARE = constexpr(interface.SHARE_SHIFT), constexpr(interface.WHOLE_SHARE)
LOWEST_VARIANCE, HIGHEST_VARIANCE = constexpr(interface.LOWEST_VARIANCE), constexpr(interface.HIGHEST_VARIANCE)
RUNG_OFFSET, RUNGS_PER_OCTAVE = constexpr(routes.RUNG_OFFSET), constexpr(routes.RUNGS_PER_OCTAVE)
RUNGS = constexpr(int(routes.rung_of(np.array(interface.HIGHEST_VARIANCE))) + 1)
LAGS, LEAST_REMOVED = constexpr(familiarity.LAGS), constexpr(familiarity.LEAST_REMOVED)

UNCHANGED = constexpr(2.0)  # in the place of a gain: the row comes out as it went in
NEGLIGIBLE = constexpr(2.0**-24)  # a smaller share of a row is less than its own rounding, and not worth reading
# The bits of a walk's `moves`. With neither kind of step, it is a scan.
FIRST_ORDER, ZERO_ORDER, ALONG_EDGES, CHECK = (constexpr(1 << n) for n in range(4))
# Which rows `rows_kernel` takes: those that walk, those that weigh a whole mixture, both, or all for a projection.
LIGHT, HEAVY, BOTH, PROJECT = map(constexpr, range(4))

# Places in the arrays that `layout.py` describes.
SIGMA, LINEAR_PRIOR, OUTSIDE, WEAK, WALK_LIMIT, MISS_LIMIT = map(constexpr, range(6))
SPECTRUM = constexpr(16)
SPANS = constexpr(4 + 3 * RUNGS.value)
# Places in `tables.Residual.reals`: the four `EnergyLimits`, two more limits, the free directions, the usual
# correlations, and the unit.
OWN_ERROR, QUIET, STRUCTURED, LOUD, STRUCTURE, MISFIT, FREE, USUAL = map(constexpr, range(8))
UNIT = constexpr(USUAL.value + LAGS.value)

# How much a program takes at a time, as was fastest on an H100.
# No tile spills registers, which `scripts.benchmarks.gpu` shows.
ENTERING_ROWS, ENTERING_STEP = constexpr(64), constexpr(32)
LEAVING_ROWS = constexpr(32 if triton.__version__.startswith("3.2.") else 64)  # its products need more registers
LEAVING_COLUMNS, LEAVING_STEP = constexpr(64), constexpr(16)
NEIGHBOURS = constexpr(8)  # landmarks after a walk, as most have fewer neighbours
LANDMARKS = constexpr(64)  # in `shares_kernel`
RUN, TERMS = constexpr(128), constexpr(16)  # in the guard: coordinates, and terms of each of their sums

DIGEST = zlib.crc32(repr([pair for pair in dict(globals()).items() if isinstance(pair[1], constexpr)]).encode())
