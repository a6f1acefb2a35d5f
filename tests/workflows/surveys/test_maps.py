"""From a table of longitudes and latitudes to a map, its files and its pictures."""

import re
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import tomo
from globe import arc_angles, clipped_rows, random_rays
from tomo.geometry.covering import covering_grid

HEADER = "source_lon,source_lat,receiver_lon,receiver_lat"
STATIONS = random_rays(14, lon=(165, 200), lat=(55, 70)).sources.round(3)
STATIONS[:, 0] -= 360 * (STATIONS[:, 0] > 180)
PAIRS = np.triu_indices(len(STATIONS), 1)
RAYS = tomo.Rays(*STATIONS[[*PAIRS]])
KM = 6371 * arc_angles(RAYS)
NOISE = 0.2 * np.random.default_rng(0).standard_normal(len(RAYS))


def table(folder, header, *columns, ends=(RAYS.sources, RAYS.receivers)):
    path = folder / "paths.csv"
    np.savetxt(path, np.column_stack([*ends, *columns]), delimiter=",", header=header, comments="")
    return path


def picks_of(times, rays=RAYS, sigma=0.2):
    return tomo.Picks(rays, times, sigma, axes=("lon", "lat"), time_unit="s")


@pytest.fixture(scope="module")
def result():
    slower = 0.01 * (RAYS.sources[:, 1] + RAYS.receivers[:, 1] - 125) / 15
    return tomo.invert(picks_of(KM * (1 / 3.5 + slower) + NOISE), cell=2.5, smooth=3e4)


def test_the_command_chooses_a_region_across_the_date_line(run, tmp_path):
    path = table(tmp_path, f"{HEADER},t (s)", KM / 3.5)
    out = run("invert", path, "--smooth", 1000, "-o", "map.nc")
    stored = tomo.load("map.nc")
    assert "° on lon 16" in out.out
    assert 25 < np.ptp(stored.grid.edges[0]) < 40
    assert_allclose(1 / stored.model, 3.5, rtol=1e-6)
    assert (stored.unit, stored.summary["warnings"]) == ("s/km", [])


@pytest.mark.parametrize(
    ("header", "values", "sigma"),
    [
        (f"{HEADER},velocity,sigma", 3.5, 0.035),
        ("lon1,lat1,lon2,lat2,Phase velocity (m/s),velocity error (km/s)", 3500, 0.035),
        ("evlo,evla,stlo,stla,vel_km_s,error %", 3.5, 1),
        ("sta1 lon (°E),sta1 lat (°N),sta2_lon_deg,sta2_lat_deg,v [km s-1],std (s)", 3.5, KM / 350),
    ],
)
def test_mean_velocities_become_times(tmp_path, header, values, sigma):
    picks = tomo.read_picks(table(tmp_path, header, values + 0 * KM, sigma + 0 * KM))
    assert (picks.axes, picks.length_unit, picks.time_unit) == (("lon", "lat"), "km", "s")
    assert_allclose([picks.times, picks.sigma], [KM / 3.5, KM / 350])


def test_velocities_without_a_unit_and_on_a_plane(tmp_path):
    with pytest.warns(tomo.TomoWarning, match="taken to be in m/s"):
        picks = tomo.read_picks(table(tmp_path, f"{HEADER},velocity", 3500 + 0 * KM))
    assert_allclose(picks.times, KM / 3.5)
    picks = tomo.read_picks(table(tmp_path, "sx (m),sz,rx,rz,velocity (km/s)", 2 + 0 * KM))
    assert_allclose(picks.times, RAYS.lengths / 2000)


def test_stations_are_named_in_a_table(tmp_path):
    places = (f"{k + 7},S{k},{lat},{lon},120" for k, (lon, lat) in enumerate(STATIONS))
    (tmp_path / "stations.csv").write_text("\n".join(["n,code,Latitude,Longitude,elev", *places]))
    rows = (f"S{a},S{b},3.5" for a, b in zip(*PAIRS, strict=True))
    (tmp_path / "pairs.csv").write_text("\n".join(["station1,station2,velocity", *rows]))
    picks = tomo.read_picks(tmp_path / "pairs.csv", sensors=tmp_path / "stations.csv")
    assert_array_equal(picks.rays.receivers, RAYS.receivers)
    assert_allclose(picks.times, KM / 3.5)
    (tmp_path / "stations.csv").write_text("name,lon,lat\nS0,1,2\nS1,3,4")
    with pytest.raises(tomo.InputError, match=r"station1 must be in the sensors' file, .* 'S2'"):
        tomo.read_picks(tmp_path / "pairs.csv", sensors=tmp_path / "stations.csv")
    (tmp_path / "stations.csv").write_text("S0 1 2\nS1 3 4")
    with pytest.raises(tomo.InputError, match=r"a header such as .* name,lon,lat"):
        tomo.read_picks(tmp_path / "pairs.csv", sensors=tmp_path / "stations.csv")


