import numpy as np
import pytest

import tomo
from oracles import relative_error
from samples import GRID, ON_GRID, RAYS, TIMES, table

LINE = (np.arange(64) + 0.5) / 64
_t = np.pi * (LINE - 0.5)
SHAW = (np.add.outer(np.cos(_t), np.cos(_t)) * np.sinc(np.add.outer(np.sin(_t), np.sin(_t)))) ** 2
SHAW *= np.pi / 64
HUMPS = 2 * np.exp(-6 * (_t - 0.8) ** 2) + np.exp(-2 * (_t + 0.5) ** 2)
GREEN = np.minimum.outer(LINE, LINE) * (np.maximum.outer(LINE, LINE) - 1) / 64


def noise(seed, size=None):
    """With `size`, that is exactly its RMS."""
    drawn = np.random.default_rng(seed).standard_normal(64)
    return drawn if size is None else drawn * size / np.sqrt(np.mean(drawn**2))


UNLUCKY = SHAW @ HUMPS + noise(0, 0.0115)


def test_every_draw_on_shaws_problem_is_near_the_median():
    sets = [SHAW @ HUMPS + 0.01 * noise(seed) for seed in range(20)]
    fits = tomo.solve_many(SHAW, sets, sigma=0.01, damp="auto")
    assert max(relative_error(fit.model, HUMPS) for fit in fits) < 0.2
    targets = [fit.curve.target_chi2 for fit in fits]
    assert min(targets) == 1 < max(targets)
    assert [fit.chi2 for fit in fits] == pytest.approx(targets, abs=0.01)


def test_the_target_is_the_variance_at_the_greatest_evidence():
    U, values, _ = np.linalg.svd(SHAW / 0.01)
    left = 1 / (1 + (values / np.geomspace(0.01, 100, 999)[:, None]) ** 2)
    squares = (U.T @ UNLUCKY / 0.01) ** 2
    best = left[np.argmin(64 * np.log(left @ squares) - np.log(left).sum(axis=1))]
    curve = tomo.solve(SHAW, UNLUCKY, sigma=0.01, damp="auto").curve
    assert curve.found
    assert curve.target_chi2 == pytest.approx(best**2 @ squares / best.sum(), rel=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"damp": "auto", "bounds": (0, None)},
        {"damp": "auto", "misfit": "huber"},
        {"damp": "auto", "smooth": 1e-3},
        {"tv": "auto", "max_iter": 300},
    ],
    ids=str,
)
def test_beside_other_terms(options):
    fit = tomo.solve(SHAW, UNLUCKY, sigma=0.01, grid=tomo.Grid(64), **options)
    assert fit.curve.target_chi2 == pytest.approx(1.147, rel=0.02)
    assert relative_error(fit.model, HUMPS) < 0.3


def test_in_gauss_newton():
    def forward(model):
        return SHAW @ (model + 0.01 * model**2), SHAW * (1 + 0.02 * model)

    data = forward(HUMPS)[0] + noise(0, 0.0115)
    fit = tomo.gauss_newton(forward, data, np.zeros(64), sigma=0.01, damp="auto")
    assert fit.chi2 == pytest.approx(fit.curve.target_chi2, abs=0.01)
    assert relative_error(fit.model, HUMPS) < 0.2


def test_a_sigma_that_is_too_small_is_measured():
    with pytest.warns(tomo.TomoWarning, match=r"sigma is too small.*ask for 10\.\d times sigma"):
        fit = tomo.solve(SHAW, UNLUCKY, sigma=0.001, damp="auto")
    assert relative_error(fit.model, HUMPS) < 0.2


def test_a_sigma_that_is_too_small_is_doubted_where_any_data_can_be_fitted():
    with pytest.warns(tomo.TomoWarning, match="fit noise.*sigma may be too small"):
        tomo.solve(GREEN, GREEN @ LINE + 1e-3 * noise(0), sigma=2e-4, damp="auto")


@pytest.mark.parametrize(
    ("A", "truth", "level", "options"),
    [
        (GREEN, LINE, 1e-7, {"damp": "auto", "rule": "modified-gcv"}),
        (SHAW, HUMPS, 1e-3, {"smooth": "auto", "rule": "lcurve"}),
    ],
)
def test_a_weight_that_is_far_too_heavy_is_doubted(A, truth, level, options):
    data, given = A @ truth + level * noise(0), {"grid": tomo.Grid(64)} | options
    with pytest.warns(tomo.TomoWarning, match='far too heavy.*"discrepancy"'):
        fit = tomo.solve(A, data, **given)
    remedy = tomo.solve(A, data, sigma=level, **given | {"rule": "discrepancy"})
    assert relative_error(fit.model, truth) > 3 * relative_error(remedy.model, truth)


