"""The default against the truth, and against Hann-filtered back-projection."""

import warnings
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tomo
from oracles import relative_error
from tomo.workflows.scans import smoothing
from tomo.workflows.scans.angles import with_even_angles

ball = tomo.Phantom.ellipsoid
BODY, ROD = ball((0, 0), 25, 0.04), ball((8, -10), 2, 0.04)
SMALL = ball((0, 0), 12, 0.08) + ball((4, -5), 2, 0.08)
WIDE = ball((0, 0), 50, 0.02) + ball((8, -10), 9, 0.01)


@cache
def scanned(phantom, photons=0, views=90, bins=64, center=32.2, turn=180, rows=(1,)):
    """`rows` are factors on the phantom. Without photons there is no noise."""
    degrees = np.arange(views) * turn / views
    fine = tomo.ParallelBeam(degrees=degrees, bins=4 * bins, pitch=0.25, center=4 * center + 1.5)
    lines = phantom.integrals(fine).reshape(views, 1, bins, 4).mean(axis=3)
    counts = (photons or 1e4) * np.exp(-lines * np.array(rows)[:, None])
    counts = np.random.default_rng(0).poisson(counts) if photons else counts
    return tomo.Scan(counts, degrees=degrees, flat=photons or 1e4)


def truth(result, phantom):
    return phantom.sample(tomo.Grid.from_edges(*result.grid.edges[1:]), oversample=4)


def error(result, phantom, row=0):
    _, ys, xs = result.grid.centers
    seen = np.hypot(ys[:, None], xs) < 0.95 * xs[-1]
    return relative_error(result.model[row][seen], truth(result, phantom)[seen])


def with_hann(scan, center=32.2, **options):
    return [tomo.reconstruct(scan, center=center, method=m, **options) for m in (None, "fbp")]


@pytest.mark.parametrize(
    ("photons", "views", "size"),
    [(1e4, 90, 64), (100, 90, 64), (0, 24, 64), (100, 28, 64), (1e4, 90, 32), (3e3, 90, 32)],
)
def test_it_has_less_error_than_back_projection_and_as_much_contrast(photons, views, size):
    ours, hann = with_hann(scanned(BODY + ROD, photons, views), size=size)
    assert error(ours, BODY + ROD) < error(hann, BODY + ROD)
    assert ours.summary["warnings"] == []
    # Both are linear, so the rod alone shows what they keep of it, without the noise.
    alone, keep = scanned(ROD, 0, views), ("smooth", "smooth_order")
    options = {name: ours.settings[name] for name in keep} | {"center": 32.2, "size": size}
    sharp, blurred = tomo.reconstruct(alone, **options), with_hann(alone, size=size)[1]
    rod = truth(ours, ROD)
    assert np.sum(sharp.model * rod) > np.sum(blurred.model * rod)


@pytest.mark.parametrize(("photons", "views", "size"), [(1e3, 90, 16), (0, 15, 24)])
def test_wide_cells_are_no_worse_than_back_projection(photons, views, size):
    ours, hann = with_hann(scanned(BODY + ROD, photons, views), size=size)
    assert error(ours, BODY + ROD) <= 1.001 * error(hann, BODY + ROD)


def test_the_image_does_not_depend_on_the_unit_of_length_or_on_a_uniform_sigma():
    scan = scanned(BODY + ROD, 1e3)
    plain = tomo.reconstruct(scan, center=32.2).model
    other = tomo.reconstruct(
        tomo.Scan(scan.integrals(), radians=scan.radians, pitch=1e-3), center=32.2, sigma=0.05
    )
    assert relative_error(other.model * 1e-3, plain) < 1e-2


def test_starved_counts_are_trusted_less(monkeypatch):
    metal = ball((0, 0), 25, 0.01) + ball((0, -10), 5, 0.3) + ball((2, 10), 5, 0.3)
    scan, images = scanned(metal, 1e3), []
    for _ in range(2):
        images.append(tomo.reconstruct(scan, center=32.2))
        monkeypatch.setattr(smoothing, "_STARVED", np.inf)
    assert error(images[0], metal) < 0.96 * error(images[1], metal)


@pytest.mark.parametrize("options", [{}, {"smooth": "auto"}, {"method": "lsqr"}])
def test_air_in_the_middle_row_decides_nothing(options):
    gap, whole = (scanned(SMALL, 1e4, 45, 32, 16.2, rows=rows) for rows in [(1, 0, 1), (1,)])
    errors = [error(tomo.reconstruct(s, center=16.2, **options), SMALL) for s in (gap, whole)]
    assert errors[0] < 1.05 * errors[1]


def test_a_sample_between_the_rows_that_are_looked_at_first_is_found():
    thin = scanned(BODY, 1e5, views=60, rows=tuple(np.arange(40) == 1))
    alone = tomo.reconstruct(thin, center=32.2, rows=1).summary["smooth"]
    assert tomo.reconstruct(thin, center=32.2).summary["smooth"] == alone


@pytest.mark.parametrize(("options", "most"), [({}, 0.1), ({"iterations": 20}, 0.15)])
def test_a_sample_wider_than_the_detector(options, most):
    result = tomo.reconstruct(scanned(WIDE, 2e4), center=32.2, **options)
    assert result.model.shape == (1, 64, 64) == (1, *result.coverage.shape[-2:])
    assert error(result, WIDE) < most
    assert "wider" in result.text["sample"]


