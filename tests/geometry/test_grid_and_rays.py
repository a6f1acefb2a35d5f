import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tomo
from tomo import Grid, Rays
from tomo.geometry.covering import covering_grid


def test_a_grid_is_centred_unless_it_has_an_origin():
    assert Grid((2, 4), (3, 0.5)) == Grid.from_edges([-3, 0, 3], [-1, -0.5, 0, 0.5, 1])
    assert_array_equal(Grid(3, 2, origin=10).centers, [[11, 13, 15]])


def test_geometries_are_immutable_and_can_be_pickled():
    faces = np.array([0.0, 1, 3])
    grid, rays = Grid.from_edges(faces), Rays(faces, faces + 1)
    faces[0] = -5
    assert pickle.loads(pickle.dumps(grid)).edges[0][0] == 0
    assert pickle.loads(pickle.dumps(rays)).sources[0, 0] == 0
    for array in grid.edges[0], rays.sources:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_surveys():
    wells = Rays.crosswell([1, 2], [5, 6, 7], separation=10)
    assert wells.sources.tolist() == [[0, 1]] * 3 + [[0, 2]] * 3
    assert wells.receivers.tolist() == [[10, 5], [10, 6], [10, 7]] * 2
    assert_allclose(Rays.vertical_profile([3, 4]).lengths, [3, 4])
    assert_allclose(Rays.vertical_profile([4], offsets=[0, -3]).lengths, [4, 5])
    ring = Rays.ring(4, radius=1, center=(5, 0))
    assert_allclose(np.sort(ring.lengths**2), [2, 2, 2, 2, 4, 4])
    assert ring.sources[0].tolist() == [6, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grid((4, 0)), r"shape\[1\] must be at least 1"),
        (lambda: Grid((4, 2.5)), r"shape\[1\] must be a whole number"),
        (lambda: Grid((2, 2, 2, 2)), "1 to 3 axes"),
        (lambda: Grid((4, 4), (1, -1)), r"spacing\[1\] is -1"),
        (lambda: Grid((4, 4), origin=(0, 0, 0)), "origin must be one number, or one for each of 2"),
        (lambda: Grid.from_edges([0, 1], [0, 2, 2]), r"increasing, but edges\[1\]\[2\] is 2"),
        (lambda: Rays([[0, 0], [0, np.nan]], np.ones((2, 2))), r"sources\[1, 1\] is nan"),
        (lambda: Rays(np.ones((3, 2)), np.ones((4, 2))), r"\(3, 2\) and \(4, 2\)"),
        (lambda: Rays(np.ones((2, 9)), np.ones((2, 9))), r"shape \(n, ndim\)"),
        (lambda: Rays([], []), "at least one ray"),
        (lambda: Rays.ring(8, radius=0), "radius must be positive"),
    ],
)
def test_bad_geometry_is_named(make, message):
    with pytest.raises(tomo.InputError, match=message):
        make()


@pytest.mark.parametrize("scale", [1e-6, 1, 3e4])
@pytest.mark.parametrize("sides", [(7,), (5, 11), (9, 0), (5, 4, 11), (5, 1e-7, 11)])
def test_a_chosen_grid_holds_every_sensor_in_about_a_cell_a_ray(sides, scale):
    ends = (np.random.default_rng(0).random((2, 500, len(sides))) * sides + 100) * scale
    grid = covering_grid(Rays(*ends))
    assert grid.contains(np.concatenate(ends)).all()
    assert 150 < grid.size < 1500


def test_an_extent_that_the_cells_do_not_fill_grows_at_its_high_end():
    grid = covering_grid(Rays([[0, 0]], [[1, 1]]), 0.1, np.array([0, 0.7, 1, 1.25]))
    assert grid.shape == (7, 3)
    assert_allclose([faces[-1] for faces in grid.edges], [0.7, 1.3])
