"""Bent rays in a survey's own coordinates, and in the logarithm of slowness."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays
from tomo.nonlinear.bent.rays import BentRays

_WIDEST = 12.0  # of the logarithm, from the reference


class Upright:
    """`BentRays` whose last axis may be a height. Models are flat."""

    def __init__(
        self, grid: Grid, rays: Rays, surface: Array | None, *, is_down: bool, comm: Any = None
    ) -> None:
        self.grid, self.rays, self.surface, self._is_down = grid, rays, surface, is_down
        self._signs = signs = np.append(np.ones(grid.ndim - 1), 1 if is_down else -1)
        #: The numbers of these cells, in the order of the inner ones. It is its own inverse.
        self._cells = np.arange(grid.size).reshape(grid.shape)[..., :: int(signs[-1])].ravel()
        # A line that is given in three coordinates is traced in its two.
        sensors = np.concatenate([rays.sources, rays.receivers])
        is_flat = (np.ptp(sensors, axis=0) == 0) & (np.array(grid.shape) == 1)
        self._kept = kept = np.arange(grid.ndim)
        if grid.ndim == 3 and is_flat[:2].any():
            self._kept = kept = np.delete(kept, is_flat.argmax())
        edges = [np.sort(grid.edges[axis] * signs[axis]) for axis in kept]
        self._inner = BentRays(
            Grid.from_edges(*edges),
            Rays((rays.sources * signs)[:, kept], (rays.receivers * signs)[:, kept]),
            None if surface is None else (surface * signs)[:, kept],
            comm=comm,
        )
        self.air = self._inner.air.ravel()[self._cells]

    def __call__(self, slowness: Array) -> tuple[Array, sparse.csr_array]:
        times, J = self._inner(slowness.ravel()[self._cells])
        if not self._is_down:
            J = sparse.csr_array((J.data, self._cells[J.indices], J.indptr), J.shape)
            J.sort_indices()
        return times, J

    def paths(self, slowness: Array) -> list[Array]:
        def placed(path: Array) -> Array:
            points = np.tile(self.rays.sources[0], (len(path), 1))
            points[:, self._kept] = path * self._signs[self._kept]
            return points

        return [*map(placed, self._inner.paths(slowness.ravel()[self._cells]))]


class Logarithm(NamedTuple):
    """The unknown level·ln(slowness/reference), which keeps the slowness positive.

    Where the slowness is near `level`, that is its change. Weights and priors then mean what they
    do with straight rays.
    """

    reference: Array
    level: float

    def slowness(self, unknown: Array) -> Array:
        return self.reference * np.exp(unknown.ravel() / self.level)

    def unknown(self, slowness: Any) -> Array:
        """−∞ for 0 or less."""
        with np.errstate(divide="ignore"):
            return self.level * np.log(np.maximum(np.ravel(slowness), 0) / self.reference)

    def bounds(self, given: Any) -> tuple[Array | None, ...] | None:
        """From those on the slowness."""
        if given is None:
            return None
        low, high = (None if side is None else self.unknown(side) for side in given)
        if high is not None and np.isneginf(high).any():
            raise InputError("bent rays need a positive slowness, so its upper bound must be too")
        return low, high


class LogSlowness:
    """A forward model of the `logarithm`."""

    def __init__(self, forward: Upright, logarithm: Logarithm) -> None:
        self.forward, self.logarithm = forward, logarithm
        self._latest: tuple[Array, Array, sparse.csr_array] | None = None

    def traced(self, unknown: Array) -> tuple[Array, sparse.csr_array]:
        """The times, and the lengths in the cells. Each stage begins where the last one ended."""
        if not (self._latest and np.array_equal(self._latest[0], unknown.ravel())):
            self._latest = unknown.flatten(), *self.forward(self.logarithm.slowness(unknown))
        return self._latest[1:]

    def __call__(self, unknown: Array) -> tuple[Array, Any]:
        if not abs(unknown).max() < _WIDEST * self.logarithm.level:
            return np.full(len(self.forward.rays), np.nan), None  # the step is shortened
        times, J = self.traced(unknown)
        slopes = self.logarithm.slowness(unknown) / self.logarithm.level
        return times, sparse.csr_array((J.data * slopes[J.indices], J.indices, J.indptr), J.shape)
