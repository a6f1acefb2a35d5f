"""Penalties, solves and appraisal on a SphereGrid, against integrals and dense algebra."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import tomo
from globe import arc_angles, areas, centers, clipped_rows, globe, random_rays, vectors
from tomo.inversion.factored import factored
from tomo.inversion.formulation import Formulation
from tomo.inversion.objective import Regularization
from tomo.operators.algebra import Stack
from tomo.operators.differences import roughness
from tomo.operators.preconditioners.basis import GridBasis
from tomo.operators.variation import TotalVariation

UNEVEN = tomo.SphereGrid([0, 50, 90, 180, 200, 290, 360], [-90, -50, -10, 5, 60, 90])
REGION = tomo.SphereGrid(np.linspace(160, 205, 8), [48, 52, 60, 63, 70, 78])


def differences(grid, order):
    """Cell by cell: each derivative, times the root of its area over the mean cell's."""
    (n, m), R, rows = grid.shape, grid.radius, []
    (lon, lat), faces, area = map(np.radians, grid.centers), np.radians(grid.edges[1]), areas(grid)
    widths, is_whole = np.radians(np.diff(grid.edges[0])), np.ptp(grid.edges[0]) == 360
    lon = np.r_[lon, lon + 2 * np.pi]

    def add(cells, places, across):
        row = np.zeros(grid.shape)
        row[cells] = order * np.linalg.inv(np.vander(places - places[0]))[0]
        rows.append(row.ravel() * np.sqrt(across * np.ptp(places) / order / area.mean()))

    for i, j in product(range(n), range(m)):
        east, north = i + np.arange(order + 1), j + np.arange(order + 1)
        if is_whole or east[-1] < n:
            parallel = R * np.cos(lat[j])
            add((east % n, j), parallel * lon[east], area[i, j] / (parallel * widths[i]))
        if north[-1] < m:
            middle = faces[j + 1] if order == 1 else lat[j + 1]
            add((i, north), R * lat[north], R * np.cos(middle) * widths[i])
    return np.array(rows)


def survey(grid, count=120):
    ranges = {} if grid is not REGION else {"lon": (161, 204), "lat": (49, 72)}
    rays = random_rays(count, **ranges)
    G, truth = clipped_rows(grid, rays), 0.3 + 0.05 * np.sin(4 * vectors(centers(grid))[..., 1])
    return rays, G, G @ truth.ravel() + np.random.default_rng(1).standard_normal(count)


def test_smoothing_is_the_integral_of_the_squared_gradient_whichever_way_it_points():
    grid = globe(3)
    D = Stack(roughness(grid, np.ones(2), 1, np.dtype(float)))
    for height in np.moveaxis(vectors(centers(grid)), -1, 0):
        integral = np.sum(D.apply(height.ravel()) ** 2) * areas(grid).mean()
        assert integral == pytest.approx(8 * np.pi / 3, rel=1e-3)


@pytest.mark.parametrize(("grid", "order"), [*product([UNEVEN, REGION, globe(45)], [1, 2])])
def test_a_solve_and_its_appraisal_match_dense_algebra(grid, order):
    (rays, G, times), D = survey(grid), 3e3 ** (order + 0.5) * differences(grid, order)
    given = dict(damp=40, smooth=3e3 ** (order + 0.5), smooth_order=order, sigma=1)
    covariance = np.linalg.inv(
        G.T @ G + D.T @ D + 40**2 * np.diag(areas(grid).ravel() / areas(grid).mean())
    )
    A = tomo.projector(grid, rays)
    for method, precondition in ("lsqr", None), ("pcg", None), ("cgls", "columns"):
        fit = tomo.solve(A, times, method=method, precondition=precondition, tol=1e-12, **given)
        assert_allclose(fit.model.ravel(), covariance @ G.T @ times, rtol=1e-5)
    quality = tomo.appraise(A, **given)
    assert_allclose(quality.resolution.ravel(), np.diag(covariance @ G.T @ G), atol=1e-8)
    assert_allclose(quality.posterior_std.ravel() ** 2, np.diag(covariance), rtol=1e-6)

    basis = GridBasis.of_smoothing(grid, order, by_volume=True)
    images = differences(grid, order) @ basis.synthesize(np.eye(grid.size))
    gains = basis.gains(np.ones(2))
    assert_allclose(images.T @ images, np.diag(gains), atol=1e-10 * gains.max())


