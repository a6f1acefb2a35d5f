"""A survey's delay, statics and anisotropy: their fit, and the warning that asks for them."""

import json
import warnings

import numpy as np
import pytest
from scipy import linalg
from typer.testing import CliRunner

import tomo
from tomo import InputError
from tomo.cli.app import app
from tomo.geometry.covering import covering_grid
from tomo.operators.data import Data
from tomo.workflows.surveys.diagnosis import Diagnosis
from tomo.workflows.surveys.smooth_ground import SmoothGround

DEPTHS = np.linspace(1, 20, 20)
WELLS = tomo.Rays.crosswell(DEPTHS, DEPTHS, separation=10)
CUBE = tomo.Rays.all_pairs(
    *([(x, y, z) for y in (0, 8) for z in DEPTHS[::2]] for x in (0, 10)),
)
FAULTS = {
    "--delay": dict(delay=0.5),
    "--statics sources": dict(static=0.4),
    "--anisotropy": dict(ratio=1.1),
}
OPTIONS = "--delay", "--statics", "--anisotropy"


def picks_of(rays=WELLS, delay=0, static=0, ratio=1, disc=0, noise=0.02, sigma=0.02, seed=0):
    """The vertical velocity is 2, and the sources at a depth of 7 are the late ones."""
    steps = (rays.receivers - rays.sources) / [*[ratio] * (rays.ndim - 1), 1]
    middle = np.vstack([rays.sources, rays.receivers]).mean(axis=0)
    slowness = 0.5 + disc * tomo.Phantom.ellipsoid(middle, 2.5, 1).integrals(rays) / rays.lengths
    times = slowness * np.linalg.norm(steps, axis=1) + delay + static * (rays.sources[:, -1] == 7)
    return tomo.Picks(rays, times + np.random.default_rng(seed).normal(0, noise, len(rays)), sigma)


def invert(picks, **options):
    with warnings.catch_warnings(action="ignore", category=tomo.TomoWarning):
        return tomo.invert(picks, **{"cell": 2} | options)


def said(result):
    return " ".join(result.summary["warnings"])


def wanted(picks, given=(), residuals=None):
    data = Data(picks.values.shape, picks.values, picks.sigma, None)
    return Diagnosis(picks, data, covering_grid(picks.rays), given, residuals).wanted()


@pytest.mark.parametrize("option", FAULTS)
def test_a_fault_is_named_with_its_size_and_then_fitted(option):
    picks, (name, *value) = picks_of(**FAULTS[option]), option[2:].split()
    (warning,) = invert(picks, cell=0.5).summary["warnings"]
    assert [one for one in OPTIONS if one in warning] == [f"--{name}"]
    assert {"delay": "0.50", "statics": "at (0, 7)", "anisotropy": "1.099"}[name] in warning

    result = invert(picks, **{name: value[0] if value else True})
    np.testing.assert_allclose(1 / result.model, 2, atol=0.005)
    assert "--" not in said(result)
    assert result.summary["rms"] < 0.021
    if value:
        own = result.summary["statics"]["sources"]
        np.testing.assert_allclose(own["values"], 0.4 * (DEPTHS == 7), atol=0.015)
        np.testing.assert_array_equal(own["positions"], np.c_[0 * DEPTHS, DEPTHS])
        assert "statics" in tomo.figures(result)
    else:
        (truth,), std = FAULTS[option].values(), result.summary[f"{name}_std"]
        assert abs(result.summary[name] - truth) < min(3 * std, 0.03 * truth)
        assert std < 0.02 * truth


@pytest.mark.parametrize(("rays", "ratio"), [(WELLS, 1.6), (CUBE, 0.7)])
@pytest.mark.parametrize("options", [{}, {"strategy": "jumping"}, {"misfit": "huber"}], ids=str)
def test_strong_anisotropy_is_exact(rays, ratio, options):
    picks = picks_of(rays, delay=0.3, ratio=ratio, noise=0)
    result = invert(picks, cell=4, smooth=1e3, delay=True, anisotropy=True, **options)
    assert result.summary["anisotropy"] == pytest.approx(ratio, rel=1e-5)
    assert result.summary["delay"] == pytest.approx(0.3, abs=1e-4)
    np.testing.assert_allclose(result.model, 0.5, rtol=1e-5)
    assert not said(result)


def differences(shape, cell):
    units = np.eye(np.prod(shape)).reshape(*shape, -1)
    return np.vstack([np.diff(units, axis=k).reshape(-1, units.shape[-1]) / cell for k in (0, 1)])