def test_a_data_centre_lists_networks_and_epochs(tmp_path):
    listed = (
        "#Network|Station|Latitude|Longitude|Elevation|SiteName|StartTime|EndTime\n"
        "AA|TOP|10|1|5|A hill, north|2001-01-01T00:00:00|2005-01-01T00:00:00\n"
        "AA|TOP|10|1|6|A hill, north|2005-01-01T00:00:00|\n"
        "7B|TOP|20|2|5|Another|2001-01-01T00:00:00|\n"
        "7B|001|30|3|5||2001-01-01T00:00:00|\n"
    )
    (stations := tmp_path / "stations.txt").write_text(listed)
    (pairs := tmp_path / "pairs.csv").write_text("sta1,sta2,v\nAA.TOP,7B.TOP,3\n7B_001,AA.TOP,3")
    rays = tomo.read_picks(pairs, sensors=stations).rays
    assert_array_equal([rays.sources, rays.receivers], [[(1, 10), (3, 30)], [(2, 20), (1, 10)]])
    stations.write_text(listed + "AA|TOP|11|1|5|Moved|2009-01-01T00:00:00|")
    with pytest.raises(tomo.InputError, match=r"'AA\.TOP' is listed twice, on lines 2 and 6"):
        tomo.read_picks(pairs, sensors=stations)


def test_several_periods_in_one_table_are_noticed(tmp_path):
    header = f"{HEADER},period (s),velocity"
    tomo.read_picks(table(tmp_path, header, 15 + NOISE, 3.5 + 0 * KM))
    with pytest.warns(tomo.TomoWarning, match="runs from 10 to 30"):
        tomo.read_picks(table(tmp_path, header, np.where(NOISE > 0, 10, 30), 3.5 + 0 * KM))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"{HEADER},t\n1,2,3,4,5\n20,120,3,4,5", [], "line 3, column 2: source_lat must be a lat"),
        (f"{HEADER},t\n1,2,3,4,5\n10,20,190,-20,5", [], "line 3: the source and the receiver are"),
        (f"{HEADER},velocity\n1,2,3,4,-5", [], "line 2, column 5: velocity must be positive"),
        (f"{HEADER},t\n1,12.5 S,3,4,5", [], "column 2: source_lat must be a number of degrees"),
        (f"{HEADER} (rad),t\n1,1,0,0,5", [], "must be in degrees"),
        (f"{HEADER},velocity (s)\n1,1,0,0,5", [], "a length over a time"),
        ("depth,velocity\n10,1500", [], "the columns must be"),
        (f"{HEADER},t\n1,2,3,4,5", ["--section"], "--section does not apply"),
        (f"{HEADER},t\n1,2,3,4,5", ["--anisotropy"], "needs a vertical"),
        (f"{HEADER},t\n1,2,3,4,5", ["--cell", "500"], "cell is in degrees"),
        (f"{HEADER},t\n1,2,3,4,5", ["--extent", "0,5,100,150"], "west, east, south and north"),
        (f"{HEADER},t\n1,2,3,4,5", ["--smooth", "1", "-o", "map.mrc"], "SphereGrid"),
    ],
)
def test_bad_input_is_named(refused, tmp_path, text, options, message):
    (tmp_path / "bad.csv").write_text(text)
    assert message in refused("invert", "bad.csv", *options)


def test_one_place_under_two_names_is_no_path():
    rays = tomo.Rays([(180, 5), (20, 90), (0, 0)], [(-180, 5), (70, 90), (1, 0)])
    with pytest.warns(tomo.TomoWarning, match="2 of no length"):
        assert len(picks_of([30, 30, 30], rays).rays) == 1
    with pytest.raises(tomo.InputError, match=r"must be a tomo\.SphereGrid"):
        tomo.projector(tomo.Grid((2, 2)), arcs := picks_of(KM / 3).rays)
    with pytest.raises(tomo.InputError, match="these are great circles"):
        tomo.Phantom.ellipsoid((180, 60), 5).integrals(arcs)
    with pytest.raises(tomo.InputError, match="these rays are on a sphere"):
        tomo.Picks(arcs, KM / 3, axes="xy")


