"""Covariances that depend only on the distance between cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks, _memory, _threads
from tomo._checks import Array, Shape
from tomo._errors import InputError, warn
from tomo.geometry.grid import Grid, as_grid
from tomo.geometry.sphere import SphereGrid
from tomo.operators.algebra import Dense, ScaledColumns, ScaledRows
from tomo.operators.operator import Operator
from tomo.projection.linear_map import LinearMap
from tomo.projection.tracer import SAME_PLACE

#: From the squared distance, in lengths, to the correlation.
Correlation = Callable[[Array], Array]

# Errors of the draws' covariance, relative to the variance: the one sought, and the one warned of.
_EXACT, _ROUGH = 1e-6, 1e-3
_GROWTH, _MOST_PERIODIC_CELLS = 1.5, 2**26


def _exponential(squares: Array) -> Array:
    return np.exp(-np.sqrt(squares))


def _gaussian(squares: Array) -> Array:
    return np.exp(-squares / 2)


class Covariance(Operator):
    """A prior covariance that depends only on the distance between cells.

    Make one with ``Covariance.exponential`` or ``Covariance.gaussian``, and give it to
    ``tomo.solve`` as ``prior_covariance`` or to ``tomo.prior_samples``. It is a symmetric
    ``LinearOperator`` in float64. On even cells it is applied by FFT, exactly; on uneven ones it is
    a dense matrix, which is refused if it does not fit in memory. So it is on a `SphereGrid`, where
    distance is the chord between two cells, in the radius's unit, and there is one length.

    Parameters
    ----------
    grid : Grid
        The cells.
    length : float or array_like
        The correlation length: one positive value, or one for each axis.
    std : float or array_like
        The standard deviation: one value, or one for each cell.
    fall : callable
        Takes an array of squared distances r², measured in correlation lengths, to the
        correlations.

    Examples
    --------
    The covariance of the first cell with each cell:

    >>> import tomo
    >>> C = tomo.Covariance.exponential(tomo.Grid(4), length=1, std=2)
    >>> (C @ [1, 0, 0, 0]).round(3)
    array([4.   , 1.472, 0.541, 0.199])
    """

    def __init__(self, grid: Grid, length: ArrayLike, std: ArrayLike, fall: Correlation) -> None:
        lengths = _checks.per_axis("length", length, as_grid(grid).ndim, "positive")
        deviations = _checks.frozen(_checks.per_cell("std", std, grid.shape, "non-negative"))
        with np.errstate(over="ignore"):
            places = [(x - x[0]) / size for x, size in zip(grid.centers, lengths, strict=True)]
            _checks.finite_array("the squared distance over length", [x[-1] ** 2 for x in places])
            _checks.finite_array("std²", deviations**2)
        scaled: LinearMap
        is_even = all(np.ptp(np.diff(x)) <= 4 * SAME_PLACE * abs(x).max() for x in grid.edges)
        if is_even and not isinstance(grid, SphereGrid):
            steps = [x[-1] / max(len(x) - 1, 1) for x in places]
            scaled = EvenCovariance(_Periodic(grid.shape, steps, fall), deviations)
            storage = "matrix-free"
        else:
            points = _dense_points(grid, places, lengths)
            correlation = Dense(fall(np.asarray(sum(np.subtract.outer(x, x) ** 2 for x in points))))
            scaled = ScaledRows(deviations, ScaledColumns(correlation, deviations))
            storage = "stored"
        super().__init__(scaled, grid, grid.shape, storage)
        self._recipe = fall, lengths, deviations

    def recipe(self) -> tuple[str, Array, Array] | None:
        """The name of the method that made it, if one did, with its length and std.

        :meta private:
        """
        fall, lengths, deviations = self._recipe
        kind = {id(_exponential): "exponential", id(_gaussian): "gaussian"}.get(id(fall))
        return (kind, lengths, deviations) if kind else None

    @classmethod
    def exponential(cls, grid: Grid, length: ArrayLike, std: ArrayLike = 1.0) -> Self:
        """Make the covariance std²·exp(−r), where r is the distance in correlation lengths.

        Parameters
        ----------
        grid : Grid
            The cells.
        length : float or array_like
            The correlation length: one positive value, or one for each axis.
        std : float or array_like, default 1.0
            The standard deviation: one value, or one for each cell.

        Returns
        -------
        Covariance
            With a row and a column for each cell.
        """
        return cls(grid, length, std, _exponential)

    @classmethod
    def gaussian(cls, grid: Grid, length: ArrayLike, std: ArrayLike = 1.0) -> Self:
        """Make the covariance std²·exp(−r²/2), where r is the distance in correlation lengths.

        Parameters
        ----------
        grid : Grid
            The cells.
        length : float or array_like
            The correlation length: one positive value, or one for each axis.
        std : float or array_like, default 1.0
            The standard deviation: one value, or one for each cell.

        Returns
        -------
        Covariance
            With a row and a column for each cell.
        """
        return cls(grid, length, std, _gaussian)

    def __repr__(self) -> str:
        return f"<Covariance on {self.grid!r}>"


def _dense_points(grid: Grid, places: list[Array], lengths: Array) -> list[Array]:
    """The cells' coordinates in correlation lengths, if a matrix of all their pairs fits."""
    if not isinstance(grid, SphereGrid):
        _memory.require(24 * grid.size**2, "a covariance on uneven cells", "use even cells")
        return [x.reshape(-1) for x in np.meshgrid(*places, indexing="ij")]
    if np.ptp(lengths):
        raise InputError(f"on a SphereGrid, length must be one value, but is {lengths.tolist()}")
    _memory.require(
        24 * grid.size**2, "a covariance on a SphereGrid", "use smooth, or larger cells"
    )
    # Along great circles, a Gaussian would not be positive definite.
    lon, lat = (np.radians(x).reshape(-1) for x in np.meshgrid(*grid.centers, indexing="ij"))
    directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return [grid.radius / lengths[0] * x for x in directions]