def test_the_penalty_does_not_pull_the_ratio():
    """On ground that is drawn from the prior, the error bar covers the error."""
    grid, rng, errors = covering_grid(WELLS, 1), np.random.default_rng(0), []
    roots = np.linalg.pinv(50 * differences(grid.shape, 1))
    for _ in range(4):
        times = tomo.jacobian(grid, WELLS) @ (0.5 + roots @ rng.normal(size=roots.shape[1]))
        picks = tomo.Picks(WELLS, times + rng.normal(0, 0.02, 400), 0.02)
        summary = invert(picks, cell=1, smooth=50, delay=True, anisotropy=True).summary
        errors.append((summary["anisotropy"] - 1) / summary["anisotropy_std"])
    assert abs(np.mean(errors)) < 1


def test_all_terms_in_a_deviated_section_are_stored_and_appraised(tmp_path):
    def surveyed(points, off):
        return np.c_[points[:, 0], off * points[:, 1], points[:, 1]]

    rays = tomo.Rays(surveyed(WELLS.sources, 0.04), surveyed(WELLS.receivers, -0.04))
    picks = picks_of(rays, delay=0.5, static=0.4, ratio=1.2, noise=0.001, sigma=0.001)
    options = dict(section=True, smooth=1e4, output=tmp_path / "m.h5")
    result = invert(picks, delay=True, statics="both", anisotropy=True, **options)
    assert result.summary["anisotropy"] == pytest.approx(1.2, abs=0.002)
    assert result.summary["delay"] == pytest.approx(0.52, abs=0.02)  # with the statics' mean
    back = tomo.load(tmp_path / "m.h5")
    assert back.summary == result.summary
    np.testing.assert_allclose(back.predicted, picks.values, atol=0.004)

    terms, cells = back.terms, back.grid.size
    G = terms["slopes"][:, None] * tomo.jacobian(back.grid, back.rays).toarray()
    B = [
        term.columns((400,)) @ np.eye(len(c))
        for term, c in zip(terms["nuisance"].terms, terms["nuisance_values"], strict=True)
    ]
    priors = [
        np.broadcast_to(term.std**-2, b.shape[1])
        for b, term in zip(B, terms["nuisance"].terms, strict=True)
    ]
    D = differences(back.grid.shape, 2)
    K = np.hstack([G, *B]) / 0.001
    H = K.T @ K + linalg.block_diag(1e8 * D.T @ D, np.diag(np.concatenate(priors)))
    std = np.sqrt(np.diag(np.linalg.inv(H)))
    np.testing.assert_allclose(tomo.appraise(back).posterior_std.ravel(), std[:cells], rtol=1e-4)
    assert back.summary["delay_std"] == pytest.approx(std[cells], rel=1e-3)


def test_the_command_takes_the_flags(tmp_path):
    picks, path = picks_of(delay=0.5, static=0.4), tmp_path / "picks.csv"
    table = np.c_[WELLS.sources, WELLS.receivers, picks.values]
    np.savetxt(path, table, delimiter=",", header="sx,sz,rx,rz,t", comments="")
    flags = "--cell 2 --smooth 50 --delay --statics both --anisotropy --json -o"
    ran = CliRunner().invoke(app, ["invert", str(path), *flags.split(), str(tmp_path / "m.npy")])
    summary = json.loads(ran.stdout)
    same = invert(path, smooth=50, delay=True, statics="both", anisotropy=True).summary
    assert summary["statics"] == same["statics"]
    assert summary["delay"] == same["delay"] == pytest.approx(0.52, abs=3 * same["delay_std"])


@pytest.mark.parametrize("rays", [WELLS, CUBE], ids=["2-D", "3-D"])
@pytest.mark.parametrize("sigma", [0.02, 0.002, None])
def test_sound_surveys_raise_no_alarm_and_faulty_ones_do(rays, sigma):
    for seed, disc in enumerate([0, 0.125, -0.1]):
        assert not wanted(picks_of(rays, disc=disc, sigma=sigma, seed=seed))
    for option, fault in FAULTS.items():
        assert option in wanted(picks_of(rays, disc=0.05, sigma=sigma, **fault)).options.split(
            " or "
        )


def test_the_diagnosis_sees_through_outliers_and_finds_one_shot_among_many():
    picks = picks_of(delay=0.5)
    wild = picks.values + 5 * (np.arange(400) % 77 == 3)
    assert wanted(tomo.Picks(WELLS, wild, 0.02)).options == "--delay"
    assert wanted(picks_of(delay=0.5, static=0.4), ["delay"]).options == "--statics sources"
    assert not wanted(picks_of(noise=0, sigma=None))

    depths = np.arange(1, 20, 1 / 16)
    picks = picks_of(tomo.Rays.crosswell(depths, depths[::8], separation=10), static=0.4)
    finding = wanted(picks, residuals=picks.values - picks.rays.lengths / 2)
    assert "at the source at (0, 7)" in finding.sizes


