"""Values on a result's cells. Figures are made without pyplot, so no display or state is used."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tomo._checks import Array
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays
from tomo.geometry.sensors import distinct
from tomo.geometry.sphere import SphereGrid
from tomo.plot.ground import draw_surface, fade_unreached
from tomo.plot.maps import draw_cap, draw_map, on_paper, pole_of, shrinkage
from tomo.records.result import CHANGE, IMAGE_AXES, Result, is_bent, is_image, plane
from tomo.records.velocity import velocity_of

_DPI = 130
_MOST_STRETCH = 8  # a section more slender than this is not drawn to scale
_STRETCHED, _WIDE = 4, 1.4  # width over height
_FAR_OFF = 1000  # times a section's size, from the origin
_BAR = 0.2  # inches
_FEWEST_SLICES = 8  # for upright sections through a stack
UNCOVERED = "0.72"
_FEW_WILD, _WILD_SHARE = 5, 0.02  # of the cells, at each end of a scale


class Field(NamedTuple):
    values: Any
    label: str
    colours: str = "viridis"
    #: Whether cells without rays are grey, or fade if the rays bend.
    greyed: bool = False
    #: How `colour_limits` treats extreme cells.
    scale: str = "whole"


def new_figure(
    width: float, height: float, title: str | None = None, layout: Any = "compressed"
) -> Figure:
    figure = Figure((width, height), dpi=_DPI, layout=layout)
    if title:
        figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    return figure


def labelled(name: str, unit: str) -> str:
    unit = {"bin": "bins", "1/bin": "per bin width"}.get(unit, unit)
    return (f"{name} ({unit})" if unit else name).replace("$", r"\$")


def model_field(result: Result) -> Field:
    if velocity := velocity_of(result):
        (values, unit), label = velocity, labelled("velocity", velocity.unit.name)
        return Field(values * unit.factor, label, greyed=True, scale="velocity")
    colours, scale = ("gray", "image") if is_image(result) else ("viridis", "whole")
    if result.quantity == CHANGE:
        colours, scale = "RdBu_r", "change"
    return Field(result.model, labelled(result.quantity, result.unit), colours, True, scale)


def fields_figure(result: Result, fields: Sequence[Field], title: str) -> Figure:
    """A profile or a section of each. Of one field in 3-D, three sections through the middle."""
    grid = result.grid
    assert grid
    if grid.ndim == 1:
        is_upright = result.axes != ("unknown",)
        figure = new_figure(*((1 + 4 * len(fields), 6) if is_upright else (9, 4)), title)
        for panel, field in zip(
            figure.subplots(1, len(fields), squeeze=False)[0], fields, strict=True
        ):
            _profile(panel, result, field, upright=is_upright)
        return figure
    if is_image(result):
        planes = [(grid.ndim - 1, grid.ndim - 2)]
        if grid.ndim == 3 and grid.shape[0] >= _FEWEST_SLICES and fields[0].values.ndim == 3:
            planes += [(2, 0), (1, 0)]
    else:
        planes = planes_of(grid)
    planes = planes if len(fields) == 1 else planes[:1]
    figure, groups, bar = _laid_out(
        [_proportion(grid, axes) for axes in planes], len(fields), title
    )
    for panels, field in zip(groups, fields, strict=True):
        sections = _sections(result, field, planes)
        shown = np.concatenate([np.ma.compressed(section) for section in sections])
        limits = colour_limits(shown, field.scale)
        if fades := is_bent(result) and field.greyed and result.coverage is not None:
            sections = _sections(result, field._replace(greyed=False), planes)
        for panel, section, axes in zip(panels, sections, planes, strict=True):
            image = _section(panel, result, section, axes, field.colours, limits)
            if fades:
                fade_unreached(panel, result, axes)
            if "surface" in result.terms and axes[1] == grid.ndim - 1:
                draw_surface(panel, result, axes[0])
        figure.colorbar(
            image, ax=panels, label=field.label, extend=_beyond(shown, limits, field), **bar
        )
    return figure


def planes_of(grid: Grid) -> list[tuple[int, int]]:
    """The axes of a survey's sections. One layer of cells needs only one."""
    planes = [(0, 1)] if grid.ndim == 2 else [(0, 2), (1, 2), (0, 1)]
    return [axes for axes in planes if all(grid.shape[k] > 1 for k in axes)] or planes[:1]


def _proportion(grid: Grid, axes: tuple[int, int]) -> float:
    """A section's width over its height, as it is drawn."""
    if pole_of(grid):
        return 1
    width, height = (float(np.ptp(grid.edges[axis])) for axis in axes)
    width *= shrinkage(grid) if isinstance(grid, SphereGrid) else 1
    if 1 / _MOST_STRETCH < width / height < _MOST_STRETCH:
        return width / height
    return _STRETCHED if width > height else 1 / _STRETCHED