class EvenCovariance(ScaledRows):
    """std · correlation · std on even cells, where the FFT also gives random draws."""

    def __init__(self, correlation: _Periodic, std: Array) -> None:
        super().__init__(std, ScaledColumns(correlation, std))
        self._correlation, self._std = correlation, std

    def draw(self, out: Array, random: np.random.Generator) -> None:
        """Fill each row of `out` with a model of mean 0 and this covariance."""
        self._correlation.draw(out, random)
        out *= self._std


class _Periodic(LinearMap):
    """The correlations of even cells, as a corner of those of a larger grid that wraps around."""

    def __init__(self, cells: Shape, steps: Sequence[float], fall: Correlation) -> None:
        self._cells, self._steps, self._correlation = cells, steps, fall
        self.shape, self.dtype = (math.prod(cells),) * 2, np.dtype(float)
        self._period = self._at_least([2 * n - 2 for n in cells])
        _memory.require(40 * math.prod(self._period), "this covariance", "use fewer cells")
        self._values = self._eigenvalues(self._period)

    @staticmethod
    def _at_least(sides: Sequence[float]) -> Shape:
        from scipy.fft import next_fast_len

        return tuple(next_fast_len(max(math.ceil(n), 1), real=True) for n in sides)

    def _eigenvalues(self, period: Shape) -> Array:
        from scipy.fft import rfftn

        lags = (np.minimum(np.arange(n), n - np.arange(n)) for n in period)
        squares = [(lag * step) ** 2 for lag, step in zip(lags, self._steps, strict=True)]
        row = self._correlation(reduce(np.add.outer, squares))
        return rfftn(row, workers=_threads.threads_for(8 * row.size)).real.copy()

    def _filter(self, field: Array, values: Array, period: Shape) -> Array:
        """One axis at a time, which spares the lines that are all padding."""
        from scipy import fft

        workers, leading = _threads.threads_for(8 * values.size), range(len(period) - 1)
        waves = fft.rfft(field, period[-1], workers=workers)
        for axis in reversed(leading):
            waves = fft.fft(waves, period[axis], axis, overwrite_x=True, workers=workers)
        waves *= values
        for axis in leading:
            waves = fft.ifft(waves, axis=axis, overwrite_x=True, workers=workers)
            waves = waves[(slice(None),) * axis + (slice(self._cells[axis]),)]
        return fft.irfft(waves, period[-1], workers=workers)[..., : self._cells[-1]].reshape(-1)

    def forward(self, x: Array, out: Array) -> None:
        for k in range(x.shape[1]):
            out[:, k] = self._filter(x[:, k].reshape(self._cells), self._values, self._period)

    def adjoint(self, y: Array, out: Array) -> None:
        self.forward(y, out)

    @cached_property
    def _roots(self) -> tuple[Array, Shape, float]:
        """A period that is short for the lengths has negative eigenvalues, so it is made longer."""
        values, period = self._values, self._period
        most = min(_MOST_PERIODIC_CELLS, _memory.available() // 64)
        while (error := -float(np.minimum(values, 0).mean())) > _EXACT:
            spans = [n * step for n, step in zip(period, self._steps, strict=True)]
            wanted = _GROWTH * min(span for span in spans if span)
            longer = self._at_least(
                [
                    n * max(wanted / span, 1) if span else n
                    for n, span in zip(period, spans, strict=True)
                ]
            )
            if math.prod(longer) > most:
                break
            values, period = self._eigenvalues(longer), longer
        return np.sqrt(values.clip(0)), period, error

    def draw(self, out: Array, random: np.random.Generator) -> None:
        """By circulant embedding (Wood and Chan, J. Comput. Graph. Stat. 3, 1994)."""
        roots, period, error = self._roots
        if error > _ROUGH:
            warn(
                f"the draws' covariance is off by up to {error:.1%} of the variance, since the "
                "lengths are long for a grid of this size"
            )
        for row in out:
            row[:] = self._filter(random.standard_normal(period), roots, period)