@given(
    st.floats(-200, 300),
    st.sampled_from([5, 100, 250, 360]),
    st.sampled_from([(-90, 90), (75, 90), (-3, 1)]),
    st.sampled_from([None, 7, 10]),
)
@settings(max_examples=25)
def test_the_chosen_region_holds_every_path_and_little_else(west, width, lat, cell):
    rays = random_rays(30, lon=(west, west + width), lat=lat)
    grid = covering_grid(picks_of(arc_angles(rays) * 2000, rays).rays, cell)
    rows = clipped_rows(grid, rays)
    assert_allclose(rows.sum(axis=1), 6371 * arc_angles(rays))
    seen = rows.sum(axis=0).reshape(grid.shape) > 0
    assert seen[:, [0, -1]].any(axis=0).all()
    assert np.ptp(grid.edges[0]) == 360 or seen[[0, -1]].any(axis=1).all()


@pytest.mark.parametrize("lat", [(65, 90), (-90, -89.7)])
def test_a_polar_cap_gets_cells_that_are_about_square_halfway(lat):
    rays = random_rays(900, lon=(-180, 180), lat=lat)
    grid = covering_grid(picks_of(arc_angles(rays) * 2000, rays).rays)
    width, height = (faces[1] - faces[0] for faces in grid.edges)
    assert 0.7 < width * np.cos(np.radians(np.mean(lat))) / height < 1.4
    assert 450 < grid.size < 1800


def test_an_extent_may_cross_the_date_line():
    grid = tomo.invert(picks_of(KM / 3), extent=(160, -155, 50, 75), cell=5, smooth=1e4).grid
    assert grid == tomo.SphereGrid(np.arange(160, 206, 5), np.arange(50, 76, 5))


def test_a_region_across_greenwich_counts_from_the_west():
    rays = tomo.Rays([(351, 40), (2, 44)], [(14, 41), (355, 50)])
    grid = covering_grid(picks_of([550, 250], rays).rays, 5)
    assert grid.edges[0][[0, -1]].tolist() == [-10, 15]


def test_a_delay_of_under_a_percent_is_noticed():
    with pytest.warns(tomo.TomoWarning, match="give --delay"):
        tomo.invert(picks_of(KM / 3.5 + NOISE + 0.007 * KM.mean() / 3.5), cell=2.5, smooth=1e5)


def test_skipped_cycles_are_named_without_sigma():
    times = KM / 3.5 + NOISE + 15 * np.isin(np.arange(len(KM)), [20, 61])
    with pytest.warns(tomo.TomoWarning) as heard:
        tomo.invert(picks_of(times, sigma=None), cell=2.5)
    assert any(re.search(r"2 outliers .* (20, 61|61, 20)\)", str(one.message)) for one in heard)


def test_a_basin_under_a_large_network_is_not_taken_for_statics():
    stations = random_rays(300, lon=(0, 20), lat=(0, 20)).sources
    rays = tomo.Rays(*stations[KDTree(stations).query_pairs(3, output_type="ndarray").T])
    grid = tomo.SphereGrid(np.arange(-1, 21.1, 0.5), np.arange(-1, 21.1, 0.5))
    lon, lat = np.ix_(*grid.centers)
    basin = np.exp(-((lon - stations[0, 0]) ** 2 + (lat - stations[0, 1]) ** 2) / 0.3)
    times = tomo.travel_times(grid, rays, velocity=3.5 - 0.7 * basin)
    noise = 0.1 * np.random.default_rng(0).standard_normal(len(rays))
    given = dict(cell=0.5, extent=(-1, 21, -1, 21))
    assert (
        tomo.invert(picks_of(times + noise, rays, 0.1), smooth=1e3, **given).summary["warnings"]
        == []
    )
    late = 10 * (rays.sources == stations[0]).all(axis=1)
    with pytest.warns(tomo.TomoWarning, match="give --statics"):
        tomo.invert(
            picks_of(6371 * arc_angles(rays) / 3.5 + noise + late, rays, 0.1), smooth=3e4, **given
        )


