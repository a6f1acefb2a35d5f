import tracemalloc

import numpy as np
import pytest

import tomo
from oracles import assert_same_products, random_survey, relative_error
from tomo import ConeBeam, Grid, ParallelBeam

PROBLEMS = {
    "irregular": (
        Grid((128, 128)),
        ParallelBeam(degrees=np.arange(0, 180, 2.1), bins=160, center=80.2),
    ),
    "symmetric": (Grid((128, 128)), ParallelBeam(degrees=np.arange(180), bins=182)),
    "stack": (Grid((3, 99, 99)), ParallelBeam(degrees=np.arange(0, 180, 2.1), bins=99, rows=3)),
    "uneven": random_survey(0, (40, 30, 35), count=20_000),
}
CONE = (
    Grid((48, 48, 48)),
    ConeBeam(degrees=np.arange(0, 360, 6), rows=40, bins=40, source_origin=90, source_detector=99),
)


def traced_memory(function):
    function()  # compiling allocates too
    tracemalloc.start()
    try:
        return function(), *tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


@pytest.fixture
def by_entries(monkeypatch):
    monkeypatch.setattr("tomo.projection.storage._FEWEST_SUMMED_ENTRIES", np.inf)


@pytest.mark.parametrize("name", PROBLEMS)
def test_what_fits_is_stored_and_the_rest_is_traced(name, by_entries):
    check_budgets(PROBLEMS[name])


def test_chords_keep_to_the_budget_too():
    scan = ParallelBeam(degrees=np.arange(0, 180, 1.13), bins=450, pitch=0.15, center=225.2)
    assert tomo.projector_size(Grid((64, 64)), scan).stored < 80 * len(scan)
    check_budgets((Grid((64, 64)), scan))


def check_budgets(problem):
    size, G = tomo.projector_size(*problem), tomo.jacobian(*problem)
    assert G.nnz <= size.nonzeros <= 1.01 * G.nnz
    for memory, storage in (size.stored, "stored"), (size.stored / 2, "mixed"):
        A, kept, _ = traced_memory(lambda: tomo.projector(*problem, memory=memory))  # noqa: B023
        assert A.storage == storage
        assert 0.8 * memory < A.nbytes <= kept <= memory
        assert_same_products(A, G)
    data = G @ np.ones(G.shape[1])
    fits = (tomo.solve(B, data, sigma=2, damp=1, max_iter=5).model for B in (A, G))
    assert relative_error(*fits) < 1e-10
    for memory in 0, size.matrix_free:
        A = tomo.projector(*problem, memory=memory)
        assert (A.storage, A.nbytes <= size.matrix_free) == ("matrix-free", True)


@pytest.fixture(scope="module")
def cone_jacobian():
    return tomo.jacobian(*CONE)


@pytest.mark.parametrize("memory", [2e6, 4e6, 9e6, 2e7])
def test_working_images_count_against_the_budget(memory, cone_jacobian, monkeypatch):
    monkeypatch.setattr("tomo.projection.storage._FREE_WORKSPACE", 0)
    monkeypatch.setattr("tomo.projection.tracer._RAYS_AT_ONCE", 256)
    monkeypatch.setenv("TOMO_NUM_THREADS", "1")
    A = tomo.projector(*CONE, np.float32, memory=memory)
    y, x = (np.ones((n, 1), np.float32) for n in A.shape)
    outputs = np.empty_like(y), np.empty_like(x)
    peak = traced_memory(lambda: A.linear_map.sweep(x, y[:1], y, *outputs))[2]
    assert memory / 4 < A.nbytes + peak <= memory
    assert_same_products(A, cone_jacobian)


def test_the_default_budget_follows_the_free_memory(monkeypatch):
    problem = PROBLEMS["irregular"]
    size = tomo.projector_size(*problem).stored
    monkeypatch.setattr("tomo._memory.available", lambda: size)
    A = tomo.projector(*problem)
    assert (A.storage, A.nbytes < 0.6 * size) == ("mixed", True)


def test_what_cannot_fit_is_refused_with_its_size_and_a_remedy(monkeypatch, by_entries):
    with pytest.raises(
        tomo.InputError, match=r'needs .* MB, but memory is 1 kB; use storage="auto'
    ):
        tomo.projector(*PROBLEMS["irregular"], storage="stored", memory=1000)
    monkeypatch.setattr("tomo._memory.available", lambda: 10**8)
    large = Grid((2000, 2000))
    with pytest.raises(tomo.InputError, match=r"needs .* GB of memory, but 100 MB is free; use st"):
        tomo.projector(
            large, ParallelBeam(degrees=np.arange(90) * 1.97, bins=2000), storage="stored"
        )
    with pytest.raises(tomo.InputError, match=r"needs .* GB of memory, .*use fewer cells"):
        tomo.projector(Grid((50_000, 50_000)), ParallelBeam(degrees=[3], bins=5))
    with pytest.raises(tomo.InputError, match=r"needs .* TB of memory, .*use fewer rays"):
        tomo.projector(large, ParallelBeam(degrees=np.arange(10**5), bins=10**6))
