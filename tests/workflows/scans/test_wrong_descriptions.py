"""A scan that is described wrongly must not give a wrong image in silence."""

import warnings
from functools import cache

import numpy as np
import pytest

import tomo
from tomo.workflows.scans.axis.finding import find_axis

disc, box = tomo.Phantom.ellipsoid, tomo.Phantom.box
BODY = disc((1, -2), (18, 15), 0.02) + disc((6, -7), 4, 0.02) + disc((-8, 3), 2, -0.01)
HALF, FULL = np.arange(0, 180, 3), np.arange(0, 360, 6)
FAN = {"source_origin": 150, "source_detector": 150}


def lines(degrees, sample=BODY, **fan):
    beam = (tomo.FanBeam if fan else tomo.ParallelBeam)(degrees=degrees, bins=48, center=24, **fan)
    return sample.integrals(beam) + np.random.default_rng(0).normal(0, 1e-3, beam.data_shape)


@cache
def half_turn():
    return lines(HALF)


@pytest.mark.parametrize("fan", [{}, FAN])
def test_a_full_turn_labelled_as_a_half(fan):
    with pytest.warns(tomo.TomoWarning, match="a full turn.*--angles=0:360$"):
        axis = find_axis(tomo.Scan(lines(FULL, **fan), degrees=HALF, **fan), None)
    assert axis.center == pytest.approx(24, abs=0.1)


def test_a_noisy_full_turn_labelled_as_a_half():
    noise = np.random.default_rng(1).normal(0, 0.04, half_turn().shape)
    with pytest.warns(tomo.TomoWarning, match="a full turn"):
        find_axis(tomo.Scan(lines(FULL) + noise, degrees=HALF), 24)
    find_axis(tomo.Scan(half_turn() + noise, degrees=HALF), 24)


@pytest.mark.parametrize(
    "sample", [box((-12, -12), (12, 12), 0.02), disc((0, 0), 18, 0.02), disc((0.4, 0), 18, 0.02)]
)
def test_half_a_turn_of_a_symmetric_sample_is_not_taken_for_a_full_one(sample):
    assert find_axis(tomo.Scan(lines(HALF, sample), degrees=HALF), 24).center == 24


@pytest.mark.parametrize("binning", [1, 2])
def test_a_given_axis_that_is_off(binning):
    scan = tomo.Scan(half_turn(), degrees=HALF, binning=binning)
    with pytest.warns(tomo.TomoWarning, match=r"given as bin 27, but .* at 2(4\.0|3\.9)"):
        assert tomo.reconstruct(scan, center=27, method="fbp").summary["center"] == 27
    assert tomo.reconstruct(scan, center=24.4, method="fbp").summary["warnings"] == []


@pytest.mark.filterwarnings("ignore:there is no flat")
@pytest.mark.parametrize("stated", ["counts", "transmission", "integrals"])
@pytest.mark.parametrize("held", ["counts", "transmission", "integrals"])
def test_values_of_another_kind_than_stated(held, stated):
    data = {"integrals": half_turn(), "transmission": np.exp(-half_turn())}
    data["counts"] = 5000 * data["transmission"]
    if held == stated or (held, stated) == ("transmission", "counts"):  # that has no unit
        tomo.Scan(data[held], degrees=HALF, values=stated)
    else:
        with pytest.warns(tomo.TomoWarning, match=f'look like values="{held}"'):
            tomo.Scan(data[held], degrees=HALF, values=stated)


def test_arrays_hear_of_keywords_and_files_of_flags(tmp_path):
    np.save(path := tmp_path / "counts.npy", counts := 5000 * np.exp(-half_turn()))
    with pytest.raises(tomo.InputError, match=r"give flat= [^-]*values=$"):
        tomo.Scan(counts, degrees=HALF)
    with pytest.raises(tomo.InputError, match=r"give --flat .* --values$"):
        tomo.read_scan(path, degrees=HALF)


def test_a_small_misfit_far_above_the_noise():
    swelling = half_turn() * np.linspace(1, 1.1, len(HALF))[:, None]
    with pytest.warns(tomo.TomoWarning, match=r"misses [12]\.\d % .*a sample that moved"):
        tomo.reconstruct(tomo.Scan(swelling, degrees=HALF))
    assert "sharp edges" in tomo.reconstruct(tomo.Scan(half_turn(), degrees=HALF)).text["misfit"]
    noisy = half_turn() + np.random.default_rng(1).normal(0, 0.05, half_turn().shape)
    assert "noise" not in tomo.reconstruct(tomo.Scan(noisy, degrees=HALF)).text["misfit"]


def test_views_out_of_order_are_not_taken_for_noise():
    mixed = np.random.default_rng(0).permutation(half_turn())
    with pytest.warns(tomo.TomoWarning) as heard:
        tomo.reconstruct(tomo.Scan(mixed, degrees=HALF), center=24)
    assert "wrong angles" in str(heard[-1].message)


def test_a_misfit_in_one_outer_row_gets_a_remark():
    stack = half_turn()[:, None] + np.random.default_rng(1).normal(0, 0.01, (len(HALF), 3, 48))
    assert "noise" not in tomo.reconstruct(tomo.Scan(stack, degrees=HALF)).text["misfit"]
    stack[30:, 0] *= 1.5
    with warnings.catch_warnings(action="ignore"):
        assert "moved" in str(tomo.reconstruct(tomo.Scan(stack, degrees=HALF), center=24).summary)


def test_a_clean_tilt_series_of_a_slab_is_fitted_without_a_warning():
    tilts, slab = np.arange(-60, 61, 4), box((-5, -400), (5, 400), 0.02) + disc((0, 3), 2, 0.02)
    summary = tomo.reconstruct(tomo.Scan(lines(tilts, slab), degrees=tilts), center=24).summary
    assert summary["relative_residual"] < 0.03
    assert summary["warnings"] == []