def test_a_late_station_is_noticed_and_fitted():
    picks = picks_of(KM / 3.5 + NOISE + 6 * (PAIRS[0] == 2))
    with pytest.warns(tomo.TomoWarning) as heard:
        tomo.invert(picks, cell=2.5)
    assert any("--statics sources" in str(one.message) for one in heard)
    statics = tomo.invert(picks, cell=2.5, statics="sources", smooth=1e6).summary["statics"]
    late = np.argmax(values := statics["sources"]["values"])
    assert statics["sources"]["positions"][late] == STATIONS[2].tolist()
    assert values[late] - np.median(values) == pytest.approx(6, abs=0.4)


def test_clean_times_across_the_date_line_raise_no_doubt_and_repeats_set_no_sigma():
    grid = tomo.SphereGrid(np.arange(160, 206), np.arange(50, 76))
    lon, lat = np.ix_(*grid.centers)
    times = tomo.travel_times(grid, RAYS, velocity=3.5 + 0.2 * np.sin(lon / 5) * np.cos(lat / 4))
    assert tomo.invert(picks_of(times + NOISE), cell=1).summary["warnings"] == []
    twice = np.r_[: len(RAYS), :20]
    times = (times + NOISE)[twice] + 0.001 * np.cos(np.arange(len(twice)))
    summary = tomo.invert(picks_of(times, RAYS[twice], None), cell=2.5).summary
    assert (summary["repeats"]["count"], summary["rule"]) == (20, "modified-gcv")


def test_bearings_are_those_halfway():
    rays = picks_of(
        [600, 400, 100], tomo.Rays([(170, 60), (5, 9), (1, -1)], [(-150, 60), (5, 20), (-1, 1)])
    ).rays
    assert_allclose(rays.bearings, [0, 90, -45], atol=0.01)


def test_a_result_is_a_cf_map_and_comes_back_whole(result, tmp_path):
    tomo.save(path := tmp_path / "map.nc", result)
    with xarray.open_dataset(path) as opened:
        assert (opened.lon.units, opened.lat.units) == ("degrees_east", "degrees_north")
        assert (opened.velocity.dims, opened.velocity.units) == (("lat", "lon"), "km/s")
        lon, lat = result.positions[3, 1]
        assert opened.velocity.sel(lon=lon, lat=lat) == 1 / result.model[3, 1]
    with h5py.File(path) as file:  # GMT reads no text of variable length
        assert file["lon"].attrs.get_id("units").dtype.kind == "S"
        speeds = 1 / result.model
        assert_allclose(file["velocity"].attrs["actual_range"], [speeds.min(), speeds.max()])
    stored = tomo.load(path)
    assert stored.grid == result.grid
    assert_array_equal([stored.model, stored.coverage], [result.model, result.coverage])
    assert_allclose(stored.predicted, result.data - result.residuals)
    direct = tomo.appraise(tomo.projector(result.grid, RAYS), sigma=0.2, smooth=3e4)
    assert_allclose(tomo.appraise(stored).resolution, direct.resolution, atol=1e-9)


def test_a_fit_on_another_planet_keeps_its_radius_and_prior(tmp_path):
    mars = tomo.SphereGrid(np.arange(160, 206, 9), np.arange(50, 76, 5), radius=3390)
    A, times = tomo.projector(mars, RAYS), 3390 * arc_angles(RAYS) / 3 + NOISE
    given = dict(sigma=0.2, prior_covariance=tomo.Covariance.gaussian(mars, 200, 0.1))
    fit = tomo.solve(A, times, **given)
    tomo.save(tmp_path / "mars.h5", tomo.Result.from_fit(fit, A, times, sigma=0.2))
    stored = tomo.load(tmp_path / "mars.h5")
    assert (stored.grid, stored.axes, stored.length_unit) == (mars, ("lon", "lat"), "")
    assert_allclose(tomo.appraise(stored).posterior_std, tomo.appraise(A, **given).posterior_std)


def test_listed_residuals_read_back_as_the_picks(tmp_path):
    tomo.invert(picks_of(KM / 3 + NOISE), cell=5, smooth=1e4, residuals=tmp_path / "left.csv")
    again = tomo.read_picks(tmp_path / "left.csv")
    assert_allclose([again.rays.lengths, again.times], [KM, KM / 3 + NOISE])