def test_terms_that_a_narrow_survey_confuses_are_both_named():
    narrow = WELLS[abs(WELLS.sources[:, 1] - WELLS.receivers[:, 1]) < 7]
    picks = picks_of(narrow, delay=0.5)
    assert sorted(wanted(picks).options.split(" or ")) == ["--anisotropy", "--delay"]
    result = invert(picks, smooth=500, delay=True, anisotropy=True)
    assert "cannot separate --delay from --anisotropy" in said(result)


def test_level_rays_tell_neither_term():
    level = tomo.Rays(WELLS.sources[::20], WELLS.receivers[:20])
    result = invert(picks_of(level), smooth=50, delay=True, anisotropy=True, statics="sources")
    for words in "separate --anisotropy from", "separate --delay from", "separated from noise":
        assert words in said(result)
    assert (result.summary["anisotropy"], result.summary["delay_std"]) == (1, None)
    np.testing.assert_allclose(result.model, 0.5, rtol=0.01)


def test_a_missing_term_is_named_before_sigma_is_blamed():
    first, second = invert(picks_of(static=0.8), cell=4).summary["warnings"]
    assert first.endswith("give --statics sources")
    assert "reaches χ² = 1" in second
    assert "--statics" in second
    assert "sigma" not in second


@pytest.mark.parametrize(
    ("picks", "options", "message"),
    [
        (picks_of(), dict(statics="all"), "statics must be"),
        (picks_of(), dict(delay=0.5), "delay must be True or False"),
        (picks_of(), dict(delay=True, rank=5), "--delay does not apply to --prior and --rank"),
        (tomo.Picks(WELLS, values=WELLS.lengths, are_times=False), dict(delay=True), "not times"),
        (tomo.Picks(WELLS, WELLS.lengths, are_changes=True), dict(anisotropy=True), "changes"),
        (tomo.Picks(WELLS, WELLS.lengths, axes="xy"), dict(anisotropy=True), "a vertical"),
    ],
)
def test_what_has_no_meaning_is_refused(picks, options, message):
    with pytest.raises(InputError, match=message):
        invert(picks, **options)


@pytest.mark.parametrize("size", [30, 120])
def test_the_reduction_gives_what_the_covariance_does(size):
    rng, rays = np.random.default_rng(0), WELLS[::4]
    columns = rng.normal(size=(100, 3))
    ground = SmoothGround(rays, rng.uniform(1, 2, 100), columns, size)
    units = SmoothGround(rays, np.ones(100), np.eye(100), size)
    for form, determinant in zip(units.forms, units.log_determinants, strict=True):
        assert determinant == pytest.approx(-np.linalg.slogdet(form)[1], rel=1e-6)
    left = ground.residuals(np.array([1.0, 0, 0]), 5)  # by a factorization of its own
    np.testing.assert_allclose(ground.forms[5, 0], left @ columns, rtol=1e-8)


def test_a_slow_shot_in_a_corner_is_found_and_fitted():
    """The ground there is seen by that shot alone, and a body elsewhere lets it be rough."""
    side = np.linspace(0, 10, 5)
    rays = tomo.Rays.all_pairs(*([(x, y, z) for y in side for z in side] for x in (0, 10)))
    sound = picks_of(rays, disc=0.06)
    picks = tomo.Picks(rays, sound.values + 0.4 * ~rays.sources.any(axis=1), 0.02)
    assert not wanted(sound)
    assert "at the source at (0, 0, 0)" in wanted(picks).sizes
    values = invert(picks, smooth=100, statics="sources").summary["statics"]["sources"]["values"]
    assert values[0] - np.median(values) == pytest.approx(0.4, abs=0.03)


def test_the_error_bar_of_a_delay_allows_for_a_lens():
    steps = WELLS.receivers - WELLS.sources
    points = WELLS.sources[:, None] + np.linspace(0.005, 0.995, 100)[:, None] * steps[:, None]
    lens = np.exp(-np.sum(((points - [5, 10]) / [2.5, 4]) ** 2, axis=-1)).mean(axis=1)
    picks = tomo.Picks(WELLS, picks_of(delay=0.5).values + 0.06 * lens * WELLS.lengths, 0.02)
    chosen = invert(picks, cell=1, delay=True).summary
    given = invert(picks, cell=1, delay=True, smooth=chosen["smooth"]).summary
    error = abs(chosen["delay"] - 0.5)
    assert error > 4 * given["delay_std"]
    assert chosen["delay_std"] / 3 < error < 2 * chosen["delay_std"]
