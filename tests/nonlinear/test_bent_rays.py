"""First arrivals against closed forms, finite differences and a graph's shortest paths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import dijkstra

import tomo
from samples import in_gradient

RNG = np.random.default_rng


def gradient_on(grid):
    return np.ones(grid.shape) / (0.5 + 0.04 * grid.centers[-1])


def scattered(grid, seed, sources=3, receivers=7):
    low, high = np.array([faces[[0, -1]] for faces in grid.edges]).T
    points = RNG(seed).uniform(low, high, (sources + receivers, grid.ndim))
    return tomo.Rays.all_pairs(points[:sources], points[sources:])


def rough(grid, seed, contrast, length):
    field = gaussian_filter(RNG(seed).normal(size=grid.shape), length)
    return contrast ** ((field - field.min()) / np.ptp(field))


def test_the_error_in_a_gradient_falls_with_the_cells():
    rays = tomo.Rays.all_pairs([(3.3, 0), (61.7, 9.1)], [(x, 0) for x in np.linspace(20, 100, 9)])
    errors = []
    for cell in 2, 1, 0.5:
        grid = tomo.Grid((round(100 / cell), round(40 / cell)), spacing=cell, origin=0)
        times, _ = tomo.BentRays(grid, rays)(gradient_on(grid))
        errors.append(abs(times / in_gradient(rays) - 1).max())
    assert errors[1] < 0.004
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_a_gradient_in_3d_on_uneven_cells():
    depths = 24 * np.linspace(0, 1, 25) ** 1.5
    grid = tomo.Grid.from_edges(np.linspace(0, 40, 21), np.linspace(0, 30, 13), depths)
    rays = scattered(tomo.Grid((40, 30, 8), origin=0), 0)
    times, _ = tomo.BentRays(grid, rays)(gradient_on(grid))
    assert_allclose(times, in_gradient(rays), rtol=0.004)


@pytest.mark.parametrize("contrast", [1.5, 20])
def test_a_head_wave(contrast):
    grid, x = tomo.Grid((80, 12), origin=0), np.linspace(1.3, 79, 12)
    forward = tomo.BentRays(grid, tomo.Rays.all_pairs([(0.4, 0)], np.column_stack([x, 0 * x])))
    slowness = np.where(grid.centers[1] < 5, 1, 1 / contrast) * np.ones(grid.shape)
    along = (x - 0.4) / contrast + 10 * (1 - contrast**-2) ** 0.5
    errors = abs(forward(slowness)[0] / np.minimum(x - 0.4, along) - 1)
    assert errors.max() < 0.01  # at the crossover, where the slower of the two may be taken
    assert np.median(errors) < 1e-3
    path = forward.paths(slowness)[-1]
    assert_allclose([*path[0], *path[-1], path[:, 1].max()], [0.4, 0, 79, 0, 5], atol=1e-6)


def test_waves_go_around_a_valley_and_ignore_the_air():
    ground = np.array([(0, 1.2), (20.3, 11.6), (40, 0.7)])
    grid, rays = tomo.Grid((40, 20), origin=0), tomo.Rays(ground[[0]], ground[[2]])
    forward = tomo.BentRays(grid, rays, ground)
    times, J = forward(np.where(forward.air, np.nan, 2))
    assert_allclose(times, 2 * np.linalg.norm(np.diff(ground, axis=0), axis=1).sum(), rtol=0.01)
    assert forward.air[20, :11].all()
    assert not J.toarray()[:, forward.air.ravel()].any()


def test_a_shallow_grid_holds_the_rays_on_its_floor():
    grid, rays = tomo.Grid((100, 6), origin=0), tomo.Rays([(0, 0)], [(100, 0)])
    forward = tomo.BentRays(grid, rays)
    assert 5.4 < forward.paths(gradient_on(grid))[0][:, 1].max() <= 6
    assert in_gradient(rays) < forward(gradient_on(grid))[0] < 100 / 0.5


@given(st.integers(0, 999), st.sampled_from([(13, 9), (6, 5, 7)]))
@settings(max_examples=20)
def test_uniform_ground_gives_straight_rays(seed, shape):
    grid = tomo.Grid(shape, spacing=RNG(seed).uniform(0.5, 2, len(shape)))
    rays = scattered(grid, seed)
    assert_allclose(tomo.BentRays(grid, rays)(3)[0], 3 * rays.lengths, rtol=1e-4)


@given(st.integers(0, 999), st.sampled_from([(24, 16), (8, 7, 9)]), st.sampled_from([0, 1, 3]))
@settings(max_examples=30)
def test_no_ray_is_lost_in_rough_ground(seed, shape, length):
    grid = tomo.Grid(shape, origin=0)
    rays, slowness = scattered(grid, seed), rough(grid, seed, 20, length)
    forward = tomo.BentRays(grid, rays)
    (times, J), paths = forward(slowness), forward.paths(slowness)
    assert_allclose(J @ slowness.ravel(), times)
    assert_allclose([path[0] for path in paths], rays.sources, atol=1e-6)
    assert_allclose([path[-1] for path in paths], rays.receivers, atol=1e-6)
    lengths = [np.linalg.norm(np.diff(path, axis=0), axis=1).sum() for path in paths]
    assert_allclose(J.sum(axis=1), lengths, rtol=1e-5)


def test_times_are_those_of_a_graphs_shortest_paths():
    def slowness(x, z):
        return 1 + 0.6 * np.sin(x / 4) * np.cos(z / 3)

    grid = tomo.Grid((60, 40), spacing=0.5, origin=0)
    nodes = np.stack(np.meshgrid(*grid.edges, indexing="ij"), -1).reshape(-1, 2)
    steps = [(i, j) for i in range(6) for j in range(-5, 6) if np.gcd(i, j) == 1]
    numbers, graph = np.arange(len(nodes)), sparse.csr_array((len(nodes),) * 2)
    for i, j in steps:
        a = numbers[grid.contains(nodes + np.array([i, j]) / 2)]
        b = a + 41 * i + j
        mean = sum(slowness(*(nodes[a] + s * (nodes[b] - nodes[a])).T) for s in (1 / 6, 0.5, 5 / 6))
        graph += sparse.csr_array((mean * np.hypot(i, j) / 6, (a, b)), graph.shape)
    far = numbers[1300::97]
    forward = tomo.BentRays(grid, tomo.Rays.all_pairs(nodes[[100]], nodes[far]))
    times, _ = forward(slowness(*np.meshgrid(*grid.centers, indexing="ij")))
    assert_allclose(times, dijkstra(graph, directed=False, indices=100)[far], rtol=0.006)


def test_the_jacobian_is_the_derivative():
    grid = tomo.Grid((40, 30), origin=0)
    forward, slowness = tomo.BentRays(grid, scattered(grid, 1)), rough(grid, 1, 1.5, 5)
    change = 0.01 * np.log(rough(grid, 2, np.e, 4))
    difference = (forward(slowness + change)[0] - forward(slowness - change)[0]) / 2
    assert_allclose(forward(slowness)[1] @ change.ravel(), difference, rtol=0.01)


def test_order_direction_and_units_do_not_matter():
    grid = tomo.Grid((30, 20), origin=0)
    rays, slowness = scattered(grid, 3, 9, 4), rough(grid, 3, 2, 4)
    times, J = tomo.BentRays(grid, rays)(slowness)
    order = RNG(0).permutation(len(rays))
    turned = tomo.BentRays(grid, tomo.Rays(rays.receivers, rays.sources)[order])(slowness)
    assert_array_equal(turned[0], times[order])
    assert_array_equal(turned[1].toarray(), J.toarray()[order])
    far = tomo.Rays(1e3 * rays.sources + 4e6, 1e3 * rays.receivers + 4e6)
    scaled = tomo.BentRays(tomo.Grid((30, 20), spacing=1e3, origin=4e6), far)(1e-12 * slowness)
    assert_allclose(scaled[0], 1e-9 * times, rtol=1e-4)


def test_threads_give_the_same_times(request):
    grid = tomo.Grid((30, 20), origin=0)
    rays, slowness = scattered(grid, 4, 11, 12), rough(grid, 4, 3, 3)
    times = tomo.BentRays(grid, rays)(slowness)[0]
    request.getfixturevalue("threaded")
    assert_allclose(tomo.BentRays(grid, rays)(slowness)[0], times, rtol=1e-3)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf])
def test_slowness_must_be_positive_and_finite(value):
    grid, slowness = tomo.Grid((4, 4)), np.ones((4, 4))
    slowness[1, 2] = value
    with pytest.raises(tomo.InputError, match="positive and finite"):
        tomo.BentRays(grid, scattered(grid, 0))(slowness)


@pytest.mark.parametrize(
    ("receiver", "surface", "message"),
    [
        ((11, 0), None, "every sensor in the grid"),
        ((9, 0), [(0, 0), (9, 4)], "above the surface"),
        ((9, 0), [(0, 0), (3, 9), (6, 9), (9, 0)], "dips below the grid"),
        ((9, 0), [(0, 0, 0)], "surface"),
    ],
)
def test_bad_geometry(receiver, surface, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.BentRays(tomo.Grid((10, 5), origin=0), tomo.Rays([(0, 0)], [receiver]), surface)


def test_gauss_newton_recovers_a_gradient():
    grid, depths = tomo.Grid((15, 20), spacing=2, origin=0), np.arange(1, 30, 3.0)
    rays = tomo.Rays.crosswell(depths, depths, separation=30)
    forward, times = tomo.BentRays(grid, rays), in_gradient(rays)
    fit = tomo.gauss_newton(forward, times, 1, sigma=0.1, smooth=(200, 20))
    assert fit.converged
    assert_allclose(fit.model[:, 2:14], gradient_on(grid)[:, 2:14], rtol=0.03)
    assert_allclose(tomo.Result.from_fit(fit, forward, times).predicted, forward(fit.model)[0])