def test_a_picture_is_to_scale_with_stations_arcs_and_local_coastlines(
    result, tmp_path, monkeypatch
):
    coast = SimpleNamespace(coords=[(-175, 60), (-170, 65)])
    reader = SimpleNamespace(Reader=lambda _: SimpleNamespace(geometries=lambda: [coast]))
    monkeypatch.setitem(sys.modules, "cartopy", SimpleNamespace(config={"data_dir": tmp_path}))
    monkeypatch.setitem(sys.modules, "cartopy.io.shapereader", reader)
    assert not tomo.figures(result)["model"].axes[0].collections
    (folder := tmp_path / "shapefiles/natural_earth/physical").mkdir(parents=True)
    (folder / "ne_110m_coastline.shp").touch()
    figure = tomo.figures(result)["coverage"]
    figure.draw_without_rendering()
    panel = figure.axes[0]
    assert panel.get_aspect() == pytest.approx(1 / np.cos(np.radians(np.mean(panel.get_ylim()))))
    assert "170°W" in [label.get_text() for label in panel.get_xticklabels()]
    assert_allclose(np.sort(panel.lines[0].get_xdata()), np.sort(STATIONS[:, 0] % 360))
    (shore,), paths = (lines.get_segments() for lines in panel.collections)
    assert shore.tolist() == [[185, 60], [190, 65]]
    drawn = [6371 * arc_angles(tomo.Rays(path[:-1], path[1:])).sum() for path in paths]
    assert_allclose(np.sort(drawn), np.sort(KM))


@pytest.mark.parametrize("pole", [1, -1])
def test_a_polar_cap_is_drawn_as_seen_from_above(pole):
    grid = tomo.SphereGrid(np.arange(0, 361, 30), np.sort(pole * np.array([60, 70, 80, 90])))
    rays = tomo.Rays([(0, pole * 70)], [(90, pole * 80)])
    model = np.zeros(grid.shape)
    model[3, 1] = 1  # 90° to 120° east, 10° to 20° from the pole
    result = tomo.Result(grid=grid, axes=("lon", "lat"), model=model, rays=rays)
    panel = tomo.figures(result)["model"].axes[0]
    assert_allclose(panel.lines[-1].get_xydata(), [(0, -20 * pole), (10, 0)], atol=1e-12)
    mesh = panel.collections[0]
    x, y = mesh.get_coordinates()[:-1, :-1][mesh.get_array() == 1].T
    assert np.all((x > 4.9) & (x < 20.1) & (pole * y > -1e-9) & (pole * y < x))
    assert (len(x), panel.get_aspect()) == (15, 1)


def test_australia_agrees_with_seislib(measured):
    stored = np.load(measured / "surface-waves/sw_tomography.npz")
    ends, mesh = stored["station_coords"], stored["grid_mesh"]
    rays = tomo.Rays(ends[:, [1, 0]], ends[:, [3, 2]])
    grid = tomo.SphereGrid(np.linspace(110.9, 156.2, 152), np.linspace(-46.2, -8.1, 128))
    cells = np.ravel_multi_index(
        np.rint((mesh[:, [2, 0]] - (110.9, -46.2)).T / 0.3).astype(int), grid.shape
    )
    parts = stored["jac_data"], cells[stored["jac_indices"]], stored["jac_indptr"]
    G = tomo.jacobian(grid, rays)
    shares = G / G.sum(axis=1)[:, None]
    assert abs(shares - type(G)(parts, G.shape)).max() < 1e-4

    lengths, slowness = G.sum(axis=1), 1000 * stored["slowness"]
    extent = 110.9, 156.2, -46.2, -8.1
    ours = tomo.invert(
        picks_of(lengths * slowness, rays, None), cell=0.3, extent=extent, sigma="2.5%"
    )
    seen = np.bincount(stored["jac_indices"], minlength=len(mesh)) >= 5
    assert np.corrcoef(ours.model.ravel()[cells][seen], stored["model"][seen])[0, 1] > 0.98
    assert np.mean((ours.residuals / lengths) ** 2) ** 0.5 == pytest.approx(0.00844, rel=0.03)


def test_cameroon_inverts_with_its_columns_alone(measured):
    path = measured / "surface-waves/cameroon_15s.dat"
    result = tomo.invert(path, columns=f"-,-,velocity,-,-,{HEADER},-")
    speeds, km = np.loadtxt(path, usecols=(2, 9), unpack=True)
    assert_allclose(result.data * speeds, km, rtol=0.006, atol=1)  # the file's are on an ellipsoid
    assert result.summary["warnings"] == []
    assert result.summary["rms"] < 0.7 * np.std(km / speeds - km / speeds.mean())
