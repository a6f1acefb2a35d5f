import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import tomo
from oracles import random_survey, relative_error
from samples import GRID, RAYS, TIMES

G = tomo.jacobian(GRID, RAYS).toarray()
KINDS = [np.asarray, sparse.csr_array, aslinearoperator]
SHAPES = {"exponential": lambda r: np.exp(-r), "gaussian": lambda r: np.exp(-(r**2) / 2)}
shapes = pytest.mark.parametrize("shape", SHAPES)


def covariance(shape, grid, length, std=1.0):
    points = np.stack(np.meshgrid(*grid.centers, indexing="ij"), -1).reshape(grid.size, -1) / length
    return SHAPES[shape](cdist(points, points)) * np.outer(std, std)


def posterior_mean(C, errors, J=G, data=TIMES):
    return 1 + C @ J.T @ np.linalg.solve(J @ C @ J.T + errors, data - J.sum(axis=1))


@shapes
@given(cells=st.lists(st.integers(1, 7), min_size=1, max_size=3), seed=st.integers(0, 999))
def test_products_are_exact_on_even_and_uneven_cells(shape, cells, seed):
    random = np.random.default_rng(seed)
    length, spacing = 10 ** random.uniform(-1, 2, (2, len(cells)))
    grid = tomo.Grid(cells, spacing, 5e5) if seed % 3 else random_survey(seed, cells)[0]
    std, x = random.uniform(0, 2, cells), random.standard_normal((grid.size, 2))
    C = getattr(tomo.Covariance, shape)(grid, length, std)
    assert_allclose(C @ x, covariance(shape, grid, length, std) @ x, atol=1e-7)


@shapes
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 2e-3)])
@pytest.mark.parametrize("length", [(4, 1), 30])
def test_a_prior_covariance_gives_the_posterior_mean(shape, dtype, error, length):
    C, steps = getattr(tomo.Covariance, shape)(GRID, length, 0.1), []
    options = {"sigma": 0.02, "reference": 1, "prior_covariance": C, "callback": steps.append}
    tol = 1e-10 if dtype is np.float64 else None
    fit = tomo.solve(tomo.projector(GRID, RAYS, dtype), TIMES, tol=tol, **options)
    dense, errors = covariance(shape, GRID, length, 0.1), 4e-4 * np.eye(225)
    left = TIMES - G.sum(axis=1)
    assert (fit.converged, fit.method, fit.model.dtype) == (True, "cgls", dtype)
    assert relative_error(fit.model, posterior_mean(dense, errors)) < error
    assert_array_equal(steps[-1].model, fit.model)
    least = left @ np.linalg.solve(G @ dense @ G.T + errors, left)
    assert fit.history.objective[-1] == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_covariance_and_precision_agree_beside_damping_and_correlated_errors(kind):
    C = covariance("exponential", GRID, 2, 0.1)
    errors = 4e-4 * (np.eye(225) + 0.4 * (np.eye(225, k=15) + np.eye(225, k=-15)))
    used = np.arange(225) % 7 > 0
    damped = np.linalg.inv(np.linalg.inv(C) + 25 * np.eye(60))
    expected = posterior_mean(damped, errors[np.ix_(used, used)], G[used], TIMES[used])
    residual = (G @ expected - TIMES)[used]
    for prior in {"prior_covariance": kind(C)}, {"prior_precision": kind(np.linalg.inv(C))}:
        options = {"damp": 5, "reference": 1, "mask": ~used, "tol": 1e-11}
        fit = tomo.solve(G, TIMES, data_covariance=kind(errors), **options, **prior)
        assert relative_error(fit.model, expected) < 1e-8
        chi2 = residual @ np.linalg.solve(errors[np.ix_(used, used)], residual) / used.sum()
        assert fit.chi2 == pytest.approx(chi2)
        assert fit.relative_residual == pytest.approx(
            np.linalg.norm(residual) / np.linalg.norm(TIMES[used])
        )


def test_a_diagonal_data_covariance_is_sigma():
    sigma, A = np.linspace(0.02, 0.04, 225), tomo.projector(GRID, RAYS)
    plain = tomo.solve(A, TIMES, sigma=sigma, smooth="auto")
    fit = tomo.solve(A, TIMES, data_covariance=sparse.diags_array(sigma**2), smooth="auto")
    assert fit.smooth == pytest.approx(plain.smooth, rel=1e-3)
    assert relative_error(fit.model, plain.model) < 1e-4


