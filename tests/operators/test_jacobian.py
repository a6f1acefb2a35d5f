import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import tomo
from oracles import G4, random_survey, ray_lengths

outside_is_meant = pytest.mark.filterwarnings("ignore::tomo.TomoWarning")


def row(source, receiver, grid=G4):
    return tomo.jacobian(grid, tomo.Rays([source], [receiver]))


@outside_is_meant
def test_a_ray_on_a_grid_line_is_shared():
    expected = np.zeros((4, 4))
    expected[:, 1:3] = 0.5
    assert_allclose(row((-1, 2), (5, 2)).toarray().reshape(4, 4), expected)


@pytest.mark.parametrize("side", [0, 4])
def test_a_ray_on_the_outer_face_counts_whole(side):
    assert_allclose(row((0, side), (4, side)).data, [1, 1, 1, 1])


@pytest.mark.parametrize("ends", [[(0, 0), (4, 4)], [(0, 4), (4, 0)]])
@pytest.mark.parametrize("direction", [1, -1])
def test_diagonals_leave_no_slivers(ends, direction):
    assert_allclose(row(*ends[::direction]).data, [2**0.5] * 4)


@pytest.mark.parametrize("spacing", [0.1, 1 / 3, 0.7])
def test_corners_that_rounding_has_moved_leave_no_slivers(spacing):
    grid = tomo.Grid((30, 10, 30), (spacing, 3 * spacing, spacing), origin=0.3)
    assert row([0.3] * 3, [0.3 + 30 * spacing] * 3, grid).nnz == 30


@outside_is_meant
def test_grazing_missing_and_empty_rays_keep_their_rows():
    rays = tomo.Rays(
        [(-1, 1), (7, 7), (1.5, 1.5), (0, 0.5)], [(1, -1), (9, 8), (1.5, 1.5), (1, 0.5)]
    )
    assert tomo.jacobian(G4, rays).indptr.tolist() == [0, 0, 0, 0, 1]


def test_a_segment_inside_the_grid_has_exact_lengths():
    G = row((0.5, 0.5), (2.25, 0.5))
    assert G.indices.tolist() == [0, 4, 8]
    assert_allclose(G.data, [0.5, 1, 0.25])


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, (5e5, 5e6))])
def test_units_and_map_coordinates_do_not_matter(scale, shift):
    ends = np.array([(0.25, 0.25), (0.25, 2.1)]) * scale + shift
    G = row(*ends, tomo.Grid((4, 4), scale, shift))
    assert_allclose(G.data / scale, [0.75, 1, 0.1], rtol=1e-8)


def test_the_last_cell_of_a_huge_grid():
    G = row((49_999.25, 49_999.5), (49_999.75, 49_999.5), tomo.Grid((50_000, 50_000), origin=0))
    assert G.indices.tolist() == [2_499_999_999]
    assert G.indptr.dtype == np.int64


def test_more_nonzeros_than_32_bits_count_get_64_bit_offsets(monkeypatch):
    """Filling them would take 26 GB, so this stops at the request for the arrays."""

    def stop(tracer, dtype, index):
        raise StopIteration(tracer.offsets[-1], index)

    monkeypatch.setattr("tomo.operators.jacobian._csr_arrays", stop)
    monkeypatch.setattr("tomo._memory.available", lambda: 2**40)
    rays = tomo.Rays(np.zeros(2200), np.full(2200, 1e6))
    with pytest.raises(StopIteration) as request:
        tomo.jacobian(tomo.Grid(10**6, origin=0), rays)
    entries, index = request.value.args
    assert entries == pytest.approx(2.2e9, rel=1e-5)
    assert index == np.int64


def test_a_jacobian_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("tomo._memory.available", lambda: 10**8)
    with pytest.raises(tomo.InputError, match=r"needs 1.2 GB of memory.*tomo.projector"):
        tomo.jacobian(tomo.Grid(10**5, origin=0), tomo.Rays(np.zeros(1000), np.full(1000, 1e5)))


