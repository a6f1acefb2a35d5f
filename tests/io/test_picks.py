import pytest
from hypothesis import given
from hypothesis import strategies as st
from tomo.io.picks import read_picks

import tomo

CSV = "sx,sz,rx,rz,t,sigma\n0,1,3,5,2.5,0.1\n0,2,3,2,1.5,0.2\n"
SGT = "3 # sensors\n#x y\n0 0\n1 0\n4 0\n2 # data\n#s g t\n1 2 0.5\n3 1 2\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("picks")

    def read(text, ending=".csv", encoding="utf-8", columns=None):
        path = folder / f"picks{ending}"
        path.write_bytes(text.encode(encoding))
        return read_picks(path, columns)

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (CSV, {}),
        (CSV, {"encoding": "utf-8-sig"}),
        (CSV, {"encoding": "utf-16"}),
        (CSV.upper().replace(",", " , ").replace("\n", "\r\n\r\n"), {}),
        ("t,rz,rx,sigma,sz,sx\n2.5,5,3,0.1,1,0\n1.5,2,3,0.2,2,0", {}),
        ("a,0,1,3,5,2.5,.1\nb,0,2,3,2,1.5,.2", {"columns": ["-", *CSV.split()[0].split(",")]}),
    ],
)
def test_the_same_picks_saved_another_way(read, text, options):
    picks = read(text, **options)
    assert (picks.axes, picks.rays.lengths.tolist()) == ("xz", [5, 3])
    assert (picks.values.tolist(), picks.sigma.tolist()) == ([2.5, 1.5], [0.1, 0.2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (CSV.split()[0], "no data"),
        (CSV.split()[1], "line 1 must be a header"),
        (CSV.replace("1.5", "nan"), "line 3: t must be a finite number"),
        (CSV.replace("1.5", "-1"), "line 3: t must be positive"),
        (CSV.replace("0.2", "0"), "line 3: sigma must be positive"),
        (CSV.replace("1.5", "1,5"), "line 3 must have 6 fields"),
        (CSV.replace("sigma", "t"), "t must appear once"),
        (CSV.replace("rz", "ry"), "the same coordinates"),
    ],
)
def test_bad_tables_name_the_line(read, text, message):
    with pytest.raises(tomo.InputError, match=f"picks.csv: .*{message}"):
        read(text)


def test_sgt_sensors_count_from_one(read):
    assert read(SGT, ".sgt").rays.lengths.tolist() == [1, 4]


def test_sgt_columns_in_any_order_and_unit(read):
    data = "2\n# g err/ms s t/ms valid\n2 10 1 500 1 # note\n# more\n3 10 1 -1 0\n0\n"
    with pytest.warns(tomo.TomoWarning, match="1 data are marked as not valid"):
        picks = read(SGT[: SGT.index("2 # data")] + data, ".sgt")
    assert picks.rays.receivers.tolist() == [[1, 0]]
    assert (picks.values.tolist(), picks.sigma.tolist()) == ([0.5], [0.01])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 2 0.5", "0 2 0.5", "line 8: s must be a sensor's number from 1 to 3, but is 0"),
        ("1 2 0.5", "1 4 0.5", "line 8: g must be a sensor's number"),
        ("2 # data", "9", "counts 9 data, but the file ends after 2"),
        ("2 # data", "1", "line 9: there are more data"),
        ("s g t", "a b r", "need the columns s g t"),
    ],
)
def test_bad_sgt_files(read, old, new, message):
    with pytest.raises(tomo.InputError, match=message):
        read(SGT.replace(old, new), ".sgt")


@pytest.mark.filterwarnings("ignore::tomo.TomoWarning")
@pytest.mark.parametrize(("text", "ending"), [(CSV, ".csv"), (SGT, ".sgt")])
@given(st.integers(0, 60), st.integers(0, 8), st.text('019.,-e#" \n\r\0²t', max_size=5))
def test_damaged_text_gives_picks_or_a_clear_error(read, text, ending, place, length, junk):
    try:
        picks = read(text[:place] + junk + text[place + length :], ending)
    except tomo.InputError as error:
        assert f"picks{ending}" in str(error)  # noqa: PT017
    else:
        assert len(picks.values) == len(picks.rays) > 0
