import re
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tomo

CSV = "sx,sz,rx,rz,t,sigma\n0,1,3,5,2.5,0.1\n0,2,3,2,1.5,0.2\n"
HEAD, BODY = CSV.split("\n", 1)
SGT = "3 # sensors\n#x y\n0 0\n1 0\n4 0\n2 # data\n#s g t\n1 2 0.001\n3 1 0.004\n"
GSLIB = "a survey\n6\nSx\nSz\nRx\nRz\ntravel time\nstd\n" + BODY.replace(",", "  ")
SENSORS = "name;x;depth\nA;0;1\nB;0;2\nC;3;5\nd;3;2\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("picks")


@pytest.fixture(scope="module")
def read(folder):
    def read(text, ending=".csv", encoding="utf-8", sensors=None, **options):
        (path := folder / f"picks{ending}").write_bytes(text.encode(encoding))
        if sensors:
            (folder / "sensors.txt").write_text(sensors)
        return tomo.read_picks(path, sensors=sensors and folder / "sensors.txt", **options)

    return read


def is_the_sample(picks):
    assert (picks.axes, picks.down, picks.rays.lengths.tolist()) == ("xz", "z", [5, 3])
    assert_allclose([picks.values, picks.sigma], [[2.5, 1.5], [0.1, 0.2]], rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        *((CSV, {"encoding": e}) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Arrenæs, 2½ km\n" + CSV, {"encoding": "cp1252"}),
        ("Скважина 3\n" + CSV, {"encoding": "cp1251"}),
        (CSV.upper().replace(",", " , ").replace("\n", "\r\n\r\n"), {}),
        (CSV.replace("\n", "\r"), {}),
        (CSV.replace(",", "\t"), {}),
        (CSV.replace(",", "\t").replace(".", ","), {}),
        (CSV.replace(",", "   "), {}),
        ("sep=;\n" + CSV.replace(",", ";").replace(".", ",") + ";;;;;\n", {}),
        (re.sub(r"[\w.]+", lambda m: f'"{m[0].replace(".", ",")}"', CSV), {}),
        (CSV.replace("\n", ",\n"), {}),
        ("Survey 7, May 2020\n2020 05 17\n\n" + CSV, {}),
        (f"# picks\n# {HEAD}\n# by well\n" + BODY.replace("\n", " # good\n"), {}),
        (CSV.replace("0.1\n", f"0.1\n% moved\n{HEAD}\n"), {}),
        ("t,rz,rx,sigma,sz,sx\n2.5,5,3,0.1,1,0\n1.5D0,2,3,2e-1,2,0", {}),
        ("Source X,Source Depth,rec_x,REC-Z,Travel time,Error\n" + BODY, {}),
        ("xs zs xr zr tt std\n" + BODY, {}),
        ("x1,z1,x2,z2,time,uncertainty\n" + BODY, {}),
        ("a,0,1,3,5,2.5,.1\nb,0,2,3,2,1.5,.2", {"columns": f"-,{HEAD}"}),
        ("A title\nu,v,w,x,y,z\n" + BODY, {"columns": HEAD.split(",")}),
        (GSLIB, {"ending": ".eas"}),
        (GSLIB.replace("a survey", ""), {"ending": ".dat"}),
        (GSLIB.replace("Sz", "Sy"), {"ending": ".eas", "columns": HEAD}),
        ("shot,geophone,t,sigma\na,C,2.5,.1\nB,D,1.5,.2", {"sensors": SENSORS}),
        ("tx,rx,t,sigma\n1,3,2.5,.1\n2,4,1.5,.2", {"sensors": "x z\n0 1\n0 2\n3 5\n3 2"}),
        ("s g t err\n0 7 2.5 .1\n9 8 1.5 .2", {"sensors": "id x z\n0 0 1\n9 0 2\n7 3 5\n8 3 2"}),
    ],
)
def test_the_same_picks_saved_another_way(read, text, options):
    is_the_sample(read(text, **options))


@pytest.mark.parametrize(
    "head",
    [
        "sx (m),sz [cm],rx/m,rz_m,t_ms,sigma (µs)",
        "sx (m) sz (cm) rx rz time (msec) err [us]",
        "sx,sz,rx,rz,t,sigma\nm,cm,m,m,ms,us\n--------",
    ],
)
def test_columns_are_brought_to_one_unit(read, head):
    picks = read(f"{head}\n0,100,3,5,2.5,100\n0,200,3,2,1.5,200", encoding="cp1252")
    is_the_sample(picks)
    assert (picks.length_unit, picks.time_unit) == ("m", "ms")


