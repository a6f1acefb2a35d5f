import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import io, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr, lsqr

import tomo
from oracles import T, relative_error, sums, with_spectrum

pytestmark = pytest.mark.parametrize("method", ["lsqr", "cgls", "lsmr"])


def test_an_exact_answer_in_one_step_divides_by_no_zero(method):
    fit = tomo.solve(np.eye(2), [2, 4], method, tol=0, max_iter=10)
    assert_allclose(fit.model, [2, 4])
    assert (fit.converged, fit.reason) == (True, "precision")


@pytest.mark.parametrize("data", [[0, 0, 0], [1, 1, -1]])
@pytest.mark.parametrize("start", [None, [3, -1]])
def test_data_outside_the_range_give_zero(method, data, start):
    fit = tomo.solve(T, data, method, start=start)
    assert_allclose(fit.model, 0, atol=1e-14 if start else 0)
    assert fit.converged


def test_the_start_is_not_the_reference(method):
    problem = np.eye(2), [2, 4], method
    assert_allclose(tomo.solve(*problem, damp=1, start=[10, 10]).model, [1, 2])
    assert_allclose(tomo.solve(*problem, damp=1, reference=[10, 10]).model, [6, 7])


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_iterating_past_convergence_does_no_harm(method, dtype, error):
    G, data = sums(8) * np.linspace(1, 2, 16)[:, None], np.arange(16) ** 2
    fit = tomo.solve(sparse.csr_array(G.astype(dtype)), data, method, tol=0, max_iter=300)
    assert relative_error(fit.model, np.linalg.pinv(G) @ data) < error
    assert fit.converged


@pytest.mark.parametrize(
    ("scale", "dtype"), [(1e-20, "f8"), (1e-20, "f4"), (1e20, "f4"), (1e-150, "f8"), (1e150, "f8")]
)
def test_units_do_not_matter(method, scale, dtype):
    fit = tomo.solve((T * scale).astype(dtype), np.array([1, 2, 4]) * scale, method)
    assert_allclose(fit.model, [4 / 3, 7 / 3], rtol=1e-6)
    assert fit.converged


@given(
    shape=st.tuples(st.integers(1, 25), st.integers(1, 25)),
    missing=st.integers(0, 5),
    kind=st.sampled_from([np.asarray, sparse.csr_array, aslinearoperator]),
    seed=st.integers(0, 999),
)
def test_every_shape_and_rank_gives_the_pseudo_inverse(method, shape, missing, kind, seed):
    random = np.random.default_rng(seed)
    G = with_spectrum(random, shape, np.geomspace(1, 0.01, max(min(shape) - missing, 1)))
    data = random.standard_normal(len(G))
    fit = tomo.solve(kind(G), data, method, tol=1e-12)
    assert fit.converged
    assert relative_error(fit.model, np.linalg.pinv(G, rtol=1e-10) @ data) < 1e-8


@pytest.mark.parametrize("steps", [0, 1, 4])
def test_early_iterates_equal_scipys(method, steps):
    G, data = np.split(np.random.default_rng(0).standard_normal((30, 21)), [20], axis=1)
    fit = tomo.solve(G, data.ravel(), method, damp=0.7, max_iter=steps)
    peer = (
        partial(lsmr, maxiter=steps)
        if method == "lsmr" and steps
        else partial(lsqr, iter_lim=steps)
    )
    assert_allclose(fit.model, peer(G, data, damp=0.7)[0])
    assert (fit.iterations, fit.reason, fit.converged) == (steps, "max_iter", False)


@pytest.mark.parametrize(("name", "length"), [("illc1033", 10302.3152), ("well1033", 10278.82228)])
def test_saunders_matrices(method, name, length, measured):
    files = sorted((measured / "matrices").glob(f"{name}*"), key=lambda path: len(path.name))
    G, data = (sparse.csr_array(io.mmread(path)) for path in files)
    fit = tomo.solve(G, data.toarray().ravel(), method, tol=1e-12)
    assert fit.converged
    assert np.linalg.norm(fit.model) == pytest.approx(length, rel=1e-8)
    assert np.sqrt(fit.chi2 * 1033) == pytest.approx(0.75215787, rel=1e-7)


def test_a_wrong_adjoint_is_not_called_converged(method):
    G, H, data = np.split(np.random.default_rng(0).standard_normal((30, 11)), [5, 10], axis=1)
    A = LinearOperator(G.shape, lambda x: G @ x, lambda y: (G + 0.3 * H).T @ y)
    with pytest.warns(tomo.TomoWarning, match="not converged|stalled"):
        assert not tomo.solve(A, data.ravel(), method).converged


def test_an_unreachable_tolerance_is_not_called_converged(method):
    G, data = np.split(np.random.default_rng(0).standard_normal((30, 21)), [20], axis=1)
    with pytest.warns(tomo.TomoWarning, match="stalled.*float32"):
        fit = tomo.solve(G.astype(np.float32), data.ravel(), method, tol=1e-14)
    assert (fit.converged, fit.reason) == (False, "stalled")


def test_a_heavy_penalty_does_not_end_the_iteration_early(method):
    data = np.linspace(1, 3, 30) ** 2
    fit = tomo.solve(np.eye(30), data, method, smooth=1e6, grid=tomo.Grid(30))
    assert_allclose(fit.model, data.mean(), rtol=1e-4)


def test_the_default_limit_is_not_reached_in_silence(method, monkeypatch):
    monkeypatch.setattr("tomo.inversion.settings.DEFAULT_MAX_ITER", 3)
    with pytest.warns(tomo.TomoWarning, match="not converged in 3 iterations"):
        assert not tomo.solve(np.diag(np.arange(1, 9)), np.ones(8), method).converged


def test_memory_does_not_grow_with_iterations(method):
    cells = 50_000
    A = tomo.as_operator(sparse.diags_array(np.geomspace(1, 1e-4, cells)), tomo.Grid(cells))
    peaks = []
    for steps in 1, 10, 200:  # the first compiles
        tracemalloc.start()
        fit = tomo.solve(A, np.ones(cells), method, damp=1e-4, smooth=1e-3, max_iter=steps)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert fit.iterations == steps
    assert peaks[2] - peaks[1] < 8 * cells / 2
