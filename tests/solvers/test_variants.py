"""The methods other than LSQR, CGLS and LSMR, against dense answers and their textbook steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tomo
from oracles import T, differences, penalized, random_survey, ray_lengths, relative_error

SQUARE = ["cg", "pcg", "steepest-descent", "jacobi", "gauss-seidel", "sor"]
PENALIZED = [*SQUARE, "sirt", "fista"]
BY_ROWS = ["sirt", "sart", "kaczmarz"]
KINDS = [np.asarray, sparse.csr_array, aslinearoperator]

GRID, RAYS = random_survey(0, (3, 4), count=60)
G, MODEL = ray_lengths(GRID, RAYS), np.arange(12.0)
NOISY = G @ MODEL + np.random.default_rng(0).standard_normal(60)
LAPLACE = 2.2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1) + np.diag(MODEL / 10)


@pytest.mark.parametrize("method", PENALIZED)
@settings(max_examples=8)
@given(shape=st.lists(st.integers(1, 3), min_size=1, max_size=3), seed=st.integers(0, 999))
def test_all_terms_together(method, shape, seed):
    grid, rays = random_survey(seed, shape, count=12)
    random = np.random.default_rng(seed)
    data, sigma = random.uniform(0.5, 2, (2, 12))
    reference, start, weights = random.uniform(0.5, 2, (3, *shape))
    mask, fixed = np.arange(12) % 5 == 0, random.random(shape) < 0.2
    own = sparse.csr_array(random.standard_normal((2, grid.size)))
    fit = tomo.solve(
        *(tomo.projector(grid, rays), data, method, sigma, 2, 0.7, 1 + seed % 2, reference, start),
        **{"mask": mask, "fixed": fixed, "cell_weights": weights, "penalty": own, "tol": 1e-10},
    )
    dense, free = ray_lengths(grid, rays)[~mask], ~fixed.ravel()
    rough = [0.7 * differences(grid, axis, 1 + seed % 2) for axis in range(len(shape))]
    penalties = [P * free for P in (2 * np.diag(weights.ravel()), own.toarray(), *rough)]
    left = data[~mask] - dense @ reference.ravel()
    expected = reference.ravel() + penalized(dense * free, left, sigma[~mask], penalties)
    assert (fit.converged, fit.method) == (True, method)
    assert relative_error(fit.model, expected) < 1e-7


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", [*PENALIZED, "sart", "kaczmarz"])
def test_consistent_data_with_entries_of_both_signs(method, kind, any_threads):
    A = np.random.default_rng(0).standard_normal((40, 12))
    fit = tomo.solve(kind(A), A @ MODEL, method)
    assert fit.converged
    assert relative_error(fit.model, MODEL) < 1e-6


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-13), (np.float32, 2e-5)])
@pytest.mark.parametrize("method", [*PENALIZED, "kaczmarz"])
def test_tol_0_ends_at_the_precision(method, dtype, error):
    fit = tomo.solve(tomo.projector(GRID, RAYS, dtype), NOISY, method, damp=3, tol=0)
    assert (fit.reason, fit.model.dtype) == ("precision", dtype)
    assert relative_error(fit.model, penalized(G, NOISY, 1, [3 * np.eye(12)])) < error


@pytest.mark.parametrize("method", [*PENALIZED, "sart", "kaczmarz"])
def test_zero_data_tiny_units_and_a_target(method):
    assert not tomo.solve(T, [0, 0, 0], method).model.any()
    assert_allclose(tomo.solve(T * 1e-20, [1e-20, 2e-20, 3e-20], method).model, [1, 2], rtol=1e-6)
    fit = tomo.solve(tomo.projector(GRID, RAYS), NOISY, method, sigma=3, target_chi2=1)
    assert fit.reason == "chi2"
    assert fit.chi2 == pytest.approx(fit.history.chi2[-1])
    assert fit.chi2 <= 1 < fit.history.chi2[-2]


@pytest.mark.parametrize("method", ["lsmr", *PENALIZED, "sart", "kaczmarz"])
def test_many_sets_as_if_alone(method):
    A, sets = tomo.projector(GRID, RAYS), [NOISY, 0 * NOISY, 1e9 * NOISY[::-1]]
    masks = np.random.default_rng(0).random((3, 60)) < 0.2
    fits = tomo.solve_many(A, sets, method=method, mask=masks, max_iter=5)
    for fit, data, mask in zip(fits, sets, masks, strict=True):
        assert_allclose(fit.model, tomo.solve(A, data, method, mask=mask, max_iter=5).model, 1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", SQUARE)
@pytest.mark.parametrize("normal", [None, True, False])
def test_a_square_system(method, kind, normal):
    fit = tomo.solve(kind(LAPLACE), LAPLACE @ MODEL, method, normal_equations=normal, tol=1e-10)
    assert (fit.converged, fit.normal_equations) == (True, bool(normal))
    assert relative_error(fit.model, MODEL) < 1e-7


def test_steepest_descent_zigzags_as_known():
    fit = tomo.solve(np.diag([10.0, 1]), [1, -1], "steepest_descent", max_iter=20)
    assert_allclose(np.sqrt(fit.history.objective), 2**0.5 * (9 / 11) ** np.arange(21))


def test_cg_on_the_hilbert_matrix_without_an_adjoint():
    A = LinearOperator((8, 8), linalg.hilbert(8).dot, dtype=float)
    fit = tomo.solve(A, np.ones(8), "cg", tol=1e-11)
    assert_allclose(fit.model, [-8, 504, -7560, 46200, -138600, 216216, -168168, 51480], 1e-5)
    assert_allclose(fit.spectrum.values[:3], [1.6959390, 0.29812521, 0.026212844], 1e-7)


@pytest.mark.parametrize("method", ["cg", "pcg", "steepest-descent"])
def test_the_inverse_as_preconditioner_takes_one_step(method):
    assert tomo.solve(LAPLACE, MODEL, method, precondition=np.linalg.inv(LAPLACE)).iterations == 1
    fit = tomo.solve(G, NOISY, method, precondition=np.linalg.inv(G.T @ G))
    assert fit.iterations == 1
    assert_allclose(fit.model, penalized(G, NOISY))


def test_pcg_scales_by_the_diagonal():
    A = np.diag(10.0 ** np.arange(6))
    assert tomo.solve(A, np.ones(6), "pcg").iterations == 1
    assert tomo.solve(A, np.ones(6), "cg").iterations >= 6


@pytest.mark.parametrize(
    ("method", "omega"), [("jacobi", 0.3), ("gauss-seidel", None), ("sor", 1.3)]
)
@pytest.mark.parametrize("A", [LAPLACE + np.eye(12, k=3) / 5, G])
def test_splittings_take_the_textbook_steps(method, omega, A):
    data, x = A @ MODEL, np.zeros(12)
    S, b = (A, data) if len(A) == 12 else (A.T @ A, A.T @ data)
    M = np.diag(S.diagonal()) / (omega or 1) + np.tril(S, -1) * (method != "jacobi")
    for _ in range(3):
        x += np.linalg.solve(M, b - S @ x)
    assert_allclose(tomo.solve(A, data, method, max_iter=3, relaxation=omega).model, x)


@pytest.mark.parametrize(("method", "blocks"), [("sirt", None), ("sart", 1), ("sart", 2)])
def test_sirt_and_sart_take_the_textbook_steps(method, blocks):
    x, parts = np.ones(12), np.split(np.arange(60), blocks or 1)
    for rows in 3 * parts:
        B = G[rows]
        x = (x + 0.8 * B.T @ ((NOISY[rows] - B @ x) / B.sum(axis=1)) / B.sum(axis=0)).clip(1, 9)
    options = {"max_iter": 3, "relaxation": 0.8, "blocks": blocks}
    fit = tomo.solve(tomo.projector(GRID, RAYS), NOISY, method, bounds=(1, 9), **options)
    assert_allclose(fit.model.ravel(), x)


def test_kaczmarz_takes_the_textbook_steps_and_damps_exactly():
    x = np.zeros(12)
    for row, datum in 2 * list(zip(G, NOISY, strict=True)):
        x += 0.5 * row * (datum - row @ x) / (row @ row)
    assert_allclose(tomo.solve(G, NOISY, "art", max_iter=2, relaxation=0.5).model, x)
    sigma = np.linspace(1, 3, 60)
    fit = tomo.solve(G, NOISY, "kaczmarz", sigma, damp=0.7, reference=2, tol=1e-10)
    assert relative_error(fit.model, penalized(G, NOISY, sigma, [0.7 * np.eye(12)], 2)) < 1e-8


@pytest.mark.parametrize("method", BY_ROWS)
def test_a_limit_that_is_not_the_least_squares_solution_is_not_called_converged(method):
    with pytest.warns(tomo.TomoWarning, match="not the least-squares solution"):
        fit = tomo.solve(G, NOISY, method)
    assert fit.reason == "stalled"
    if method == "sirt":
        assert relative_error(fit.model, penalized(G, NOISY, G.sum(axis=1) ** 0.5)) < 1e-6


def test_sart_takes_a_scans_views_in_a_spread_order():
    scan, grid = tomo.ParallelBeam(degrees=np.arange(90) * 2, bins=46), tomo.Grid((32, 32))
    A, truth = tomo.projector(grid, scan), tomo.Phantom.shepp_logan(15).sample(grid, oversample=3)
    errors = [
        relative_error(tomo.solve(A, A.project(truth), method, max_iter=2).model, truth)
        for method in ("sart", "sirt")
    ]
    assert errors[0] < 0.15 < 0.5 < errors[1]


def test_divergence_is_reported():
    A = [[1.0, 3], [2, 1]]
    with pytest.warns(tomo.TomoWarning, match="diverges.*normal_equations=True"):
        fit = tomo.solve(A, [4, 3], "gauss-seidel")
    assert (fit.reason, fit.converged, np.isfinite(fit.model).all()) == ("diverged", False, True)
    assert_allclose(tomo.solve(A, [4, 3], "gauss-seidel", normal_equations=True).model, 1, 1e-6)
    assert_allclose(tomo.solve(A, [4, 3], "cg").model, 1)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("sart", {"smooth": 1}, '"sart" cannot honour smooth or penalty; use "lsqr"'),
        ("kaczmarz", {"sigma": [1, 2, 3]}, "uneven sigma without damp"),
        ("kaczmarz", {"damp": 1, "start": 1}, "damp together with start"),
        ("cg", {"bounds": (0, None)}, 'cannot honour bounds; use "lsqr"'),
        ("lsqr", {"tv": 1}, 'cannot honour tv; use "fista"$'),
        ("lsqr", {"relaxation": 1}, 'cannot honour relaxation; use "sor"'),
        (None, {"blocks": 2}, 'use "sart" or "kaczmarz"'),
        ("gauss-seidel", {"relaxation": 1.5}, 'use "sor"'),
        ("sirt", {"precondition": "columns"}, "cannot honour precondition"),
        ("sirt", {"cell_weights": [1, 2]}, "cell_weights without damp"),
        ("sirt", {"misfit": 1}, "a robust misfit"),
        ("lsmr", {"precondition": np.eye(2)}, 'an operator as precondition; use "cg"'),
        ("lsqr", {"prior_precision": np.eye(2)}, 'use "cgls" or "cg"'),
        (None, {"tv": 1, "relaxation": 1}, "no method honours tv together with relaxation"),
        ("cg", {"normal_equations": False}, r"needs a square A, but its shape is \(3, 2\)"),
        ("cg", {"precondition": -np.eye(2)}, "must be positive definite"),
        ("cg", {"precondition": [[1, 1], [0, 1]]}, "must be symmetric"),
        ("sor", {"relaxation": 2}, "between 0 and 2"),
        ("sart", {"blocks": 4}, "at most the 3 data"),
    ],
)
def test_what_a_method_cannot_honour_is_refused(method, options, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.solve(T, [1, 2, 3], method, grid=tomo.Grid(2), **options)


@pytest.mark.parametrize(
    ("A", "method", "message"),
    [
        ([[1, 2], [0, 1]], "cg", "symmetric"),
        ([[1, 0], [0, -2]], "cg", "not positive definite"),
        ([[1, 2], [3, 0]], "jacobi", r"A\[1, 1\] is 0"),
    ],
)
def test_unsuitable_square_systems_are_refused(A, method, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.solve(A, [1, 1], method, normal_equations=False)


def test_a_large_operator_has_no_entries_to_give():
    A = aslinearoperator(sparse.eye_array(10_000))
    assert tomo.solve(A, np.ones(10_000), "sirt").converged
    with pytest.raises(tomo.InputError, match="give it as a sparse array"):
        tomo.solve(A, np.ones(10_000), "kaczmarz")
