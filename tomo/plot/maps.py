"""What makes a picture of longitudes and latitudes a map."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from tomo._checks import Array
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.grid import Grid
from tomo.geometry.sphere import SphereGrid

COASTLINES = "coastlines"
_POINTS_A_PATH = 65
_WIDE = 90  # degrees of longitude, from which on the coarsest coastlines serve best
_CAP = 30  # degrees of latitude, beyond which a map of over half the longitudes is drawn round
_SMOOTH = 2  # degrees of a parallel that look round when they are drawn straight


def pole_of(grid: Grid) -> int:
    """1 or −1 for a polar cap, which is drawn as seen from above its pole. Otherwise 0."""
    if not isinstance(grid, SphereGrid) or np.ptp(grid.edges[0]) <= 180:
        return 0
    return int(grid.edges[1][0] >= _CAP) - int(grid.edges[1][-1] <= -_CAP)


def on_paper(grid: SphereGrid, lon: Array, lat: Array) -> tuple[Array, Array]:
    """A cap keeps the distances and directions from its pole."""
    if not (pole := pole_of(grid)):
        return grid.own_longitudes(lon), lat
    distance, angle = 90 - pole * lat, np.radians(lon)
    return distance * np.sin(angle), -pole * distance * np.cos(angle)


def draw_cap(panel: Axes, grid: SphereGrid, values: Array, **colours: Any) -> Any:
    """The cells, with meridians and parallels in place of axes. Returns what a colour bar needs."""
    (lon, lat), pole = grid.edges, pole_of(grid)
    parts = int(np.ceil(np.diff(lon).max() / _SMOOTH))
    lon = np.interp(np.arange(len(values) * parts + 1) / parts, np.arange(len(lon)), lon)
    corners = on_paper(grid, *np.meshgrid(lon, lat, indexing="ij"))
    image = panel.pcolormesh(*corners, values.repeat(parts, axis=0), **colours)
    reach = (90 - pole * lat).max()
    thin: dict[str, Any] = {"color": "0.2", "linewidth": 0.4, "alpha": 0.6}
    for meridian in range(-180, 180, 45):
        x, y = on_paper(grid, np.array(meridian), pole * (90 - reach * np.array([0, 1, 1.13])))
        panel.plot(x[:2], y[:2], **thin)
        panel.text(x[2], y[2], _degrees(meridian, "EW"), ha="center", va="center", size="small")
    for distance in MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, reach):
        if 0 < distance < reach:
            panel.add_patch(Circle((0, 0), distance, fill=False, **thin))
            parallel = _degrees(pole * (90 - distance), "NS")
            panel.text(0, -distance, parallel, ha="left", va="top", size="small")
    rim = panel.add_patch(Circle((0, 0), reach, fill=False, linewidth=0.8))
    if coasts := _draw_coastlines(panel, grid):
        coasts.set_clip_path(rim)
    panel.set(xlim=(-1.25 * reach, 1.25 * reach), ylim=(-1.2 * reach, 1.2 * reach), aspect=1)
    panel.set_axis_off()
    return image


def shrinkage(grid: SphereGrid) -> float:
    """A degree of longitude over one of latitude, in the middle of the map."""
    return float(np.cos(np.radians(grid.edges[1][[0, -1]].mean())))


def draw_map(panel: Axes, grid: SphereGrid) -> None:
    """Its axes and its coastlines."""
    panel.set(xlabel="longitude", ylabel="latitude")
    for ruler, faces in zip((panel.xaxis, panel.yaxis), grid.edges, strict=True):
        steps = [1, 3, 6, 10] if np.ptp(faces) > _WIDE else [1, 2, 5, 10]
        ruler.set_major_locator(MaxNLocator(6, steps=steps))
    panel.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
    panel.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS"))
    if np.ptp(grid.edges[1]) < 1:  # so many digits would push the axis's name off the picture
        for label in panel.get_yticklabels():
            label.set(rotation=90, va="center")
    _draw_coastlines(panel, grid)


def _draw_coastlines(panel: Axes, grid: SphereGrid) -> LineCollection | None:
    if not (coasts := _coastlines(grid)):
        return None
    lines = LineCollection(_on_map(coasts, grid), color="0.1", linewidth=0.6, gid=COASTLINES)
    panel.add_collection(lines, autolim=False)
    return lines


def _degrees(angle: float, sides: str) -> str:
    size = round(abs(float(angle)), 8)
    return f"{size:.10g}°" + sides[int(angle < 0)] * (0 < size < 180)


def paths_on_map(rays: GreatCircles, grid: SphereGrid) -> list[Array]:
    return _on_map(list(rays.points(_POINTS_A_PATH)), grid)


def _on_map(lines: list[Array], grid: SphereGrid) -> list[Array]:
    """Each line as often as whole turns bring a part of it between the map's sides."""
    if pole_of(grid):
        return [np.column_stack(on_paper(grid, *line.T)) for line in lines]
    west, east = grid.edges[0][[0, -1]]
    return [
        line + np.array([360 * turns, 0])
        for line in lines
        for turns in range(
            int(np.ceil((west - line[:, 0].max()) / 360)),
            int(np.floor((east - line[:, 0].min()) / 360)) + 1,
        )
    ]


def _coastlines(grid: SphereGrid) -> list[Array]:
    """Those that Cartopy has on disk. Its own features would download what it lacks."""
    try:
        import cartopy
        from cartopy.io.shapereader import Reader
    except ImportError:
        return []
    folders = [cartopy.config.get(name) for name in ("pre_existing_data_dir", "data_dir")]
    for scale in (110, 50, 10) if np.ptp(grid.edges[0]) > _WIDE else (50, 10, 110):
        name = f"shapefiles/natural_earth/physical/ne_{scale}m_coastline.shp"
        for path in (Path(folder, name) for folder in folders if folder):
            if path.is_file():
                shapes = Reader(path).geometries()
                return [np.array(x.coords) for one in shapes for x in getattr(one, "geoms", [one])]
    return []