def test_a_precision_with_fixed_cells_and_a_start():
    fit = tomo.solve(
        np.eye(2), [3, 3], prior_precision=[[2, -1], [-1, 2]], fixed=[True, False], start=9
    )
    assert_allclose(fit.model, [0, 1])


@shapes
@pytest.mark.parametrize("length", [(1, 3), 6])
def test_draws_by_fft_have_the_covariance(shape, length, monkeypatch):
    monkeypatch.setattr("tomo.appraisal.prior_samples._MOST_DENSE", 0)
    grid, std = tomo.Grid((3, 4)), np.linspace(1, 2, 12)
    C = getattr(tomo.Covariance, shape)(grid, length, std)
    draws = tomo.prior_samples(2000, covariance=C, reference=5)
    changes = (draws.reshape(2000, 12) - 5) / std
    assert draws.shape == (2000, 3, 4)
    assert abs(changes.T @ changes / 2000 - covariance(shape, grid, length)).max() < 0.12
    assert_array_equal(draws[:2], tomo.prior_samples(2, covariance=C, reference=5))


@pytest.mark.parametrize("most_dense", [0, 60])
@pytest.mark.parametrize(("name", "power"), [("covariance", 0.5), ("precision", -0.5)])
def test_draws_from_any_operator_are_its_root_times_noise(name, power, most_dense, monkeypatch):
    monkeypatch.setattr("tomo.appraisal.prior_samples._MOST_DENSE", most_dense)
    C = covariance("exponential", GRID, 2)
    values, vectors = np.linalg.eigh(C)
    expected = (
        np.random.default_rng(3).standard_normal((2, 60)) @ (vectors * values**power) @ vectors.T
    )
    draws = tomo.prior_samples(2, grid=GRID, seed=3, **{name: aslinearoperator(C)})
    assert draws.shape == (2, 6, 10)
    assert relative_error(draws, expected) < 1e-4


def test_draws_that_cannot_be_exact_are_reported(monkeypatch):
    monkeypatch.setattr("tomo.operators.covariance._MOST_PERIODIC_CELLS", 10_000)
    with pytest.warns(tomo.TomoWarning, match="covariance is off by"):
        tomo.prior_samples(1, covariance=tomo.Covariance.gaussian(tomo.Grid((50, 50)), 40))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data_covariance": np.eye(2), "sigma": 1}, "either sigma or data_covariance"),
        ({"data_covariance": np.eye(3)}, r"must have shape \(2, 2\)"),
        ({"data_covariance": np.ones((2, 2))}, "positive definite"),
        ({"data_covariance": sparse.csr_array([[1, 2], [2, 1]])}, "positive definite"),
        ({"data_covariance": [[1, 0.5], [0, 1]]}, "must be symmetric"),
        ({"prior_covariance": np.diag([1, -1])}, "positive semi-definite"),
        ({"prior_precision": np.diag([1, -3])}, "positive semi-definite"),
        ({"prior_precision": np.ones((3, 2))}, "must be square"),
        ({"prior_covariance": np.eye(2), "bounds": (0, 1)}, "no method honours"),
        ({"prior_covariance": np.eye(2), "damp": "auto"}, "beside a Gaussian prior"),
    ],
)
def test_bad_covariances(options, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.solve(np.eye(2), [1, 2], **options)


def test_bad_priors():
    with pytest.raises(tomo.InputError, match="length must be positive"):
        tomo.Covariance.exponential(GRID, 0)
    with pytest.raises(tomo.InputError, match="either covariance= or precision="):
        tomo.prior_samples(1)
    with pytest.raises(tomo.InputError, match="positive definite to draw from"):
        tomo.prior_samples(1, precision=np.ones((2, 2)))
    C = tomo.Covariance.gaussian(tomo.Grid((10, 6)), 1)
    with pytest.raises(tomo.InputError, match="but A is on"):
        tomo.solve(tomo.projector(GRID, RAYS), TIMES, prior_covariance=C)
