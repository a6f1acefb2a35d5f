"""The engine's parts on their own, for pytest-benchmark to compare between commits."""

import numpy as np
import pytest

import tomo
from workloads import PROJECTIONS


@pytest.fixture(scope="module", params=PROJECTIONS)
def problem(request):
    return PROJECTIONS[request.param]()


@pytest.mark.parametrize("build", [tomo.jacobian, tomo.projector])
def test_build(benchmark, problem, build):
    A = benchmark.pedantic(build, problem, {"dtype": np.float32}, rounds=3, warmup_rounds=1)
    assert A.shape == (len(problem[1]), problem[0].size)


@pytest.mark.parametrize(
    ("storage", "vectors"), [("stored", 1), ("stored", 16), ("matrix-free", 1)]
)
def test_pair(benchmark, problem, storage, vectors):
    A = tomo.projector(*problem, np.float32, storage)
    y, x = (np.ones((n, vectors), np.float32) for n in A.shape)
    there, back = benchmark.pedantic(lambda: (A @ x, A.T @ y), rounds=5, warmup_rounds=1)
    assert there.sum(dtype=float) == pytest.approx(back.sum(dtype=float), rel=1e-5)