def test_volume_weights_are_integrals_over_the_sphere():
    rays, _, times = survey(grid := globe(45))
    A, root = tomo.projector(grid, rays), areas(grid).mean() ** 0.5
    own = tomo.solve(A, times, damp=0.1, smooth=50, cell_weights="volume", tol=1e-12)
    assert_allclose(own.model, tomo.solve(A, times, damp=0.1 * root, smooth=50 * root).model, 1e-5)


def test_the_seam_of_a_globe_leaves_no_trace_in_total_variation():
    grid, shrunk = globe(30), []
    model = np.random.default_rng(0).random(grid.shape)
    for turn in 0, 5:
        x = np.roll(model, turn, axis=0).ravel()
        variation = TotalVariation(grid, np.ones(2), np.dtype(float))
        variation.shrink(x, x.copy(), 500, np.empty((0, grid.size)))
        shrunk.append(np.roll(x.reshape(grid.shape), -turn, axis=0))
    assert_allclose(*shrunk)
    assert shrunk[0].sum() == pytest.approx(model.sum())
    assert shrunk[0].std() < 0.8 * model.std()


def test_a_jump_costs_the_length_of_its_outline():
    grid = globe(15)
    lon, lat = np.moveaxis(centers(grid), -1, 0)
    value = TotalVariation(grid, np.full(2, areas(grid).mean()), np.dtype(float)).value
    assert value(1.0 * (lat > 60).ravel()) == pytest.approx(np.pi * 6371)
    assert value(1.0 * (lon > 0).ravel()) == pytest.approx(2 * np.pi * 6371)


@pytest.mark.parametrize("order", [1, 2])
def test_the_preconditioner_saves_iterations_and_keeps_the_answer(order):
    grid, rays = globe(10), random_rays(1500)
    A = tomo.projector(grid, rays)
    times = A.project(0.3 + 0.02 * np.sin(5 * vectors(centers(grid))[..., 0]))
    given = dict(smooth=1e4 * 1e3**order, smooth_order=order, damp=10, reference=0.3, tol=1e-10)
    plain, fast = (tomo.solve(A, times, precondition=way, **given) for way in (None, "auto"))
    assert_allclose(fast.model, plain.model, rtol=1e-5)
    assert fast.iterations < plain.iterations / 3


@pytest.mark.parametrize(
    "more",
    [{}, {"smooth_order": 2, "smooth": 3e4, "damp": 0.3}, {"nuisance": tomo.Nuisance.groups(0)}],
)
def test_crowded_short_paths_take_few_iterations_to_the_dense_answer(more):
    grid = tomo.SphereGrid(np.linspace(0, 24, 23), np.linspace(40, 60, 21))
    crowd, others = (
        random_rays(n, 0, (1, side), (41, 40 + side)) for n, side in [(300, 5), (40, 16)]
    )
    rays = tomo.Rays(np.r_[crowd.sources, others.sources], np.r_[crowd.receivers, others.receivers])
    G, random = tomo.jacobian(grid, rays).toarray(), np.random.default_rng(0)
    times, sigma = G @ random.uniform(0.2, 0.4, grid.size), random.uniform(0.5, 2, len(G))
    given = {"smooth": 300, "damp": 0, "smooth_order": 1} | more
    fit = tomo.solve(tomo.projector(grid, rays), times, sigma=sigma, precondition="auto", **given)
    damping = given["damp"] * np.diag(np.sqrt(areas(grid) / areas(grid).mean()).ravel())
    D = given["smooth"] * differences(grid, given["smooth_order"])
    rows = np.vstack([G / sigma[:, None], D, damping])
    ones, side = (np.pad(x / sigma, (0, len(rows) - len(G))) for x in (1, times))
    rows = np.column_stack([rows, ones]) if fit.nuisance else rows
    assert_allclose(fit.model.ravel(), np.linalg.lstsq(rows, side)[0][: grid.size], atol=1e-5)
    assert fit.iterations < 50


