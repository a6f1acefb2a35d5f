"""Local averages bᵀd of the true model, whose kernels a = Aᵀb sum to 1.

Both methods minimize ‖w·(a − target)‖² + trade_off²·variance. Backus and Gilbert's target is 0 and
their w grows with distance. SOLA has a target and no w (Pijpers and Thompson, A&A 262, 1992).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks, _memory
from tomo._blas import serial_blas
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo._progress import progress_bar
from tomo.appraisal.balance import HOPELESS, TIGHT, UNEVEN, disparity, evening, row_sizes
from tomo.appraisal.response import Response
from tomo.appraisal.system import AppraisedSystem
from tomo.geometry.grid import Grid, as_points
from tomo.operators.algebra import (
    Complement,
    Dense,
    Diagonal,
    Product,
    ScaledRows,
    Stack,
    Transposed,
)
from tomo.operators.nuisance.terms import Nuisance
from tomo.projection.linear_map import LinearMap
from tomo.projection.tiling import lane_batches
from tomo.solvers.gain import estimate_norm
from tomo.solvers.inverse import Inverse
from tomo.solvers.vectors import norm


@dataclass(frozen=True, eq=False, kw_only=True)
class Averages:
    """Local averages of the true model, from ``tomo.backus_gilbert`` or ``tomo.sola``.

    An average bᵀd of the data sees the true model through the kernel a = Aᵀb, which sums to 1.
    The first axis of each array runs over the points.

    Attributes
    ----------
    values : ndarray or None
        The averages, or None if no data were given.
    variances : ndarray
        The variance of each, from the data's errors.
    widths : ndarray
        The spread Σ a²·distance^(ndim + 1) of each kernel. On uneven cells each term is divided by
        its cell's volume over the mean volume.
    kernels : ndarray
        Each a, in the model's shape.
    coefficients : ndarray
        Each b, in the data's shape.
    converged : bool
        Whether all the solves have converged.
    """

    values: Array | None
    variances: Array
    widths: Array
    kernels: Array
    coefficients: Array
    converged: bool

    def __repr__(self) -> str:
        doubt = "" if self.converged else ", not converged"
        count, largest = len(self.variances), self.variances.max(initial=0) ** 0.5
        points = f"{count:,} point{'s' * (count != 1)}"
        return f"<Averages at {points}, with standard deviations up to {largest:.3g}{doubt}>"


def backus_gilbert(
    A: Any,
    points: ArrayLike,
    data: ArrayLike | None = None,
    *,
    trade_off: float = 1.0,
    sigma: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    grid: Grid | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = True,
    data_covariance: Any = None,
    nuisance: Nuisance | None = None,
) -> Averages:
    """Find the narrowest local averages of the true model, by Backus and Gilbert's method.

    An average bᵀd of the data sees the true model through the kernel a = Aᵀb, which is made to sum
    to 1. For each point, b minimizes the width Σ a²·distance^(ndim + 1) plus trade_off²·variance.
    On uneven cells each term is divided by its cell's volume over the mean volume.

    Parameters
    ----------
    A : Operator, sparse array, array_like or LinearOperator
        The matrix that takes a model to its data.
    points : array_like, shape (n, ndim)
        The coordinates, inside the grid, about which to average.
    data : array_like, optional
        In A's data shape, or flat. Without them the result has no ``values``.
    trade_off : float, default 1.0
        A larger one gives wider kernels and smaller variances. Its scale depends on your units.
    sigma : float or array_like, optional
        The data's standard deviation: one value, or one for each datum. By default 1.
    mask : array_like of bool, optional
        True for each datum to ignore.
    grid : Grid, optional
        The cells of an A that does not know its own.
    tol : float, optional
        The relative tolerance of each solve; by default 1e-8, or 1e-5 in float32.
    max_iter : int, optional
        The most iterations of each solve; by default 10,000. If one does not converge, it warns.
    progress : bool, default True
        Whether long work shows a bar on a terminal.
    data_covariance : matrix, optional
        In place of sigma, a dense or sparse array with a row for each datum.
    nuisance : Nuisance, optional
        Further unknowns in the data, as in `solve`. The coefficients ignore those that are free.

    Returns
    -------
    Averages
        For each point the ``values``, ``variances``, ``widths``, ``kernels`` (a) and
        ``coefficients`` (b); and ``converged``.

    Raises
    ------
    InputError
        If A has no grid, a point is outside it, or a uniform model gives no data.

    Examples
    --------
    Rays down a well resolve each layer, so without a trade-off the kernel is a spike:

    >>> import tomo
    >>> A = tomo.projector(tomo.Grid(4, origin=0), tomo.Rays.vertical_profile([1, 2, 3, 4]))
    >>> averages = tomo.backus_gilbert(A, [2.5], A.project([1, 2, 5, 3]), trade_off=0)
    >>> averages.values.round(4), abs(averages.kernels).round(4)
    (array([5.]), array([[0., 0., 1., 0.]]))
    """
    problem = AppraisedSystem.of(locals())
    cells, price = _Cells(problem, points), _checks.number("trade_off", trade_off, "non-negative")
    fitter = _KernelFitter(problem, price)

    def coefficients(squares: Array) -> Array:
        return fitter.fit(cells.width_weights(squares), 0 * squares)

    batches = lane_batches(len(cells.points), problem.dtype)
    return _averages(problem, cells, batches, coefficients, fitter.report)


def sola(
    A: Any,
    points: ArrayLike,
    data: ArrayLike | None = None,
    *,
    radius: float,
    trade_off: float = 0.1,
    sigma: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    grid: Grid | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool = True,
    data_covariance: Any = None,
    nuisance: Nuisance | None = None,
) -> Averages:
    """Find local averages of the true model whose kernels are nearest to Gaussians (SOLA).

    An average bᵀd of the data sees the true model through the kernel a = Aᵀb, which is made to sum
    to 1. For each point, b minimizes Σ (a − target)² plus trade_off²·variance. On uneven cells each
    term is divided by its cell's volume over the mean volume.

    Parameters
    ----------
    A : Operator, sparse array, array_like or LinearOperator
        The matrix that takes a model to its data.
    points : array_like, shape (n, ndim)
        The coordinates, inside the grid, about which to average.
    data : array_like, optional
        In A's data shape, or flat. Without them the result has no ``values``.
    radius : float
        The standard deviation of the Gaussian target about each point, in the grid's unit.
    trade_off : float, default 0.1
        A larger one gives wider kernels and smaller variances. Its scale depends on your units.
    sigma : float or array_like, optional
        The data's standard deviation: one value, or one for each datum. By default 1.
    mask : array_like of bool, optional
        True for each datum to ignore.
    grid : Grid, optional
        The cells of an A that does not know its own.
    tol : float, optional
        The relative tolerance of each solve; by default 1e-8, or 1e-5 in float32.
    max_iter : int, optional
        The most iterations of each solve; by default 10,000. If one does not converge, it warns.
    progress : bool, default True
        Whether long work shows a bar on a terminal.
    data_covariance : matrix, optional
        In place of sigma, a dense or sparse array with a row for each datum.
    nuisance : Nuisance, optional
        Further unknowns in the data, as in `solve`. The coefficients ignore those that are free.

    Returns
    -------
    Averages
        For each point the ``values``, ``variances``, ``widths``, ``kernels`` (a) and
        ``coefficients`` (b); and ``converged``.

    Raises
    ------
    InputError
        If A has no grid, a point is outside it, or a uniform model gives no data.

    Examples
    --------
    Any average of a uniform slowness of 3 is 3:

    >>> import tomo
    >>> rays = tomo.Rays.crosswell(range(13), range(13), separation=12)
    >>> A = tomo.projector(tomo.Grid((12, 12), origin=0), rays)
    >>> averages = tomo.sola(A, [(6, 6)], 3 * rays.lengths, radius=2, sigma=0.1)
    >>> averages.values.round(6), averages.kernels.shape
    (array([3.]), (1, 12, 12))
    """
    problem = AppraisedSystem.of(locals())
    cells, scale = _Cells(problem, points), _checks.number("radius", radius, "positive")

    price, response = _checks.number("trade_off", trade_off, "non-negative"), None
    if price:
        # The coefficients are then those of a damped inversion, which one factorization serves.
        given = replace(problem.given, damp=price, cell_weights=np.sqrt(cells.volumes[:, 0]))
        known = problem.A, problem.measured, given, problem.settings
        problem = AppraisedSystem(*known, has_values=problem.has_values)
        response = Response(problem, len(cells.points))
    fitter = _KernelFitter(problem, price)

    def coefficients(squares: Array) -> Array:
        targets = cells.volumes * np.exp((squares.min(axis=0) - squares) / (2 * scale**2))
        targets /= targets.sum(axis=0)
        if not (response and response.direct and response.direct.converged):
            return fitter.fit(cells.volumes**-0.5, targets)
        fitter.converged = True  # a trial by iteration is done again
        both = response.coefficients(np.hstack([targets, cells.volumes]))
        sums = problem.weighted.apply(np.ones(problem.cells)).astype(float) @ both
        return np.asarray(both[:, :-1] + both[:, -1:] * (1 - sums[:-1]) / sums[-1], problem.dtype)

    count = len(cells.points)
    batches = response.batches(count) if response else lane_batches(count, problem.dtype)
    return _averages(problem, cells, batches, coefficients, fitter.report)


class _Cells:
    def __init__(self, problem: AppraisedSystem, points: ArrayLike) -> None:
        if (grid := problem.A.grid) is None:
            raise InputError("local averages need to know where A's cells are; pass grid=")
        self._grid = grid
        self.points = as_points(
            "points", np.atleast_2d(points) if grid.ndim > 1 else np.atleast_1d(points)
        )
        if not (inside := grid.contains(self.points)).all():
            outside = self.points[np.argmin(inside)].tolist()
            raise InputError(f"points must lie in {grid!r}, but {outside} does not")
        volumes = functools.reduce(np.multiply.outer, grid.sides()).reshape(-1, 1)
        self.volumes = volumes / volumes.mean()

    def squares(self, batch: range) -> Array:
        """Squared distances, as (cell, point)."""
        return self._grid.squared_distances(self.points[batch])

    def width_weights(self, squares: Array) -> Array:
        return np.sqrt(squares ** ((self._grid.ndim + 1) / 2) / self.volumes)


class _KernelFitter:
    """In weighted data, b = u/‖u‖² + P y, where u = A·1 and P removes u, so the sum is always 1."""

    def __init__(self, problem: AppraisedSystem, price: float) -> None:
        weighted: LinearMap = problem.weighted
        dtype = problem.dtype
        units, limits = np.ones(1, dtype), problem.settings.limits(dtype)
        if disparity(weighted, weighted, price) > UNEVEN[dtype.name]:
            # Each b gets a unit of its own, or the heaviest data alone would end the iteration.
            units = evening(np.hypot(row_sizes(weighted), price)).astype(dtype)
            weighted = ScaledRows(units, weighted)
            limits = replace(limits, tol=min(limits.tol, TIGHT[dtype.name]))
        self.converged = (
            units.size == 1
            or disparity(weighted, weighted, price * units.max()) <= HOPELESS[dtype.name]
        )
        u = weighted.times(np.ones((problem.cells, 1), dtype))
        if not (length := float(norm(u)[0])):
            raise InputError("A gives no data for a uniform model, so no kernel can sum to 1")
        u /= length
        self._start, self._free = u / length, Complement(Product(Dense(u), Dense(u.T)))
        self._size = estimate_norm(weighted, np.random.default_rng(0))
        self._weighted, self._units, self._limits, self._price = weighted, units, limits, price

    def fit(self, weights: Array, targets: Array) -> Array:
        """A column of coefficients for each target."""
        weighted, dtype = self._weighted, self._weighted.dtype
        misfit = ScaledRows(weights.astype(dtype), Transposed(weighted))
        system = Stack([misfit, Diagonal(weighted.shape[0], self._price * self._units)])
        b = np.repeat(self._start, targets.shape[1], axis=1)
        sides = -system.times(b)
        sides[: len(targets)] += weights * targets
        # Where the constraint leaves no freedom, all that P lets through is rounding.
        noise = 30 * np.finfo(dtype).eps * np.hypot(self._size * weights.max(), self._price)
        inverse = Inverse(Product(system, self._free), replace(self._limits, noise=noise))
        with serial_blas():
            b += self._free.times(inverse.times(sides))
        self.converged &= inverse.converged
        return np.asarray(b * self._units[:, None])

    def report(self) -> bool:
        if not self.converged:
            warn("the solves for the averages have not converged; raise trade_off, tol or max_iter")
        return self.converged


def _averages(
    problem: AppraisedSystem,
    cells: _Cells,
    batches: Iterable[range],
    solve: Callable[[Array], Array],
    report: Callable[[], bool],
) -> Averages:
    """`solve` takes squared distances from some points to their weighted data's coefficients."""
    count, rows, dtype = len(cells.points), problem.weighted.shape[0], problem.dtype
    _memory.require(
        count * sum(problem.A.shape) * dtype.itemsize, f"{count:,} kernels", "use fewer points"
    )
    kernels, coefficients = np.empty((count, problem.cells), dtype), np.empty((count, rows), dtype)
    widths = np.empty(count)
    with progress_bar("averaging", count, "points", show=problem.settings.progress) as advance:
        for batch in batches:
            squares = cells.squares(batch)
            a = problem.weighted.transpose_times(b := solve(squares))
            kernels[batch], coefficients[batch] = a.T, b.T
            widths[batch] = np.sum((cells.width_weights(squares) * a) ** 2, axis=0)
            advance(len(batch))
    variances = np.einsum("ij,ij->i", coefficients, coefficients, dtype=float)
    coefficients = problem.data.weigh(coefficients).astype(dtype)
    if problem.whitening:
        coefficients = problem.whitening.transpose_times(np.ascontiguousarray(coefficients.T)).T
    return Averages(
        values=coefficients @ problem.measured.values if problem.has_values else None,
        variances=variances,
        widths=widths,
        kernels=kernels.reshape(count, *problem.shape),
        coefficients=coefficients.reshape(count, *problem.A.data_shape),
        converged=report(),
    )
