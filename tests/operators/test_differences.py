import numpy as np
import pytest
from numpy.testing import assert_allclose

import tomo
from oracles import differences, random_survey
from tomo.operators.differences import Differences

FLOAT = np.dtype(float)


def test_differences_are_divided_by_the_spacing_and_do_not_wrap():
    D = Differences(tomo.Grid((2, 3), 2), 1, 1, 1.0, FLOAT)
    assert_allclose(D.times(np.c_[[1.0, 3, 5, 101, 103, 105]]), np.ones((4, 1)))


def test_second_differences_are_exact_for_a_parabola_on_uneven_cells():
    grid = tomo.Grid.from_edges([0, 1, 3, 3.5, 7, 8])
    assert_allclose(Differences(grid, 0, 2, 1.0, FLOAT).times(np.c_[grid.centers[0] ** 2]), 2)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("order", [1, 2])
def test_both_products_equal_the_dense_matrix(axis, order, any_threads):
    grid, _ = random_survey(0, (3, 5, 4))
    D, dense = Differences(grid, axis, order, 1.5, FLOAT), 1.5 * differences(grid, axis, order)
    assert_allclose(D.times(np.eye(60)), dense)
    assert_allclose(D.transpose_times(np.eye(len(dense))), dense.T)
