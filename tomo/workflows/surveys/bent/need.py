"""Whether the rays of a straight-ray model would bend enough to matter.

By Fermat's principle, any path that is faster than the straight one proves that the first arrival
is earlier by at least as much. Trying a few is far cheaper than tracing, and compiles nothing.
"""

import numpy as np

from tomo._checks import Array
from tomo._errors import warn
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays
from tomo.records.result import Result
from tomo.workflows.surveys.diagnosis import in_unit

_MOST_RAYS, _POINTS, _WAVES = 200, 33, 3
_AMPLITUDES = 0.25 * 0.5 ** np.arange(6)  # of a ray's length
_FASTEST = 0.2  # of the median slowness, for cells that a poor fit has left near 0 or below
_USUAL_ERROR = 0.01  # of a time: the least that is assumed without sigma


def report_bending(result: Result) -> bool:
    """Whether it warned."""
    assert result.grid
    assert result.rays
    used = np.flatnonzero(~np.ma.getmaskarray(result.residuals))
    some = np.random.default_rng(0).choice(used, min(len(used), _MOST_RAYS), replace=False)
    if not (usual := np.median(result.model)) > 0:
        return False
    gains = time_gained(result.grid, result.rays[some], np.maximum(result.model, _FASTEST * usual))
    if result.sigma is None:
        errors = np.maximum(np.ma.std(result.residuals), _USUAL_ERROR * result.data[some])
    else:
        errors = result.sigma[some] * max(result.summary["chi2"], 1) ** 0.5
    if np.mean((gains / errors) ** 2) <= 1:
        return False
    size = in_unit(np.mean(gains**2) ** 0.5, result.time_unit)
    warn(
        f"in this model the rays would bend, and arrive earlier by {size} RMS or more, which "
        "exceeds the errors; give --rays bent, or --rays straight to keep them so"
    )
    return True


def time_gained(grid: Grid, rays: Rays, slowness: Array) -> Array:
    """For each ray, by a path that is displaced by a few half waves."""
    along = np.linspace(0, 1, _POINTS)[:, None]
    chords = rays.receivers - rays.sources
    paths = rays.sources[:, None] + along * chords[:, None]
    normals = np.linalg.svd(chords[:, None])[2][:, 1:] * rays.lengths[:, None, None]
    straight = best = _times(grid, paths, slowness)
    for count in range(1, _WAVES + 1):
        for normal in normals.swapaxes(0, 1):
            wave = np.sin(count * np.pi * along) * normal[:, None] / count
            trials = paths + np.multiply.outer([*_AMPLITUDES, *-_AMPLITUDES], wave)
            times = _times(grid, trials, slowness)
            fastest = times.argmin(axis=0), np.arange(len(rays))
            is_faster = times[fastest] < best
            paths = np.where(is_faster[:, None, None], trials[fastest], paths)
            best = np.minimum(best, times[fastest])
    return np.asarray(straight - best)


def _times(grid: Grid, paths: Array, slowness: Array) -> Array:
    """The slowness is linear between the cells' centres, and level beyond them."""
    from scipy.ndimage import map_coordinates

    middles = np.moveaxis(paths[..., 1:, :] + paths[..., :-1, :], -1, 0) / 2
    places = [
        np.interp(x, c, np.arange(len(c))) for x, c in zip(middles, grid.centers, strict=True)
    ]
    values = map_coordinates(slowness, places, order=1, mode="nearest")
    return np.asarray(np.sum(values * np.linalg.norm(np.diff(paths, axis=-2), axis=-1), axis=-1))
