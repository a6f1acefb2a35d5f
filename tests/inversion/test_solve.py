import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import tomo
from oracles import T, differences, penalized, random_survey, ray_lengths, relative_error

METHODS = "lsqr", "cgls", "lsmr"
methods = pytest.mark.parametrize("method", METHODS)

GRID, RAYS = random_survey(0, (5, 6), count=22)
G = ray_lengths(GRID, RAYS)
DATA, SIGMA = np.random.default_rng(0).uniform(0.5, 2, (2, 22))
REFERENCE, WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, (2, 5, 6))


def solve(method="lsqr", data=DATA, **options):
    return tomo.solve(tomo.projector(GRID, RAYS), data, method, **{"tol": 1e-12} | options)


@given(
    shape=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    damp=st.sampled_from([0.1, 2]),
    smooth=st.lists(st.sampled_from([0, 0.3, 5]), min_size=3, max_size=3),
    order=st.sampled_from([1, 2]),
    seed=st.integers(0, 999),
)
def test_all_terms_together_against_dense_algebra(shape, damp, smooth, order, seed):
    grid, rays = random_survey(seed, shape, count=12)
    random, smooth = np.random.default_rng(seed), smooth[: len(shape)]
    data, sigma = random.uniform(0.5, 2, (2, 12))
    reference, start, weights = random.uniform(0.5, 2, (3, *shape))
    mask, fixed = np.arange(12) % 5 == 0, random.random(shape) < 0.2
    own = random.standard_normal((2, grid.size))

    dense, free = ray_lengths(grid, rays)[~mask], ~fixed.ravel()
    rough = [weight * differences(grid, axis, order) for axis, weight in enumerate(smooth)]
    penalties = [P * free for P in (damp * np.diag(weights.ravel()), own, *rough)]
    left = data[~mask] - dense @ reference.ravel()
    expected = reference.ravel() + penalized(dense * free, left, sigma[~mask], penalties)
    residual = dense @ expected - data[~mask]
    A = tomo.projector(grid, rays)
    for method in METHODS:
        fit = tomo.solve(
            *(A, data, method, sigma, damp, smooth, order, reference, start),
            **{"mask": mask, "fixed": fixed, "cell_weights": weights, "penalty": own, "tol": 1e-12},
        )
        assert (fit.model.shape, fit.converged) == (grid.shape, True)
        assert relative_error(fit.model, expected) < 1e-8
        assert_array_equal(fit.model[fixed], reference[fixed])
        assert fit.chi2 == pytest.approx(np.mean((residual / sigma[~mask]) ** 2))
        assert fit.relative_residual == pytest.approx(relative_error(dense @ expected, data[~mask]))


@methods
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_smoothing_alone_at_the_default_tolerance(method, dtype, any_threads):
    fit = tomo.solve(tomo.projector(GRID, RAYS, dtype), DATA, method, SIGMA, smooth=2)
    expected = penalized(G, DATA, SIGMA, [2 * differences(GRID, axis) for axis in (0, 1)])
    assert (fit.model.dtype, fit.converged, fit.smooth, fit.damp) == (dtype, True, 2, 0)
    assert relative_error(fit.model, expected) < (1e-3 if dtype == np.float32 else 1e-6)


@methods
def test_without_penalties_the_model_is_the_one_nearest_the_reference(method):
    expected = penalized(G, DATA, reference=REFERENCE)
    assert relative_error(solve(method, reference=REFERENCE).model, expected) < 1e-8


def test_without_damping_cell_weights_choose_among_the_best_models():
    expected = np.linalg.pinv(G / WEIGHTS.ravel()) @ DATA / WEIGHTS.ravel()
    assert relative_error(solve(cell_weights=WEIGHTS).model, expected) < 1e-8


@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_array, aslinearoperator])
def test_a_penalty_of_any_kind(kind):
    own = np.eye(30) - 0.5 * np.eye(30, k=3)
    assert relative_error(solve(penalty=kind(own)).model, penalized(G, DATA, 1, [own])) < 1e-9


def test_sigma_weighs_by_its_inverse_square():
    assert tomo.solve([[1], [1]], [0, 5], sigma=[1, 0.5]).model == pytest.approx([4])


def test_a_datum_that_is_not_a_number_must_be_masked():
    data = np.array([1, 2, np.nan])
    with pytest.raises(tomo.InputError, match=r"data\[2\] is nan"):
        tomo.solve(T, data)
    assert_allclose(tomo.solve(T, data, sigma=[1, 1, 0], mask=np.isnan(data)).model, [1, 2])
    assert_allclose(tomo.solve(T, np.ma.masked_invalid(data)).model, [1, 2])


def test_smoothing_without_a_grid_is_reported():
    with pytest.warns(tomo.TomoWarning, match="no grid"):
        fit = tomo.solve(np.eye(2), [0, 3], smooth=1)
    assert_allclose(fit.model, [1, 2])


