"""Changes of time, repeated picks, bounds on velocity, and advice on a poor fit."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import samples
import tomo
from oracles import penalized, ray_lengths
from samples import EARTH, GRID, ON_GRID, RAYS, TIMES, table
from tomo.workflows.surveys.repeats import Repeats

pytestmark = samples.ALONG_STRAIGHT_RAYS
CELLS = {"cell": 1, "extent": (0, 6, 0, 10)}
IN_MS = {"length_unit": "m", "time_unit": "ms"}
BOTH_WAYS = tomo.Rays([*RAYS.sources, *RAYS.receivers], [*RAYS.receivers, *RAYS.sources])


def test_changes_of_time_are_damped_towards_no_change(run):
    changes = tomo.Phantom.box((-1, 4), (7, 6), -0.02).integrals(RAYS)
    path = table("sx/m,sz/m,rx/m,rz/m,dt/ms,sigma", changes)
    run("invert", path, *ON_GRID, "--damp", 9, "-o", "m.h5", "--residuals", "r.csv")
    result, G = tomo.load("m.h5"), ray_lengths(GRID, RAYS)
    assert (result.quantity, result.unit) == ("slowness change", "ms/m")
    assert result.summary["warnings"] == []
    expected = penalized(G, changes, 0.02, [9 * np.eye(60)], 0)
    assert_allclose(result.model.ravel(), expected.ravel(), atol=1e-8)
    assert result.model[:, 4:6].mean() == pytest.approx(-0.02, rel=0.05)
    assert tomo.appraise(result).converged
    picks = tomo.Picks(RAYS, changes, 0.02, are_changes=True)
    assert_allclose(tomo.invert(picks, damp=9, **CELLS).model, result.model, atol=1e-12)
    with pytest.raises(tomo.InputError, match="needs travel times"):
        tomo.invert(picks, velocity_bounds=(1, 2))


@given(st.integers(0, 999))
def test_repeats_give_the_pooled_variance(seed):
    random = np.random.default_rng(seed)
    ends = np.array([random.choice(5, 2, replace=False) for _ in range(30)])
    times = np.ma.MaskedArray(random.normal(100, 1, 30), np.arange(30) == 4)
    paths = (times[(np.sort(ends) == pair).all(axis=1)] for pair in combinations(range(5), 2))
    groups = [one.compressed() for one in paths if one.count()]
    freedom = sum(len(one) - 1 for one in groups)
    pooled = sum(len(one) * one.var() for one in groups) / freedom
    repeats = Repeats.of(times, ends.T)
    assert (repeats.repeated, repeats.rms**2 / 2) == (freedom, pytest.approx(pooled))
    assert not repeats.has_outliers


def test_reciprocal_picks_give_sigma_unless_it_or_a_weight_is_given():
    times = EARTH.integrals(BOTH_WAYS) + np.random.default_rng(1).normal(0, 0.03, 450)
    picks, rms = tomo.Picks(BOTH_WAYS, times), np.mean((times[:225] - times[225:]) ** 2) ** 0.5
    result = tomo.invert(picks, **CELLS)
    assert result.summary["repeats"] == {"count": 225, "reciprocal": 225, "rms": pytest.approx(rms)}
    assert result.summary["sigma"] == pytest.approx(0.03, rel=3 / 450**0.5)  # standard errors
    assert_allclose(result.sigma, rms / 2**0.5, rtol=1e-3)
    same = {name: result.settings[name] for name in ("sigma", "smooth")}
    assert_allclose(tomo.invert(picks, **same, **CELLS).model, result.model)
    assert tomo.invert(picks, smooth=1, **CELLS).sigma is None
    assert_allclose(tomo.invert(picks, sigma=0.04, **CELLS).sigma, 0.04)
    copies = tomo.invert(tomo.Picks(BOTH_WAYS, np.tile(TIMES, 2)), **CELLS)
    assert (copies.sigma, "copies" in copies.text["repeats"]) == (None, True)


@pytest.mark.parametrize(
    "bounds", ["0.9,0.98", (0.9, 0.98), "900,980", "0.9, 0.98 km/s", "90000cm/s,98000"]
)
def test_velocity_bounds_are_bounds_on_the_slowness(bounds):
    picks = tomo.Picks(RAYS, TIMES, 0.02, **IN_MS)
    result = tomo.invert(picks, smooth=20, velocity_bounds=bounds, **CELLS)
    expected = tomo.invert(picks, smooth=20, bounds=(1 / 0.98, 1 / 0.9), **CELLS)
    assert_allclose(result.model, expected.model, rtol=1e-6)
    assert_allclose([1 / result.model.max(), 1 / result.model.min()], [0.9, 0.98])
    assert result.text["velocity"] == "kept from 900 up to 980 m/s"


def test_one_bound_is_stored_and_appraised(run):
    run("invert", table(), *ON_GRID, "--smooth", 20, "--velocity-bounds", ",0.98", "-o", "m.h5")
    result = tomo.load("m.h5")
    assert_array_equal(tomo.appraise(result).held, np.isclose(result.model, 1 / 0.98, 1e-9, 0))
    assert result.model.max() > 1.15


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"velocity_bounds": v}, "LOW < HIGH") for v in ("2,1", "-1,2", ",", (None, 0))),
        ({"velocity_bounds": 3}, "must be LOW,HIGH"),
        ({"velocity_bounds": "a,2"}, "numbers"),
        ({"velocity_bounds": "1,2m/kg"}, "one unit"),
        ({"velocity_bounds": "1,2m/s"}, "state both their units"),
        ({"velocity_bounds": "900,1100"}, "the picks imply 0.9"),
        ({"velocity_bounds": "1,2", "bounds": "0,1"}, "give either"),
    ],
)
def test_bad_velocity_bounds(keywords, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.invert(tomo.Picks(RAYS, TIMES), **keywords)


WRONG = TIMES + 1.5 * np.isin(np.arange(225), [20, 111, 190])


@pytest.mark.parametrize("misfit", [(), ("--misfit", "huber")])
def test_the_table_of_picks(run, misfit):
    flags = "--smooth", 60, *misfit, "-o", "m.npy", "--residuals", "r.csv", "--json"
    facts = run("invert", table(values=WRONG), *ON_GRID, *flags).facts
    listed = np.genfromtxt("r.csv", delimiter=",", names=True)
    predicted = ray_lengths(GRID, RAYS) @ np.load("m.npy").ravel()
    assert_allclose([listed["predicted"], listed["residual"]], [predicted, WRONG - predicted])
    assert facts["rms"] == pytest.approx(np.mean((WRONG - predicted) ** 2) ** 0.5)
    odd = listed["line"][listed["outlier"] == 1].tolist()
    sizes = abs(WRONG - predicted)
    large = 2 + np.flatnonzero(sizes > 3.5 * max(np.median(sizes) / 0.6745, 0.02))
    assert odd == sorted(facts["outliers"] if misfit else large)
    assert {22, 113, 192} <= {*odd}
    again = tomo.invert("r.csv", smooth=60, misfit="huber", **CELLS)
    assert not again.summary["warnings"]
    chi2 = np.mean((np.delete(again.residuals, again.outliers) / 0.02) ** 2)
    assert f"({chi2:.3f} without the outliers)" in again.text["misfit"]


@pytest.mark.parametrize(
    ("times", "sigma", "extent", "cause"),
    [
        (WRONG, 0.02, (0, 6, 0, 10), "3 outliers make up"),
        (TIMES, 0.02, (0, 6, 2, 10), "widen --extent"),
        (TIMES, 0.002, (0, 6, 0, 10), "sigma is too small"),
    ],
)
@pytest.mark.parametrize("smooth", [None, "auto"])
@pytest.mark.filterwarnings("ignore::tomo.TomoWarning")
def test_sigma_is_blamed_last(times, sigma, extent, cause, smooth):
    result = tomo.invert(tomo.Picks(RAYS, times, sigma), cell=1, extent=extent, smooth=smooth)
    (advice,) = (text for text in result.summary["warnings"] if "χ² = 1" in text)
    assert cause in advice
    assert ("sigma" in advice) == ("sigma" in cause)


def test_the_tree(measured):
    times, markers = (measured / "tree" / f"{name}.mat" for name in ("Runtimes", "Markers"))
    with pytest.warns(tomo.TomoWarning, match="--misfit huber"):
        result = tomo.invert(times, sensors=markers, columns="t/us,x/m,z/m,y/m", z="up")
    assert result.summary["repeats"]["rms"] == pytest.approx(85, abs=0.5)
    assert (len(result.summary["warnings"]), "km/s" in result.text["model"]) == (1, True)
    assert 900 < 1e6 / result.model.max() < 1e6 / result.model.min() < 2200


def test_bounds_are_blamed_before_sigma():
    with pytest.warns(tomo.TomoWarning, match="bounds hold .* widen them"):
        tomo.invert(tomo.Picks(RAYS, TIMES, 0.01), velocity_bounds=(0.7, 1), **CELLS)


@pytest.mark.parametrize("wrong", [0, 1.5])
def test_coarse_cells_at_a_sharp_layer_are_told_from_outliers(wrong):
    rays = tomo.Rays.crosswell(range(1, 21), range(1, 21), separation=10)
    times = rays.lengths / 2 + tomo.Phantom.box((-1, 9.6), (11, 30), 0.15).integrals(rays)
    times += np.random.default_rng(0).normal(0, 0.02, 400) + wrong * (np.arange(400) % 150 == 45)
    with pytest.warns(tomo.TomoWarning, match="reaches χ² = 1") as heard:
        tomo.invert(tomo.Picks(rays, times, 0.02), cell=1)
    advice = str(heard[-1].message)
    assert ("--cell" in advice, "--misfit huber" in advice) == (not wrong, bool(wrong))
