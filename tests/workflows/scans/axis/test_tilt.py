from functools import cache

import numpy as np
import pytest

import tomo
from tomo.workflows.scans.axis import upright as turning
from tomo.workflows.scans.axis.finding import find_axis

DEGREES, ROWS, BINS, CENTER = np.arange(0, 360, 6), 24, 48, 24.7
OBJECT = tomo.Phantom.ellipsoid((0, 1, -1), (300, 15, 12))
for place in (-5, 6, 3), (0, -7, 4), (5, 2, -7):
    OBJECT += tomo.Phantom.ellipsoid(place, 4, 2)


@cache
def projections(tilt, views=60, distance=0, pixel=1.0):
    """Exact, along rays through a detector that is turned in its own plane."""
    cos, sin = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
    x, y = (np.arange(BINS) - CENTER) * pixel, (np.arange(ROWS)[:, None] - (ROWS - 1) / 2) * pixel
    across, up = x * cos - y * sin, y * cos + x * sin
    theta = np.radians(DEGREES[:views])[:, None, None] + 0 * up
    seen = np.stack([up + 0 * theta, -across * np.sin(theta), across * np.cos(theta)], axis=-1)
    ahead = np.stack([0 * theta, -np.cos(theta), -np.sin(theta)], axis=-1)
    source = -distance * ahead if distance else seen - 100 * ahead
    rays = tomo.Rays(source.reshape(-1, 3), (2 * seen - source).reshape(-1, 3))
    return OBJECT.integrals(rays).reshape(theta.shape)


def scan(tilt, views=60, distance=0, noise=0.1, **keywords):
    data = projections(tilt, views, distance)
    data = data + np.random.default_rng(0).normal(0, noise, data.shape)
    if distance:
        keywords |= {"source_origin": distance, "source_detector": distance}
    return tomo.Scan(data, degrees=DEGREES[:views], **keywords)


def error(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2) / np.mean(truth**2))


def test_turned_projections_are_those_of_an_upright_axis():
    leaning = scan(8, noise=0)
    turned = turning.upright(leaning, CENTER, 8.0)
    truth = projections(0, pixel=turned.pitch)
    assert error(turned.integrals(), truth) < error(leaning.integrals(), truth) / 4


@pytest.mark.parametrize(("tilt", "views", "distance"), [(4, 60, 0), (-6, 30, 0), (4, 60, 120)])
def test_a_lean_is_named_and_found(tilt, views, distance):
    leaning = scan(tilt, views, distance)
    with pytest.warns(tomo.TomoWarning, match="leans.*--tilt auto"):
        find_axis(leaning, CENTER)
    axis = find_axis(leaning, None, "auto")
    assert abs(axis.tilt - tilt) < min(0.3, 2 * axis.tilt_uncertainty)
    assert axis.center == pytest.approx(CENTER, abs=0.05)
    assert find_axis(leaning, None, float(tilt)).center == pytest.approx(CENTER, abs=0.05)


@pytest.mark.parametrize(("views", "distance", "noise"), [(30, 0, 3), (60, 0, 0), (60, 120, 0.1)])
def test_an_upright_axis_gets_no_warning_and_no_tilt(views, distance, noise):
    upright = scan(0, views, distance, noise)
    assert find_axis(upright, None).tilt is None
    assert find_axis(upright, None, "auto").tilt == 0


def test_a_tilt_in_doubt_gets_a_warning():
    with pytest.warns(tomo.TomoWarning, match="the tilt is known only"):
        find_axis(scan(4, 30, noise=5), CENTER, "auto")


def test_the_image_is_as_good_as_that_of_an_upright_axis(run):
    np.savez("scan.npz", projections=projections(8, 30), angles=DEGREES[:30])
    facts = run("reconstruct", "scan.npz", "--tilt", "auto", "--json", "-o", "m.h5").facts
    assert (facts["tilt"], facts["warnings"]) == (pytest.approx(8, abs=0.3), [])
    results = tomo.load("m.h5"), tomo.reconstruct(scan(0, 30, noise=0))
    turned, upright = (error(r.model, OBJECT.sample(r.grid, oversample=2)) for r in results)
    assert turned < 1.2 * upright


def test_selected_and_binned_rows_are_those_of_the_whole():
    whole, some = (tomo.reconstruct(scan(4), tilt="auto", method="fbp", rows=r) for r in (None, 3))
    assert some.summary["tilt"] == whole.summary["tilt"]
    np.testing.assert_allclose(some.model[0], whole.model[3], atol=1e-5)
    binned = tomo.reconstruct(scan(4), tilt=4, method="fbp", bin=2, rows="4:12")
    assert binned.summary["center"] == pytest.approx(CENTER, abs=0.1)
    assert error(binned.model, whole.model[4:12].reshape(4, 2, 24, 2, 24, 2).mean((1, 3, 5))) < 0.3


def test_rows_do_not_depend_on_how_many_are_turned_at_once(monkeypatch):
    detector = turning.upright(scan(4), CENTER, 4.0).detector
    batches = np.array_split(np.arange(ROWS), 5)
    together = np.ma.concatenate(list(detector.batches(batches)), axis=1)
    monkeypatch.setattr(turning, "_SLAB_BYTES", 1)
    apart = np.ma.concatenate(list(detector.batches(batches)), axis=1)
    np.testing.assert_array_equal(apart.filled(-1), together.filled(-1))


def test_a_dead_pixel_masks_one_pixel():
    data = projections(4).copy()
    clean = turning.upright(tomo.Scan(data, degrees=DEGREES), CENTER, 4.0).integrals()
    bridged = abs(data[:, 10, 30] - data[:, 10, [29, 31]].mean(axis=1)).max()
    data[:, 10, 30] = np.nan
    turned = turning.upright(tomo.Scan(data, degrees=DEGREES), CENTER, 4.0).integrals()
    assert clean.count() - turned.count() == len(DEGREES)
    assert abs(turned - clean).max() < bridged / 2


def test_a_tilt_that_cannot_be_had_is_said_so():
    for tilt, cause in (60, "-45 to 45"), ("nan", "-45 to 45"), ("left", "numbers"):
        with pytest.raises(tomo.InputError, match=cause):
            tomo.reconstruct(scan(0), tilt=tilt)
    with pytest.raises(tomo.InputError, match="several rows"):
        tomo.reconstruct(tomo.Scan(projections(0)[:, 0], degrees=DEGREES), tilt="auto")
    ball = tomo.Phantom.ellipsoid((0, 0, 0), 9)  # it looks the same at any tilt
    beam = tomo.ParallelBeam(degrees=DEGREES, rows=ROWS, bins=BINS)
    with pytest.warns(tomo.TomoWarning, match="cannot find the tilt"):
        find_axis(tomo.Scan(ball.integrals(beam), degrees=DEGREES), None, "auto")
    one_row = tomo.Scan(projections(0) * (np.arange(ROWS) == 3)[:, None], degrees=DEGREES)
    with pytest.warns(tomo.TomoWarning, match="cannot find the tilt"):
        assert find_axis(one_row, None, "auto").center == pytest.approx(CENTER, abs=0.1)