def test_a_warm_start_at_the_answer_needs_no_iteration():
    answer = penalized(G, DATA, 1, [np.eye(30)])
    assert solve(damp=1, start=answer, tol=1e-8).iterations == 0


def test_the_arguments_are_left_as_they_were():
    arrays = {"data": DATA, "sigma": SIGMA, "reference": REFERENCE, "start": WEIGHTS}
    copies = {name: array.copy() for name, array in arrays.items()}
    solve(damp=1, **copies)
    for name, array in arrays.items():
        assert_array_equal(copies[name], array)


@methods
def test_the_history_and_the_callback_tell_the_truth(method):
    steps = []
    fit = solve(method, sigma=SIGMA, damp=0.5, reference=1, max_iter=8, callback=steps.append)
    assert [0] + [step.iteration for step in steps] == list(fit.history.iteration) == [*range(9)]
    assert_array_equal(steps[-1].model, fit.model)
    for step, record in zip(steps, fit.history[1:], strict=True):
        residual, change = (G @ step.model.ravel() - DATA) / SIGMA, step.model.ravel() - 1
        gradient = G.T @ (residual / SIGMA) + 0.25 * change
        objective = residual @ residual + 0.25 * change @ change
        for told in step, record:
            assert told.chi2 == pytest.approx(np.mean(residual**2))
            assert told.objective == pytest.approx(objective)
            assert told.gradient == pytest.approx(np.linalg.norm(gradient))


@methods
def test_a_callback_can_stop(method):
    fit = solve(method, callback=lambda step: step.iteration == 3)
    assert (fit.iterations, fit.reason, fit.converged) == (3, tomo.Reason.CALLBACK, False)


@methods
@pytest.mark.parametrize("damp", [0, 0.1])
def test_the_first_iterate_within_the_target_chi2_is_returned(method, damp):
    fit = solve(method, sigma=0.2, damp=damp, target_chi2=1)
    assert (fit.reason, fit.converged) == ("chi2", True)
    assert fit.chi2 <= 1 < fit.history.chi2[-2]


def test_a_target_chi2_is_reported_only_when_it_is_missed():
    with pytest.warns(tomo.TomoWarning, match="above target_chi2"):
        tomo.solve(T, [1, 2, 4], sigma=0.01, target_chi2=1)
    assert tomo.solve(T, [0, 0, 0], target_chi2=1).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA[1:]}, r"data must have shape \(22,\), but has shape \(21,\)"),
        ({"data": DATA + 0j}, "data must hold real numbers"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": np.r_[1, -2, SIGMA[2:]]}, r"sigma\[1\] is -2"),
        ({"sigma": np.r_[np.nan, SIGMA[1:]]}, r"sigma\[0\] is nan"),
        ({"sigma": [1, 2]}, "sigma must have shape"),
        ({"damp": -1}, "damp must be non-negative"),
        ({"damp": np.nan}, "damp must be finite"),
        ({"smooth": (1, -1)}, r"smooth\[1\] is -1"),
        ({"smooth": (1, 1, 1)}, "one for each of 2 axes"),
        ({"smooth_order": 3}, "smooth_order must be one of 1, 2"),
        ({"reference": REFERENCE.T}, r"reference must have shape \(5, 6\).*\(6, 5\)"),
        ({"start": REFERENCE * np.inf}, r"start\[0, 0\] is inf \(and 29 more\)"),
        ({"cell_weights": -WEIGHTS, "damp": 1}, r"non-negative, but cell_weights\[0, 0\]"),
        ({"cell_weights": 0}, "cell_weights must be positive"),
        ({"fixed": np.zeros((5, 6))}, "fixed must be an array of True and False"),
        ({"mask": np.ones(22, bool)}, "all 22 data are masked"),
        ({"penalty": np.eye(3)}, "penalty must have 30 columns"),
        ({"method": "gmres"}, "method must be one of"),
        ({"tol": -1}, "tol must be non-negative"),
        ({"tol": 1}, "tol is relative"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"callback": 3}, "callback must be a function"),
        ({"grid": tomo.Grid((6, 5))}, "already has the grid"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(tomo.InputError, match=message):
        solve(**options)


def test_crosswell_rays_resolve_layers_but_not_lateral_change():
    grid, depths = tomo.Grid((20, 20), origin=0), np.linspace(0.4, 19.6, 25)
    rays = tomo.Rays.crosswell(depths, depths, separation=20)
    A, errors = tomo.projector(grid, rays), []
    for anomaly in tomo.Phantom.box((0, 8), (20, 12)), tomo.Phantom.box((8, 0), (12, 20)):
        model = tomo.solve(A, anomaly.integrals(rays), damp=0.01).model
        errors.append(relative_error(model, anomaly.sample(grid)))
    assert errors[0] < 0.01
    assert errors[1] > 0.8
