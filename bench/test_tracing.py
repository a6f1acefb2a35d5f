import numpy as np
import pytest

import tomo


@pytest.mark.parametrize("build", [tomo.jacobian, tomo.projector])
def test_build(measure, problem, build):
    A = measure(build, *problem, dtype=np.float32)
    lengths = A @ np.ones(A.shape[1], np.float32)
    assert lengths.sum(dtype=float) == pytest.approx(tomo.coverage(*problem).sum(), rel=1e-5)


def test_size_query(measure, problem):
    assert measure(tomo.projector_size, *problem).nonzeros >= tomo.hit_count(*problem).sum()