def _laid_out(
    proportions: Sequence[float], fields: int, title: str
) -> tuple[Figure, Array, dict[str, Any]]:
    """Panels for each field, and how to add its colour bar. Wide ones lie above each other."""
    shapes = np.tile(proportions, fields)
    is_column = np.median(shapes) > _WIDE
    if is_column:
        sizes = np.minimum(
            8 / shapes, 4.5 if len(shapes) == 1 else 3.2
        )  # in inches, as are the margins
        across = max(sizes * shapes)
        extent = across + 1.2, sum(sizes + 0.9) + 0.9 * fields + 0.3
        grid: dict[str, Any] = {"nrows": len(sizes), "height_ratios": sizes}
    else:
        most = 8 if len(shapes) == 1 else 4.2
        sizes = np.minimum(5.2 * shapes, most)
        across = max(sizes / shapes)
        extent = max(sum(sizes + 0.9) + 1.3 * fields, 4), across + 0.9 + 0.3 * bool(title)
        grid = {"ncols": len(sizes), "width_ratios": sizes}
    figure = new_figure(*extent, title, "constrained")
    bar = {"location": "bottom" if is_column else "right", "aspect": across / _BAR}
    bar |= {"fraction": 1.5 * _BAR * fields / sum(sizes), "pad": 0.15 * fields / sum(sizes)}
    return figure, figure.subplots(**grid, squeeze=False).reshape(fields, -1), bar


def _shown(result: Result, field: Field, values: Array) -> Array:
    unseen = result.coverage == 0 if field.greyed and result.coverage is not None else False
    return np.ma.MaskedArray(values, ~np.isfinite(values) | unseen)


def _profile(panel: Axes, result: Result, field: Field, *, upright: bool) -> None:
    assert result.grid
    values, faces = _shown(result, field, field.values), result.grid.edges[0]
    filled, (axis,) = np.ma.filled(values.astype(float), np.nan), result.axes
    place = labelled(axis, result.length_unit)
    panel.stairs(filled, faces, orientation="horizontal" if upright else "vertical", baseline=None)
    panel.set(xlabel=field.label if upright else place, ylabel=place if upright else field.label)
    if field.scale in ("velocity", "change"):
        (panel.set_xlim if upright else panel.set_ylim)(axis_limits(values, field.scale))
    if upright:
        ends = np.flatnonzero(np.diff(np.ma.getmaskarray(values), prepend=False, append=False))
        for low, high in faces[ends].reshape(-1, 2):
            panel.axhspan(low, high, color=UNCOVERED, linewidth=0)
        panel.set_ylim(*faces[[-1, 0] if axis == result.down else [0, -1]])


