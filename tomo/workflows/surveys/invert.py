"""The entry point for surveys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from tomo.io.reading import PathLike, Paths
from tomo.records.picks import Picks
from tomo.records.result import Result
from tomo.workflows.options import Request
from tomo.workflows.surveys.inversion import invert_picks


def invert(
    picks: Picks | PathLike,
    *,
    cell: float | None = None,
    extent: ArrayLike | None = None,
    columns: str | Sequence[str] | None = None,
    sensors: PathLike | None = None,
    sheet: str | None = None,
    damp: float | str | None = None,
    smooth: ArrayLike | None = None,
    tv: ArrayLike | None = None,
    smooth_order: int | None = None,
    axis_weights: ArrayLike | None = None,
    rule: str | None = None,
    sigma: ArrayLike | PathLike | None = None,
    nonnegative: bool = False,
    bounds: Any = None,
    misfit: str | float | None = None,
    prior_covariance: Any = None,
    prior_precision: Any = None,
    data_covariance: Any = None,
    method: str | None = None,
    precondition: Any = None,
    tol: float | None = None,
    iterations: int | None = None,
    relaxation: float | None = None,
    blocks: int | None = None,
    normal_equations: bool | str | None = None,
    strategy: str | None = None,
    steps: int | None = None,
    prior: str | None = None,
    rank: int | None = None,
    draws: int | None = None,
    output: Paths | None = None,
    report: PathLike | None = None,
    curve: PathLike | None = None,
    json: bool = False,
    resume: bool = False,
    checkpoint_every: float | None = None,
    mpi: bool = False,
    split: str | None = None,
    comm: Any = None,
    z: str | None = None,
    section: bool = False,
    velocity_bounds: Any = None,
    residuals: PathLike | None = None,
    delay: bool = False,
    statics: str | None = None,
    anisotropy: bool = False,
    rays: str | None = None,
) -> Result:
    """Invert travel times for slowness, choosing whatever is left open.

    This is the command ``tomo invert``, and gives the same numbers. Each keyword is its flag of the
    same name, and takes a Python value or the flag's text. The penalties pull towards the uniform
    model that fits best. With no weight or prior given, the smoothing is chosen for χ² = 1, or by
    cross-validation if there is no sigma or χ² = 1 is out of reach.

    Parameters
    ----------
    picks : Picks or Path
        The data, or a file that `read_picks` reads. Intensities give attenuation, and changes of
        time the change of slowness. Longitudes and latitudes give a map on a `SphereGrid`, along
        great circles.
    cell : float, optional
        The cells' side. By default a round size that gives about a cell a ray. On a sphere it is in
        degrees.
    extent : array_like, optional
        Low and high for each axis, as (x0, x1, z0, z1). By default around the sensors. On a sphere
        it is (west, east, south, north) in degrees, and by default holds every path.
    columns, sensors, sheet : optional
        How a file is read, as in `read_picks`.
    damp, smooth, tv : float or "auto", optional
        The weights of the distance from the uniform model, of roughness and of total variation.
        The last two may have a value for each axis.
    sigma : float, str, array_like or Path, optional
        The data's standard deviation, in place of the picks' own. "3%" is a share of each time or
        intensity. "0.5+1%" adds a constant in the picks' unit of time, and "0.5ms+1%" in another.
        Without any, reciprocal and repeated picks give an estimate, unless a weight is given.
    smooth_order, axis_weights, rule : optional
        First or second differences; factors on `smooth` and `tv` for each axis; and how "auto"
        chooses. They are as in `solve`.
    nonnegative : bool
        Keep the model at 0 or more.
    bounds : (lower, upper), optional
        On the slowness. Each is None, a number, an array or a .npy file.
    misfit : "huber" or float, optional
        Resist outliers by Huber's misfit, or by a power from 1 to 2.
    prior_covariance : tuple, Covariance, matrix or Path, optional
        A Gaussian prior, such as ``("exponential", std, length)`` or ``("gaussian", std, length)``.
    prior_precision, data_covariance : matrix or Path, optional
        The inverse of a prior covariance; and correlated errors, in place of sigma.
    method, precondition, tol, relaxation, blocks, normal_equations : optional
        How it is solved, as in `solve`. By default a large problem with one minimizer is
        preconditioned, and stops when its model has stopped changing.
    iterations : int, optional
        The most iterations.
    strategy : {"jumping", "creeping"}, optional
        Take Gauss-Newton steps, as `gauss_newton` does. Intensities are then fitted exactly.
        Bent rays always take them, and by default jump.
    steps : int, optional
        The most such steps. Creeping stops at χ² = 1, or without sigma after 3 (10 if rays bend).
    prior : {"smooth", "uniform"}, optional
        In place of weights, truncate the SVD and fill its null space, as `null_space_prior` does.
    rank : int, optional
        The singular vectors kept. By default the fewest that reach χ² = 1.
    draws : int, optional
        Add so many draws from the Gaussian prior to the result's ``maps``.
    output : Path or list of Path, optional
        Files to write, in the formats of `save`. A checkpoint is kept beside the first while the
        work goes on, and Ctrl-C leaves the unfinished model there. By default nothing is written.
    report, curve : Path, optional
        An .html page with the summary and the pictures; and a .png of how a weight was chosen.
    json : bool
        Print the summary as one JSON object.
    resume : bool
        Go on from the checkpoint of an earlier call with the same data and options.
    checkpoint_every : float, optional
        Seconds between checkpoints. By default as often as costs 5 % of the time.
    mpi : bool
        Share the work between mpiexec's ranks. Each makes the same call, and gets the result.
    split : {"rays", "slabs"}, optional
        What the ranks share of one problem. By default as memory allows.
    comm : mpi4py communicator, optional
        The ranks to use, in place of all that ``mpi=True`` takes.
    z : {"up", "down"}, optional
        Whether z is a height or a depth, as in `read_picks`. The summary says which was taken.
    section : bool
        Invert sensors that lie near one vertical plane in 2-D, or leave out a coordinate that never
        changes. The result's ``positions`` place its cells back in the survey's coordinates.
    velocity_bounds : (low, high) or str, optional
        In place of `bounds`. Either may be None. They are in the picks' units of length over time,
        or in one that the text states, as in "1500,2500m/s".
    residuals : Path, optional
        A .csv that lists each pick with its predicted time, its residual and an outlier flag.
    delay : bool
        Fit a time that is added to every pick, as by a late trigger: ``summary["delay"]``.
    statics : {"sources", "receivers", "both"}, optional
        Fit a time for each sensor at those ends of the rays: ``summary["statics"]``.
    anisotropy : bool
        Fit one ratio of horizontal to vertical velocity: ``summary["anisotropy"]``. The model is
        then the vertical slowness. A warning says when the times want one of these three terms.
    rays : {"auto", "straight", "bent"}, optional
        By default they bend if the sensors stand on the surface, and elsewhere a warning says when
        they should. Along bent rays the model is NaN in cells above the ground.

    Returns
    -------
    Result
        With the slowness as ``model``, its ``grid``, the ``residuals``, and a ``summary`` of what
        was chosen and of every warning. Print it, `save` it, draw its `figures` or `appraise` it.

    Examples
    --------
    >>> import numpy as np
    >>> import tomo
    >>> depths = np.arange(0.5, 10)
    >>> rays = tomo.Rays.crosswell(depths, depths, separation=10)
    >>> result = tomo.invert(tomo.Picks(rays, rays.lengths / 2, sigma=0.1), cell=1, smooth=5)
    >>> result
    <Result: slowness on 10 × 9 cells, converged>
    >>> float(np.mean(1 / result.model).round(6)), result.summary["warnings"]
    (2.0, [])
    """
    return invert_picks(picks, Request.of(locals()))
