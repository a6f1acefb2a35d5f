"""What a column's name says of its meaning and its unit."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from tomo._errors import InputError
from tomo.records.units import LENGTHS, TIMES, speed_in_si, unit_named

_ENDS = {
    "s": "s|src|sou|source|shot|tx|transmitter|emitter",
    "r": "r|g|rx|rec|rcv|rcvr|recv|receiver|geo|geophone|sta|station",
}
_AXES = {"x": "x|xlocation|east|easting", "y": "y|ylocation|north|northing", "z": "z|zlocation"}
#: In tables of surface waves: an event or the first station of a pair, and the second.
_PAIR = {"s": "ev|evt|event|eq|(st|sta|stn|station)[1a]", "r": "st|stn|(st|sta|stn|station)[2b]"}
_ANGLES = {"lon": "lo|lon|long|lng|longitude", "lat": "la|lat|latitude"}
_IN_DEGREES = "(deg|degrees?|dd)?"
_DEGREES = re.compile(r"(°|o|(decimal )?deg(rees?)?|dd)?[ _.]*(e|n|east|north)?")
_VELOCITY = "(mean|average|apparent|phase|group|path)?(v|vel|velocity|speed)(obs)?"
_HEIGHTS = "elev|elevation|height|altitude"
#: What a name, or a note in brackets, may say of the way that z grows.
_SENSES = {
    "up": rf"{_HEIGHTS}|\b(up(wards?)?|m?a\.?m?\.?s\.?l)\b",
    "down": r"depth|tvd|\b(md|down(wards?)?|m?b\.?g\.?[ls])\b",
}
_SENSE_NOTE = re.compile(
    r"\b(positive|elevation|height|depth|(up|down)(wards?)?|am?sl|bg[ls])\b|[+,]"
)
_TWO_WAY = re.compile(r"twt|(two|2)\W?way")
_NUMBER = "(id|no|nr|num|number|index|idx|name)?"
_TIME = "tt|times?|traveltimes?|ttime|tobs|pick|picktime|fb|firstbreak|(first)?arrival(time)?"
_ERROR = "sig|sigma|σ|sd|std|stdev|stddev|standarddeviation|err|error|unc|uncertainty(std)?"

#: Where two columns mean the same, the one whose pattern comes first is used.
PICKS: list[tuple[str, str]] = [
    *((name, name) for name in ("sx", "sy", "sz", "rx", "ry", "rz", "t", "sigma", "i0", "i")),
    *(
        (end + axis, f"({who})({where})(pos|coord)?|({where})({who}|{number}){more}")
        for number, (end, who) in enumerate(_ENDS.items(), 1)
        for axis, plain in _AXES.items()
        for where in [f"{plain}|depth|{_HEIGHTS}" if axis == "z" else plain]
        for more in [f"|t{axis}" if end == "s" else ""]
    ),
    ("t", f"(data|obs|observed|picked)?({_TIME})|owt|oneway(travel)?time"),
    ("twt", "twt|twtt|twoway(travel)?time"),
    ("dt", "(d|δ|delta)(t|tt|time)|(t|time|traveltime)(change|shift|diff(erence)?)"),
    ("sigma", f"(t|dt|tt|time|traveltime|pick|data|rec|i)?({_ERROR})(t|time|data)?"),
    ("i0", f"({_ENDS['s']})(int|intensity)|(emitted|incident|initial)(int|intensity)?|intensity0"),
    ("i", f"({_ENDS['r']})(int|intensity)|(received|transmitted)(int|intensity)?|intensity|counts"),
    *((end, f"({who}){_NUMBER}") for end, who in _ENDS.items()),
    ("depth", "tvdss|tvdsrd"),
    ("depth", "tvd|(true)?verticaldepth"),
    ("depth", "depth|z|md|measureddepth"),
    ("offset", "offset"),
    ("valid", "valid"),
    *(
        (end + axis, f"(({who})({where})|({where})({who}|{marks})){_IN_DEGREES}")
        for end, marks in {"s": "1|a", "r": "2|b"}.items()
        for who in [f"{_ENDS[end]}|{_PAIR[end]}"]
        for axis, where in _ANGLES.items()
    ),
    *((end, f"({who}){_NUMBER}") for end, who in _PAIR.items()),
    ("velocity", _VELOCITY),
    ("velocity_sigma", f"{_VELOCITY}({_ERROR})|({_ERROR}){_VELOCITY}"),
    ("period", "period|freq|frequency"),
]
SENSORS: list[tuple[str, str]] = [
    *((axis, f"(pos)?({names})(pos|coord)?") for axis, names in _AXES.items()),
    ("z", f"depth|{_HEIGHTS}"),
    ("id", f"(sensor|station|point|n|label)?{_NUMBER}"),
    ("code", "st|sta|stn|(sta|station|site)?code|site"),
    *((axis, f"(st|sta|station)?({where}){_IN_DEGREES}") for axis, where in _ANGLES.items()),
    ("network", "net|network(code)?"),
]
LABELS = "s", "r", "id", "code", "network"
_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")
_SPEED_SUFFIX = re.compile(r"(.*(?:v|vel|velocity|speed)) (?:in )?(k?m) ?(?:p|per )?s")
_LONGEST_NAME = 200


class Column(NamedTuple):
    place: int
    text: str
    name: str = ""  # none if it is not recognised
    unit: str = ""
    rank: int = 0

    @property
    def sense(self) -> str:
        """The way that it says z grows: "up", "down" or nothing."""
        said = [way for way, words in _SENSES.items() if re.search(words, self.text.lower())]
        return said[0] if len(said) == 1 else ""


def recognise(place: int, text: str, patterns: Sequence[tuple[str, str]]) -> Column:
    text = text.strip()[:_LONGEST_NAME]
    plain = unicodedata.normalize("NFKC", text).lower().replace("∆", "δ")
    notes = ["".join(groups).strip() for groups in _BRACKETS.findall(plain)]
    plain, _, after = _BRACKETS.sub(" ", plain).partition("/")
    is_two_way = any(map(_TWO_WAY.search, notes))
    notes = [_SENSE_NOTE.sub("", _TWO_WAY.sub("", note)).strip() for note in notes]
    unit = after.strip() or next(filter(None, notes[::-1]), "")
    words = re.findall(r"[^\W_]+", plain)
    # Signs that change a column's meaning are not punctuation.
    sign = re.search("[%‰°]", plain) or re.search("^[%‰]$", "\n".join(notes), re.MULTILINE)
    if sign:
        unit = f"{sign[0]} {unit}".strip() if unit != sign[0] else unit
        words = words[:-1] if words[-1:] == ["in"] else words
    readings = [(words, unit_named(unit) or unit)]
    if not unit and len(words) > 1 and unit_named(words[-1]):
        readings.append((words[: -2 if words[-2] == "in" else -1], unit_named(words[-1])))
    if not unit and len(words) > 1 and unit_named(words[0]) == "%":
        readings.append((words[1:], "%"))
    if speed := _SPEED_SUFFIX.fullmatch(f"{' '.join(words)} {unit}".strip()):
        readings.append((speed[1].split(), f"{speed[2]}/s"))
    for words, unit in readings:
        word = re.sub("rel(ative)?", "", "".join(words)) if unit == "%" else "".join(words)
        for rank, (name, pattern) in enumerate(patterns):
            if word and re.fullmatch(pattern, word):
                return Column(
                    place, text, "twt" if name == "t" and is_two_way else name, unit, rank
                )
    return Column(place, text)


def check_unit(column: Column, *, of_times: bool, of_velocity: bool = False) -> Column:
    """With the unit dropped where it does not matter."""
    where = f"column {column.place + 1}, {column.text!r},"
    if column.name == "sigma" and column.unit == "%":
        return column
    if column.name in ("valid", "period", *LABELS):
        return column._replace(unit="")
    if column.name in ("i", "i0") or (column.name == "sigma" and not of_times):
        if re.match(r"db|log|ln\b", column.unit):
            raise InputError(f"{where} must be an intensity, not its logarithm")
        return column
    if column.name.endswith(tuple(_ANGLES)):
        if not _DEGREES.fullmatch(column.unit):
            raise InputError(f"{where} must be in degrees east or north; convert it")
        return column._replace(unit="")
    if column.name.startswith("velocity") or (column.name == "sigma" and of_velocity):
        return _with_speed_unit(column, where)
    known = units_of(column.name)
    if column.unit and column.unit not in known:
        raise InputError(
            f"the unit of {where} must be one of {', '.join(known)}; "
            "name the columns with --columns"
        )
    return column


def _with_speed_unit(column: Column, where: str) -> Column:
    """The error of a velocity may also be a share of it, or that of the time."""
    if not column.unit or (column.name != "velocity" and column.unit in ("%", *TIMES)):
        return column
    unit = re.sub(r"[ ·.]*s(ec)?\^?[-−]1$| per s(ec(ond)?)?$", "/s", column.unit)
    if not speed_in_si(unit):
        raise InputError(
            f"the unit of {where} must be a length over a time, such as km/s; "
            "name the columns with --columns"
        )
    return column._replace(unit="/".join(map(unit_named, unit.split("/"))))


def units_of(name: str) -> list[str]:
    if name in ("t", "twt", "dt", "sigma"):
        return [*TIMES, "%"] if name == "sigma" else [*TIMES]
    has_length = re.fullmatch("[sr]?[xyz]|depth|offset|s|r|id", name)
    return [*LENGTHS] if has_length else []