def _sections(result: Result, field: Field, planes: Sequence[tuple[int, int]]) -> list[Array]:
    """Each with its axes in the model's order."""
    values = field.values
    if values.ndim == 2:
        return [_shown(result, field, values)]
    middles = [(count - 1) // 2 for count in values.shape]
    if isinstance(values, np.ndarray) or (
        result.coverage is not None and result.coverage.ndim == 3
    ):
        whole = _shown(result, field, np.array([plane(values, k) for k in range(values.shape[0])]))
        return [whole.take(middles[3 - sum(axes)], 3 - sum(axes)) for axes in planes]
    sections = [_shown(result, field, plane(values, middles[0]))]
    if len(planes) > 1:
        slices = (_shown(result, field, plane(values, k)) for k in range(values.shape[0]))
        lines = [(one[middles[1]].copy(), one[:, middles[2]].copy()) for one in slices]
        sections += [np.ma.array(side) for side in zip(*lines, strict=True)]
    return sections


def colour_limits(values: Array, scale: str) -> tuple[float, float]:
    """A few extreme cells would wash out the rest, unless the `scale` is "whole".

    An "image" loses a thousandth at each end. A "velocity" loses only cells that stand far from all
    the others, and so does a "change", whose limits lie evenly about 0.
    """
    if not values.size:
        return 0, 1
    if scale == "image":
        low, high = np.quantile(values, [0.001, 0.999])
        if low < high:
            return low, high
    elif scale != "whole":
        few = max(int(_WILD_SHARE * values.size), min(_FEW_WILD, values.size // 10))
        low, high = np.partition(values, [few, -1 - few])[[few, -1 - few]]
        reach = 3 * (high - low) if scale == "change" else max(high - low, (high + low) / 8)
        if reach:
            values = values[(values >= low - reach) & (values <= high + reach)]
    if scale == "change":
        return -(most := abs(values).max() or 1), most
    low, high = values.min(), values.max()
    if scale == "velocity" and high - low < 1e-3 * high:  # as good as uniform, so drawn so
        return 0.995 * low, 1.005 * high
    return low, high


def axis_limits(values: Array, scale: str) -> tuple[float, float]:
    low, high = colour_limits(np.ma.compressed(values), scale)
    margin = 0.05 * (high - low) or 1
    return low - margin, high + margin


def _beyond(values: Array, limits: tuple[float, float], field: Field) -> str:
    """The ends of a colour bar that show an arrow."""
    if field.scale == "image":
        return "neither"
    ends = (values < limits[0]).any() + 2 * (values > limits[1]).any()
    return ("neither", "min", "max", "both")[ends]


def _section(
    panel: Axes,
    result: Result,
    section: Array,
    axes: tuple[int, int],
    colours: str,
    limits: tuple[float, float],
) -> Any:
    grid, (across, up), names = result.grid, axes, list(result.axes)
    assert grid
    edges, centers = list(grid.edges), list(grid.centers)
    if is_image(result):  # X runs along the columns, and Y against the rows
        edges[-2], centers[-2], names = -edges[-2], -centers[-2], ["Z", "Y", "X"][-grid.ndim :]
    x, y, section = edges[across], edges[up], section.T if across < up else section
    # Grey could not be told from a grey scale.
    bad = "#9db2c7" if colours == "gray" else UNCOVERED
    cmap, scale = colormaps[colours].with_extremes(bad=bad), Normalize(*limits)
    if isinstance(grid, SphereGrid) and pole_of(grid):
        cap = draw_cap(panel, grid, section.T, cmap=cmap, norm=scale)
        if result.rays is not None:
            _mark_sensors(panel, result.rays, grid, (0, 1))
        return cap
    if all(np.ptp(np.diff(faces)) < 1e-6 * np.ptp(faces) / len(faces) for faces in (x, y)):
        extent = x[0], x[-1], y[0], y[-1]
        image: Any = panel.imshow(
            section, cmap, scale, extent=extent, origin="lower", aspect="auto"
        )
    else:
        image = panel.pcolormesh(x, y, section, cmap=cmap, norm=scale)
    panel.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    for ruler, faces in (panel.xaxis, x), (panel.yaxis, y):
        if abs(faces).max() > _FAR_OFF * np.ptp(faces):  # map coordinates are read in full
            ruler.set_major_locator(MaxNLocator(2 if ruler is panel.xaxis else 5))
            ruler.set_major_formatter("{x:.10g}")
    panel.set_xlabel(labelled(names[across], result.length_unit))
    panel.set_ylabel(labelled(names[up], result.length_unit))
    panel.yaxis.set_inverted(names[up] == result.down or (is_image(result) and names[up] == "Z"))
    if grid.ndim == 3 and grid.shape[cut := 3 - across - up] > 1:
        level = centers[cut][(grid.shape[cut] - 1) // 2] + 0.0
        panel.set_title(
            f"{names[cut]} = {level:.{10 if abs(level) > 1e4 else 6}g}", parse_math=False
        )
    panel.set_aspect(np.ptp(x) / np.ptp(y) / _proportion(grid, axes))
    if isinstance(grid, SphereGrid):
        draw_map(panel, grid)
    if result.rays is not None and (grid.ndim == 2 or grid.shape[3 - across - up] == 1):
        _mark_sensors(panel, result.rays, grid, axes)
    return image


def _mark_sensors(panel: Axes, rays: Rays, grid: Grid, axes: tuple[int, int]) -> None:
    sample = slice(None, None, len(rays) // 100_000 + 1)
    sensors = distinct(np.concatenate([rays.sources[sample], rays.receivers[sample]]))[0]
    x, y = sensors[grid.contains(sensors)].T[list(axes)]
    if isinstance(grid, SphereGrid):  # whose stations stand among the cells, and would hide them
        size = float(np.clip(60 / max(len(x), 1) ** 0.5, 1.5, 5))
        panel.plot(*on_paper(grid, x, y), "k^", markersize=size, markeredgewidth=0)
    else:
        panel.plot(x, y, "k.", markersize=3, clip_on=False, zorder=3)


def comparison_figure(grid: Grid, truth: Array, sinogram: Array, image: Array) -> Figure:
    """The object, its data over half a turn, and what was made of them."""
    figure = new_figure(12, 3.9)
    left, middle, right = figure.subplots(1, 3)
    layout = Result(grid=grid, axes=IMAGE_AXES[1:], length_unit="bin")
    limits = colour_limits(truth.reshape(-1), "image")
    _section(left, layout, truth, (1, 0), "gray", limits)
    middle.imshow(sinogram, cmap="gray", aspect="auto", extent=(0, sinogram.shape[1], 180, 0))
    middle.set(title="noisy data", xlabel="bin", ylabel="angle (degrees)", box_aspect=1)
    shown = _section(right, layout, image, (1, 0), "gray", limits)
    figure.colorbar(shown, label=labelled("attenuation", "1/bin"))
    left.set_title("phantom")
    right.set_title("reconstruction")
    return figure
