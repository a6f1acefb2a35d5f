"""Inversions along bent rays, of times from a gradient's closed form."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import samples
import tomo
from samples import in_gradient, line

RAYS, TIMES = line()
PICKS = tomo.Picks(RAYS, TIMES, sigma=0.1)


def assert_gradient(result, rtol=0.04, top=0.5, slope=0.04):
    is_seen = result.coverage > np.median(result.coverage[result.coverage > 0])
    expected = np.broadcast_to(top + slope * abs(result.grid.centers[-1]), is_seen.shape)
    assert_allclose(1 / result.model[is_seen], expected[is_seen], rtol=rtol)


@pytest.fixture(scope="module")
def result():
    return tomo.invert(PICKS)


def test_a_hillside_bends_its_rays_unasked(result):
    assert (result.summary["rays"], result.summary["warnings"]) == ("bent", [])
    assert 0.8 < result.summary["chi2"] < 1.2
    assert_gradient(result)
    assert np.isnan(result.model[0, 0])
    assert np.isfinite(result.model[:, -1]).all()
    forward = tomo.BentRays(result.grid, RAYS, result.terms["surface"])
    assert_allclose(result.predicted, forward(result.model)[0], rtol=1e-6)


def test_heights_in_other_units_give_the_same_ground(result):
    rays = tomo.Rays(RAYS.sources * (1e3, -1e3), RAYS.receivers * (1e3, -1e3))
    other = tomo.invert(tomo.Picks(rays, 1e-3 * TIMES, sigma=1e-4), z="up")
    assert_allclose(1e6 * other.model[:, ::-1], result.model, rtol=0.005)


def test_the_appraisal_is_that_of_dense_algebra_on_the_logarithm(tmp_path):
    result = tomo.invert(PICKS, cell=2, smooth=60, output=tmp_path / "r.h5")
    slopes = np.nan_to_num(result.model.ravel()) / result.terms["level"]
    K = result.terms["jacobian"].toarray() * slopes / 0.1
    units = np.eye(K.shape[1]).reshape(*result.grid.shape, -1)
    D = np.vstack([np.diff(units, axis=k).reshape(-1, K.shape[1]) for k in (0, 1)]) * 30
    C = np.linalg.inv(K.T @ K + D.T @ D)
    seen = np.where(result.coverage, result.terms["level"] * np.log(result.model), np.nan)
    rough = (
        sum(np.nansum((30 * np.diff(seen, axis=k)) ** 2) for k in (0, 1)) / np.isfinite(seen).sum()
    )
    assert rough > 1
    expected = slopes * np.diag(C @ (K.T @ K + rough * D.T @ D) @ C) ** 0.5
    stored = tomo.load(tmp_path / "r.h5")
    del stored.terms["jacobian"]  # as when it is too large to store
    for one in result, stored:
        assert_allclose(
            np.nan_to_num(tomo.appraise(one).posterior_std.ravel()), expected, rtol=1e-3
        )


def test_the_pictures_show_paths_that_dive_and_each_shot(result):
    pictures = tomo.figures(result)
    paths = pictures["coverage"].axes[0].collections[-1].get_segments()
    assert max(path[:, 1].max() for path in paths) > 10
    assert pictures["shots"].axes[0].get_legend().get_title().get_text() == "6 shots"


def test_a_delay_and_a_static_come_back():
    is_slow = RAYS.sources[:, 0] == 16
    picks = tomo.Picks(RAYS, TIMES + 1.5 + is_slow, sigma=0.1)
    result = tomo.invert(picks, delay=True, statics="sources", cell=1)
    statics = np.array(result.summary["statics"]["sources"]["values"])
    assert_allclose(result.summary["delay"] + statics, [1.5, 1.5, 2.5, 1.5, 1.5, 1.5], atol=0.15)
    assert_gradient(result)


def over_bedrock(depth_of_shots=0):
    """Head waves along 2,500 m/s, under 5 m of 500 m/s."""
    x = np.arange(0, 61, 2.0)
    shots = np.column_stack([x[::5] + 1, np.full(7, depth_of_shots)])
    rays = tomo.Rays.all_pairs(shots, np.column_stack([x, 0 * x]))
    offsets = abs(rays.sources - rays.receivers)[:, 0]
    heads = offsets / 2.5 + (10 - depth_of_shots) * (4 - 0.16) ** 0.5
    noise = np.random.default_rng(0).normal(0, 0.3, len(rays))
    return rays, np.minimum(rays.lengths / 0.5, heads) + noise


@pytest.mark.parametrize("depth_of_shots", [0, 3])
def test_cover_and_bedrock_get_their_velocities(depth_of_shots):
    result = tomo.invert(tomo.Picks(*over_bedrock(depth_of_shots), sigma=0.3), z="down")
    assert result.summary["chi2"] < 1.15
    column = 1 / result.model[30, result.coverage[30] > 0]
    assert_allclose(column[[0, -1]], [0.5, 2.5], rtol=0.15)


def test_a_line_without_heights_is_put_on_level_ground():
    rays, times = over_bedrock()
    picks = tomo.Picks(tomo.Rays(rays.sources[:, :1], rays.receivers[:, :1]), times, 0.3, axes="x")
    with pytest.warns(tomo.TomoWarning, match="--rays bent"):
        tomo.invert(picks, smooth=30)
    level = tomo.invert(picks, rays="bent", smooth=30)
    assert_array_equal(
        level.model, tomo.invert(tomo.Picks(rays, times, 0.3), smooth=30, z="down").model
    )


def test_heights_that_are_taken_for_depths_are_doubted():
    picks = tomo.Picks(
        tomo.Rays(RAYS.sources + np.array([0, 90]), RAYS.receivers + np.array([0, 90])), TIMES, 0.1
    )
    with pytest.warns(tomo.TomoWarning, match="if these are heights"):
        tomo.invert(picks, cell=2, smooth=100)
    assert not tomo.invert(picks, cell=2, smooth=100, z="down").summary["warnings"]


def test_wrong_picks_are_resisted():
    picks = tomo.Picks(RAYS, TIMES + 5 * (np.arange(len(TIMES)) % 40 == 7), sigma=0.1)
    result = tomo.invert(picks, misfit="huber", cell=1, smooth=100, axis_weights=(2, 1))
    assert set(result.outliers) >= {7, 47, 87}
    assert_gradient(result)


def test_bounds_hold():
    result = tomo.invert(PICKS, velocity_bounds=(0.55, 0.9), cell=2, smooth=100)
    assert_allclose([np.nanmin(1 / result.model), np.nanmax(1 / result.model)], [0.55, 0.9])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"extent": (0, 40, -1, 7), "smooth": 30}, "deeper --extent"),
        ({"smooth": 0, "sigma": 1e-3}, "smooth more"),
        ({"sigma": 0.02}, "sigma is too small"),
    ],
)
def test_doubts_name_their_remedy(keywords, message):
    with pytest.warns(tomo.TomoWarning, match=message):
        tomo.invert(PICKS, cell=1, **keywords)


def test_a_walk_away_is_told_to_bend_its_rays():
    rays = tomo.Rays.vertical_profile(np.arange(20, 400, 30), offsets=np.arange(20, 600, 60))
    noise = np.random.default_rng(0).normal(0, 0.5, len(rays))
    picks = tomo.Picks(rays, in_gradient(rays, 1.5, 0.004) + noise, sigma=0.5)
    with pytest.warns(tomo.TomoWarning, match="--rays bent"):
        assert tomo.invert(picks).summary["rays"] == "straight"
    assert_gradient(tomo.invert(picks, rays="bent", cell=10), 0.02, 1.5, 0.004)
    assert not tomo.invert(picks, rays="straight").summary["warnings"]
    mild = tomo.Picks(rays, in_gradient(rays, 1.5, 0.0003) + noise, sigma=0.5)
    assert not tomo.invert(mild).summary["warnings"]


def test_an_area_is_inverted_in_3d():
    x, y = np.mgrid[0:31:10, 0:21:5].reshape(2, -1)
    sensors = np.column_stack([x, y, 0 * x])
    rays = tomo.Rays.all_pairs(sensors[::3], sensors)
    rays = rays[rays.lengths > 0]
    result = tomo.invert(tomo.Picks(rays, in_gradient(rays), sigma=0.2), cell=2, smooth=100)
    assert (result.summary["rays"], result.model.ndim) == ("bent", 3)
    assert_gradient(result)


@pytest.mark.parametrize(
    ("picks", "keywords", "message"),
    [
        (PICKS, {"anisotropy": True}, "needs straight rays"),
        (PICKS, {"rays": "curved"}, "rays must be one of"),
        (PICKS, {"bounds": (None, 0)}, "positive slowness"),
        (tomo.Picks(RAYS, TIMES, are_changes=True), {"rays": "bent"}, "needs travel times"),
    ],
)
def test_what_cannot_bend_is_refused(picks, keywords, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.invert(picks, **keywords)


def test_a_files_topography_keeps_the_waves_out_of_a_ditch(tmp_path):
    x = np.array([0, 4, 8, 22, 26, 30])
    pairs = [(s, g) for s in range(6) for g in range(6) if s != g]
    around = 2 * np.hypot(5, 6) - 10
    rows = [
        f"{s + 1} {g + 1} {(abs(x[s] - x[g]) + around * ((s < 3) != (g < 3))) / 500}"
        for s, g in pairs
    ]
    lines = ["6", "#x z", *(f"{k} 0" for k in x), "30", "#s g t", *rows]
    ditch = ["5", "#x z", "0 0", "10 0", "15 -6", "20 0", "30 0"]
    (path := tmp_path / "ditch.sgt").write_text("\n".join([*lines, *ditch]))
    picks = tomo.read_picks(path)
    assert_array_equal(picks.surface, [(0, 0), (10, 0), (15, -6), (20, 0), (30, 0)])
    result = tomo.invert(picks, smooth=1e4, sigma=1e-3)
    assert "file's topography" in result.text["rays"]
    assert np.isnan(result.model[np.searchsorted(result.grid.centers[0], 15), -4])
    path.write_text("\n".join([*lines, *ditch[:-1]]))
    with pytest.warns(tomo.TomoWarning, match="topography is not used"):
        assert tomo.read_picks(path).surface is None


@pytest.mark.parametrize(
    ("name", "slowest", "fastest"),
    [
        ("gimli/koenigsee.sgt", 222, 3277),
        ("gimli/schilthorn_rst_filtered.data", 316, 5138),
        ("refraction/field_example_01.sgt", 272, 2979),
    ],
)
def test_measured_lines_have_pygimlis_range(measured, name, slowest, fastest):
    result = tomo.invert(measured / name, sigma="0.5ms+1%")
    assert result.summary["chi2"] <= 1.1
    velocity = 1 / result.model[result.coverage > 0]
    assert_allclose([velocity.min(), velocity.max()], [slowest, fastest], rtol=0.35)


@pytest.mark.processes
def test_two_ranks_share_the_sources(run):
    command = "invert", samples.table(values=TIMES, sigma=0.1, rays=RAYS), "--cell", "1"
    run(*command, "-o", "one.h5")
    ranks = Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-m", "tomo"
    subprocess.run([*ranks, *command, "--mpi", "-o", "two.h5"], check=True, timeout=200)
    assert_allclose(tomo.load("two.h5").model, tomo.load("one.h5").model, rtol=0.005)