def test_models_that_no_term_tells_apart_are_not_chosen_by_a_factorization():
    grid = tomo.SphereGrid(np.linspace(0, 24, 23), np.linspace(-10, 10, 22))
    A = tomo.projector(grid, random_rays(60, 0, (1, 5), (-0.2, 0.2)))  # within one band
    terms = Regularization(A, Formulation(smooth=1.0, smooth_order=2))
    assert factored(terms, None) is None
    change = factored(terms.with_weight("damp", 1.0), None)
    block = np.random.default_rng(0).random((grid.size, 11))
    assert_allclose(change.undo(change.times(block)), block)


@pytest.mark.parametrize(("rule", "order"), [("discrepancy", 1), ("evidence", 2)])
def test_a_chosen_weight_meets_its_rule(rule, order):
    rays, G, times = survey(grid := globe(45), 45)
    times = times + 30 * np.random.default_rng(2).standard_normal(len(times))
    given = dict(sigma=30, smooth="auto", smooth_order=order, rule=rule)
    fit, D = tomo.solve(tomo.projector(grid, rays), times, **given), differences(grid, order)
    if rule == "discrepancy":
        assert fit.chi2 == pytest.approx(1, abs=0.02)
        return
    K, b, rank = G / 30, times / 30, np.linalg.matrix_rank(D)

    def score(logs):
        H = K.T @ K + np.exp(2 * logs[0]) * D.T @ D
        return np.linalg.slogdet(H)[1] - 2 * rank * logs[0] - b @ K @ np.linalg.solve(H, K.T @ b)

    best = minimize(score, np.log([fit.smooth]), method="Nelder-Mead").x[0]
    assert fit.smooth == pytest.approx(np.exp(best), rel=0.1)


def test_a_covariance_measures_chords():
    points = 6371 * vectors(centers(UNEVEN)).reshape(-1, 3)
    chords = np.linalg.norm(points[:, None] - points, axis=-1)
    C = tomo.Covariance.exponential(UNEVEN, 4000, 2)
    assert_allclose(C @ np.eye(UNEVEN.size), 4 * np.exp(-chords / 4000))
    with pytest.raises(tomo.InputError, match="SphereGrid, length must be one value"):
        tomo.Covariance.gaussian(UNEVEN, (100, 200))
    with pytest.raises(tomo.InputError, match=r"a covariance on a SphereGrid.*use smooth"):
        tomo.Covariance.gaussian(globe(0.25), 100)


def test_the_null_space_is_filled_smoothly_around_the_globe():
    rays, G, times = survey(grid := globe(45), 12)
    fit = tomo.null_space_prior(tomo.projector(grid, rays), times, *tomo.Prior.smooth(grid), 12)
    D, unseen = differences(grid, 1), np.linalg.svd(G)[2][12:].T
    natural = np.linalg.pinv(G) @ times
    expected = natural - unseen @ np.linalg.lstsq(D @ unseen, D @ natural)[0]
    assert_allclose(fit.model.ravel(), expected, rtol=1e-5)


def test_a_local_average_is_round_across_the_date_line():
    grid, point = globe(15), (178, 62)
    A = tomo.projector(grid, random_rays(3000))
    averages = tomo.sola(A, [point, (point[0] - 360, point[1])], radius=1500, trade_off=0)
    cells = centers(grid).reshape(-1, 2)
    distances = 6371 * arc_angles(tomo.Rays.all_pairs([point], cells)).reshape(grid.shape)
    target = areas(grid) * np.exp(-((distances / 1500) ** 2) / 2)
    assert_allclose(averages.kernels, [target / target.sum()] * 2, atol=1e-5)
