from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import tomo
from oracles import differences, penalized, ray_lengths, relative_error
from samples import DEPTHS, EARTH, GRID, ON_GRID, RAYS, TIMES, table

UNDRAWN = "-o", "picks.npy"  # a picture takes longer than these solves


def test_the_model_is_damped_towards_the_best_uniform_one(run):
    facts = run("invert", table(), *ON_GRID, "--damp", 30, "--smooth", 20, "--json").facts
    uniform = RAYS.lengths @ TIMES / np.sum(RAYS.lengths**2)
    penalties = [30 * np.eye(60), *(20 * differences(GRID, axis) for axis in (0, 1))]
    expected = penalized(ray_lengths(GRID, RAYS), TIMES, 0.02, penalties, uniform)
    assert relative_error(np.load("picks.npy"), expected) < 1e-8
    assert facts.items() >= {"data_count": 225, "converged": True, "damp": 30}.items()
    assert facts["shape"] == [6, 10]
    assert imread("picks.png").std() > 0.1


def test_with_only_a_file_it_chooses_and_says_what(run):
    summary = run("invert", table()).out
    assert "12 × 20 cells of 0.5" in summary
    assert "(chosen: χ² = 1)" in summary
    assert "χ² = 1.000" in summary


def test_without_errors_it_cross_validates(run):
    result = run("invert", table(), "--columns", "sx,sz,rx,rz,t,-", *ON_GRID, "-o", "m.npy")
    assert "cross-validation" in result.out
    assert abs(np.load("m.npy") - EARTH.sample(GRID)).mean() < 0.01
    assert not Path("picks.png").exists()


def test_intensities_give_attenuation(run):
    counts = 1e6 * np.exp(-EARTH.integrals(RAYS))
    counts[7] = 0
    path = table("sx,sz,rx,rz,i,i0", counts, sigma=1e6)
    assert "1 unusable and masked" in run("invert", path, *ON_GRID, "--smooth", 1e-3).out
    assert abs(np.load("picks.npy") - EARTH.sample(GRID)).max() < 1e-3


@pytest.mark.parametrize("header", ["sz,rz,t,sigma", "sx,sy,sz,rx,ry,rz,t,sigma"])
def test_profiles_and_volumes(run, header):
    ndim = header.count("r")
    rays = tomo.Rays(*np.random.default_rng(0).uniform(0, 4, (2, 50, ndim)))
    run("invert", table(header, rays.lengths / 2, rays=rays), "--cell", 1)
    assert np.load("picks.npy") == pytest.approx(np.full((4,) * ndim, 0.5))


def test_jumping_on_times_is_the_plain_solve_and_creeping_goes_on_to_the_noise(run):
    command = "invert", table(), *ON_GRID, *UNDRAWN, "--smooth", 2000, "--json"
    plain = run(*command).facts["chi2"]
    assert run(*command, "--strategy", "jumping").facts["chi2"] == pytest.approx(plain)
    assert run(*command, "--strategy", "creeping", "--steps", 1).facts["chi2"] == pytest.approx(
        plain
    )
    facts = run(*command[:-3], "--smooth", 300, "--strategy", "creeping", "--json").facts
    assert (facts["reason"], facts["iterations"] > 1) == ("chi2", True)


@pytest.mark.parametrize("strategy", ["jumping", "creeping"])
def test_steps_on_intensities_fit_the_exact_absorption(run, strategy):
    path = table("sx,sz,rx,rz,i,i0", np.exp(-EARTH.integrals(RAYS) / 4), sigma=1)
    run("invert", path, *ON_GRID, "--smooth", 1e-3, "--strategy", strategy, *UNDRAWN)
    assert abs(np.load("picks.npy") - EARTH.sample(GRID) / 4).max() < 1e-3


def test_the_null_space_prior(run):
    facts = run("invert", table(), *ON_GRID, "--prior", "smooth", "--json").facts
    assert facts["chi2_before"] <= 1
    assert facts["prior_error"] < facts["prior_error_before"]
    assert abs(np.load("picks.npy") - EARTH.sample(GRID)).mean() < 0.02
    fewer = run("invert", table(), *ON_GRID, *UNDRAWN, "--rank", facts["rank"] - 1, "--json").facts
    assert fewer["chi2"] == pytest.approx(fewer["chi2_before"])
    assert fewer["chi2"] > 1


def test_doubts_go_to_standard_error(run):
    result = run("invert", table(sigma=1e-4), "--cell", 1, "--extent", "0,6,1,10", "--json")
    assert "warning: no smoothing reaches" in result.err
    assert "outside the grid" in result.err
    assert result.facts["chi2"] > 1


def test_straight_rays_on_a_surface_line_are_doubted(run):
    sensors = np.column_stack([DEPTHS, 0.1 * np.sin(DEPTHS)])
    rays = tomo.Rays.all_pairs(sensors, sensors)
    picks = table(values=rays.lengths, rays=rays)
    assert "cannot image" in run("invert", picks, "--rays", "straight").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--cell", 0), "cell must be positive"),
        (("--cell", "1e-7"), "use larger cells"),
        (("--extent", "0,6"), "extent must be 4 numbers"),
        (("--extent", "0,6,9,1"), "each low below its high"),
        (("--extent", "0,6,a,1"), "--extent must be given in numbers"),
        (("--smooth", -1), "smooth must be non-negative"),
        (("--damp", "nan"), "damp must be finite"),
        (("--columns", "sx,sz,rx,rz,t"), "line 2 must have 5 fields"),
        (("--steps", 2), "--steps needs --strategy"),
        (("--prior", "smooth", "--damp", 1), "in place of --damp"),
        (("--rank", 999), "rank must be from 0 to 225"),
        (("--prior", "smooth", "--columns", "sx,sz,rx,rz,t,-"), "give --rank"),
        (("-o", "model.txt"), "must end in .npy, .png, .h5"),
        (("-o", "nowhere/model.npy"), "cannot write nowhere/model.npy"),
    ],
)
def test_bad_options(refused, arguments, message):
    assert message in refused("invert", table(), *arguments)


def test_the_arrenaes_radar_survey(run, measured):
    options = "--cell 0.25 --extent 0,5,0.875,12.125 --smooth 4.142 --json".split()  # noqa: SIM905
    facts = run("invert", measured / "arrenaes" / "am13.csv", *options).facts
    velocity = 1 / np.load("am13.npy")
    assert (velocity.shape, facts["converged"]) == ((20, 45), True)
    assert facts["chi2"] == pytest.approx(1, abs=1e-3)
    assert [velocity.min(), velocity.max()] == pytest.approx([0.1314, 0.1605], abs=5e-5)
