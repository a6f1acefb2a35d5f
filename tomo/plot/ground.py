"""What a section along bent rays has besides its values: a surface, and a limit to its reach."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from scipy.ndimage import binary_fill_holes, gaussian_filter, grey_closing

from tomo.geometry.ground import depth_of_ground
from tomo.records.result import Result

_VEIL = LinearSegmentedColormap.from_list("veil", [(1, 1, 1, 0.85), (1, 1, 1, 0)])
_GAP = 5  # cells between two rays that still count as reached


def fade_unreached(panel: Axes, result: Result, axes: tuple[int, int]) -> None:
    """Of the section through the middle."""
    assert result.grid
    assert result.coverage is not None
    is_air = np.isnan(result.model)
    closed = grey_closing(np.pad(result.coverage > 0, _GAP), _GAP)
    # Rays avoid slow ground, so they say something of a pocket that they surround.
    crossed = 1.0 * binary_fill_holes(closed[(slice(_GAP, -_GAP),) * closed.ndim] | is_air)
    # The air counts neither way, or the ground would fade towards its surface.
    reach = gaussian_filter(crossed * ~is_air, 0.7) / (gaussian_filter(1.0 * ~is_air, 0.7) + 1e-9)
    if reach.ndim == 3:
        reach = reach.take((reach.shape[3 - sum(axes)] - 1) // 2, 3 - sum(axes))
    x, y = (result.grid.edges[axis] for axis in axes)
    panel.pcolormesh(x, y, reach.T, cmap=_VEIL, vmin=0, vmax=0.7, rasterized=True)


def draw_surface(panel: Axes, result: Result, across: int) -> None:
    """Of an upright section through the middle. What lies above it is blanked."""
    grid = result.grid
    assert grid
    surface, faces = result.terms["surface"], grid.edges[across]
    x = np.union1d(faces, surface[:, across].clip(faces[0], faces[-1]))
    places = np.tile([own[(len(own) - 1) // 2] for own in grid.centers[:-1]], (len(x), 1))
    places[:, across] = x
    ground, top = depth_of_ground(surface, places), grid.edges[-1][0 if result.down else -1]
    panel.fill_between(x, ground, top, color="white", linewidth=0, zorder=1.5)
    panel.plot(x, ground, "k", linewidth=0.8)
