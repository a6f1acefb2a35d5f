import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io
from scipy.optimize import brentq

import tomo
from oracles import T, differences, penalized, random_survey, ray_lengths, with_spectrum
from samples import EARTH, RAYS, TIMES

GRID = tomo.Grid((12, 20), 0.5, origin=0)
A, G = tomo.projector(GRID, RAYS), tomo.jacobian(GRID, RAYS).toarray()
PENALTIES = {"damp": np.eye(240), "smooth": np.vstack([differences(GRID, k) for k in (0, 1)])}
GRAMS = {name: P.T @ P for name, P in PENALTIES.items()}
names = pytest.mark.parametrize("name", ["damp", "smooth"])


@functools.cache
def dense(name, weight, sigma=1.0):
    """χ², the penalty's norm and the trace of the data resolution."""
    P, weighted = PENALTIES[name], G / sigma
    inverse = np.linalg.solve(weighted.T @ weighted + weight**2 * GRAMS[name], weighted.T)
    change = inverse @ (side := (TIMES - G.sum(axis=1)) / sigma)
    chi2 = np.mean((weighted @ change - side) ** 2)
    return chi2, np.linalg.norm(P @ change), np.sum(weighted.T * inverse)


@names
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_discrepancy_principle_and_its_whole_curve(name, dtype):
    operator = tomo.projector(GRID, RAYS, dtype)
    fit = tomo.solve(operator, TIMES, sigma=0.02, reference=1, **{name: "auto"})
    curve, exact = fit.curve, brentq(lambda w: dense(name, w, 0.02)[0] - 1, 1, 1e3)
    assert getattr(fit, name) == curve.chosen == pytest.approx(exact, rel=5e-3)
    assert (curve.name, curve.rule, curve.found) == (name, "discrepancy", True)
    assert curve.weights[0] < exact < curve.weights[-1] / 10
    chi2, penalty, _ = np.transpose([dense(name, w, 0.02) for w in curve.weights])
    assert_allclose(curve.chi2, chi2, rtol=0.05)
    assert_allclose(curve.penalty, penalty, rtol=0.05)
    again = tomo.solve(operator, TIMES, sigma=0.02, reference=1, **{name: curve.chosen})
    assert_array_equal(fit.model, again.model)


@settings(max_examples=20)
@given(
    shape=st.lists(st.integers(3, 5), min_size=1, max_size=3),
    name=st.sampled_from(["damp", "smooth"]),
    order=st.sampled_from([1, 2]),
    seed=st.integers(0, 999),
)
def test_beside_every_other_term(shape, name, order, seed):
    grid, rays = random_survey(seed, shape, count=60)
    random, A = np.random.default_rng(seed), tomo.projector(grid, rays)
    sigma, cells = random.uniform(0.01, 0.02, 60), random.uniform(0.5, 2, shape)
    fixed, mask = (np.arange(grid.size) == 1).reshape(shape), np.arange(60) % 9 == 0
    data = A @ np.where(fixed, 1, random.uniform(0, 9, shape)).ravel()
    options = {"damp": 0.01, "smooth": 0.01, name: "auto", "axis_weights": [1, 2, 3][: len(shape)]}
    options |= {"fixed": fixed, "mask": mask, "cell_weights": cells, "smooth_order": order}
    fit = tomo.solve(A, data, sigma=sigma, reference=1, tol=1e-11, **options)
    assert fit.chi2 == pytest.approx(1, abs=0.02)


@names
@pytest.mark.parametrize(("rule", "cost"), [(None, 1), ("modified-gcv", 2)])
def test_cross_validation_finds_the_dense_minimum(name, rule, cost):
    def score(weight):
        chi2, _, trace = dense(name, weight)
        return chi2 / (1 - cost * trace / 225) ** 2 if cost * trace < 225 else np.inf

    curve = tomo.solve(A, TIMES, reference=1, rule=rule, **{name: "auto"}).curve
    weights = np.geomspace(0.01, 30, 120)
    scores = np.array([score(weight) for weight in weights])
    assert (curve.rule, curve.found) == (rule or "gcv", True)
    assert score(curve.chosen) < 1.02 * scores.min()
    assert curve.chosen == pytest.approx(weights[scores.argmin()], rel=0.3)


def test_the_corner_of_the_l_curve():
    random = np.random.default_rng(0)
    K = with_spectrum(random, (80, 40), np.logspace(0, -7, 40))
    data = K @ K.T @ random.standard_normal(80) + random.normal(0, 1e-4, 80)
    t = np.linspace(np.log(1e-5), 0, 600)
    models = np.array([penalized(K, data, 1, [w * np.eye(40)]) for w in np.exp(t)])
    x, y = (np.log(np.linalg.norm(rows, axis=1)) for rows in (models @ K.T - data, models))
    dx, dy = np.gradient(x, t), np.gradient(y, t)
    curvature = (dx * np.gradient(dy, t) - dy * np.gradient(dx, t)) / np.hypot(dx, dy) ** 3
    curve = tomo.solve(K, data, damp="auto", rule="lcurve").curve
    assert curve.chosen == pytest.approx(np.exp(t[curvature.argmax()]), rel=0.1)
    assert curve.score.max() == pytest.approx(curvature.max(), rel=0.1)