@pytest.mark.parametrize(
    ("phantom", "views"),
    [(WIDE, 20), (ball((0, 0), 80, 0.005) + ball((3, 6), 5, 0.2), 90)],
    ids=["few views", "a dense part in faint matter"],
)
def test_a_hard_local_scan_is_about_as_good_as_its_back_projection(phantom, views):
    ours, hann = with_hann(scanned(phantom, 1e5, views))
    assert "wider" in ours.text["sample"]
    assert error(ours, phantom) < 1.1 * error(hann, phantom)


def test_bounds_for_each_cell_allow_no_margin():
    with pytest.warns(UserWarning, match="wider than the field"):
        tomo.reconstruct(scanned(WIDE), center=32.2, bounds=(np.zeros((64, 64)), 1), iterations=1)


def test_a_dimmed_beam_is_not_taken_for_a_wide_sample():
    scan = scanned(BODY, 1e4)
    dimmed = tomo.Scan(scan.integrals() + 0.2, radians=scan.radians)
    with pytest.warns(tomo.TomoWarning, match="--air"):
        assert "sample" not in tomo.reconstruct(dimmed, center=32.2, iterations=1).text


@pytest.mark.parametrize("radius", [9, 24])
def test_a_sample_longer_than_the_cone(radius):
    source = {"source_origin": 50, "source_detector": 100, "pitch": 2}
    degrees = np.arange(0, 360, 8)
    lines = ball((0, 0, 0), (999, radius, radius), 0.02).integrals(
        tomo.ConeBeam(degrees=degrees, rows=12, bins=28, **source)
    )
    result = tomo.reconstruct(tomo.Scan(lines, degrees=degrees, **source), center=13.5)
    assert result.model.shape == (12, 28, 28)
    assert result.model[:, 9:19, 9:19].mean(axis=(1, 2)) == pytest.approx(0.02, rel=0.05)


def test_size_keeps_the_field_of_a_half_acquisition():
    scan = scanned(BODY, views=120, bins=36, center=4.5, turn=360)
    result = tomo.reconstruct(scan, center=4.5, size=31)
    assert result.summary["cell"] == 2
    assert error(result, BODY) < 0.1
    assert "sample" not in result.text


def test_huber_resists_outliers_by_default():
    scan = scanned(BODY, 1e4, views=60)
    lines = scan.integrals() + 2 * (np.random.default_rng(1).random(scan.shape) < 0.01)
    plain, robust = (
        tomo.reconstruct(data, center=32.2, misfit=misfit)
        for data, misfit in [(scan, None), (tomo.Scan(lines, radians=scan.radians), "huber")]
    )
    assert error(robust, BODY) < 1.2 * error(plain, BODY)


def test_limited_angles_are_stopped_early():
    result = tomo.reconstruct(scanned(BODY, 1e4, views=30, turn=60), center=32.2)
    assert "held-out views" in result.text["solver"]


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(3, 3000), st.sampled_from([180, 360, -180]), st.booleans())
def test_rounded_angles_are_made_even_and_others_are_left(steps, turn, is_closed):
    exact = np.arange(steps + is_closed) * turn / steps
    beam = with_even_angles(tomo.ParallelBeam(degrees=exact.astype("f4"), bins=4))
    assert beam.radians == pytest.approx(np.radians(exact), abs=2e-12)
    exact[1] += 1e-3
    beam = tomo.ParallelBeam(degrees=exact, bins=4)
    assert with_even_angles(beam) is beam


def test_total_variation_from_the_back_projection_is_as_good_and_quicker():
    scan, options = scanned(SMALL, 1e4, 45, 32, 16.2), {"center": 16.2, "nonnegative": True}
    quick = tomo.reconstruct(scan, tv="auto", **options)
    assert quick.summary["weight_found"]
    thorough = tomo.reconstruct(scan, tv=quick.summary["tv"], tol=1e-4, **options)
    assert error(quick, SMALL) < 1.05 * error(thorough, SMALL)
    assert 2 * quick.summary["iterations"] < thorough.summary["iterations"]


def test_stripes_count_as_noise(monkeypatch):
    scan, errors = scanned(BODY, 1e6), []
    lines = scan.integrals() + np.random.default_rng(1).normal(0, 0.05, 64)
    for _ in range(2):
        with warnings.catch_warnings(action="ignore"):  # of rings
            result = tomo.reconstruct(tomo.Scan(lines, radians=scan.radians), center=32.2)
        errors.append(error(result, BODY))
        monkeypatch.setattr(smoothing, "_stripe_variance", lambda sinogram: 0.0)
    assert errors[0] < 0.9 * errors[1]


def test_the_order_of_the_views_does_not_matter():
    scan, order = scanned(BODY + ROD, 1e5), np.random.default_rng(0).permutation(90)
    ordered, mixed = (
        tomo.reconstruct(tomo.Scan(scan.integrals()[at], radians=scan.radians[at]), center=32.2)
        for at in (slice(None), order)
    )
    assert relative_error(mixed.model, ordered.model) < 1e-3
