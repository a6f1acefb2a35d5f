import numpy as np
import pytest
from numpy.testing import assert_allclose

import tomo
from oracles import assert_same_products, ray_lengths, relative_error
from tomo import ConeBeam, FanBeam, Grid, ParallelBeam, Phantom, VectorBeam

DEGREES = np.random.default_rng(1).uniform(-360, 360, 7)
COS, SIN = np.cos(np.deg2rad(DEGREES)), np.sin(np.deg2rad(DEGREES))
# In (slice, row, column), from the conventions in the manual.
TO_SOURCE, ACROSS = np.column_stack([0 * COS, COS, SIN]), np.column_stack([0 * COS, -SIN, COS])
UP = np.array([1.0, 0, 0])
CONE = {"rows": 9, "bins": 12, "pitch": 1.7, "source_origin": 40.0, "source_detector": 65.0}


def pixels(middles, bin_steps, row_steps, rows, bins):
    up, across = (np.arange(n) - (n - 1) / 2 for n in (rows, bins))
    middles, bin_steps, row_steps = (v[:, None, None] for v in (middles, bin_steps, row_steps))
    return middles + up[:, None, None] * row_steps + across[:, None] * bin_steps


def test_cone_rays_give_the_chords_of_a_ball():
    source = 40 * TO_SOURCE
    targets = pixels(-25 * TO_SOURCE + 1.7 * 0.7 * ACROSS, 1.7 * ACROSS, 1.7 * UP[None], 9, 12)
    heading = targets - source[:, None, None]
    heading /= np.linalg.norm(heading, axis=-1, keepdims=True)
    miss = np.linalg.norm(np.cross([1, -2, 3] - source[:, None, None], heading), axis=-1)
    scan = ConeBeam(degrees=DEGREES, center=4.8, **CONE)
    chords = 2 * np.sqrt(np.maximum(25 - miss**2, 0))
    assert_allclose(Phantom.ellipsoid((1, -2, 3), 5).integrals(scan), chords, atol=1e-10)
    assert chords.any()


@pytest.mark.parametrize("storage", ["stored", "matrix-free"])
def test_cone_projections_converge_to_the_integrals_through_ellipsoids(storage):
    body = Phantom.ellipsoid((1, 0, -1), (5, 4, 6), degrees=20)
    body += Phantom.ellipsoid((-1, 1, 2), (2, 1.5, 1), 0.7)
    scan = ConeBeam(degrees=np.arange(0, 360, 15), **CONE)

    def error(cells):
        grid = Grid((cells,) * 3, 16 / cells)
        A = tomo.projector(grid, scan, storage=storage)
        return relative_error(A.project(body.sample(grid, oversample=2)), body.integrals(scan))

    assert error(64) < min(0.02, error(16) / 3)


def test_the_middle_row_of_a_cone_is_the_fan():
    volume, flat = np.random.default_rng(0).random((5, 8, 8)), CONE.copy()
    del flat["rows"]
    cone = tomo.projector(Grid(volume.shape), ConeBeam(degrees=DEGREES, **CONE)).project(volume)
    fan = tomo.projector(Grid((8, 8)), FanBeam(degrees=DEGREES, **flat)).project(volume[2])
    assert_allclose(cone[:, 4], fan, atol=1e-12)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("parallel", [False, True])
def test_vectors_repeat_the_circular_scans(ndim, parallel):
    rows, axes = {"rows": 9} if ndim == 3 else {}, slice(3 - ndim, None)
    vectors = {"detectors": -25 * TO_SOURCE[:, axes], "bin_steps": 1.7 * ACROSS[:, axes], **rows}
    if rows:
        vectors["row_steps"] = 1.7 * UP
    options = {"degrees": DEGREES, "bins": 12, "pitch": 1.7, **rows}
    if parallel:
        vectors["directions"], known = 3 * TO_SOURCE[:, axes], ParallelBeam(**options)
    else:
        vectors["sources"] = 40 * TO_SOURCE[:, axes]
        known = (ConeBeam if rows else FanBeam)(source_origin=40, source_detector=65, **options)
    grid, scan = Grid((7, 8, 9)[axes]), VectorBeam(bins=12, **vectors)
    assert scan.data_shape == known.data_shape
    assert_same_products(tomo.projector(grid, scan), tomo.jacobian(grid, known))


@pytest.mark.parametrize("distance", [1, 30])
def test_any_path_and_tilt_with_the_source_inside_or_outside(distance):
    random = np.random.default_rng(3)
    sources, tilt, across, up = random.standard_normal((4, 6, 3))
    sources, grid = sources * distance, Grid((4, 5, 3), 1.5, (-2, -4, -3))
    middles = tilt - 0.3 * sources
    scan = VectorBeam(
        sources=sources, detectors=middles, bin_steps=across, row_steps=up, rows=2, bins=3
    )
    starts = np.repeat(sources, 6, axis=0)
    stops = starts + 100 * (pixels(middles, across, up, 2, 3).reshape(-1, 3) - starts)
    exact = ray_lengths(grid, tomo.Rays(starts, stops))
    assert_allclose(tomo.jacobian(grid, scan).toarray(), exact, atol=1e-10)
    assert exact.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"directions": [1, 0, 0]}, "either sources= or directions="),
        ({"rows": None}, "both rows= and row_steps="),
        ({"detectors": np.zeros((3, 3))}, r"sources must have shape \(3, 3\) or \(3,\)"),
        ({"bin_steps": [0, 1]}, r"bin_steps must have shape \(2, 3\)"),
        ({"bin_steps": [[0, 0, 1], [2, 0, 0]]}, "neither 0 nor parallel, which fails in view 1"),
        ({"row_steps": [0, 0, 0]}, "neither 0 nor parallel"),
        ({"detectors": [5, 9, 5]}, "must cross the detector's plane, which fails in view 0"),
        ({"sources": [0, np.nan, 0]}, r"sources\[0, 1\] is nan"),
        ({"sources": np.zeros((0, 3))}, "sources must have shape"),
    ],
)
def test_bad_vectors_are_named(changes, message):
    good = {"sources": [[0, 9, 0], [1, 8, 0]], "detectors": [0, -9, 0], "bins": 4, "rows": 3}
    with pytest.raises(tomo.InputError, match=message):
        VectorBeam(**good | {"bin_steps": [0, 0, 1], "row_steps": [1, 0, 0]} | changes)


def test_a_cone_needs_rows():
    with pytest.raises(tomo.InputError, match="rows must be a whole number"):
        ConeBeam(degrees=[0], **CONE | {"rows": None})
