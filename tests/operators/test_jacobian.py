import numpy as np

import tomo


def test_a_segment_inside_the_grid_has_exact_lengths():
    row = tomo.jacobian(tomo.Grid((4, 4), origin=0), tomo.Rays([[0.5, 0.5]], [[2.25, 0.5]]))
    np.testing.assert_allclose(row.data, [0.5, 1, 0.25])
