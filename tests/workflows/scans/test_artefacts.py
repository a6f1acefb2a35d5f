"""Rings, drift and the kind of values, on samples whose image is known in closed form."""

import re
import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tomo
from tomo.workflows.scans.artefacts.bad_bins import unsteady_bins
from tomo.workflows.scans.artefacts.correction import Corrections
from tomo.workflows.scans.artefacts.stripes import find_stripes
from tomo.workflows.scans.axis.finding import Axis
from tomo.workflows.scans.axis.upright import upright

disc = tomo.Phantom.ellipsoid
BINS, CENTER, DEGREES = 64, 31.5, np.arange(0, 180, 2)
BODY = disc((0, 0), 25, 0.008) + disc((6, -9), 7, 0.004) + disc((-11, 4), 4, -0.004)
TRUTH = BODY.sample(tomo.Grid((256, 256), 0.25)).reshape(64, 4, 64, 4).mean((1, 3))
FAN = {"source_origin": 200.0, "source_detector": 400.0}
GAINS = np.random.default_rng(1).normal(1, 0.01, BINS) + 0.06 * (np.arange(BINS) == 22)
FADING = np.linspace(1, 0.9, len(DEGREES))[:, None]


@cache
def lines(sample=BODY, center=CENTER, bins=BINS):
    beam = tomo.ParallelBeam(degrees=DEGREES, bins=4 * bins, pitch=0.25, center=4 * center + 1.5)
    return sample.integrals(beam).reshape(-1, bins, 4).mean(axis=2)


def counts(integrals, gain=1.0):
    return np.random.default_rng(0).poisson(1e6 * gain * np.exp(-integrals)).astype(float)


def run(projections, degrees=DEGREES, **options):
    scan = tomo.Scan(projections, degrees=degrees, flat=1e6)
    return tomo.reconstruct(scan, **{"center": (projections.shape[-1] - 1) / 2} | options)


def error(result, truth=TRUTH):
    return np.linalg.norm(result.model - truth) / np.linalg.norm(truth * np.ones_like(result.model))


@cache
def clean_error(**options):
    return error(run(counts(lines()), **options))


@pytest.mark.parametrize("options", [{}, {"method": "fbp"}, {"tv": 0.02, "iterations": 40}])
@pytest.mark.parametrize(("flag", "gain"), [("rings", GAINS), ("air", FADING)])
def test_a_warning_names_the_option_that_restores_the_image(flag, gain, options):
    clean = clean_error(**options)
    with pytest.warns(tomo.TomoWarning) as heard:
        faulty = error(run(counts(lines(), gain), **options))
    assert f"; --{flag} " in str(heard[0].message)
    mended = error(run(counts(lines(), gain), **options, **{flag: True}))
    assert mended - clean < 0.2 * (faulty - clean)


@pytest.mark.parametrize("gain", [0.5, 0.9, 2])
@pytest.mark.parametrize("place", [14, 45])
def test_one_bad_bin_is_not_taken_for_two_centred_discs(gain, place):
    gains = np.where(np.arange(BINS) == place, gain, 1)
    stripes = find_stripes(-np.log(counts(lines(), gains) / 1e6), CENTER)
    np.testing.assert_allclose(stripes, -np.log(gains), atol=0.01)


def test_a_flat_field_of_the_wrong_brightness():
    with pytest.warns(tomo.TomoWarning, match=r"line integral is 0\.051 and not 0.*--air"):
        run(counts(lines(), 0.95))
    assert error(run(counts(lines(), 0.95), air=True)) < 1.1 * clean_error()


def test_the_residuals_are_what_the_image_and_both_terms_leave():
    result = run(counts(lines(), GAINS * FADING), rings=True, air=True, tv=0.02, iterations=30)
    A = tomo.projector(tomo.Grid((BINS, BINS), 1.0), result.beam)
    integrals = -np.log(counts(lines(), GAINS * FADING) / 1e6)
    taken = integrals - A.project(result.model[0])
    taken -= result.residuals[:, 0]
    np.testing.assert_allclose(taken, result.terms["stripes"] + result.terms["levels"].T, atol=1e-5)
    assert np.diff(taken + np.log(GAINS * FADING)).std() < 0.4 * np.diff(GAINS).std()
    # At the joint minimum, a bin's mean residual is a ninth of its fitted remainder.
    remainders = taken.mean(axis=0) - find_stripes(integrals, CENTER)
    left = result.residuals[:, 0].mean(axis=0)
    np.testing.assert_allclose(np.diff(remainders), 9 * np.diff(left), atol=1e-5)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(12, 42), st.floats(-3, 3), st.sampled_from([0, 0.6, 0.85]), st.integers(0, 99))
