"""What makes a picture of longitudes and latitudes a map."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from tomo._checks import Array
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.sphere import SphereGrid

COASTLINES = "coastlines"
_POINTS_A_PATH = 65
_WIDE = 90  # degrees of longitude, from which on the coarsest coastlines serve best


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
    if coasts := _coastlines(grid):
        lines = LineCollection(_on_map(coasts, grid), color="0.1", linewidth=0.6, gid=COASTLINES)
        panel.add_collection(lines, autolim=False)


def _degrees(angle: float, sides: str) -> str:
    size = round(abs(float(angle)), 8)
    return f"{size:.10g}°" + sides[int(angle < 0)] * (0 < size < 180)


def paths_on_map(rays: GreatCircles, grid: SphereGrid) -> list[Array]:
    return _on_map(list(rays.points(_POINTS_A_PATH)), grid)


def _on_map(lines: list[Array], grid: SphereGrid) -> list[Array]:
    """Each line as often as whole turns bring a part of it between the map's sides."""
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
