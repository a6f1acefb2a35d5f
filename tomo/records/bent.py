"""The rays of a result, where they bend. They are traced again, and not stored."""

from typing import Any

from tomo.nonlinear.bent.upright import Upright
from tomo.records.result import Result, is_bent


def tracer_of(result: Result, some: Any = slice(None)) -> Upright:
    """Of `some` of its rays."""
    assert is_bent(result)
    assert result.grid
    assert result.rays
    surface, is_down = result.terms.get("surface"), result.down == result.axes[-1]
    return Upright(result.grid, result.rays[some], surface, is_down=is_down)