@names
def test_when_no_weight_reaches_chi2_of_1_the_noise_is_aimed_at(name):
    coarse = tomo.Grid((6, 10), origin=0)
    least = np.mean((TIMES - (J := ray_lengths(coarse, RAYS)) @ penalized(J, TIMES)) ** 2)
    with pytest.warns(tomo.TomoWarning, match="reaches χ² = 1: sigma is too small.*closest"):
        fit = tomo.solve(J, TIMES, sigma=0.002, grid=coarse, **{name: "auto"})
    assert not fit.curve.found
    freedom = 225 - np.linalg.matrix_rank(J)
    assert fit.chi2 == pytest.approx(least / 0.002**2 * 225 / freedom, rel=0.03)
    with pytest.warns(tomo.TomoWarning, match="even the plainest model fits"):
        fit = tomo.solve(A, TIMES, sigma=5, reference=1, **{name: "auto"})
    assert np.ptp(fit.model) < 0.01


def test_a_gap_in_the_spectrum_is_crossed():
    K = np.diag([1, 1, 1e-5, 1e-5])
    assert tomo.solve(K, [9, 9, 9, 9], sigma=1, damp="auto").chi2 == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "lcurve"])
def test_data_of_zero_have_no_answer(rule):
    with pytest.warns(tomo.TomoWarning, match="closest"):
        assert not tomo.solve(T, [0, 0, 0], sigma=1, damp="auto", rule=rule).model.any()


def test_bounds_count_in_the_discrepancy():
    fit = tomo.solve(A, TIMES, sigma=0.025, smooth="auto", bounds=(1, 1.2))
    assert fit.chi2 == pytest.approx(1, abs=0.005)
    assert abs(fit.model - EARTH.sample(GRID)).mean() < 0.01


def test_other_methods_many_sets_and_nonlinear_steps():
    fits = tomo.solve_many(A, [TIMES, 2 * TIMES], method="lsmr", sigma=0.05, smooth="auto")
    assert [fit.chi2 for fit in fits] == pytest.approx([1, 1], abs=2e-3)
    drop = 1 - np.exp(-EARTH.integrals(RAYS) / 5)
    fit = tomo.gauss_newton(tomo.Absorption(A), drop, 0.1, sigma=1e-3, smooth="auto")
    assert (fit.converged, fit.smooth) == (True, fit.curve.chosen)
    assert fit.chi2 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "lcurve", "holdout"])
def test_the_curve_is_drawn(rule):
    curve = tomo.solve(A, TIMES, sigma=0.02, smooth="auto", rule=rule).curve
    left, right = tomo.curve_figure(curve).axes
    assert f"{curve.chosen:g}" in left.get_title()
    assert_array_equal(right.lines[0].get_xydata().T, [curve.chi2, curve.penalty])


def test_the_arrenaes_radar_survey(measured):
    table = np.loadtxt(measured / "arrenaes" / "am13.csv", delimiter=",", skiprows=1)
    operator = tomo.projector(
        tomo.Grid((20, 45), 0.25, (0, 0.875)), tomo.Rays(table[:, :2], table[:, 2:4])
    )
    fit = tomo.solve(operator, table[:, 4], sigma=table[:, 5], smooth="auto")
    assert fit.smooth == pytest.approx(4.142, rel=2e-3)


def test_an_ill_conditioned_matrix(measured):
    K, b = (io.mmread(measured / "matrices" / f"illc1033{end}.mtx.gz") for end in ("", "_rhs1"))
    assert tomo.solve(K, b[:, 0], sigma=0.03, damp="auto").chi2 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damp": "best"}, 'damp must be a number or "auto"'),
        ({"damp": "auto", "smooth": "auto"}, "only one weight"),
        ({"rule": "gcv"}, "but none is"),
        ({"damp": "auto", "rule": "guess"}, "rule must be one of"),
        ({"damp": "auto", "rule": "discrepancy"}, "needs sigma"),
        ({"tv": "auto", "rule": "gcv"}, 'cannot honour tv; use "discrepancy"'),
        ({"smooth": "auto", "method": "sart"}, "cannot honour smooth"),
        ({"axis_weights": (1, 2)}, "multiply smooth or tv"),
        ({"damp": "auto", "fixed": np.ones(240, bool)}, "cannot be chosen"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.solve(A, TIMES, **options)
