"""Times as a matrix of sources by receivers, beside a list of sensors."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

import tomo

PLACES = np.array([[0, 0], [4, 0], [5, 3], [2, 6], [-1, 3.0]])
TIMES = 10.5 + np.arange(25.0).reshape(5, 5)  # not symmetric, so a transposed reading shows
TIMES[np.diag_indices(5)] = TIMES[1, 3] = TIMES[4, 0] = TIMES[2, 4] = np.nan


@pytest.fixture(autouse=True)
def _sensors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = (f"{name},{x},{z}\n" for name, (x, z) in zip("ABCDE", PLACES, strict=True))
    Path("s.csv").write_text("id,x (m),z (m)\n" + "".join(rows))


def text(rows, mark=",", gap=""):
    lines = (mark.join(gap if cell != cell else str(cell) for cell in row) for row in rows)
    Path("t.txt").write_text("\n".join(lines) + "\n")
    return "t.txt"


def assert_read(picks, times=TIMES, sources=PLACES, receivers=PLACES):
    rows, columns = np.nonzero(np.isfinite(times))
    assert_array_equal(picks.values, times[rows, columns])
    assert_array_equal(picks.rays.sources, sources[rows])
    assert_array_equal(picks.rays.receivers, receivers[columns])


@pytest.mark.parametrize(
    ("mark", "gap"), [(",", ""), (";", "NaN"), ("\t", ""), (" ", "nan"), (" ", "-"), (",", "#N/A")]
)
def test_text_with_gaps(mark, gap):
    picks = tomo.read_picks(text(TIMES, mark, gap), sensors="s.csv")
    assert_read(picks)
    assert (picks.skipped, picks.lines[-1], picks.length_unit) == ({"not picked": 3}, 5, "m")


@pytest.mark.parametrize(("mark", "corner"), [(",", "t (ms)"), (",", ""), (" ", "")])
def test_the_first_row_and_column_may_name_the_sensors(mark, corner):
    rows = [[corner, *"EAB"], ["D", *TIMES[3, [4, 0, 1]]], ["c", *TIMES[2, [4, 0, 1]]]]
    picks = tomo.read_picks(text(rows, mark, "nan"), sensors="s.csv")
    assert_read(picks, TIMES[np.ix_([3, 2], [4, 0, 1])], PLACES[[3, 2]], PLACES[[4, 0, 1]])
    assert picks.time_unit == corner[3:5]


def test_numbered_sensors_without_a_header_and_a_workbook():
    np.savetxt("plain.txt", PLACES)
    book = openpyxl.Workbook()
    book.active.append([None, 1, 2, 3, 4, 5])
    for number, row in enumerate(TIMES, 1):
        book.active.append([number, *(None if np.isnan(t) else t for t in row)])
    book.save("t.xlsx")
    assert_read(tomo.read_picks("t.xlsx", sensors="plain.txt"))


def test_arrays_and_their_units():
    np.save("t.npy", np.nan_to_num(TIMES))
    np.save("s.npy", PLACES.T)
    savemat("both.mat", {"a": TIMES, "b": PLACES})
    assert_read(tomo.read_picks("t.npy", sensors="s.npy"))
    picks = tomo.read_picks("both.mat", "t/ms,x/m,y/m", sensors="both.mat:b")
    assert_read(picks)
    assert (picks.axes, picks.length_unit, picks.time_unit) == ("xy", "m", "ms")


def test_sources_then_receivers_and_changes_of_time():
    changes = np.array([[0, -1, 2], [np.nan, 3, -4]])
    picks = tomo.read_picks(text(changes), "dt", sensors="s.csv")
    assert_read(picks, changes, PLACES[:2], PLACES[2:])
    assert picks.are_changes


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (TIMES[:4], "4 sources and then its 5 receivers, but 5 sensors"),
        (np.nan_to_num(TIMES, nan=-1), "row 2, column 4 of the matrix must be a time"),
        ([*TIMES[:4], [1.5, 2]], "line 5 must have 5 values"),
        ([*TIMES[:4], [1.5, 2, "late", 4, 5]], "line 5, column 3"),
        ([["", *"ABCF"], ["D", 1, 2, 3, 4]], "is 'F'"),
        ([[1, k, 2.5] for k in (2, 3, 4, 5, 2)], "must be a header"),
    ],
)
def test_bad_matrices(rows, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.read_picks(text(rows), sensors="s.csv")


def test_an_array_needs_its_sensors():
    np.save("t.npy", TIMES)
    with pytest.raises(tomo.InputError, match="needs --sensors"):
        tomo.read_picks("t.npy")


def test_the_tree(measured):
    times, markers = (measured / "tree" / f"{name}.mat" for name in ("Runtimes", "Markers"))
    picks, places = tomo.read_picks(times, sensors=markers), loadmat(markers)["Markers"]
    assert_read(picks, loadmat(times)["Runtimes"], places, places)
    assert len(picks.rays) == 552
    assert_allclose(np.polyfit(picks.rays.lengths, picks.values, 1)[1], 51, atol=0.5)