def test_cross_validation_that_fits_noise_is_doubted():
    U, chance = np.linalg.svd(SHAW)[0], noise(0)
    data = SHAW @ HUMPS + 0.01 * (chance + U[:, 7:10] @ (1.7 - chance @ U[:, 7:10]))
    with pytest.warns(tomo.TomoWarning, match='seems to fit noise.*"modified-gcv"'):
        assert relative_error(tomo.solve(SHAW, data, damp="auto").model, HUMPS) > 1
    remedy = tomo.solve(SHAW, data, damp="auto", rule="modified-gcv")
    assert relative_error(remedy.model, HUMPS) < 0.2


@pytest.mark.parametrize("rule", ["discrepancy", "evidence", "gcv", "lcurve", "holdout"])
@pytest.mark.parametrize("name", ["damp", "smooth"])
def test_the_choice_does_not_depend_on_units(name, rule):
    def chosen(of_a, of_data, length):
        grid, A = tomo.Grid(GRID.shape, length), of_a * tomo.jacobian(GRID, RAYS)
        options = {name: "auto", "rule": rule, "reference": of_data / of_a, "grid": grid}
        fit = tomo.solve(A, of_data * TIMES, sigma=0.02 * of_data, **options)
        return fit.curve.chosen * of_data / of_a / (length if name == "smooth" else 1)

    assert chosen(3e7, 7e-9, 1e-3) == pytest.approx(chosen(1, 1, 1), rel=0.01)


def test_the_summary_says_what_was_aimed_at(run):
    result = tomo.invert(
        table(sigma=0.017), cell=1, extent=(0, 6, 0, 10), smooth="auto", rays="straight"
    )
    aim = result.summary["target_chi2"]
    assert aim == result.curve.target_chi2 > 1
    said = run("invert", "picks.csv", *ON_GRID, "--smooth", "auto", "-o", "m.h5").out
    assert f"χ² = {aim:g}, the estimated noise" in said
    assert tomo.load("m.h5").curve.target_chi2 == aim


@pytest.mark.parametrize("name", ["smooth", "damp", "tv"])
def test_bounds_that_put_chi2_out_of_reach_are_named_and_others_are_not(name):
    A, options = tomo.projector(GRID, RAYS), {name: "auto"}
    with pytest.warns(tomo.TomoWarning, match="within the bounds, which hold .* Widen them"):
        tomo.solve(A, TIMES, sigma=0.02, bounds=(1, 1.02), **options)
    with pytest.warns(tomo.TomoWarning, match="sigma is too small") as heard:
        tomo.solve(A, TIMES, sigma=0.002, bounds=(0, 9), **options)
    assert "bounds" not in str(heard[0].message)


def crosswell_on(constant):
    grid, depths = tomo.Grid((8, 10), origin=0), np.linspace(0.2, 9.8, 14)
    rays = tomo.Rays.crosswell(depths, depths, separation=8)
    A, (x, z) = tomo.projector(grid, rays), np.meshgrid(*grid.centers, indexing="ij")
    times = A.project(constant + 0.3 * np.exp(-((x - 4) ** 2 + (z - 4) ** 2) / 6))
    return A, times + np.random.default_rng(0).normal(0, 0.1, 196)


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "evidence"])
def test_a_constant_in_the_model_does_not_move_a_chosen_smoothing(rule):
    fits = [tomo.solve(*crosswell_on(c), sigma=0.1, smooth="auto", rule=rule) for c in (0, 1e7)]
    assert fits[1].smooth == pytest.approx(fits[0].smooth, rel=0.05)


def test_a_search_that_has_lost_its_digits_says_so():
    with pytest.warns(tomo.TomoWarning, match="lost its precision.*give that as the reference"):
        tomo.solve(*crosswell_on(1e7), sigma=0.1, smooth="auto", damp=1e-8)


def test_the_evidence_doubts_a_sigma_that_is_too_small():
    with pytest.warns(tomo.TomoWarning, match=r"trusts sigma, but the residuals ask for 1\.[4-7]"):
        tomo.solve(*crosswell_on(0), sigma=0.06, smooth="auto", rule="evidence")
