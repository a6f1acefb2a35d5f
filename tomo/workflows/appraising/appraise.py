"""The entry point for appraisal."""

from __future__ import annotations

import inspect
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomo._errors import InputError, quietly, reading
from tomo.appraisal.maps import USUAL_PROBES, Appraisal, appraise_system
from tomo.appraisal.system import AppraisedSystem
from tomo.geometry.grid import Grid
from tomo.inversion.fit import Fit
from tomo.inversion.settings import Settings
from tomo.operators.nuisance.terms import Nuisance
from tomo.operators.projector import projector
from tomo.records.picks import Picks
from tomo.records.result import Result
from tomo.records.scan import Scan
from tomo.workflows.appraising.results import (
    appraised,
    formulation_in,
    geometry_of,
    is_stored_result,
    matrix_of,
)

_FOR_ANY = "A", "probes", "seed", "tol", "max_iter", "progress"


def appraise(
    A: Any,
    sigma: ArrayLike | None = None,
    damp: float | str = 0.0,
    smooth: ArrayLike = 0.0,
    probes: int = USUAL_PROBES,
    seed: int = 0,
    *,
    smooth_order: int = 1,
    cell_weights: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    penalty: Any = None,
    mask: ArrayLike | None = None,
    grid: Grid | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = True,
    data: ArrayLike | None = None,
    model: ArrayLike | None = None,
    axis_weights: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    rule: str | None = None,
    bounds: Any = None,
    misfit: str | float = 2,
    data_covariance: Any = None,
    prior_covariance: Any = None,
    prior_precision: Any = None,
    nuisance: Nuisance | None = None,
) -> Appraisal:
    """Map the resolution and the uncertainty of a model.

    Give a finished `Result`, or the operator and the keywords that `solve` or `gauss_newton` was
    given. What is not linear is linearized at the solution (see Notes).

    Parameters
    ----------
    A : Result, path-like, Operator, sparse array, ndarray, LinearOperator or callable
        A result, or the file it is saved in, brings its whole problem. Of a stack, the middle slice
        is appraised. A forward model, as in `gauss_newton`, needs `model`.
    sigma : float or array_like, optional
        The data's standard deviation. By default it is estimated from the misfit of a result or of
        `data`, and is otherwise 1.
    damp, smooth : float or "auto"
        The weights, as in `solve`.
    probes : int
        Each takes two solves, and 48 more solves choose the probes and measure their error. If
        that many would give each cell a solve of its own, the maps are exact. Unless `probes`,
        `tol` or `max_iter` is given, they are also exact wherever dense algebra costs little more
        than probing and fits in memory.
    seed : int
        For the probes' random signs.
    smooth_order, cell_weights, fixed, penalty, mask, grid
        As in `solve`. For a plain matrix, pass `grid` if its cells have one.
    tol, max_iter : optional
        For the appraisal's own solves.
    progress : bool
        Whether work longer than a second shows a bar on a terminal.
    data : array_like, optional
        The measurements, which "auto", `bounds` and a robust `misfit` need.
    model : array_like, optional
        The solution, such as ``fit.model``. For a linear A it is otherwise solved for if needed.
    axis_weights, reference, rule, bounds, misfit : optional
        As in `solve`.
    data_covariance, prior_covariance, prior_precision, nuisance : optional
        Likewise.

    Returns
    -------
    Appraisal
        With the maps ``resolution``, ``posterior_std`` and ``noise_std``, and their errors.

    Raises
    ------
    InputError
        For a result of total variation, creeping, a truncated SVD or stopping early.

    Notes
    -----
    A forward model is replaced by its Jacobian, and a robust misfit by least squares with its
    final weights. With bounds, the maps are those of the free cells: the cells that lie on a bound
    count as fixed, and are marked in ``held``. Above the ground of bent rays, the deviations are
    NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import tomo
    >>> depths = np.arange(0.5, 10)
    >>> rays = tomo.Rays.crosswell(depths, depths, separation=10)
    >>> result = tomo.invert(tomo.Picks(rays, rays.lengths / 2, sigma=0.1), cell=1, damp=10)
    >>> quality = tomo.appraise(result)
    >>> quality.resolution.shape == result.model.shape, bool(quality.posterior_std.max() < 0.1)
    (True, True)
    """
    keywords = dict(locals())
    if isinstance(A, Fit):
        raise InputError("a fit does not hold its operator; make a result with Result.from_fit")
    if isinstance(A, Picks | Scan):
        call = "tomo.invert(picks)" if isinstance(A, Picks) else "tomo.reconstruct(scan, smooth=1)"
        raise InputError(f"data alone have no model to appraise; call tomo.appraise({call})")
    if isinstance(A, str | os.PathLike):
        A = _stored(Path(A))
    if not isinstance(A, Result):
        return appraise_system(AppraisedSystem.of(keywords), probes, seed)
    for name, parameter in inspect.signature(appraise).parameters.items():
        value, usual = keywords[name], parameter.default
        is_usual = value is None if usual is None else np.all(np.asarray(value, object) == usual)
        if name not in _FOR_ANY and not is_usual:
            raise InputError(f"{name} does not apply to a result, which has its own settings")
    (cells, rays), given = geometry_of(A), formulation_in(A)
    with quietly():  # the result has the warnings about its rays
        operator = matrix_of(A) if rays is None else projector(cells, rays, A.model.dtype)
    settings = Settings(tol=tol, max_iter=max_iter, progress=progress).checked()
    return appraised(A, operator, given, settings, probes, seed)


def _stored(path: Path) -> Result:
    from tomo.io.result_file import load  # h5py is slow to import

    with reading(path):
        if not is_stored_result(path):
            raise InputError(
                "this is not a result saved as .h5 or .nc; appraise what tomo.invert or "
                "tomo.reconstruct makes of it, or a matrix from tomo.read_matrix"
            )
    return load(path)
