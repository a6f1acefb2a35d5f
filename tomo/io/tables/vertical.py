"""Which way z grows, where the two ends of a ray may each say so in their own way."""

from collections.abc import Sequence

from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.io.tables.table import Table
from tomo.records.picks import down_for


def settle_vertical(
    table: Table, axes: Sequence[str], z: str | None, *, unified: bool
) -> tuple[str, str]:
    """`Picks.vertical` and `Picks.down`. A column changes sign only if the ends disagree."""
    if "z" not in axes:
        vertical = "y" * (unified and axes == "xy")
        return vertical, down_for(z, vertical, axes) if z else ""
    heads = {name: table.heads[name] for name in ("sz", "rz") if name in table.heads}
    senses: dict[str, str] = {name: head.sense for name, head in heads.items()}
    is_above_0 = any((table.columns[name] > 0).any() for name in heads)
    if "sz" not in heads and is_above_0 and (z or senses["rz"]) == "up":
        raise InputError(
            f"{heads['rz'].text!r} is a height, so the sources need one too; add a column sz, "
            "or give --z down if it is a depth below them"
        )
    if len(set(senses.values())) > 1:
        _reconcile(table, senses, z)
    is_height = unified or "up" in senses.values() or not is_above_0
    return "z", down_for(z or ("up" if is_height else "down"), "z", axes)


def _reconcile(table: Table, senses: dict[str, str], z: str | None) -> None:
    named, other = sorted(senses, key=lambda name: not senses[name])
    first, second = (repr(table.heads[name].text) for name in (named, other))
    if z:
        for name in (name for name, sense in senses.items() if sense not in ("", z)):
            table.columns[name] = 0.0 - table.columns[name]
            warn(
                f"{table.heads[name].text!r} changes sign, so depths count from an elevation of 0; "
                "if they count from another level, convert them in the table"
            )
    elif senses[other] or (
        senses[named] == "down"
        and _is_below_0(table.columns[other]) > _is_below_0(table.columns[named])
    ):
        raise InputError(
            f"of {first} and {second}, one is a depth and the other a height. If depths count from "
            "an elevation of 0, --z up or --z down brings both to that sense; if the names "
            "mislead, give --columns"
        )
    elif senses[named] == "up":
        warn(f"{second} is taken for a height, as {first} is; say so with --z up, or give --z down")


def _is_below_0(values: Array) -> bool:
    return bool(values.max() <= 0 and values.min() < 0)
