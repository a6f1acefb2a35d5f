import numpy as np
import pytest

import tomo
from timing import iterate
from workloads import random_model

VARIANTS = {
    "lsqr": ("stored", {}),
    "cgls": ("stored", {"method": "cgls"}),
    "matrix-free": ("matrix-free", {}),
    "weights and penalties": ("stored", {"sigma": 0.5, "damp": 1, "smooth": 1}),
    "columns": ("stored", {"precondition": "columns"}),
}


@pytest.mark.parametrize(("storage", "options"), VARIANTS.values(), ids=VARIANTS)
def test_ten_iterations(measure, problem, storage, options):
    A = tomo.projector(*problem, np.float32, storage)
    fit = measure(iterate, A, A @ random_model(A.grid), 10, **options)
    assert fit.relative_residual < 0.1


def test_sixteen_right_sides(measure, problem):
    A = tomo.projector(*problem, np.float32)
    data = [k * (A @ random_model(A.grid)) for k in range(1, 17)]
    fits = measure(tomo.solve_many, A, data, tol=0, max_iter=10, progress=False)
    assert max(fit.relative_residual for fit in fits) < 0.1
