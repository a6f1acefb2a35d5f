import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io
from scipy.optimize import lsq_linear

import tomo
from oracles import differences, random_survey, ray_lengths, relative_error, with_spectrum

KRYLOV = ["lsqr", "cgls", "lsmr"]
GRID, RAYS = random_survey(0, (5, 6), count=40)
G, DATA = ray_lengths(GRID, RAYS), np.random.default_rng(0).normal(2, 3, 40)


def constrained(A, b, bounds):
    return lsq_linear(A, b, bounds, "bvls", 1e-14, max_iter=10_000).x


@pytest.mark.parametrize("method", KRYLOV)
@given(
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    decades=st.integers(0, 3),
    seed=st.integers(0, 9999),
)
def test_any_box_gives_the_constrained_minimum(method, shape, decades, seed):
    random = np.random.default_rng(seed)
    A = with_spectrum(random, shape, np.logspace(0, -decades, min(shape)))
    b, (lower, upper) = (
        random.standard_normal(shape[0]),
        np.sort(random.normal(0, 9, (2, shape[1])), 0),
    )
    lower[random.random(shape[1]) < 0.3], upper[random.random(shape[1]) < 0.3] = -np.inf, np.inf
    fit, best = (
        tomo.solve(A, b, method, bounds=(lower, upper), tol=1e-11),
        constrained(A, b, (lower, upper)),
    )
    assert fit.converged
    assert ((lower <= fit.model) & (fit.model <= upper)).all()
    assert_allclose(A @ fit.model, A @ best, atol=1e-6)


@pytest.mark.parametrize("method", [*KRYLOV, "fista", "sirt", "jacobi", "gauss-seidel", "sor"])
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_with_penalties_a_reference_and_fixed_cells(method, dtype, error):
    fixed, steps = np.arange(30) % 7 == 0, []
    fit = tomo.solve(
        *(tomo.projector(GRID, RAYS, dtype), DATA, method, 2, 0.5, 0.4, 1, 0.3, 5, (0.125, 1)),
        **{"fixed": fixed, "callback": steps.append},
    )
    rough = [0.4 * differences(GRID, axis) for axis in (0, 1)]
    stacked = np.vstack([G / 2, 0.5 * np.eye(30), *rough])[:, ~fixed]
    side = np.pad((DATA - G.sum(axis=1) * 0.3) / 2, (0, len(stacked) - 40))
    expected = np.full(30, 0.3)
    expected[~fixed] += constrained(stacked, side, (0.125 - 0.3, 0.7))
    assert fit.converged
    assert relative_error(fit.model, expected) < error
    assert all(0.125 <= step.model.min() <= step.model.max() <= 1 for step in steps)
    assert len(steps) == fit.iterations


@pytest.mark.parametrize("method", KRYLOV)
@settings(max_examples=12)
@given(count=st.integers(1, 25))
def test_a_run_that_is_cut_short_tells_the_truth_and_runs_alike_in_a_block(method, count):
    sets = [DATA, DATA[::-1], G.sum(axis=1)]
    fits = tomo.solve_many(G, sets, method=method, bounds=(0, None), max_iter=count)
    for fit, data in zip(fits, sets, strict=True):
        alone = tomo.solve(G, data, method, bounds=(0, None), max_iter=count)
        if count <= 10:  # later, a change of 1e-15 in the data moves the model as much as 1e-5
            assert_allclose(fit.model, alone.model, atol=1e-6)
        assert fit.iterations == len(fit.history) - 1 == count
        assert fit.history.chi2[-1] == pytest.approx(np.mean((G @ fit.model - data) ** 2))
        assert fit.chi2 < fit.history.chi2[0]


def test_bounds_that_never_bind_cost_nothing():
    plain, boxed = (tomo.solve(G, DATA, damp=0.1, bounds=box) for box in (None, (-1e6, 1e6)))
    assert_array_equal(plain.model, boxed.model)


def test_zero_outside_the_box_equal_bounds_and_column_scaling():
    assert_allclose(tomo.solve(np.eye(2), [0, 0], bounds=([1, -3], [2, -2])).model, [1, -2])
    assert_allclose(tomo.solve([[1, 1]], [5], bounds=([1, 0], [1, 9])).model, [1, 4])
    fit = tomo.solve(G, DATA, bounds=(0, 1), precondition="columns", tol=1e-11)
    assert_allclose(G @ fit.model, G @ constrained(G, DATA, (0, 1)), atol=1e-7)


@pytest.mark.parametrize("strategy", ["jumping", "creeping"])
def test_nonlinear_steps_keep_the_bounds(strategy):
    def forward(m):
        return np.exp(m), np.diag(np.exp(m))

    fit = tomo.gauss_newton(forward, np.exp([-1, 0.5, 3]), [5, 5, 5], strategy, bounds=(0, 2))
    assert_allclose(fit.model, [0, 0.5, 2], atol=1e-7)


@pytest.mark.parametrize("name", ["well1033", "illc1033"])
def test_saunders_matrices_without_negative_cells(measured, name):
    A, b = (io.mmread(measured / "matrices" / f"{name}{end}.mtx.gz") for end in ("", "_rhs1"))
    fit = tomo.solve(A, b[:, 0], bounds=(0, None), tol=1e-11)
    assert fit.converged
    assert relative_error(fit.model, constrained(A.toarray(), b[:, 0], (0, np.inf))) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": 0}, "must be a pair"),
        ({"bounds": (2, 1)}, "at most the upper"),
        ({"bounds": (np.nan, 1)}, "lower bound must be finite or -inf"),
        ({"bounds": (None, [1, 2])}, r"upper bound must have shape \(30,\)"),
        ({"bounds": (1, 2), "fixed": np.arange(30) == 4}, r"reference\[4\] is 0"),
        ({"bounds": (0, 1), "precondition": "fourier"}, "no method honours bounds together"),
    ],
)
def test_bad_bounds(options, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.solve(G, DATA, **options)
