import numba
import numpy as np
import pytest

from torch_mt.native.simd import LANES, exp2, load, log2, store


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