def test_workbooks(folder):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    page = book.create_sheet("picks")
    for row in ["Well 3"], [], HEAD.split(","), [0, 1, 3, 5, 2.5, 0.1], [0, 2, 3, "2", 1.5, 0.2]:
        page.append(row)
    book.save(path := folder / "picks.xlsx")
    is_the_sample(picks := tomo.read_picks(path))
    assert picks.lines.tolist() == [4, 5]
    book.copy_worksheet(page)["F5"] = None
    book.save(path)
    is_the_sample(tomo.read_picks(path, sheet="picks"))
    with pytest.raises(tomo.InputError, match="'picks Copy': line 5, column 6: sigma must be"):
        tomo.read_picks(path)
    book["picks Copy"]["F5"] = 1
    book.save(path)
    with pytest.raises(tomo.InputError, match="choose one with --sheet"):
        tomo.read_picks(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(tomo.InputError, match="as a workbook"):
        tomo.read_picks(path)


def test_vertical_profiles(read):
    picks = read("#Depth TWT(ms) Depth TWT(ms)\n#100 100 200 180\n#300 240\n")
    assert picks.rays.receivers.tolist() == [[100], [200], [300]]
    assert (picks.values.tolist(), picks.lines.tolist()) == ([50, 90, 120], [2, 2, 3])
    assert read("offset,depth,t\n3,4,1").rays.lengths.tolist() == [5]
    assert read("sx,selev,rx,relev,t\n0,1,3,5,1").down == ""


def test_skipped_rows_are_counted(read):
    picks = read(CSV + "1,1,1,1,0.3,0\n0,1,2,3,0,0\n0,4,2,3,0,1\n")
    is_the_sample(picks)
    assert picks.skipped == {"of no length": 1, "with a time of 0": 2}


def test_absurd_velocities_are_doubted(read):
    with pytest.warns(tomo.TomoWarning, match="1 picks imply absurd velocities.*on line 4"):
        read(CSV + "0,1,3,5,2500,1\n")
    with pytest.warns(tomo.TomoWarning, match="2 m/s.*in ms they would suit seismic"):
        read(CSV.replace(",t,", ",t/s,"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (HEAD, "no data"),
        (BODY, "line 1 must be a header"),
        ("\0\0\0\1\2", "binary"),
        (CSV.replace("1.5", "nan"), "line 3, column 5: t must be a finite number"),
        (CSV.replace("2.5", ""), "line 2, column 5: t must be a finite number"),
        (CSV.replace("0.1", "#N/A"), "line 2, column 6: sigma must be a finite number"),
        (CSV.replace("1.5", "1e30"), "line 3, column 5"),
        (CSV.replace("1.5", "-1"), "line 3, column 5: t must be positive"),
        (CSV.replace("0.2", "0"), "line 3, column 6: sigma must be positive"),
        (CSV.replace("1.5", "1,5"), "line 3 must have 6 fields"),
        (CSV + "Total,2", "line 4 must have 6 fields"),
        (BODY + CSV, "line 1 holds data, but the header is on line 3"),
        (CSV.replace("sigma", "t"), "t must appear once"),
        (CSV.replace("rz", "ry"), "the same coordinates"),
        (CSV.replace(",t,", ",t (min),"), "the unit of column 5"),
        (CSV.replace("sigma", "sigma (‰)"), "the unit of column 6"),
        (CSV.replace("sigma", "sigma/ms"), "t must state its unit"),
        (CSV.replace(",", ";").replace("1.5", "1,5"), "line 3, column 5.*another decimal mark"),
        ("sz\trz\tt\n0\t1,250\t3", "line 2, column 2: '1,250' may have a decimal comma"),
        ("sz,rz,t\n0,1,0", "no row is usable"),
    ],
)
def test_bad_tables_name_the_place(read, text, message):
    with pytest.raises(tomo.InputError, match=f"picks.csv: .*{message}"):
        read(text)


def test_bad_sensors(read):
    with pytest.raises(tomo.InputError, match=r"line 2, column 2: r must be .*'E'"):
        read("s,r,t\nA,E,1", sensors=SENSORS)
    with pytest.raises(tomo.InputError, match="'A' is listed twice, on lines 2 and 6"):
        read("s,r,t\nA,B,1", sensors=SENSORS + "a;1;1")
    with pytest.raises(tomo.InputError, match=r"sensors.txt: line 3, column 2"):
        read("s,r,t\nA,B,1", sensors=SENSORS.replace("B;0", "B;?"))


@pytest.mark.parametrize("ending", [".sgt", ".dat"])
def test_unified_sensors_count_from_one(read, ending):
    assert read(SGT, ending).rays.lengths.tolist() == [1, 4]


def test_unified_columns_in_any_order_and_unit(read):
    data = "2\n# g err/ms s t/ms valid\n2 0.1 1 0.5 1 # note\n# more\n3 10 1 -1 0\n0\n"
    picks = read(SGT[: SGT.index("2 # data")] + data, ".sgt")
    assert (picks.rays.receivers.tolist(), picks.skipped) == ([[1, 0]], {"marked not valid": 1})
    assert (picks.values.tolist(), picks.sigma.tolist()) == ([0.0005], [0.0001])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "1 2 0.0",
            "0 2 0.0",
            "line 8, column 1: s must be a sensor's number from 1 to 3, but is 0",
        ),
        ("1 2 0.0", "1 4 0.0", "line 8, column 2: g must be a sensor's number"),
        ("2 # data", "99999999999999", "data, but the file ends after 2"),
        ("2 # data", "1", "line 9: there are more data"),
        ("s g t", "a b r", "holds no travel times"),
    ],
)
def test_bad_unified_files(read, old, new, message):
    with pytest.raises(tomo.InputError, match=message):
        read(SGT.replace(old, new), ".sgt")