def test_a_centred_cylinder_or_tube_is_not_taken_for_stripes(radius, shift, bore, seed):
    sample = disc((0, 0), radius, 0.02) + disc((0, 0), bore * radius or 1, -0.02 * bool(bore))
    stripes, center = np.random.default_rng(seed).normal(0, 0.01, 96), 47.5 + shift
    integrals = -np.log(counts(lines(sample, center, 96)) / 1e6)
    assert abs(find_stripes(integrals, center)).max() < 0.01 * integrals.max()
    missed = find_stripes(integrals + stripes, center) - stripes
    assert np.diff(missed).std() < 0.75 * np.diff(stripes).std()


def test_dead_stuck_flickering_and_jumping_bins_are_bridged():
    faulty = counts(lines())
    faulty[:, 14] *= np.random.default_rng(2).uniform(0.7, 1.3, len(DEGREES))
    faulty[:, 24:26], faulty[:, 37] = 9e5, 0
    faulty[40:, 45] *= 0.8
    with pytest.warns(tomo.TomoWarning) as heard:
        run(faulty)
    assert "--rings" in str(heard[0].message)
    assert error(run(faulty, rings=True)) < clean_error() + 0.02
    assert not unsteady_bins(lines(BODY + disc((3, 1), 0.6, 0.1))).any()


@pytest.mark.parametrize("place", [3, 20, 31])
def test_a_stuck_bin_is_found_where_little_passes(place):
    integrals = -np.log(counts(lines(disc((0, 0), 25, 0.008)), 1e-2) / 1e4)
    assert not unsteady_bins(integrals).any()
    integrals[:, place] = integrals[:, place].mean() + 0.01
    assert np.flatnonzero(unsteady_bins(integrals)).tolist() == [place]


@pytest.mark.parametrize(("bins", "level"), [([0], 0.5), ([1], 2), ([61, 62, 63], 0.05)])
def test_stuck_bins_at_the_detectors_end(bins, level):
    faulty = counts(lines())
    faulty[:, bins] = level * 1e6
    with pytest.warns(tomo.TomoWarning) as heard:
        axis = run(faulty, method="fbp", center=None).summary["center"]
    assert "--rings" in str(heard[0].message)
    assert axis == pytest.approx(CENTER, abs=0.1)
    assert error(run(faulty, method="fbp", rings=True)) < 1.1 * clean_error(method="fbp")


def test_a_wall_at_the_detectors_end_is_not_taken_for_bad_bins():
    for radius in np.arange(28.5, 33, 0.25):
        tube = disc((0, 0), radius, 0.1) + disc((0, 0), radius - 0.5, -0.1)
        assert not unsteady_bins(lines(tube)).any()


def test_a_row_is_the_same_alone_and_in_a_stack():
    gains = np.stack([GAINS, GAINS[::-1], np.roll(GAINS, 9)])
    stack = counts(lines()[:, None], gains)
    stack[7] = np.nan
    whole, one = (run(stack, rings=True, smooth=2, iterations=4, rows=r) for r in (None, 1))
    np.testing.assert_allclose(whole.model[1], one.model[0], atol=1e-6)
    assert whole.residuals.mask[7].all()
    np.testing.assert_allclose(whole.terms["stripes"][1], one.terms["stripes"][0], atol=1e-6)


@pytest.mark.parametrize("rows", [1, 6])
def test_fans_and_cones(rows):
    degrees = np.arange(0, 360, 6)
    beam = tomo.ConeBeam(degrees=degrees, bins=40, rows=rows, pitch=2, **FAN)
    integrals = (disc((0, 0, 0), (90, 14, 14), 0.01) + disc((0, 4, 3), 4, 0.01)).integrals(beam)
    gain = np.random.default_rng(3).normal(1, 0.01, (rows, 40)) * FADING[:60, None]
    options = {"degrees": degrees, "pitch": 2, **FAN}
    clean = run(counts(integrals), **options).model
    with pytest.warns(tomo.TomoWarning) as heard:
        faulty = run(counts(integrals, gain), **options)
    assert all(any(f"; {flag} " in str(w.message) for w in heard) for flag in ("--rings", "--air"))
    mended = run(counts(integrals, gain), rings=True, air=True, **options)
    assert error(mended, clean) < 0.4 * error(faulty, clean)


