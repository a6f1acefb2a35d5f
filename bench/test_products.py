import numpy as np
import pytest

import tomo


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("storage", "vectors"), [("stored", 1), ("stored", 16), ("matrix-free", 1)]
)
def test_pair(measure, problem, storage, vectors, dtype):
    A = tomo.projector(*problem, dtype, storage)
    y, x = (np.ones((n, vectors), dtype) for n in A.shape)
    there, back = measure(lambda: (A @ x, A.T @ y))
    assert there.sum(dtype=float) == pytest.approx(back.sum(dtype=float), rel=1e-5)
