"""Choose a grid for a survey."""

import math

import numpy as np

from tomo import _checks, _memory
from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays
from tomo.geometry.sphere import SphereGrid

_FEWEST_CELLS, _MOST_CELLS = 100, 250_000
_NEARLY_AROUND = 330  # degrees of longitude, beyond which a map takes them all
_POLAR, _WIDEST = 70, 20  # degrees: of a map's middle latitude, and of its cells' longitude
_ROUND_SIZES = np.array([1, 2, 2.5, 4, 5, 10])


def covering_grid(
    rays: Rays, cell: float | None = None, extent: Array | None = None, slack: float = 0
) -> Grid:
    """Cells of side `cell` over `extent`, which holds (low, high) for each axis.

    By default the grid just holds the sensors and has about one cell for each ray. If the cells do
    not fill the extent evenly, it grows at the high end; if only the extent is given, it stays.
    Cells stretch to fit sensors that are within `slack` of a cell from a whole number of them.
    Great circles get a `SphereGrid`, and all is in degrees.
    """
    if isinstance(rays, GreatCircles):
        return _covering_sphere(rays, cell, extent)
    if extent is None:
        sensors = np.concatenate([rays.sources, rays.receivers])
        low, high = sensors.min(axis=0), sensors.max(axis=0)
        if not rays.lengths.any():
            raise InputError("every ray has its source at its receiver, so none has a length")
    else:
        low, high = _limits(extent, rays.ndim)
    sides = high - low
    size = (
        _cell_size(sides, len(rays)) if cell is None else _checks.number("cell", cell, "positive")
    )
    with np.errstate(over="ignore"):
        counts = np.maximum(np.ceil(sides / size - max(slack * (extent is None), 1e-9)), 1)
        cells = counts.prod()
    _require_room(cells, size)
    if extent is None:
        spare = np.maximum(counts * size - sides, 0) / 2
        spare[2 * spare < slack * size] = 0
        low, high = low - spare, high + spare
    elif cell is not None:
        high = np.where(counts * size > sides * (1 + 1e-9), low + counts * size, high)
    return Grid.from_edges(*map(np.linspace, low, high, counts.astype(np.int64) + 1))


def _limits(extent: Array, ndim: int) -> Array:
    if len(extent) != 2 * ndim:
        raise InputError(
            f"extent must be {2 * ndim} numbers, low and high for each axis of these "
            f"{ndim}-D rays, but got {len(extent)}"
        )
    limits = _checks.finite_array("extent", extent).reshape(-1, 2).T
    if not (limits[0] < limits[1]).all():
        raise InputError(f"extent must have each low below its high, but is {extent.tolist()}")
    return limits


def _require_room(cells: float, size: float) -> None:
    _memory.require(
        100 * cells, f"a grid of {cells:.3g} cells of size {size:g}", "use larger cells"
    )


def _covering_sphere(rays: GreatCircles, cell: float | None, extent: Array | None) -> SphereGrid:
    """By default it holds the whole arcs, and its lines are at multiples of the cells' size.

    Cells shrink where whole ones would reach beyond a pole, or more than around the globe.
    """
    if extent is None:
        south, north = rays.latitudes
        low, high = np.transpose([_longitudes(rays), (south.min(), north.max())])
    else:
        if len(extent) == 4 and extent[1] < extent[0] < extent[1] + 360:  # across the date line
            extent = extent + np.array([0, 360, 0, 0])
        low, high = _limits(extent, 2)
        if high[0] - low[0] > 360 or low[1] < -90 or high[1] > 90:
            raise InputError(
                "extent must be west, east, south and north in degrees, with latitudes from -90 "
                f"to 90 and 360° of longitude at most, but is {extent.tolist()}"
            )
    sides = high - low
    if cell is None:
        size = _degrees_a_cell(sides, (low[1] + high[1]) / 2, len(rays))
    elif (size := np.full(2, _checks.number("cell", cell, "positive")))[0] > 180:
        raise InputError(f"cell is in degrees for these picks, so it cannot be {size[0]:g}")
    with np.errstate(over="ignore"):
        _require_room(np.prod(np.maximum(sides / size, 1)), size[1])
    if extent is None:
        first, last = np.floor(low / size + 1e-9), np.ceil(high / size - 1e-9)
        first, last = first - (first == last), last + (first == last)  # all lie on one line
        low, high = (first * size).round(12), (last * size).round(12)
        if high[0] - low[0] > _NEARLY_AROUND:
            low[0] = _west_of_the_world(rays)
            high[0] = low[0] + 360
    elif cell is not None:
        high = (low + np.ceil(sides / size - 1e-9) * size).round(12)
    low, high = np.maximum(low, [-np.inf, -90]), np.minimum(high, [low[0] + 360, 90])
    counts = np.maximum(np.ceil((high - low) / size - 1e-9), 1).astype(np.int64)
    lon, lat = map(np.linspace, low, high, counts + 1)
    return SphereGrid(lon, lat, rays.radius)


def _degrees_a_cell(sides: Array, latitude: float, rays: int) -> Array:
    """Equal, except near a pole, where such cells would be slivers and too few rings of them."""
    if abs(latitude) < _POLAR:
        return np.full(2, _cell_size(sides, rays))
    shrinkage = math.cos(math.radians(latitude))
    height = _cell_size(sides * (shrinkage, 1), rays)
    return np.array([round_size(min(height / shrinkage, _WIDEST)), height])


def _longitudes(rays: GreatCircles) -> tuple[float, float]:
    """All but the widest range that no arc reaches."""
    first = _west_of_the_world(rays)
    if (rays.arcs["span"] == 180).any():  # over a pole
        return first, first + 360
    starts = (rays.arcs["west"] - first) % 360 + first
    order = np.argsort(starts)
    starts, reached = starts[order], np.maximum.accumulate((starts + rays.arcs["span"])[order])
    before = np.maximum(np.append(-np.inf, reached[:-1]), reached[-1] - 360)
    widest = np.argmax(gaps := starts - before)
    west, width = starts[widest], 360 - max(gaps[widest], 0)
    west -= 360 * (west + width > 360)  # across Greenwich, −10 to 15 reads better than 350 to 375
    return west, west + width


def _west_of_the_world(rays: GreatCircles) -> float:
    """As the sensors' longitudes count: from 0, or from −180."""
    return 0.0 if max(rays.sources[:, 0].max(), rays.receivers[:, 0].max()) > 180 else -180.0


def _cell_size(sides: Array, rays: int) -> float:
    cells = min(max(rays, _FEWEST_CELLS), _MOST_CELLS)
    # An axis thinner than a cell gets one cell and no say in their size.
    for thin in range(len(sides)):
        wide = np.sort(sides)[thin:]
        size = float(np.prod(wide ** (1 / len(wide)))) / cells ** (1 / len(wide))
        if 0 < size <= wide[0]:
            break
    return round_size(size)


def round_size(size: float) -> float:
    decade = 10.0 ** math.floor(math.log10(size))
    return float(decade * _ROUND_SIZES[np.argmin(abs(np.log(_ROUND_SIZES * decade / size)))])