JUNK = st.text('019.,;-e#" \t\n\r\0²t(/%\x1a\u2028', max_size=5)


def outcome(read, *arguments):
    try:
        with warnings.catch_warnings(action="ignore", category=tomo.TomoWarning):
            picks = read(*arguments)
    except tomo.InputError as error:
        assert "picks." in str(error)  # noqa: PT017
        return str(error)
    assert len(picks.values) == len(picks.rays) > 0
    assert np.isfinite(picks.values).all()
    return picks.values.tolist(), picks.rays.lengths.tolist(), picks.lines.tolist()


@pytest.mark.parametrize(("text", "ending"), [(CSV, ".csv"), (SGT, ".sgt"), (GSLIB, ".eas")])
@settings(max_examples=250)
@given(st.integers(0, 80), st.integers(0, 8), JUNK)
def test_damaged_text_gives_picks_or_a_clear_error(read, text, ending, place, length, junk):
    outcome(read, text[:place] + junk + text[place + length :], ending)


@given(st.binary(max_size=60))
def test_any_bytes_give_picks_or_a_clear_error(read, junk):
    outcome(read, junk.decode("latin-1"), ".csv", "latin-1")


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), (" ", "."), ("\t", ",")])
@settings(max_examples=100)
@given(st.integers(60, 200), st.integers(0, 3), JUNK)
def test_the_quick_path_reads_as_the_careful_one(read, delimiter, mark, place, length, junk):
    text = (CSV + 5 * BODY).replace(",", delimiter).replace(".", mark)
    text = text[:place] + junk + text[place + length :]
    careful = outcome(read, text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tomo.io.tables.body._LINES_AT_ONCE", 2)
        assert outcome(read, text) == careful


@pytest.mark.filterwarnings("ignore::tomo.TomoWarning")
def test_the_public_tables(measured):
    clean = tomo.read_picks(measured / "arrenaes/am13.csv")
    eas = tomo.read_picks(measured / "arrenaes/AM13_data.eas", HEAD)
    assert_array_equal([eas.values, eas.rays.lengths], [clean.values, clean.rays.lengths])
    for name, rows in {
        "arrenaes/AM1234_data.eas": 1404,
        "checkshot/Boreas1_vel.txt": 212,
        "espresso/example1.dat": 10_416,
        "gimli/example.sgt": 4880,
        "gimli/koenigsee.sgt": 714,
        "gimli/schilthorn_rst_filtered.data": 580,
    }.items():
        picks = tomo.read_picks(measured / name)
        assert len(picks.rays) + sum(picks.skipped.values()) == rows
    for name, cause in (
        ("arrenaes/AM13_data.eas", "--columns"),
        ("gimli/ert_crosshole3d.dat", "no tr"),
    ):
        with pytest.raises(tomo.InputError, match=cause):
            tomo.read_picks(measured / name)
