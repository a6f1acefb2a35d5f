import numpy as np
import pytest

import tomo
from workloads import workload


@pytest.mark.parametrize("count", [10, 100])
@pytest.mark.parametrize("build", [tomo.projector, tomo.jacobian])
def test_triplets(measure, build, count):
    A = build(*workload("spectrum"))
    found = measure(tomo.svd, A, count, tol=1e-8, progress=False)
    residuals = np.linalg.norm(A.T @ found.left - found.right * found.values, axis=0)
    assert residuals.max() <= 1e-8 * found.values[0]
