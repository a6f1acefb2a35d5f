"""The rows of great circles, against vector algebra and closed forms."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import tomo
from globe import arc_angles, clipped_rows, globe, random_rays
from tomo._errors import quietly

DEGREE = 6371 * np.pi / 180


def row(grid, source, receiver):
    return tomo.jacobian(grid, tomo.Rays([source], [receiver])).toarray().reshape(grid.shape)


@st.composite
def grids(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    west, span = (
        draw(st.sampled_from([-180, 0, 151.3, -300])),
        draw(st.sampled_from([360, 350, 70])),
    )
    south, north = draw(st.sampled_from([(-90, 90), (-35, 62), (50, 90), (-80, -20)]))
    lon, lat = (np.r_[0, np.sort(random.random(draw(st.integers(0, 12)))), 1] for _ in range(2))
    return tomo.SphereGrid(west + span * lon, south + (north - south) * lat, radius=2.5)


@given(grids(), st.integers(0, 2**16))
@settings(max_examples=40)
def test_rows_match_arcs_cut_by_vector_algebra(grid, seed):
    rays = random_rays(25, seed)
    with quietly():
        G = tomo.jacobian(grid, rays)
        assert G.nnz <= tomo.projector_size(grid, rays).nonzeros
    assert all((np.diff(G[[k]].indices) > 0).all() for k in range(len(rays)))
    np.testing.assert_allclose(G.toarray(), clipped_rows(grid, rays), atol=1e-10)


ON_LINES = st.tuples(st.integers(-24, 24), st.integers(-6, 6)).map(lambda k: (15 * k[0], 15 * k[1]))


@given(ON_LINES, ON_LINES, st.sampled_from([30, 45, 180]), st.sampled_from([-180, 0]))
@settings(max_examples=150)
def test_arcs_between_corners_and_poles_are_the_mean_of_those_beside_them(a, b, cell, west):
    grid, rays = globe(cell, west), tomo.Rays([a], [b])
    assume(1e-6 < (angle := arc_angles(rays)[0]) < 3.14)
    lengths = row(grid, a, b)
    assert lengths.sum() == pytest.approx(6371 * angle, rel=1e-13)
    assert lengths[lengths != 0].min() > 1e-4  # no sliver where a corner is touched
    lon, lat = grid.edges
    beside = [
        clipped_rows(tomo.SphereGrid(lon + x, np.r_[-90, lat[1:-1] + x, 90]), rays)
        for x in (-1e-9, 1e-9)
    ]
    np.testing.assert_allclose(lengths.ravel(), np.mean(beside, axis=0)[0], atol=0.1)
    np.testing.assert_allclose(row(grid, b, a), lengths, atol=1e-9)


def test_an_arc_on_a_line_is_shared_and_on_the_rim_is_not():
    grid = tomo.SphereGrid(np.arange(4) * 0.1, [-1, 0, 2])
    np.testing.assert_allclose(row(grid, (0.1, -1), (0.1, 1)) / DEGREE, [[0.5] * 2] * 2 + [[0, 0]])
    np.testing.assert_allclose(row(grid, (0.3, 0), (360.3, 2)) / DEGREE, [[0, 0], [0, 0], [0, 2]])
    np.testing.assert_allclose(row(grid, (0, 0), (0.3, 0)) / DEGREE, np.full((3, 2), 0.05))


def test_over_a_pole():
    grid = tomo.SphereGrid([0, 90, 180, 270, 360], [60, 80, 90])
    expected = [[10, 10], [0, 0], [0, 5 + 5], [0, 0]]
    np.testing.assert_allclose(row(grid, (45, 70), (-135, 80)) / DEGREE, expected, atol=1e-12)
    np.testing.assert_allclose(row(grid, (7, 90), (100, 75))[1] / DEGREE, [5, 10])


def test_an_arc_that_leaves_a_band_and_comes_back_has_one_entry_there():
    grid, rays = tomo.SphereGrid([-50, 50], [40, 50, 60]), tomo.Rays([(-45, 45)], [(45, 45)])
    above = 2 * np.degrees(np.arccos(np.sin(np.radians(50)) / np.sqrt(2 / 3)))
    np.testing.assert_allclose(tomo.jacobian(grid, rays).data / DEGREE, [60 - above, above])
    assert tomo.hit_count(grid, rays).tolist() == [[1, 1]]
    with pytest.warns(tomo.TomoWarning, match="1 of 1 rays leave the grid.*Widen"):
        inside = tomo.coverage(tomo.SphereGrid([-50, 50], [40, 50]), rays)
    np.testing.assert_allclose(inside / DEGREE, [[60 - above]])


def test_short_arcs_keep_their_digits():
    step = 2.0**-20  # of a degree: 10 cm
    grid = tomo.SphereGrid([9, 10, 11], [59, 60, 61])
    lengths = row(grid, (10 - step, 60 - step), (10 + 3 * step, 60 + step)) / (step * DEGREE)
    np.testing.assert_allclose(lengths, np.sqrt(8) * np.array([[1, 0], [1, 2]]) / 4, rtol=1e-6)


@pytest.mark.parametrize("storage", ["stored", "matrix-free", "mixed"])
def test_a_projector_is_the_jacobian_and_can_be_saved(storage, threaded, tmp_path):
    grid, rays = globe(10), random_rays(300)
    size, G = tomo.projector_size(grid, rays), tomo.jacobian(grid, rays)
    memory = (size.stored + size.matrix_free) / 2 if storage == "mixed" else None
    A = tomo.projector(grid, rays, storage=storage.replace("mixed", "auto"), memory=memory)
    assert A.storage == storage
    assert A.nbytes <= (memory or size.stored)
    tomo.save_operator(tmp_path / "A", A)
    x, y = (np.random.default_rng(0).random((n, 3)) for n in G.shape[::-1])
    for one in A, tomo.load_operator(tmp_path / "A", grid, rays):
        assert one.grid == grid
        np.testing.assert_allclose(one @ x, G @ x)
        np.testing.assert_allclose(one.T @ y, G.T @ y)
    np.testing.assert_allclose(A.linear_map.squares_adjoint(y), G.power(2).T @ y)
    there, back, roots = np.empty_like(y), np.empty_like(x), y[::-1].copy()
    A.linear_map.sweep(x, roots, y, there, back)
    np.testing.assert_allclose(back, G.T @ (y + roots**2 * (G @ x)))
    with pytest.raises(tomo.InputError, match="built for the grid <SphereGrid"):
        tomo.load_operator(tmp_path / "A", tomo.Grid.from_edges(*grid.edges))


def test_times_through_a_uniform_globe():
    rays = random_rays(50)
    times = tomo.travel_times(globe(20), rays, velocity=4)
    np.testing.assert_allclose(times, 6371 * arc_angles(rays) / 4)


def test_a_grid_is_a_value_and_forgives_rounding():
    grid = tomo.SphereGrid(np.arange(-180, 180.05, 0.1), np.arange(-90, 90.05, 0.1))
    assert [faces[-1] for faces in grid.edges] == [180, 90]
    assert grid == tomo.SphereGrid(*grid.edges) != tomo.SphereGrid(*grid.edges, radius=1)
    assert tomo.Grid.from_edges(*grid.edges) != grid
    cap = tomo.SphereGrid([170, 190], [60, 90])
    assert cap.contains([(-175, 70), (0, 70), (0, 90)]).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tomo.SphereGrid([0, 1], [0, 91]), "lat_edges must be from -90 to 90"),
        (lambda: tomo.SphereGrid([0, 361], [0, 1]), "360° at most"),
        (lambda: tomo.SphereGrid([170, -170], [0, 1]), "lon_edges must be strictly increasing"),
        (lambda: tomo.SphereGrid([0, 1], [0, 1], 0), "radius must be"),
        (lambda: row(globe(90), (10, 120), (0, 0)), "latitude of sources.*longitude comes first"),
        (lambda: row(globe(90), (10, 20), (-170, -20)), "ray 0 joins the antipodes"),
        (lambda: row(globe(90), (10, 90), (50, -90)), "antipodes"),
        (lambda: row(globe(90), (1, 2, 3), (4, 5, 6)), r"\(longitude, latitude\), but are 3-D"),
        (lambda: tomo.projector(globe(90), tomo.ParallelBeam(degrees=[0], bins=2)), "tomo.Rays"),
        (lambda: tomo.projector(globe(9), random_rays(9), storage="stored", memory=9), "needs"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tomo.InputError, match=message):
        call()


def test_a_grid_that_no_arc_crosses():
    with pytest.warns(tomo.TomoWarning) as heard:
        A = tomo.projector(tomo.SphereGrid([0, 1], [0, 1]), tomo.Rays([(50, 5)], [(60, 9)]))
    assert "no ray crosses" in str(heard[-1].message)
    assert A.project([[1.0]]) == 0
