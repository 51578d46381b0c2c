import functools

import pytest
import torch

from tests.support import randn
from torch_mt.model import Filter, Whitener

TRIANGLES = [torch.eye(n) * 1.5 + 0.3 / n * randn(n, n, seed=n).tril(-1) for n in (3, 21)]


def by_hand(triangle, length):
    order = len(triangle) - 1
    matrix = torch.zeros(max(length, order + 1), max(length, order + 1))
    matrix[: order + 1, : order + 1] = triangle
    for row in range(order + 1, length):
        matrix[row, row - order : row + 1] = triangle[-1]
    return matrix[:length, :length].contiguous()


@pytest.mark.parametrize("lengths", [(7,), (16,), (100,), (3, 47), (41, 20)])
def test_a_filter_is_the_product_of_its_bands(lengths):
    triangles = TRIANGLES[: len(lengths)]
    compact = Filter.of(triangles, lengths)
    square = Whitener(functools.reduce(torch.kron, map(by_hand, triangles, lengths)))
    compact.check({"D": len(square.matrix)})
    rows = randn(5, len(square.matrix), dtype=torch.float64)
    for way in ("encode", "decode", "encode_adjoint", "decode_adjoint"):
        torch.testing.assert_close(getattr(compact, way)(rows), getattr(square, way)(rows), rtol=1e-5, atol=1e-6)
        assert getattr(compact, way)(rows[:0]).shape == rows[:0].shape
    assert compact.log_determinant() == pytest.approx(square.log_determinant())


def test_a_filter_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        Filter.of(TRIANGLES, (4, 5)).check({"D": 21})
