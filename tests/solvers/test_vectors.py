import numpy as np
import pytest
from numpy.testing import assert_allclose

from tomo.solvers.vectors import combine, dot, norm, scale


def test_float32_sums_accumulate_in_float64():
    ones = np.ones((20_000_000, 1), np.float32)
    assert dot(ones, ones) == 2e7


def test_norms_neither_overflow_nor_underflow():
    assert_allclose(norm(np.outer([3, 4], [1e-200, 1, 1e200, 0])), [5e-200, 5, 5e200, 0])


@pytest.mark.parametrize("shape", [(1, 1), (1000, 1), (301, 3), (50, 16), (7, 200)])
def test_each_column_has_its_own_scalars(shape, any_threads):
    random = np.random.default_rng(0)
    (x, y), (a, b) = random.standard_normal((2, *shape)), random.standard_normal((2, shape[1]))
    expected = a * x + b * y
    assert_allclose(combine(a, x, b, y), np.linalg.norm(expected, axis=0))
    assert_allclose(dot(x, y), np.sum(x * expected, axis=0))
    scale(a, y)
    assert_allclose(y, a * expected)