def test_stripes_are_removed_before_a_leaning_axis_is_turned_upright():
    centers = CENTER + np.tan(np.deg2rad(6)) * (np.arange(9) - 4)
    integrals = np.stack([lines(center=center) for center in centers], axis=1)
    gains = np.random.default_rng(4).normal(1, 0.01, (9, BINS))
    axis, turned = Axis(CENTER, "", tilt=6), []
    for gain, asked in (1, False), (gains, False), (gains, True):
        scan = tomo.Scan(counts(integrals, gain), degrees=DEGREES, flat=1e6)
        correct = Corrections(asked).surveyed(scan, axis, lambda work: work()).corrector(scan, axis)
        turned.append(np.diff(upright(scan, CENTER, 6, correct).integrals()).mean(axis=0))
    assert np.std(turned[2] - turned[0]) < 0.4 * np.std(turned[1] - turned[0])


def test_without_air_only_flicker_is_removed_and_that_is_said():
    flicker = np.random.default_rng(5).normal(1, 0.02, (len(DEGREES), 1))
    local = lines()[:, 16:48]
    with pytest.warns(tomo.TomoWarning, match="--air"):
        faulty = run(counts(local, flicker))
    with pytest.warns(tomo.TomoWarning, match="no air is seen"):
        mended = run(counts(local, flicker), air=True)
    clean = run(counts(local)).model
    assert error(mended, clean) < 0.7 * error(faulty, clean)


def test_a_fan_that_turned_the_other_way_gets_a_remark():
    degrees, near = np.arange(0, 360, 4), {"source_origin": 60.0, "source_detector": 120.0}
    sample = disc((12, 5), 8, 0.02) + disc((-9, -14), 5, 0.03)
    data = counts(sample.integrals(tomo.FanBeam(degrees=degrees, bins=BINS, pitch=2, **near)))
    assert "axis" not in run(data, degrees, pitch=2, **near).text["misfit"]
    with pytest.warns(tomo.TomoWarning) as heard:
        run(data, -degrees, pitch=2, **near)
    assert re.search("times the noise.*turned the other way", str(heard[-1].message))
    assert "from --iterations" in run(data, degrees, pitch=2, iterations=1, **near).text["misfit"]


def test_a_method_that_cannot_fit_the_terms_uses_their_estimates():
    clean = run(counts(lines()), method="sirt", iterations=10).model
    mended = run(counts(lines(), FADING), method="sirt", iterations=10, air=True)
    assert error(mended, clean) < 0.005


def test_too_small_a_scan_is_refused():
    with pytest.raises(tomo.InputError, match="--rings needs at least 8 views"):
        run(counts(lines())[:4], DEGREES[:4] * 20, rings=True)


@pytest.mark.parametrize("level", [1.0, 5000.0])
@pytest.mark.parametrize("first", [-60, 30])
def test_a_wide_film_given_as_counts_is_not_inverted_in_silence(level, first):
    tilts = np.arange(-60, 61, 3)
    film = tomo.Phantom.box((-4, -500), (4, 500), 0.02) + disc((0, 3), 1.5, -0.01)
    integrals = film.integrals(tomo.ParallelBeam(degrees=tilts, bins=48))
    data, degrees = level * np.exp(-integrals), tilts + 60 + first
    with pytest.warns(tomo.TomoWarning, match="darken with the tilt.*values="):
        tomo.Scan(data, degrees=degrees)
    assert not tomo.Scan(integrals, degrees=degrees).warnings
    stated = tomo.Scan(data / level, degrees=degrees, values="transmission")
    np.testing.assert_allclose(stated.integrals()[:, 0], integrals, atol=1e-6)
    with pytest.warns(tomo.TomoWarning, match="taken as the open beam"):
        stated = tomo.Scan(data, degrees=degrees, values="counts")
    np.testing.assert_allclose(stated.integrals()[:, 0], integrals - 0.16, atol=2e-3)


def test_stated_values_override_the_guess_and_the_file(tmp_path):
    hollow = 1 - lines()
    np.savez(path := tmp_path / "scan.npz", projections=hollow, angles=DEGREES, flat=np.ones(BINS))
    with pytest.warns(tomo.TomoWarning, match="look like --values transmission"):
        stated = tomo.read_scan(path, values="integrals")
    np.testing.assert_allclose(stated.integrals()[:, 0], hollow)
    np.savez(path, projections=np.exp(-lines()), angles=DEGREES)
    with warnings.catch_warnings(action="error"):
        assert error(tomo.reconstruct(path, values="transmission", center=CENTER)) < 0.06
    with pytest.raises(tomo.InputError, match="--flat goes with counts"):
        tomo.read_scan(path, values="integrals", flat=2)
    with pytest.raises(tomo.InputError, match="values must be"):
        tomo.read_scan(path, values="photons")
