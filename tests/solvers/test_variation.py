import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tomo
from oracles import differences, random_survey, ray_lengths, relative_error


def forward_differences(grid, weights):
    """(axis, cell, cell), with a row of zeros where a cell has no neighbour."""
    D = np.zeros((grid.ndim, grid.size, grid.size))
    for axis, index in enumerate(np.indices(grid.shape)):
        D[axis, index.ravel() < grid.shape[axis] - 1] = weights[axis] * differences(grid, axis)
    return D


def by_admm(G, data, D, lower, upper):
    flat, rho = np.vstack([*D, np.eye(G.shape[1])]), 20
    G, data = G / rho**0.5, data / rho**0.5
    inverse, z, u = np.linalg.inv(2 * G.T @ G + flat.T @ flat), *np.zeros((2, len(flat)))
    for _ in range(5000):
        v = flat @ (inverse @ (2 * G.T @ data + flat.T @ (z - u))) + u
        slopes = v.reshape(len(D) + 1, -1)[:-1]
        shrunk = slopes * (1 - 1 / (rho * np.linalg.norm(slopes, axis=0)).clip(1))
        z = np.append(shrunk, v[-G.shape[1] :].clip(lower, upper))
        u = v - z
    return z[-G.shape[1] :]


@settings(max_examples=15)
@given(
    shape=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    weights=st.lists(st.sampled_from([0.3, 2]), min_size=3, max_size=3),
    bounds=st.sampled_from([(-np.inf, np.inf), (0.2, 0.9)]),
    seed=st.integers(0, 999),
)
def test_against_dense_admm(shape, weights, bounds, seed):
    grid, rays = random_survey(seed, shape, count=25)
    G, D = ray_lengths(grid, rays), forward_differences(grid, weights)
    data = G @ np.random.default_rng(seed).random(grid.size)
    options = {"tv": weights[: len(shape)], "damp": 0.5, "bounds": bounds, "tol": 1e-7}
    fit = tomo.solve(tomo.projector(grid, rays), data, **options)
    G, data = np.vstack([G, 0.5 * np.eye(grid.size)]), np.pad(data, (0, grid.size))
    expected = by_admm(G, data, D, *bounds)
    objective = np.sum((G @ expected - data) ** 2) + np.linalg.norm(D @ expected, axis=0).sum()
    assert (fit.converged, fit.method) == (True, "fista")
    assert relative_error(fit.model, expected) < 1e-4
    assert fit.history.objective[-1] == pytest.approx(objective, rel=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_step_shrinks_by_the_known_amount(dtype, unit, any_threads):
    """Each plateau of n cells moves by tv/(2 n h) towards the other."""
    data, grid = np.tile(np.repeat([0, 1], [4, 8]), (6, 1)), tomo.Grid((6, 12), 0.5)
    fit = tomo.solve(np.eye(72, dtype=dtype), unit * data.ravel(), tv=0.4 * unit, grid=grid)
    assert fit.converged
    assert_allclose(fit.model / unit, np.where(data, 0.95, 0.1), atol=1e-3)


def test_directions_the_reference_and_fixed_cells():
    grid, image = tomo.Grid((2, 2)), np.array([[0.0, 1], [4, 5]])

    def denoise(**options):
        return tomo.solve(np.eye(4), image.ravel(), grid=grid, tol=1e-8, **options).model

    assert_allclose(denoise(tv=(0, 9)), [[0.5, 0.5], [4.5, 4.5]], atol=1e-6)
    assert_allclose(denoise(tv=9, axis_weights=(1, 0)), [[2, 3], [2, 3]], atol=1e-6)
    assert_allclose(denoise(tv=9, reference=image + 1), image, atol=1e-6)
    assert_allclose(denoise(tv=99, reference=7, fixed=image == 0), 7, atol=1e-6)


def test_many_sets_as_if_alone():
    grid, rays = random_survey(0, (5, 6), count=25)
    A, sets = tomo.projector(grid, rays), np.random.default_rng(0).random((3, 25)) * [[1], [9], [0]]
    for fit, data in zip(tomo.solve_many(A, sets, tv=0.3, bounds=(0, 1)), sets, strict=True):
        assert_allclose(fit.model, tomo.solve(A, data, tv=0.3, bounds=(0, 1)).model, atol=1e-9)


@pytest.mark.parametrize("sigma", [0.5, None])
def test_the_automatic_weight_is_near_the_best(sigma):
    grid, scan = tomo.Grid((32, 32)), tomo.ParallelBeam(degrees=np.arange(20) * 9, bins=46)
    shapes = tomo.Phantom.box((-10, -8), (4, 6)) + tomo.Phantom.box((0, 0), (11, 12), 0.5)
    A, truth = tomo.projector(grid, scan), shapes.sample(grid)
    data = shapes.integrals(scan) + np.random.default_rng(0).normal(0, 0.5, scan.data_shape)
    options = {"sigma": sigma, "bounds": (0, None)}
    fit = tomo.solve(A, data, tv="auto", **options)
    others = [tomo.solve(A, data, tv=fit.tv * factor, **options) for factor in (0.1, 0.3, 3, 10)]
    errors = [relative_error(one.model, truth) for one in (fit, *others)]
    assert errors[0] < 1.5 * min(errors)
    assert (fit.curve.found, fit.curve.rule) == (True, "discrepancy" if sigma else "holdout")
    if sigma:
        assert fit.chi2 == pytest.approx(1, abs=0.01)
