"""--section, and what the sensors' positions say about a survey."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import samples
import tomo
from oracles import differences, penalized, ray_lengths
from samples import DEPTHS, GRID, RAYS, TIMES, table
from tomo._errors import collecting_warnings
from tomo.geometry.sensors import distinct
from tomo.workflows.surveys.layout import Layout

pytestmark = samples.ALONG_STRAIGHT_RAYS
CORNER, QUICK = np.array([512_300.0, 6_104_200.0]), {"cell": 1, "smooth": 20}


def on_the_map(points, azimuth, off=0.0):
    sin, cos = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    level = CORNER + np.outer(points[:, 0], [sin, cos]) + np.outer(off, [cos, -sin])
    return np.column_stack([level, points[:, 1]])


def mapped(azimuth=37, digits=12):
    ends = (on_the_map(p, azimuth).round(digits) for p in (RAYS.sources, RAYS.receivers))
    return tomo.Picks(tomo.Rays(*ends), TIMES, 0.02)


@pytest.fixture(scope="module")
def flat():
    return tomo.invert(tomo.Picks(RAYS, TIMES, 0.02), **QUICK)


@settings(max_examples=12)
@given(st.floats(0, 360).filter(lambda azimuth: 1 < azimuth % 90 < 89))
def test_map_coordinates_to_a_millimetre_give_the_plain_section(flat, azimuth):
    result = tomo.invert(mapped(azimuth, 3), section=True, rays="straight", **QUICK)
    assert (result.axes, result.down, result.summary["warnings"]) == (("distance", "z"), "z", [])
    assert_allclose(result.model, flat.model, rtol=2e-3)
    assert result.summary["section"]["azimuth"] == pytest.approx(azimuth, abs=0.02)
    expected = on_the_map(flat.positions.reshape(-1, 2), azimuth)
    assert_allclose(result.positions.reshape(-1, 3), expected, rtol=0, atol=2e-3)


def test_without_the_option_a_warning_names_it_and_the_axes_stay():
    with pytest.warns(tomo.TomoWarning, match="in one vertical plane; --section"):
        assert tomo.invert(mapped(), **QUICK).model.ndim == 3


@pytest.mark.parametrize(("constant", "axes"), [(0, "yz"), (1, "xz"), (2, "xy")])
def test_a_coordinate_that_never_changes(flat, constant, axes):
    ends = (np.insert(p + 3, constant, 7, axis=1) for p in (RAYS.sources, RAYS.receivers))
    picks = tomo.Picks(tomo.Rays(*ends), TIMES, 0.02)
    with pytest.warns(tomo.TomoWarning, match=f"the same {'xyz'[constant]}; --section"):
        assert tomo.invert(picks, **QUICK).model.ndim == 3
    result = tomo.invert(picks, section=True, **QUICK)
    assert result.axes == tuple(axes)
    assert_allclose(result.model, flat.model, rtol=1e-6)
    assert_allclose(result.positions, np.insert(flat.positions + 3, constant, 7, axis=2))


def test_one_well_becomes_a_profile_and_a_section_stays_one(flat):
    rays = tomo.Rays.all_pairs([(5, 9, 0)], [(5, 9, z) for z in range(1, 9)])
    result = tomo.invert(tomo.Picks(rays, rays.lengths / 2), section=True, **QUICK)
    assert_allclose([*result.positions[0], result.model[0]], [5, 9, 0.5, 0.5])
    same = tomo.invert(tomo.Picks(RAYS, TIMES, 0.02), section=True, **QUICK)
    assert_array_equal(same.model, flat.model)


def test_wells_that_leave_the_plane_match_dense_algebra(run):
    def deviated(points):
        return on_the_map(points, 20, (points[:, 1] - 5) / 10 * np.where(points[:, 0], -1, 1))

    rays = tomo.Rays(deviated(RAYS.sources), deviated(RAYS.receivers))
    path = table("sx,sy,sz,rx,ry,rz,t,sigma", rays=rays)
    flags = "--section", "--cell", 1, "--smooth", 20, "--tol", 1e-12, "--residuals", "r.csv"
    assert "lie up to 0.5 off it" in run("invert", path, *flags, "-o", "m.h5").out
    result = tomo.load("m.h5")
    G = ray_lengths(GRID, RAYS) * (rays.lengths / RAYS.lengths)[:, None]
    rough = [20 * differences(GRID, axis) for axis in (0, 1)]
    expected = penalized(G, TIMES, 0.02, rough, 1).ravel()
    assert_allclose(result.model.ravel(), expected, rtol=1e-6)
    assert_allclose([result.data, result.predicted], [TIMES, G @ expected], rtol=1e-6)
    precision = G.T @ G / 0.02**2 + sum(D.T @ D for D in rough)
    spread = np.diag(np.linalg.inv(precision)) ** 0.5
    assert_allclose(tomo.appraise(result).posterior_std.ravel(), spread, rtol=1e-5)

    again = tomo.read_picks("r.csv")
    assert_array_equal(again.rays.sources, rays.sources)
    assert_allclose([again.values, again.sigma], [TIMES, np.full(225, 0.02)])
    run("appraise", "m.h5", "-o", "a.csv")
    cells = np.genfromtxt("a.csv", delimiter=",", names=True)
    assert_allclose(cells["y"], result.positions[..., 1].ravel(), rtol=1e-14)
    assert_allclose(cells["velocity_posterior_std"], spread / expected**2, rtol=1e-4)


@pytest.mark.parametrize(
    ("azimuth", "ending"), [(217, "vtk"), (217, "vti"), (0, "vtr"), (90, "vtk"), (90, "vti")]
)
def test_vtk_has_the_section_where_it_was_surveyed(azimuth, ending, tmp_path):
    from vtkmodules import vtkIOLegacy, vtkIOXML

    result = tomo.invert(mapped(azimuth), section=True, output=tmp_path / f"m.{ending}", **QUICK)
    readers = {"vti": vtkIOXML.vtkXMLImageDataReader, "vtr": vtkIOXML.vtkXMLRectilinearGridReader}
    reader = readers.get(ending, vtkIOLegacy.vtkDataSetReader)()
    reader.SetFileName(str(tmp_path / f"m.{ending}"))
    reader.Update()
    cells = reader.GetOutput()
    assert cells.GetNumberOfCells() == 60
    for k in range(60):
        center = np.reshape(cells.GetCell(k).GetBounds(), (3, 2)).mean(axis=1)
        expected = on_the_map(np.array([[k % 6, k // 6]]) + 0.5, azimuth)[0]
        assert_allclose(center, expected, rtol=0, atol=1e-6)
        assert cells.GetCellData().GetArray("slowness").GetValue(k) == result.model[k % 6, k // 6]


def test_what_is_no_section_is_refused(refused):
    rays = mapped().rays
    path = table("sx,sy,sz,rx,ry,rz,t,sigma", rays=rays)
    assert "write a .vtk" in refused("invert", path, "--section", "-o", "m.vtr")
    wells = [(x, y, z) for x, y in [(0, 0), (0, 5), (5, 0), (5, 5)] for z in range(4)]
    rays = tomo.Rays.all_pairs(wells[:8], wells[8:])
    with pytest.raises(tomo.InputError, match="near one vertical plane"):
        tomo.invert(tomo.Picks(rays, rays.lengths), section=True)


X = np.arange(0, 96.0, 2)
HILL = np.column_stack([X, 25 * (1 - np.sin(np.pi * X / 94))])
AREA = np.array([(x, y, np.sin(x + y) + 2) for x in X[::6] for y in X[::6]])


def is_doubted(rays, times=None, **more):
    picks = tomo.Picks(rays := rays[rays.lengths > 0], (times or np.copy)(rays.lengths))
    with collecting_warnings() as heard:
        Layout(replace(picks, **more), picks.down, as_section=False, rays="straight")
    return any("straight rays" in text for text in heard)


@pytest.mark.filterwarnings("ignore::tomo.TomoWarning")
def test_straight_rays_are_doubted_on_the_surface_only():
    pairs, wells = tomo.Rays.all_pairs, tomo.Rays.crosswell
    for line in HILL, HILL * [1, 0], HILL * [1, 0.3], on_the_map(HILL, 30):
        assert is_doubted(pairs(line[::4], line))
    assert is_doubted(pairs(HILL[::4] + np.array([0, 1]), HILL))  # shots in holes
    assert is_doubted(pairs([(-20, 25), (120, 25)], HILL))
    assert is_doubted(pairs(AREA, AREA), np.sqrt)
    assert not is_doubted(pairs(HILL[::4], HILL), are_times=False)

    level = np.column_stack([0 * DEPTHS, DEPTHS])
    ring = tomo.Rays.ring(23, radius=2)
    upright = (
        np.column_stack([p, 1 + 0.01 * p[:, 0] ** 2]) for p in (ring.sources, ring.receivers)
    )
    for rays in [
        tomo.Rays(level, level + np.array([10, 0])),
        wells(DEPTHS, DEPTHS, separation=200),
        pairs(level @ [[0, 0], [0.5, 1]], level @ [[0, 0], [0.5, 1]] + [40, 0]),
        pairs(level[:, ::-1], level[:, ::-1] + [0.3, 3]),  # two galleries
        tomo.Rays.vertical_profile(np.arange(20, 400, 20), offsets=np.arange(20, 600, 20)),
        ring,
        tomo.Rays(*upright),
    ]:
        assert not is_doubted(rays, lambda lengths: lengths + 0.5)


@given(st.integers(0, 99), st.integers(1, 3), st.sampled_from([1, 1e17]))
def test_distinct_points_are_numpy_s(seed, ndim, scale):
    points = np.random.default_rng(seed).integers(0, 4, (30, ndim)) * [scale, 1, 1.0][:ndim]
    found, numbers = distinct(points)
    assert_array_equal(found, np.unique(points, axis=0))
    assert_array_equal(found[numbers], points)


def test_a_covariance_is_of_the_times_along_the_deviated_rays():
    depths, wells = np.arange(1.0, 11), [(0, 0.15), (10, -0.15)]
    rays = tomo.Rays.all_pairs(*([(x, y * (z - 5), z) for z in depths] for x, y in wells))
    times = rays.lengths / 2 + np.random.default_rng(0).normal(0, 0.02, 100)
    options = dict(section=True, cell=2, smooth=20)
    plain = tomo.invert(tomo.Picks(rays, times, 0.02), **options)
    result = tomo.invert(tomo.Picks(rays, times), data_covariance=0.02**2 * np.eye(100), **options)
    assert result.summary["chi2"] == pytest.approx(plain.summary["chi2"], rel=1e-6)
    np.testing.assert_allclose(result.model, plain.model, rtol=1e-6)
    spreads = (tomo.appraise(one).posterior_std for one in (result, plain))
    np.testing.assert_allclose(*spreads, rtol=1e-6)
