import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, lsqr

import tomo
from oracles import random_survey, ray_lengths, relative_error

storages = pytest.mark.parametrize("storage", ["stored", "matrix-free"])


@storages
@pytest.mark.parametrize("shape", [(37,), (9, 16), (5, 4, 7), (1, 12), (6, 1, 5)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_equal_dense_ones(storage, shape, dtype, any_threads):
    grid, rays = random_survey(2, shape)
    A, dense = tomo.projector(grid, rays, dtype, storage), ray_lengths(grid, rays)
    assert (A.storage, A.dtype, A.shape) == (storage, dtype, dense.shape)
    random, tolerance = np.random.default_rng(0), 4 * np.finfo(dtype).eps + 1e-14
    for block in (), (1,), (2,), (3,), (8,), (21,):
        y, x = (random.standard_normal((n, *block)) for n in A.shape)
        for product, truth in (A @ x, dense @ x), (A.T @ y, dense.T @ y):
            assert (product.shape, product.dtype) == (truth.shape, dtype)
            assert relative_error(product, truth) < tolerance


@storages
@pytest.mark.parametrize("shape", [(70_001,), (150, 260), (40, 33, 70)])
def test_grids_of_many_full_size_tiles(storage, shape):
    grid, rays = random_survey(3, shape, count=30 if len(shape) == 1 else 6000)
    A, G = tomo.projector(grid, rays, storage=storage), tomo.jacobian(grid, rays)
    y, x = (np.random.default_rng(0).standard_normal(n) for n in A.shape)
    assert relative_error(A @ x, G @ x) < 1e-13
    assert relative_error(A.T @ y, G.T @ y) < 1e-13
    assert_allclose(A @ np.ones(grid.size), rays.lengths)


@storages
@given(st.lists(st.integers(1, 20), min_size=1, max_size=3), st.integers(0, 99))
def test_the_adjoint_is_exact(storage, shape, seed):
    assert tomo.dot_test(tomo.projector(*random_survey(seed, shape), storage=storage)) < 1e-14


@storages
def test_threads_give_the_same_bits_every_time(storage, threaded):
    grid, rays = random_survey(4, (20, 20), count=200)
    runs = [tomo.projector(grid, rays, np.float32, storage) for _ in range(5)]
    assert len({A.backproject(A.project(np.ones(grid.shape))).tobytes() for A in runs}) == 1


def test_any_array_layout_gives_the_same_data():
    A = tomo.projector(*random_survey(5, (3, 5)))
    model = np.arange(15.0).reshape(3, 5)
    frozen, wide = model.copy(), np.repeat(model, 2, axis=1)
    frozen.flags.writeable = False
    for same in np.asfortranarray(model), model.astype(">f8"), frozen, wide[:, ::2], model.tolist():
        assert_array_equal(A.project(same), A @ model.ravel())
    assert_array_equal(A @ np.arange(15), A @ model.ravel())


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (
            lambda A: A.project(np.ones((5, 3))),
            r"shape \(3, 5\) or \(15,\), but has shape \(5, 3\)",
        ),
        (lambda A: A @ np.ones((3, 5)), r"\(15,\) or \(15, k\), but has shape \(3, 5\); A.project"),
        (lambda A: A.T @ np.ones(15), r"\(40,\) or \(40, k\), but has shape \(15,\)"),
        (lambda A: A.backproject(np.ones(41)), r"data must have shape \(40,\)"),
        (lambda A: A @ np.where(np.arange(15) == 6, np.nan, 1), r"x\[6\] is nan"),
        (lambda A: A @ np.ones(15, complex), "real numbers"),
        (lambda A: A @ np.full(15, 1e308), "overflows float64"),
    ],
)
def test_bad_vectors_are_refused(use, message):
    with pytest.raises(tomo.InputError, match=message):
        use(tomo.projector(*random_survey(5, (3, 5))))


def test_scipy_can_use_it():
    grid, rays = random_survey(6, (3, 3))
    A, model = tomo.projector(grid, rays), np.arange(9.0)
    assert isinstance(A, LinearOperator)
    assert_allclose(lsqr(A, A @ model, atol=1e-14, btol=1e-14)[0], model, atol=1e-8)
    dense = ray_lengths(grid, rays)
    assert_allclose((A.H @ (2 * A)) @ model, 2 * dense.T @ dense @ model)
    assert_allclose(np.ones(40) @ A, dense.sum(axis=0))


def test_travel_times_through_layers():
    grid, rays = tomo.Grid.from_edges([0, 10, 30]), tomo.Rays.vertical_profile([5, 20, 30])
    assert_allclose(tomo.travel_times(grid, rays, velocity=[2, 5]), [2.5, 7, 9])
    assert_allclose(tomo.travel_times(grid, rays, slowness=0.5), [2.5, 10, 15])
    with pytest.raises(tomo.InputError, match=r"velocity\[1\] is 0"):
        tomo.travel_times(grid, rays, velocity=[2, 0])
    with pytest.raises(tomo.InputError, match="either slowness= or velocity="):
        tomo.travel_times(grid, rays)
