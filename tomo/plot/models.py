"""Pictures of models. Figures are made without pyplot, so no display or global state is used."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from tomo._checks import Array
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays

_DPI = 130
_PER_BIN = "attenuation per bin width"
_MOST_STRETCH = 8  # a section more slender than this is not drawn to scale


def survey_figure(
    grid: Grid, rays: Rays, axes: str, depth: str, values: Array, label: str, title: str
) -> Figure:
    """A profile, a section with its sensors, or three central sections. `depth` points down."""
    if grid.ndim == 1:
        figure = new_figure(5, 6, title)
        draw_profile(figure.subplots(), grid, axes, depth, values).set_xlabel(label)
        return figure

    planes = [(0, 1)] if grid.ndim == 2 else [(0, 2), (1, 2), (0, 1)]
    figure, panels = section_panels(grid, planes, 1, title)
    for panel, plane in zip(panels, planes, strict=True):
        mesh = draw_section(panel, grid, axes, depth, values, plane)
        if grid.ndim == 2:
            _mark_sensors(panel, grid, rays)
    figure.colorbar(mesh, ax=panels, label=label)
    return figure


def draw_profile(panel: Axes, grid: Grid, axis: str, depth: str, values: Array) -> Axes:
    panel.stairs(values, grid.edges[0], orientation="horizontal", baseline=None)
    panel.set_ylabel(axis)
    panel.yaxis.set_inverted(axis == depth)
    return panel


def section_panels(
    grid: Grid, planes: Sequence[tuple[int, int]], bars: int, title: str
) -> tuple[Figure, Array]:
    """A row of panels that suits the first plane's shape, with room for colour bars."""
    width, height = (np.ptp(grid.edges[axis]) for axis in planes[0])
    wide = 5 * float(np.clip(width / height, 0.45, 1.8 if len(planes) == 1 else 0.8))
    figure = new_figure(len(planes) * (wide + 0.6) + 1.4 * bars, 6 if wide <= 5 else 4.5, title)
    return figure, figure.subplots(1, len(planes), squeeze=False)[0]


def draw_section(
    panel: Axes, grid: Grid, axes: str, depth: str, values: Array, plane: tuple[int, int]
) -> QuadMesh:
    """In 3-D, through the middle of the third axis."""
    (across, down), section = plane, values
    if grid.ndim == 3:
        cut = 3 - across - down
        middle = grid.shape[cut] // 2
        section = values.take(middle, axis=cut)
        panel.set_title(f"{axes[cut]} = {grid.centers[cut][middle]:.6g}")
    x, y = grid.edges[across], grid.edges[down]
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    mesh = panel.pcolormesh(x, y, section.T, vmin=low, vmax=high)
    panel.set(xlabel=axes[across], ylabel=axes[down], xlim=x[[0, -1]], ylim=y[[0, -1]])
    panel.yaxis.set_inverted(axes[down] == depth)
    if 1 / _MOST_STRETCH < np.ptp(x) / np.ptp(y) < _MOST_STRETCH:
        panel.set_aspect("equal")
    return mesh


def slice_figure(grid: Grid, image: Array, title: str) -> Figure:
    figure = new_figure(7.4, 6.4, title)
    figure.colorbar(_show_slice(figure.subplots(), grid, image, _grey_range(image)), label=_PER_BIN)
    return figure


def comparison_figure(grid: Grid, truth: Array, sinogram: Array, image: Array) -> Figure:
    """The object, its data over half a turn, and what was made of them."""
    figure = new_figure(12, 3.9, None)
    left, middle, right = figure.subplots(1, 3)
    limits = _grey_range(truth)
    _show_slice(left, grid, truth, limits)
    middle.imshow(sinogram, cmap="gray", aspect="auto", extent=(0, sinogram.shape[1], 180, 0))
    middle.set(title="noisy data", xlabel="bin", ylabel="angle (degrees)", box_aspect=1)
    figure.colorbar(_show_slice(right, grid, image, limits), label=_PER_BIN)
    left.set_title("phantom")
    right.set_title("reconstruction")
    return figure


def new_figure(width: float, height: float, title: str | None) -> Figure:
    figure = Figure((width, height), dpi=_DPI, layout="compressed")
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def _mark_sensors(panel: Axes, grid: Grid, rays: Rays) -> None:
    sensors = np.unique(np.concatenate([rays.sources, rays.receivers]), axis=0)
    panel.plot(*sensors[grid.contains(sensors)].T, "k.", markersize=3, clip_on=False)


def _grey_range(image: Array) -> tuple[float, float]:
    """Without the few extreme cells, which would wash out the rest."""
    low, high = np.quantile(image, [0.001, 0.999])
    return (low, high) if low < high else (image.min(), image.max())


def _show_slice(panel: Axes, grid: Grid, image: Array, limits: tuple[float, float]) -> AxesImage:
    rows, columns = grid.edges
    panel.set(xlabel="X (bins from the axis)", ylabel="Y (bins from the axis)")
    extent = (columns[0], columns[-1], -rows[-1], -rows[0])
    return panel.imshow(image, cmap="gray", extent=extent, vmin=limits[0], vmax=limits[1])
