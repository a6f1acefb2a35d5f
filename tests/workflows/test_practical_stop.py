"""Large problems are preconditioned, and stop when their models have stopped changing."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

import tomo
from interrupting import Stopping
from oracles import differences, relative_error
from tomo.inversion.formulation import Formulation
from tomo.inversion.settings import Settings
from tomo.solvers.stages import keeping
from tomo.workflows import solving
from tomo.workflows.surveys.survey import Survey

GRID, DEPTHS = tomo.Grid((24, 24), origin=0), np.linspace(0.2, 23.8, 36)
RAYS = tomo.Rays.crosswell(DEPTHS, DEPTHS, separation=24)
SIGNAL = tomo.Phantom.ellipsoid([10, 13], 5, 0.05).integrals(RAYS)
SIGNAL += np.random.default_rng(0).normal(0, 0.05, len(RAYS))
OPTIONS = {"cell": 1, "extent": (0, 24, 0, 24), "smooth": 100}
HASTY = Settings(precondition="auto", settles=True)


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(solving, "_SMALL", 0)


def inverted(times, **options):
    return tomo.invert(tomo.Picks(RAYS, times, sigma=0.05), rays="straight", **OPTIONS, **options)


@pytest.mark.parametrize("background", [0.5, 5e4])
def test_the_anomaly_is_right_whatever_the_background(background):
    G = tomo.jacobian(GRID, RAYS) / 0.05
    D = 100 * np.vstack([differences(GRID, axis) for axis in (0, 1)])
    exact = cho_solve(cho_factor(G.T @ G + D.T @ D), G.T @ SIGNAL / 0.05)
    times = SIGNAL + background * RAYS.lengths
    hasty, slow = inverted(times), inverted(times, precondition="none", tol=1e-8)
    assert relative_error(hasty.model - background, exact) < 2e-3
    assert hasty.summary["converged"]
    assert hasty.summary["iterations"] < slow.summary["iterations"] / 4
    assert hasty.text["solver"].endswith("preconditioned")
    assert "preconditioned" not in slow.text["solver"]
    assert relative_error(inverted(times, tol=1e-10).model - background, exact) < 1e-6


def chosen_and_solved(checkpoint=None):
    survey = Survey(tomo.projector(GRID, RAYS), SIGNAL + RAYS.lengths, 0.05)
    with keeping(checkpoint):
        given, _ = survey.settle(Formulation(), HASTY, may_smooth=True)
        return survey.solve(given, HASTY)


def test_the_solve_starts_where_the_search_for_its_weight_ended():
    fit, G = chosen_and_solved(), tomo.jacobian(GRID, RAYS) / 0.05
    D = fit.smooth * np.vstack([differences(GRID, axis) for axis in (0, 1)])
    exact = cho_solve(cho_factor(G.T @ G + D.T @ D), G.T @ SIGNAL / 0.05)
    assert relative_error(fit.model - 1, exact) < 2e-3
    assert fit.history.objective[0] < 1.001 * fit.history.objective[-1]


@pytest.mark.parametrize("from_the_end", [2, 20])
def test_a_resumed_run_has_the_same_start(from_the_end):
    whole = chosen_and_solved(counting := Stopping(10**9))
    with pytest.raises(KeyboardInterrupt):
        chosen_and_solved(checkpoint := Stopping(counting.steps - from_the_end))
    checkpoint.every = 10**9
    assert_array_equal(chosen_and_solved(checkpoint).model, whole.model)


@pytest.mark.parametrize(
    "options",
    [
        {"misfit": "huber"},
        {"misfit": 1},
        {"strategy": "jumping"},
        {"bounds": (0.495, 0.53)},
        {"smooth_order": 2},
        {"data_covariance": 0.05**2 * sparse.eye_array(len(RAYS))},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_objectives_end_sooner_at_the_same_model(options):
    times = SIGNAL + 0.5 * RAYS.lengths
    times[::100] += "misfit" in options
    hasty, slow = (
        inverted(times, **options),
        inverted(times, precondition="none", tol=1e-8, **options),
    )
    assert hasty.summary["converged"]
    assert hasty.summary["iterations"] < slow.summary["iterations"] or "strategy" in options
    assert relative_error(hasty.model - 0.5, slow.model - 0.5) < 5e-3


def test_intensities_are_fitted_in_preconditioned_steps():
    survey = Survey(tomo.projector(GRID, RAYS), 0.1 * SIGNAL + 0.02 * RAYS.lengths, 0.005)
    hasty, slow = (
        survey.solve_in_steps(Formulation(smooth=1000), settings, "jumping", None, absorption=True)
        for settings in (HASTY, Settings(is_plain=True))
    )
    assert hasty.converged
    assert hasty.history.inner.sum() < slow.history.inner.sum() / 4
    assert relative_error(hasty.model - 0.02, slow.model - 0.02) < 5e-3


def test_a_scan_with_a_weight_is_preconditioned_and_one_without_is_not():
    degrees = np.arange(48) * 3.75
    lines = tomo.Phantom.ellipsoid([2, 0], 10, 0.02).integrals(
        tomo.ParallelBeam(degrees=degrees, bins=32)
    )
    scan = tomo.Scan(np.reshape(lines, (48, 1, 32)), degrees=degrees)
    hasty, slow = (tomo.reconstruct(scan, smooth=1, precondition=p) for p in (None, "none"))
    assert hasty.summary["iterations"] < 0.7 * slow.summary["iterations"]
    assert relative_error(hasty.model, slow.model) < 2e-3
    assert "preconditioned" not in tomo.reconstruct(scan).text["solver"]


def solved(settings, checkpoint=None):
    survey = Survey(tomo.projector(GRID, RAYS), SIGNAL + RAYS.lengths, 0.05)
    with keeping(checkpoint):
        return survey.solve(Formulation(smooth=100), settings)


def interrupted(settings):
    with pytest.raises(KeyboardInterrupt):
        solved(settings, checkpoint := Stopping(10))
    checkpoint.every = 10**9
    return checkpoint


@pytest.mark.parametrize("first", [HASTY, Settings()], ids=["preconditioned", "as released"])
def test_a_solve_goes_on_as_it_began(first):
    resumed, whole = solved(HASTY, checkpoint := interrupted(first)), solved(first)
    assert_array_equal(resumed.model, whole.model)
    assert checkpoint.steps == whole.iterations


def test_under_another_preconditioner_it_goes_on_from_the_model():
    resumed = solved(plain := replace(HASTY, precondition=None), interrupted(HASTY))
    whole = solved(plain)
    assert resumed.history.objective[0] < 1.1 * whole.history.objective[-1]
    assert relative_error(resumed.model - 1, whole.model - 1) < 5e-3
