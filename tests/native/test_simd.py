from fractions import Fraction

import numba
import numpy as np
import pytest

from torch_mt.native import simd
from torch_mt.native.simd import (
    LANES,
    WIDE,
    cosine,
    exp2,
    largest,
    load,
    load_first,
    log2,
    store,
    store_first,
    total,
    totals,
)


@numba.njit
def both(exponents, values):
    for j in range(0, len(values), LANES):
        store(exponents, j, exp2(load(exponents, j)))
        store(values, j, log2(load(values, j)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_powers_and_logarithms_are_right_to_a_few_roundings(dtype):
    exponents = np.linspace(-126, 127, 4096, dtype=dtype)
    powers, values = exponents.copy(), np.exp2(exponents)
    logarithms = values.copy()
    both(powers, logarithms)
    tolerance = 4 * np.finfo(dtype).eps
    np.testing.assert_allclose(powers, np.exp2(exponents.astype(float)), rtol=tolerance)
    np.testing.assert_allclose(logarithms, np.log2(values.astype(float)), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("lanes", [4, 8, 16])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_lane_counts_once_in_vectors_of_any_processor(lanes, dtype):
    vector = simd._load_of(lanes)

    @numba.njit
    def reduced(x, out):
        store(out, 0, totals(vector(x, 0), vector(x, lanes), vector(x, 2 * lanes), vector(x, 3 * lanes)))
        out[4], out[5] = total(vector(x, 0)), largest(vector(x, 0))

    for ones in np.eye(4 * lanes, dtype=dtype).reshape(-1, 4, lanes):
        reduced(ones, out := np.empty(6, dtype))
        assert out.tolist() == [*ones.sum(1), ones[0].sum(), ones[0].max()]


@numba.njit
def cosines(rate, x, offset):
    for j in range(0, len(x), LANES):
        store(x, j, cosine(rate, load(x, j), offset))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cosine_keeps_its_digits_after_many_turns(dtype):
    for rate, offset in np.array([(0.0, 0.0), (0.4321, -0.75), (-0.0123, 0.4)], dtype):
        cosines(rate, x := np.arange(2048, dtype=dtype), offset)
        turns = [float((Fraction(float(rate)) * k + Fraction(float(offset))) % 1) for k in range(len(x))]
        np.testing.assert_allclose(x, np.cos(2 * np.pi * np.array(turns)), rtol=0, atol=8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_first_lanes_are_read_and_written_alone(dtype):
    @numba.njit
    def copy(x, count, read, written):
        store(read, 0, load_first(x, 1, count))
        store_first(written, 1, count, load_first(x, 1, WIDE))

    x = np.arange(WIDE + 1, dtype=dtype)
    for count in range(WIDE + 1):
        copy(x, count, read := np.full(WIDE, -1, dtype), written := np.full(WIDE + 1, -1, dtype))
        assert read.tolist() == [*range(1, count + 1), *[0] * (WIDE - count)]
        assert written.tolist() == [-1, *range(1, count + 1), *[-1] * (WIDE - count)]
