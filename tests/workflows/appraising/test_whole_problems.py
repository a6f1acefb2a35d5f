"""A result, and its file, hold all that an appraisal needs."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

import samples
import tomo
from oracles import differences
from samples import GRID, ON_GRID, RAYS, TIMES, scan, table

pytestmark = samples.ALONG_STRAIGHT_RAYS
G, CELLS = tomo.jacobian(GRID, RAYS).toarray(), {"cell": 1, "extent": (0, 6, 0, 10)}
A, EYE, F = tomo.projector(GRID, RAYS), np.eye(60), G.T @ G / 0.02**2
ERRORS = 0.02**2 * sparse.diags_array([0.3, 1, 0.3], offsets=[-1, 0, 1], shape=(225, 225))
PRIOR = tomo.Covariance.exponential(GRID, (4, 2), 0.1)
ROUGH = differences(GRID, 1)
MAPS = "resolution", "posterior_std", "noise_std"


def dense(F, P, held=False):
    free = ~np.broadcast_to(np.ravel(held), len(F))
    C = np.zeros(F.shape)
    C[np.ix_(free, free)] = np.linalg.inv((F + P)[np.ix_(free, free)])
    return np.array([np.diag(C @ F), np.diag(C) ** 0.5, np.diag(C @ F @ C) ** 0.5])


def assert_appraised(result, expected, rtol=1e-5):
    tomo.save("kept.h5", result)
    for given in result, tomo.load("kept.h5"):
        quality = tomo.appraise(given)
        assert_allclose([getattr(quality, name).ravel() for name in MAPS], expected, rtol, 1e-9)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def huber(result):
    weights = np.minimum(1, 1.345 * 0.02 / abs(result.residuals.data))
    return dense(G.T * weights @ G / 0.02**2, 900 * EYE)


def bounded(result):
    held = abs(result.model - 1.095) > 0.095 - 1e-12
    assert 0 < held.sum() < 60
    return dense(F, 900 * EYE, held)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({"damp": 30, "bounds": "1,1.19"}, bounded),
        ({"damp": 30, "misfit": "huber"}, huber),
        (
            {"prior_covariance": "exponential,0.1,4,2"},
            lambda _: dense(F, np.linalg.inv(PRIOR @ EYE)),
        ),
        ({"prior_precision": "Q.npy"}, lambda _: dense(F, 99 * ROUGH.T @ ROUGH + EYE)),
        (
            {"damp": 30, "data_covariance": "E.npz"},
            lambda _: dense(G.T @ np.linalg.solve(ERRORS.toarray(), G), 900 * EYE),
        ),
        (
            {"damp": 1, "smooth": 5, "axis_weights": "0,2"},
            lambda _: dense(F, 100 * ROUGH.T @ ROUGH + EYE),
        ),
    ],
    ids=lambda value: list(value)[-1] if isinstance(value, dict) else "",
)
def test_results_of_invert_and_the_flags_of_appraise(run, flags, expected):
    np.save("Q.npy", 99 * ROUGH.T @ ROUGH + EYE)
    sparse.save_npz("E.npz", ERRORS.tocsr())
    result = tomo.invert(table(), **flags, **CELLS)
    maps = expected(result)
    assert_appraised(result, maps)
    words = [word for k, v in flags.items() for word in (f"--{k.replace('_', '-')}", v)]
    for source in ["kept.h5"], ["picks.csv", *ON_GRID, *words]:
        out = run("appraise", *source, "-o", "maps.npy").out
        assert_allclose(np.load("maps.npy")[:3].reshape(3, 60), maps, 1e-5, 1e-9)
        assert ("by the free cells" in out) == ("bounds" in flags)


def test_the_maps_of_a_report_follow(monkeypatch):
    monkeypatch.setattr("tomo.plot.results.figures", lambda result: {})
    result = tomo.invert(table(), damp=30, bounds=(1, 1.19), report="a.html", **CELLS)
    assert_allclose([result.maps[name].ravel() for name in MAPS], bounded(result), 1e-5, 1e-9)
    assert result.summary["held"] == result.maps["held"].sum()
    assert "with tv" in tomo.invert(table(), tv=5, report="a.html", **CELLS).text["spread"]


def test_the_terms_of_a_fit():
    weights, fixed = np.linspace(1, 2, 60).reshape(6, 10), np.arange(60) == 7
    upper = np.where(np.arange(60) == 14, 1.1, np.inf)
    penalty = LinearOperator(ROUGH.shape, lambda x: ROUGH @ x, lambda y: ROUGH.T @ y, dtype=float)
    keywords = {"damp": 30, "cell_weights": weights, "fixed": fixed, "penalty": penalty}
    fit = tomo.solve(A, TIMES, sigma=0.02, reference=1.0, bounds=Bounds(0, upper), **keywords)
    P = np.diag(900 * weights.ravel() ** 2) + ROUGH.T @ ROUGH
    expected = dense(F, P, fixed | (upper < 2))
    weights *= 2  # the fit has its own copy
    assert_appraised(tomo.Result.from_fit(fit, A, TIMES, sigma=0.02), expected)
    sent = pickle.loads(pickle.dumps(fit))
    with pytest.raises(tomo.InputError, match="with penalty, which it does not hold"):
        tomo.appraise(tomo.Result.from_fit(sent, A, TIMES, sigma=0.02))


@pytest.mark.parametrize(
    ("matrix", "prior"),
    [
        (G, PRIOR),
        (sparse.coo_array(G), PRIOR @ EYE),
        (G, tomo.Covariance(GRID, 2, 0.1, lambda squares: 1 / (1 + squares))),
    ],
    ids=["named", "array", "own"],
)
def test_a_plain_matrix_and_a_prior(matrix, prior):
    fit = tomo.solve(matrix, TIMES, sigma=0.02, prior_covariance=prior)
    result = tomo.Result.from_fit(fit, matrix, TIMES, sigma=0.02)
    assert_appraised(result, dense(F, np.linalg.inv(prior @ EYE)))


def test_the_file_of_a_solved_matrix(run, refused):
    np.savez("a.npz", A=G, b=TIMES)
    run("solve", "a.npz", "--damp", 30, "--sigma", 0.02, "-o", "x.h5")
    run("appraise", "x.h5", "-o", "maps.npy")
    assert_allclose(np.load("maps.npy"), dense(F, 900 * EYE), 1e-5)
    assert "no data to meet bounds" in refused("appraise", "a.npz", "--nonnegative")
    with pytest.raises(tomo.InputError, match="no rays, beam or matrix"):
        tomo.appraise(replace(tomo.load("x.h5"), terms={}))


def test_a_fit_of_gauss_newton():
    forward, drops = tomo.Absorption(A), 1 - np.exp(-TIMES / 5)
    fit = tomo.gauss_newton(forward, drops, 0.2, sigma=0.002, damp=30, reference=0.2)
    J = np.exp(-G @ fit.model.ravel())[:, None] * G
    for given in forward, J, lambda m: (1 - np.exp(-G @ m.ravel()), J):
        result = tomo.Result.from_fit(fit, given, drops, sigma=0.002, grid=GRID)
        assert_allclose(result.predicted, forward(fit.model)[0])
        assert_appraised(result, dense(J.T @ J / 0.002**2, 900 * EYE))
    with pytest.raises(tomo.InputError, match="its forward model"):
        tomo.appraise(tomo.Result.from_fit(fit, A, drops, sigma=0.002))


def test_jumping_on_times_and_on_intensities():
    result = tomo.invert(table(), damp=30, strategy="jumping", **CELLS)
    assert_appraised(result, dense(F, 900 * EYE))
    seen = np.exp(-TIMES / 5) * np.random.default_rng(0).uniform(0.8, 1.2, 225)
    columns = np.column_stack([RAYS.sources, RAYS.receivers, np.ones(225), seen, seen * 0 + 0.02])
    np.savetxt("rays.csv", columns, delimiter=",", header="sx,sz,rx,rz,i0,i,sigma", comments="")
    result = tomo.invert("rays.csv", damp=30, strategy="jumping", **CELLS)
    J = np.exp(-G @ result.model.ravel())[:, None] * G / 0.02
    assert_appraised(result, dense(J.T @ J, 900 * EYE))


def test_a_stack_that_is_kept_from_being_negative(run):
    run(
        "reconstruct",
        scan(3),
        "--size",
        8,
        "--damp",
        90,
        "--sigma",
        0.1,
        "--nonnegative",
        "-o",
        "m.h5",
    )
    result = tomo.load("m.h5")
    K = tomo.jacobian(tomo.Grid.from_edges(*result.grid.edges[1:]), result.beam).toarray() / 0.1
    held = result.model[1] == 0
    assert 0 < held.sum() < 64
    assert_appraised(result, dense(K.T @ K, 8100 * np.eye(64), held), rtol=1e-3)


def test_a_prior_in_the_null_space_is_not_taken_for_least_squares():
    fit = tomo.null_space_prior(A, TIMES, *tomo.Prior.smooth(GRID), 30)
    with pytest.raises(tomo.InputError, match="with prior"):
        tomo.appraise(tomo.Result.from_fit(fit, A, TIMES))


def test_weights_by_volume_on_uneven_cells():
    grid = tomo.Grid.from_edges([0, 1, 2, 4, 6], [0, 3, 4, 5, 10])
    uneven, K = tomo.projector(grid, RAYS), tomo.jacobian(grid, RAYS).toarray() / 0.02
    fit = tomo.solve(uneven, TIMES, sigma=0.02, damp=30, cell_weights="volume")
    volumes = np.outer(*map(np.diff, grid.edges)).ravel()
    result = tomo.Result.from_fit(fit, uneven, TIMES, sigma=0.02)
    assert_appraised(result, dense(K.T @ K, 900 * np.diag(volumes)))


def test_gauss_newton_with_a_prior_and_correlated_errors():
    forward, drops = tomo.Absorption(A), 1 - np.exp(-TIMES / 5)
    keywords = {"data_covariance": ERRORS, "prior_covariance": PRIOR, "reference": 0.2}
    fit = tomo.gauss_newton(forward, drops, 0.2, **keywords)
    J = np.exp(-G @ fit.model.ravel())[:, None] * G
    expected = dense(J.T @ np.linalg.solve(ERRORS.toarray(), J), np.linalg.inv(PRIOR @ EYE))
    assert_appraised(tomo.Result.from_fit(fit, forward, drops), expected)
