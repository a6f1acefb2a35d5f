import gc
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import tomo
from oracles import differences, penalized, random_survey, relative_error
from tomo.inversion.iterated import is_preconditioned
from tomo.operators.differences import roughness
from tomo.operators.preconditioners.basis import GridBasis
from tomo.operators.preconditioners.coarse_grid import CoarseGrid

GRID, DEPTHS = tomo.Grid((20, 23), origin=0), np.linspace(0.3, 22.6, 24)
RAYS = tomo.Rays.crosswell(DEPTHS, DEPTHS, separation=20)
G = tomo.jacobian(GRID, RAYS).toarray()
RANDOM = np.random.default_rng(0)
MODEL = np.outer(np.sin(GRID.centers[0] / 5), np.cos(GRID.centers[1] / 4)).ravel()
DATA, SIGMA = G @ MODEL + RANDOM.normal(0, 0.1, len(G)), RANDOM.uniform(0.5, 2, len(G))
CELLS = RANDOM.uniform(0.5, 2, GRID.size)


def smoothing(weights, order=1, grid=GRID):
    weights = np.broadcast_to(weights, grid.ndim)
    return [weight * differences(grid, axis, order) for axis, weight in enumerate(weights)]


def both(A, data=DATA, **options):
    plain, auto = (tomo.solve(A, data, precondition=p, **options) for p in (None, "auto"))
    assert auto.converged
    assert is_preconditioned(auto)
    assert auto.iterations < plain.iterations / 2
    return plain, auto


@settings(max_examples=25)
@given(
    shape=st.lists(st.sampled_from([1, 2, 3, 6, 13]), min_size=1, max_size=2),
    order=st.sampled_from([1, 2]),
    kind=st.sampled_from(["even", "uneven", "by volume"]),
)
def test_the_basis_diagonalizes_the_smoothing(shape, order, kind):
    grid = tomo.Grid(shape, 0.7) if kind == "even" else random_survey(0, shape)[0]
    by_volume, weights = kind == "by volume", np.array([2.0, 3.0])[: grid.ndim]
    basis, units = GridBasis.of_smoothing(grid, order, by_volume=by_volume), np.eye(grid.size)
    W = basis.synthesize(units)
    parts = roughness(grid, weights, order, W.dtype, by_volume=by_volume)
    gram = sum(part.times(W).T @ part.times(W) for part in parts)
    assert_allclose(gram + 0 * W, np.diag(basis.gains(weights)), atol=1e-9)
    assert_allclose(basis.analyse(units), W.T, atol=1e-12)
    assert_allclose(basis.amounts_of(W), units, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "penalties"),
    [
        ({}, smoothing(10)),
        ({"method": "cgls", "start": CELLS}, smoothing(10)),
        ({"method": "pcg"}, smoothing(10)),
        ({"damp": 0.5}, [*smoothing(10), 0.5 * np.eye(GRID.size)]),
        ({"damp": 1, "cell_weights": CELLS}, [*smoothing(10), np.diag(CELLS)]),
        ({"cell_weights": CELLS, "start": CELLS}, smoothing(10)),
        ({"axis_weights": (4, 1)}, smoothing((40, 10))),
        ({"axis_weights": (4, 0), "damp": 1}, [*smoothing((40, 0)), np.eye(GRID.size)]),
        ({"smooth_order": 2, "damp": 0.1}, [*smoothing(10, 2), 0.1 * np.eye(GRID.size)]),
    ],
)
def test_the_answer_is_that_of_dense_algebra_in_fewer_steps(options, penalties):
    _, fit = both(tomo.projector(GRID, RAYS), sigma=SIGMA, smooth=10, **options)
    assert relative_error(fit.model, penalized(G, DATA, SIGMA, penalties)) < 1e-5


@pytest.mark.parametrize(
    "make",
    [
        lambda: tomo.projector(GRID, RAYS, np.float32),
        lambda: tomo.projector(GRID, RAYS, storage="matrix-free"),
        lambda: sparse.csr_array(G),
        lambda: aslinearoperator(G),
    ],
)
def test_every_kind_of_operator_gains(make):
    _, fit = both(make(), smooth=30, grid=GRID)
    assert relative_error(fit.model, penalized(G, DATA, 1, smoothing(30))) < 1e-3


@pytest.mark.parametrize("cell_weights", [None, "volume"])
def test_uneven_cells_in_three_dimensions(cell_weights):
    grid, rays = random_survey(1, (7, 8, 9), count=900)
    data = np.random.default_rng(2).random(900)
    plain, fit = both(
        tomo.projector(grid, rays), data, smooth=10, smooth_order=2, cell_weights=cell_weights
    )
    assert relative_error(fit.model, plain.model) < 1e-4


