import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tomo
from tomo.workflows.scans.axis.finding import find_axis

OBJECT = tomo.Phantom.shepp_logan(50) + tomo.Phantom.ellipsoid((15, -20), 9, 1.5)


def scan(degrees, bins, center):
    data = OBJECT.integrals(tomo.ParallelBeam(degrees=degrees, bins=bins, center=center))
    return data + np.random.default_rng(0).normal(0, 0.1, data.shape)


@pytest.mark.parametrize(
    ("degrees", "bins", "center"),
    [
        (np.arange(180), 128, 59.3),
        (np.arange(90, -90, -2), 128, 70.8),
        (np.random.default_rng(0).uniform(0, 120, 60), 128, 66.1),
        # From here on the object is wider than the detector.
        (np.arange(180), 64, 28.7),
        (np.arange(181), 64, 35.2),
        (np.arange(0, 360, 1.7), 64, 14.4),
    ],
)
def test_the_axis_is_found(degrees, bins, center):
    found = tomo.find_center(scan(degrees, bins, center), degrees=degrees)
    assert found == pytest.approx(center, abs=0.25)


def test_a_dense_part_that_moves_fast_across_the_seam_does_not_mislead():
    disc, degrees = tomo.Phantom.ellipsoid, np.arange(0, 180, 3)
    fine = tomo.ParallelBeam(degrees=degrees, bins=800, pitch=0.25, center=4 * 101.3 + 1.5)
    data = (disc((0, 0), 120, 0.004) + disc((-10, 20), 16, 0.05)).integrals(fine)
    data = data.reshape(60, 200, 4).mean(axis=2)
    data += np.random.default_rng(0).normal(0, 0.01, data.shape)
    assert tomo.find_center(data, degrees=degrees) == pytest.approx(101.3, abs=0.3)


def test_a_drifted_flat_and_dead_pixels_do_not_move_it():
    data = np.ma.MaskedArray(scan(np.arange(180), 160, 65.5) + 2)
    data[:, [40, 100]] = np.ma.masked
    assert tomo.find_center(data, degrees=np.arange(180)) == pytest.approx(65.5, abs=0.25)


@pytest.mark.parametrize("data", [scan(np.arange(90), 64, 30), np.zeros((90, 64))])
def test_it_is_not_guessed(data):
    with pytest.raises(tomo.InputError, match="cannot find the rotation axis"):
        tomo.find_center(data, degrees=np.arange(90))


def spoiled(data, seed, slope=0.0, fading=0.0, stripes=0.0):
    """Each fault is a share of the deepest shadow."""
    views, bins = data.shape
    pattern = slope * np.linspace(-1, 1, bins)
    pattern += stripes * np.random.default_rng(seed).standard_normal(bins)
    return data + data.max() * (pattern + fading * np.linspace(0, 1, views)[:, None])


@settings(max_examples=12)
@given(
    layout=st.sampled_from([(180, 128, 64), (180, 72, 36), (360, 128, 64), (360, 64, 6)]),
    shift=st.floats(-0.5, 0.5),
    slope=st.floats(-0.05, 0.05),
    fading=st.floats(0, 0.25),
    stripes=st.floats(0, 0.01),
)
def test_a_moving_beam_and_stripes_do_not_move_it(layout, shift, slope, fading, stripes):
    span, bins, center = layout
    data = spoiled(scan(np.arange(span), bins, center + shift), 1, slope, fading, stripes)
    assert tomo.find_center(data, degrees=np.arange(span)) == pytest.approx(center + shift, abs=0.3)


def test_a_sloping_beam_does_not_move_it_in_a_limited_angle():
    data = spoiled(scan(np.arange(120), 128, 61.3), 0, slope=0.03, fading=0.1)
    assert tomo.find_center(data, degrees=np.arange(120)) == pytest.approx(61.3, abs=0.3)


def test_zingers_bad_bins_and_lost_views_do_not_move_it():
    data = np.ma.MaskedArray(scan(np.arange(180), 72, 33.4))
    data[[0, 1, 178, 179], [20, 41, 30, 55]] -= 40
    data[:, 25] += 30
    data[[2, 177]] = np.ma.masked
    assert tomo.find_center(data, degrees=np.arange(180)) == pytest.approx(33.4, abs=0.1)


def test_it_rests_on_the_rows_that_hold_the_object():
    stack = np.random.default_rng(0).normal(0, 0.5, (90, 70, 128))
    stack[:, 61] += scan(np.arange(0, 180, 2), 128, 59.3)
    found = tomo.reconstruct(tomo.Scan(stack, degrees=slice(0, 180)), method="fbp", size=8).summary
    assert found["center"] == pytest.approx(59.3, abs=0.1)
    assert tomo.find_center(stack, degrees=np.arange(0, 180, 2)) == pytest.approx(found["center"])


@pytest.mark.parametrize("span", [180, 360])
def test_noise_and_stripes_alone_have_no_axis(span):
    random = np.random.default_rng(span)
    for _ in range(10):
        air = random.standard_normal((90, 64)) + random.standard_normal(64)
        with pytest.raises(tomo.InputError, match="cannot find"):
            tomo.find_center(air, degrees=np.arange(90) * span / 90)


@pytest.mark.parametrize("span", [180, 360])
def test_the_uncertainty_holds_the_truth_and_is_not_idle(span):
    degrees = np.arange(90) * span / 90
    exact = OBJECT.integrals(tomo.ParallelBeam(degrees=degrees, bins=72, center=37.3))
    scores = []
    for seed in range(20):
        data = exact + np.random.default_rng(seed).normal(0, 1.5, exact.shape)
        axis = find_axis(tomo.Scan(data, degrees=degrees), None)
        scores.append(abs(axis.center - 37.3) / axis.uncertainty)
    assert np.mean(np.less(scores, 1)) >= 0.85
    assert np.median(scores) > 0.15  # a third is usual


def fan(degrees, listed, body=OBJECT):
    optics = {"source_origin": 200, "source_detector": 300}
    data = body.integrals(tomo.FanBeam(degrees=degrees, bins=170, center=87.3, **optics))
    noisy = data + np.random.default_rng(0).normal(0, 0.1, data.shape)
    return tomo.Scan(noisy, degrees=listed, **optics)


@pytest.mark.parametrize("span", [360, 220])
def test_a_fan_that_turned_the_other_way_is_noticed(span):
    degrees = np.arange(0, span, 2)
    assert find_axis(fan(degrees, degrees), None).center == pytest.approx(87.3, abs=0.1)
    for center in None, 87.3:
        with pytest.warns(tomo.TomoWarning, match=f"other way.*--angles=0:-{span}$"):
            axis = find_axis(fan(-degrees, degrees), center)
        assert axis.center == pytest.approx(87.3, abs=0.1)


def test_a_round_object_does_not_tell_the_way_that_a_fan_turned():
    degrees = np.arange(0, 360, 2)
    axis = find_axis(fan(-degrees, degrees, tomo.Phantom.ellipsoid((0, 0), 30)), None)
    assert axis.center == pytest.approx(87.3, abs=0.1)