def test_sensors_outside_the_grid_are_reported():
    with pytest.warns(tomo.TomoWarning, match=r"1 of 2 rays .* outside the grid.*ray 1.*-2"):
        tomo.jacobian(G4, tomo.Rays([(0, 1), (0, -2)], [(4, 1), (4, 3)]))


def test_a_scan_that_misses_the_grid_is_reported():
    with pytest.warns(tomo.TomoWarning, match="no ray crosses"):
        G = tomo.jacobian(tomo.Grid((4, 4), origin=50), tomo.ParallelBeam(degrees=[0], bins=4))
    assert G.nnz == 0


@st.composite
def lattice_surveys(draw):
    """Faces and sensors on quarter units, so that rays often meet faces, edges and corners."""
    ndim = draw(st.integers(1, 3))
    faces = st.sets(st.integers(-8, 8), min_size=2, max_size=6).map(sorted)
    grid = tomo.Grid.from_edges(*(np.array(draw(faces)) / 4 for _ in range(ndim)))
    point = st.tuples(*(st.sampled_from([*e, *np.arange(-10, 11, 3) / 4]) for e in grid.edges))
    ends = np.array(draw(st.lists(st.tuples(point, point), min_size=8, max_size=8)))
    return grid, tomo.Rays(ends[:, 0], ends[:, 1])


@outside_is_meant
@given(lattice_surveys())
def test_lengths_and_pattern_equal_exact_clipping(survey):
    G, exact = tomo.jacobian(*survey), ray_lengths(*survey)
    assert_allclose(G.toarray(), exact, atol=1e-13)
    assert G.nnz == np.count_nonzero(exact)


@outside_is_meant
@given(lattice_surveys())
def test_mirrored_and_reversed_rays_give_mirrored_rows(survey):
    grid, rays = survey
    mirror = tomo.Grid.from_edges(*(-faces[::-1] for faces in grid.edges))
    mirrored = tomo.jacobian(mirror, tomo.Rays(-rays.receivers, -rays.sources))
    assert_allclose(mirrored.toarray()[:, ::-1], tomo.jacobian(grid, rays).toarray(), atol=1e-13)


@pytest.mark.parametrize("shape", [(23,), (7, 9), (4, 5, 6)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("format", ["csr", "coo"])
def test_arrays_are_canonical(shape, dtype, format, any_threads):
    grid, rays = random_survey(0, shape)
    G = tomo.jacobian(grid, rays, format, dtype)
    assert isinstance(G, sparse.sparray)
    assert (G.format, G.dtype) == (format, dtype)
    expected = sparse.coo_array(ray_lengths(grid, rays))
    assert_array_equal(G.tocoo().coords, expected.coords)
    assert_allclose(G.data, expected.data, rtol=np.finfo(dtype).eps, atol=1e-13)


def test_coverage_and_hit_count_are_column_sums_and_counts(any_threads):
    grid, rays = random_survey(1, (5, 4, 3))
    exact = ray_lengths(grid, rays).reshape(-1, *grid.shape)
    assert_allclose(tomo.coverage(grid, rays), exact.sum(axis=0))
    assert_array_equal(tomo.hit_count(grid, rays), np.count_nonzero(exact, axis=0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": "csc"}, "format must be one of 'csr', 'coo', but got 'csc'"),
        ({"dtype": int}, "dtype must be float32 or float64"),
        ({"grid": (4, 4)}, "grid must be a tomo.Grid, but got tuple"),
        ({"grid": tomo.Grid(4)}, "the grid is 1-D, but the rays are 2-D"),
        ({"rays": np.ones((2, 2))}, "rays must be tomo.Rays or a scan"),
        ({"grid": tomo.Grid((4, 4), 1e-40), "dtype": "f4"}, "float32 cannot hold the lengths"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.jacobian(**{"grid": G4, "rays": tomo.ParallelBeam(degrees=0, bins=4)} | changes)