def test_a_grid_that_is_padded_with_wide_cells():
    widths = np.r_[np.geomspace(15, 1.3, 5), np.ones(24), np.geomspace(1.3, 15, 5)]
    edges = np.append(0, np.cumsum(widths))
    grid = tomo.Grid.from_edges(edges, edges)
    rays = tomo.Rays(*np.random.default_rng(0).uniform(0, edges[-1], (2, 3000, 2)))
    plain, fit = both(tomo.projector(grid, rays), np.cos(rays.lengths), smooth=30, smooth_order=2)
    assert relative_error(fit.model, plain.model) < 1e-4


def test_correlated_errors():
    C = sparse.diags_array([0.45, 1, 0.45], offsets=[-1, 0, 1], shape=(len(G),) * 2)
    _, fit = both(tomo.projector(GRID, RAYS), smooth=20, data_covariance=C)
    white = np.linalg.inv(np.linalg.cholesky(C.toarray()))
    assert relative_error(fit.model, penalized(white @ G, white @ DATA, 1, smoothing(20))) < 1e-5


@pytest.mark.parametrize("start", [None, CELLS])
def test_a_slope_that_nothing_sees_is_left_as_it_starts(start):
    _, fit = both(tomo.projector(GRID, RAYS), smooth=30, smooth_order=2, start=start)
    system = np.vstack([G, *smoothing(30, 2)])
    unseen = np.linalg.svd(system, full_matrices=False)[2][-1]
    assert np.linalg.norm(system @ unseen) < 1e-9
    kept = 0 if start is None else unseen * (unseen @ start)
    assert relative_error(fit.model, penalized(G, DATA, 1, smoothing(30, 2)) + kept) < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"damp": 1},
        {"smooth": (10, 0)},
        {"smooth": 1e-3},
        {"smooth": 10, "bounds": (0, None)},
        {"smooth": 10, "fixed": CELLS > 1.9},
        {"smooth": 10, "tv": 1},
        {"smooth": 10, "method": "sirt"},
        {"smooth": 10, "prior_precision": sparse.eye_array(GRID.size)},
    ],
)
def test_elsewhere_auto_is_none(options):
    A = tomo.projector(GRID, RAYS)
    fits = [tomo.solve(A, DATA, max_iter=9, precondition=p, **options) for p in (None, "auto")]
    assert_array_equal(fits[0].model, fits[1].model)


def test_one_gram_matrix_serves_every_weight_and_set_and_goes_with_its_operator(monkeypatch):
    made, gram = [], CoarseGrid.gram
    monkeypatch.setattr(CoarseGrid, "gram", lambda *given: made.append(1) or gram(*given))
    A, sets = tomo.projector(GRID, RAYS), np.array([DATA, DATA[::-1]])
    for smooth in 10, 33:
        fits = tomo.solve_many(A, sets, sigma=SIGMA, smooth=smooth, precondition="auto")
    assert relative_error(fits[1].model, penalized(G, sets[1], SIGMA, smoothing(33))) < 1e-5
    assert len(made) == 1
    tomo.solve(A, DATA, sigma=SIGMA[::-1], smooth=10, precondition="auto")
    assert len(made) == 2
    alive = weakref.ref(A)
    del A
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_change_nothing(unit):
    A = tomo.projector(GRID, RAYS, np.float32)
    plain, other = (
        tomo.solve(A, u * DATA, sigma=u, smooth=20 / u, precondition="auto") for u in (1, unit)
    )
    assert abs(plain.iterations - other.iterations) <= 2
    assert relative_error(other.model / unit, plain.model) < 1e-4


@pytest.mark.parametrize("heavier", [1e2, 1e4, 1e7])
def test_a_few_heavy_rows_do_not_hide_the_others(heavier):
    sigma = np.where(np.arange(len(G)) % 200, 1, 1 / heavier)
    fit = tomo.solve(tomo.projector(GRID, RAYS), DATA, sigma=sigma, smooth=30, precondition="auto")
    assert fit.converged
    assert relative_error(fit.model, penalized(G, DATA, sigma, smoothing(30))) < 1e-4


@pytest.mark.parametrize(
    ("degrees", "bins", "options", "gain"),
    [
        (np.arange(48) * 3.75, 46, {"damp": 1}, 1.6),
        (np.arange(48) * 3.75, 46, {"smooth": 1}, 1.6),
        (np.arange(48) * 2.0, 46, {"smooth": 10}, 1.6),
        (np.arange(48) * 3.75, 14, {"smooth": 10}, 1.6),
        (np.arange(48) * 3.75, 14, {"damp": 1}, 1),
        (np.arange(10) * 18.0, 46, {"damp": 1}, 1),
        (np.arange(48) * 3.75, 46, {"max_iter": 20}, 1),
    ],
)
def test_scans_get_what_suits_their_views(degrees, bins, options, gain):
    A = tomo.projector(tomo.Grid((32, 32)), tomo.ParallelBeam(degrees=degrees, bins=bins))
    data = A.project(np.random.default_rng(0).random(A.model_shape))
    plain, auto = (tomo.solve(A, data, precondition=p, **options) for p in (None, "auto"))
    assert is_preconditioned(auto) == (gain > 1)
    assert gain * auto.iterations <= plain.iterations
    assert relative_error(auto.model, plain.model) < 1e-5
