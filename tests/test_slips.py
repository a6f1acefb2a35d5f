"""Easy mistakes either work or are told what to do."""

import pickle
import traceback
from dataclasses import replace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import samples
import tomo
from samples import RAYS, TIMES

pytestmark = samples.ALONG_STRAIGHT_RAYS
PICKS = tomo.Picks(RAYS, TIMES, sigma=0.02)


@pytest.fixture(scope="module")
def result():
    return tomo.invert(PICKS, cell=2, damp=10)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scan_at(**angles):
    return tomo.Scan(np.zeros((len(*angles.values()), 9)), **angles)


@pytest.mark.parametrize(
    "degrees",
    [np.arange(180), np.linspace(0, 360, 1801), np.linspace(0, 180, 64), np.arange(-30, 31, 15)],
)
def test_degrees_given_as_radians(degrees):
    with pytest.warns(tomo.TomoWarning, match="give them as degrees="):
        assert len(scan_at(radians=degrees).warnings) == 1
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = np.ones((len(degrees), 1, 9)), degrees
        file["exchange/theta"].attrs["units"] = "rad"
    with pytest.warns(tomo.TomoWarning, match="correct the units of /exchange/theta"):
        tomo.read_scan("scan.h5", flat=2)


@pytest.mark.parametrize("step", [1, 0.25, 10, 111.246, 137.508])
def test_a_scan_of_many_turns(step):
    degrees = step * np.arange(4000)
    assert not scan_at(radians=np.deg2rad(degrees)).warnings + scan_at(degrees=degrees).warnings


def test_units_in_other_spellings():
    picks = tomo.Picks(RAYS, TIMES, length_unit="Millimetres", time_unit="us")
    assert (picks.length_unit, picks.time_unit) == ("mm", "µs")
    with pytest.raises(tomo.InputError, match=r"time_unit must be .*'m'"):
        tomo.Picks(RAYS, TIMES, time_unit="m")


def test_appraising_a_file_or_data(result):
    tomo.save("model.h5", result)
    assert_array_equal(tomo.appraise("model.h5").resolution, tomo.appraise(result).resolution)
    tomo.save("model.csv", result)
    for given, words in [
        ("model.csv", "not a result saved as"),
        ("absent.h5", "cannot read absent.h5"),
        (PICKS, r"tomo.invert\(picks\)"),
        (scan_at(degrees=[0, 60, 120]), r"tomo.reconstruct\(scan"),
    ]:
        with pytest.raises(tomo.InputError, match=words):
            tomo.appraise(given)


def test_saving_the_wrong_thing(result):
    with pytest.raises(tomo.InputError, match=r"comes first: tomo.save\('m.h5', result\)"):
        tomo.save(result, "m.h5")
    quality = tomo.appraise(result)
    with pytest.raises(tomo.InputError, match=r"dataclasses\.replace") as caught:
        tomo.save("m.h5", quality)
    remedy = str(caught.value).partition("dataclasses.")[2]
    tomo.save("m.h5", eval(remedy, {"replace": replace, "result": result, "quality": quality}))
    assert_array_equal(tomo.load("m.h5").maps["resolution"], quality.resolution)


@pytest.mark.parametrize(
    "slip", [lambda: tomo.read_picks("absent.csv"), lambda: RAYS[10**6], lambda: tomo.Grid(-1)]
)
def test_a_traceback_names_the_public_error(slip):
    with pytest.raises(tomo.InputError) as caught:
        slip()
    for error in caught.value, pickle.loads(pickle.dumps(caught.value)):
        assert traceback.format_exception_only(error) == [f"tomo.InputError: {caught.value}\n"]


def test_a_result_from_a_fit_keeps_its_mask_and_misses_its_sigma():
    A, mask = tomo.projector(tomo.Grid((4, 5), 2.5, origin=0), RAYS), np.arange(len(RAYS)) % 3 == 0
    fit = tomo.solve(A, TIMES, sigma=0.05, smooth=3, mask=mask)
    whole = tomo.appraise(A, sigma=0.05, smooth=3, mask=mask)
    stored = tomo.appraise(tomo.Result.from_fit(fit, A, TIMES, sigma=0.05))
    assert stored.posterior_std == pytest.approx(whole.posterior_std)
    with pytest.raises(tomo.InputError, match="had a sigma that the result lacks"):
        tomo.appraise(tomo.Result.from_fit(fit, A, TIMES))
