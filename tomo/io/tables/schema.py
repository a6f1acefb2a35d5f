"""Which of the recognised columns make up a table of picks, or one of sensors."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from tomo._errors import InputError
from tomo.io.tables.names import PICKS, SENSORS, Column, check_unit, recognise

_SKIP = "-"
_IN_DEGREES = "slon", "slat", "rlon", "rlat"


class Header(NamedTuple):
    width: int
    #: The columns in use, for each of the records that a line holds.
    records: list[list[Column]]
    unused: list[str]


class Schema(NamedTuple):
    patterns: Sequence[tuple[str, str]]
    #: Of the names that are there, those to use. None at all if they make no such table.
    choose: Callable[[Collection[str]], list[str]]
    expected: str
    example: str

    def recognise(self, texts: Sequence[str]) -> list[Column]:
        return [recognise(place, text, self.patterns) for place, text in enumerate(texts)]

    def fits(self, texts: Sequence[str]) -> bool:
        return bool(self.choose({column.name for column in self.recognise(texts)}))

    def header(self, texts: Sequence[str], *, given: bool) -> Header:
        """With `given`, the user has typed the names, so that each must be of use."""
        columns, width = self.recognise(texts), len(texts)
        wanted = self.choose({column.name for column in columns})
        words = [column.text.lower() for column in columns]
        period = next((n for n in range(1, width) if words == words[:n] * (width // n)), width)
        first, used = columns[:period], []
        for name in wanted:
            best, *others = sorted((c for c in first if c.name == name), key=lambda c: c.rank)
            if others and others[0].rank == best.rank:
                raise InputError(
                    f"the column {name} must appear once, but columns {best.place + 1} and "
                    f"{others[0].place + 1} both name it; choose with --columns"
                )
            used.append(
                check_unit(best, of_times="i" not in wanted, of_velocity="velocity" in wanted)
            )
        places = {column.place for column in used}
        unused = [c.text for c in first if c.place not in places and c.text not in (_SKIP, "")]
        if not wanted or (given and unused):
            raise InputError(f"{self.expected}, but are {','.join(texts)[:120]!r}{self.remedy}")
        if "lon" in wanted and {"code", "id"} & {*wanted}:  # nothing else of a station matters
            unused = []
        starts = range(0, width, period)
        records = [[c._replace(place=c.place + start) for c in used] for start in starts]
        return Header(width, records, unused)

    @property
    def remedy(self) -> str:
        return "" if self.patterns is SENSORS else "; name them with --columns, where - skips one"


def _measured(names: Collection[str], *, has_both_ends: bool = True) -> list[str]:
    time = next(([name] for name in ("t", "twt") if name in names), [])
    intensities = ["i0", "i"] if "i0" in names and "i" in names else []
    if "dt" in names and not time and not intensities:  # beside them, it may be anything
        time = ["dt"]
    # Down a well, a velocity is more often that at a depth than the mean along a path.
    if "velocity" in names and has_both_ends and not time and not intensities:
        errors = [name for name in ("velocity_sigma", "sigma") if name in names]
        return ["velocity", *errors[:1], *["valid"] * ("valid" in names)]
    if bool(time) == bool(intensities):
        return []
    return time + intensities + [name for name in ("sigma", "valid") if name in names]


def _with_places(names: Collection[str]) -> list[str]:
    sources, receivers = ([axis for axis in "xyz" if end + axis in names] for end in "sr")
    if all(name in names for name in _IN_DEGREES) and not (
        sources == receivers and {*sources} - {"z"}
    ):
        places = [*_IN_DEGREES]
    elif sources and sources == receivers:
        places = [end + axis for end in "sr" for axis in sources]
    elif not sources and (receivers == ["z"] or ("depth" in names and not receivers)):
        places = ["rz" if receivers else "depth", *(["offset"] if "offset" in names else [])]
    else:
        return []
    measured = _measured(names, has_both_ends=places[0].startswith("s"))
    period = ["period"] * ("period" in names and "slon" in places)
    return places + measured + period if measured else []


def _with_numbers(names: Collection[str]) -> list[str]:
    measured = _measured(names)
    period = ["period"] * ("period" in names and "velocity" in measured)
    return ["s", "r", *measured, *period] if measured and "s" in names and "r" in names else []


def _of_sensors(names: Collection[str]) -> list[str]:
    axes = [axis for axis in "xyz" if axis in names]
    if "lon" in names and "lat" in names and axes in ([], ["z"]):
        # Beside x and y, a code is more often the kind of a point than its name.
        label = [name for name in ("code", "id") if name in names][:1]
        return ["lon", "lat", *label, *["network"] * bool(label and "network" in names)]
    return axes + ["id"] * ("id" in names) if axes else []


_VALUES = "then t, dt, velocity or else i0 and i, and perhaps sigma"
WITH_PLACES = Schema(
    PICKS,
    _with_places,
    "the columns must be the same coordinates of the source (sx, sy, sz) and the receiver "
    "(rx, ry, rz), or source_lon, source_lat, receiver_lon and receiver_lat, or a depth, "
    f"or s and r with --sensors, {_VALUES}",
    "sx,sz,rx,rz,t,sigma",
)
WITH_NUMBERS = Schema(
    # Beside a file of sensors, tx and rx are the transmitter and the receiver.
    sorted(PICKS, key=lambda item: item[0] not in ("s", "r")),
    _with_numbers,
    f"beside a file of sensors the columns must be s and r, {_VALUES}",
    "s,r,t,sigma",
)
OF_SENSORS = Schema(
    SENSORS,
    _of_sensors,
    "the columns must be x, y or z, or lon and lat, and perhaps id",
    "id,x,z or name,lon,lat",
)
