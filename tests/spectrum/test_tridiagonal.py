import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal, hessenberg, hilbert

import tomo
from oracles import penalized, sums, with_spectrum

HILBERT = np.array([1.6959390, 0.29812521, 0.026212844, 0.0014676881])
# A few values far above the rest converge at once, and then breed copies.
OUTLIERS = np.array([100, 60, 40, *np.linspace(10, 1, 400)])


@pytest.mark.parametrize("method", ["cg", "lanczos"])
def test_hilbert_eigenvalues_from_a_few_steps(method):
    exact = np.linalg.eigvalsh(hilbert(8))[::-1]
    assert_allclose(exact[:4], HILBERT, rtol=1e-7)
    three, five = (tomo.tridiagonalize(hilbert(8), n, np.ones(8), method=method) for n in (3, 5))
    assert_allclose(1 - three.values / exact[:3], [1.9e-8, 7.2e-5, 0.069], rtol=0.03)
    assert 1 - five.values[3] / exact[3] == pytest.approx(1.7e-6, rel=0.03)


def test_the_hilbert_system():
    solution = [-8, 504, -7560, 46200, -138600, 216216, -168168, 51480]
    assert_allclose(tomo.solve(hilbert(8), np.ones(8), tol=0).model, solution, rtol=1e-4)


def test_steepest_descent_is_cg_restarted_at_every_step():
    S, r = np.diag([10.0, 1]), np.array([1.0, -1])
    for i in range(6):
        assert np.linalg.norm(r) == pytest.approx(2**0.5 * (9 / 11) ** i)
        r = r - S @ r / tomo.tridiagonalize(S, 1, r, method="cg").diagonal[0]


@pytest.mark.parametrize("method", ["lanczos", "cg", "cgls", "lsqr"])
def test_the_matrix_is_householders(method):
    G = np.random.default_rng(0).standard_normal((20, 12))
    first = np.eye(12)[0]
    if method in ("cgls", "lsqr"):
        T = tomo.solve(G, np.linalg.pinv(G.T) @ first, method, max_iter=6).spectrum
    else:
        T = tomo.tridiagonalize(G.T @ G, 6, first, method=method)
    exact = hessenberg(G.T @ G)[:6, :6]
    assert_allclose(T.diagonal, np.diag(exact))
    assert_allclose(T.off_diagonal, abs(np.diag(exact, 1)) * (1 if method == "lanczos" else -1))


@pytest.mark.parametrize("method", ["lanczos", "cg", "cgls", "lsqr"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_copies_are_merged_and_false_values_removed(method, dtype):
    S = sparse.diags_array(OUTLIERS.astype(dtype))
    for steps in range(20, 71):
        if method in ("cgls", "lsqr"):
            T = tomo.solve(S, np.ones(403), method, tol=0, max_iter=steps).spectrum
        else:
            T = tomo.tridiagonalize(S, steps, method=method)
        # Where a false value passes a true one they mix, and only their errors tell them apart.
        assert_allclose(T.values[T.values > 10.1], [100, 60, 40], rtol=1e-5, err_msg=str(steps))
        assert (abs(T.values[:, None] - OUTLIERS).min(axis=1) <= T.errors).all()
    raw = eigvalsh_tridiagonal(T.diagonal, T.off_diagonal)
    assert np.sum(raw > 0.99 * raw.max()) > 1
    assert 80 < T.condition < 100.01


@pytest.mark.parametrize("reorthogonalize", [False, True])
def test_a_whole_indefinite_spectrum(reorthogonalize):
    values = np.array([50, 20, *np.linspace(3, 0.5, 30), -1, -30])
    T = tomo.tridiagonalize(np.diag(values), 200, reorthogonalize=reorthogonalize)
    assert_allclose(T.values, values, rtol=1e-10)
    assert T.condition == pytest.approx(100)
    assert len(T.diagonal) == (34 if reorthogonalize else 200)


@pytest.mark.parametrize("scale", [1e-120, 1])
def test_a_fit_sees_the_weighted_and_damped_system(scale):
    G, data = np.split(np.random.default_rng(0).standard_normal((20, 13)), [12], axis=1)
    T = tomo.solve(G * scale, data.ravel(), sigma=0.5, damp=3 * scale, tol=1e-14).spectrum
    exact = np.hypot(2 * np.linalg.svd(G, compute_uv=False), 3)
    assert_allclose(T.values / scale, exact)
    assert T.condition == pytest.approx(exact[0] / exact[-1])


def test_one_start_sees_a_repeated_value_once():
    assert_allclose(tomo.solve(sums(4), np.arange(8)).spectrum.values, [8**0.5, 2])
    assert_allclose(tomo.tridiagonalize(np.eye(5), 4).values, [1])


def test_a_fit_of_no_steps_has_no_values():
    T = tomo.solve(np.eye(2), [0, 0]).spectrum
    assert (len(T.values), len(T.errors), len(T.diagonal), T.condition) == (0, 0, 0, 1)


@pytest.mark.parametrize(
    ("S", "options", "message"),
    [
        (sums(3), {}, r"square, but has shape \(6, 9\)"),
        (np.tri(3), {}, "must be symmetric"),
        (-np.eye(3), {"method": "cg"}, "positive definite"),
        (np.eye(3), {"start": np.zeros(3)}, "all zeros"),
        (np.eye(3), {"method": "cg", "reorthogonalize": True}, 'use method="lanczos"'),
    ],
)
def test_bad_arguments(S, options, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.tridiagonalize(S, 3, **options)


def test_hestenes_example():
    data = [5, 6, 5, -12]
    inverse = tomo.pseudo_inverse([[1, 2], [-4, 5], [-1, 3], [2, -7]], data)
    assert_allclose(inverse @ data, [1, 2])
    assert_allclose(689 * inverse.directions @ inverse.directions.T, [[87, 35], [35, 22]])
    assert_allclose(689 * (inverse @ np.eye(4)), [[157, -173, 18, -71], [79, -30, 31, -84]])


@given(st.tuples(st.integers(1, 20), st.integers(1, 20)), st.integers(0, 6), st.integers(0, 999))
def test_hestenes_sum_ends_as_the_pseudo_inverse(shape, missing, seed):
    random = np.random.default_rng(seed)
    G = with_spectrum(random, shape, random.choice([1, 0.3, 0.01], max(min(shape) - missing, 1)))
    data, sigma, other = random.uniform(0.5, 2, (3, len(G)))
    inverse = tomo.pseudo_inverse(G, data, sigma=sigma if seed % 2 else None)
    expected = penalized(G, other, sigma if seed % 2 else 1)
    assert np.linalg.norm(inverse @ other - expected) < 1e-6 * np.linalg.norm(expected)


def test_a_partial_hestenes_sum_gives_the_cgls_iterate():
    G, data = np.random.default_rng(0).standard_normal((20, 12)), np.ones(20)
    expected = tomo.solve(G, data, "cgls", max_iter=4).model
    assert_allclose(tomo.pseudo_inverse(G, data, 4) @ data, expected)
