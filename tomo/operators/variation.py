"""Total variation: the sum over the cells of the length of their weighted forward differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tomo import _checks, _threads
from tomo._checks import Array
from tomo.geometry.grid import Grid
from tomo.geometry.sphere import SphereGrid
from tomo.operators.differences import relative_widths, volumes_of
from tomo_kernels import variation as kernels

_STEPS_AT_ONCE, _MOST_ROUNDS = 5, 12
_CLOSE = 1.0  # the duality gap that is small enough, over the squared distance moved
_UNEVEN = 4  # the largest cell over the smallest, from which on they take steps of their own


class TotalVariation:
    """The total variation of one flat model. The dual variable is kept as the next call's start.

    With `volumes`, one for each cell, a jump costs its height times the area of its face.
    """

    def __init__(
        self, grid: Grid, weights: Array, dtype: np.dtype[Any], volumes: Array | None = None
    ) -> None:
        slopes = np.zeros((grid.ndim, max(grid.shape)))
        if isinstance(grid, SphereGrid):
            by_axis, volumes = _on_a_sphere(grid)
        else:
            places = grid.centers if volumes is None else [faces[:-1] for faces in grid.edges]
            by_axis = list(map(np.diff, places))
        with np.errstate(over="ignore"):
            for row, weight, spans in zip(slopes, weights, by_axis, strict=True):
                row[: len(spans)] = weight / spans
        # The kernels' D has a norm of at most 1.
        _checks.finite_array("tv over the cell size", slopes)
        self._weight = 2 * float(np.hypot.reduce(slopes.max(axis=1))) or 1.0
        self._grid = np.array(grid.shape), (slopes / self._weight).astype(dtype)
        self._cells = np.array([] if volumes is None else volumes, dtype)
        self.dual = np.zeros((grid.ndim, grid.size), dtype)
        self._lines = grid.size // grid.shape[-1]
        self._geometry, self._dual_steps = grid, np.empty(0, dtype)
        self._steps: Array | None = None

    def cell_sizes(self) -> Array | None:
        """Their relative volumes, or None if they are about alike."""
        sizes = volumes_of(relative_widths(self._geometry))
        return sizes if sizes.max() > _UNEVEN * sizes.min() else None

    def use_steps(self, steps: Array) -> None:
        """From now on `shrink` divides each cell's squared move by its step.

        The dual's steps follow from Gershgorin's bound on D·steps·Dᵀ.
        """
        shape, slopes = self._grid
        along = [
            np.expand_dims(slopes[axis, :n], [k for k in range(len(shape)) if k != axis])
            for axis, n in enumerate(shape)
        ]
        moves = sum(s + np.roll(s, 1, axis) for axis, s in enumerate(along)) * steps.reshape(shape)
        sums = [s * (moves + np.roll(moves, -1, axis)) for axis, s in enumerate(along)]
        bound = np.max(sums, axis=0).reshape(-1)
        self._steps, self._dual_steps = steps, 1 / np.where(bound > 0, bound, 1)

    def shrink(self, x: Array, near: Array, step: float, bounds: Array) -> None:
        """The proximal step, in place, by fast ascent on the dual.

        See Beck and Teboulle (IEEE Trans. Image Proc. 18, 2009).
        """
        reach, t = step * self._weight / 2, 1.0
        given, ahead = x.copy(), self.dual.copy()
        if not reach:
            return self._moved(ahead, 0.0, given, bounds, x)

        def ascend(span: _threads.Span) -> None:
            fixed = *self._grid, self._cells, x, factors, self._dual_steps, self._scratch()
            kernels.ascend(*fixed, *span, self.dual, ahead)

        for _ in range(_MOST_ROUNDS):
            for _ in range(_STEPS_AT_ONCE):
                self._moved(ahead, -reach, given, bounds, x)
                previous, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
                factors = np.array([1 / reach, (previous - 1) / t, 1], x.dtype)
                self._over_lines(ascend)
            self._moved(self.dual, -reach, given, bounds, x)
            squares = np.square(x - near)
            distance = np.sum(squares if self._steps is None else squares / self._steps)
            if step * self._sums(x)[1] <= _CLOSE * float(distance):
                break

    def _moved(self, dual: Array, factor: float, base: Array, bounds: Array, x: Array) -> None:
        """x = base + factor·steps·Dᵀdual, within the bounds."""
        if self._steps is None:
            return self._transposed(dual, factor, base, bounds, x)
        self._transposed(dual, factor, np.zeros_like(x), bounds[:0], x)
        np.add(base, self._steps * x, out=x)
        if len(bounds):
            x.clip(bounds[0], bounds[1], out=x)

    def value(self, x: Array) -> float:
        return self._sums(x)[0]

    def measure(self, x: Array) -> tuple[float, float, Array]:
        half, none = np.empty_like(x), np.empty((0, len(x)), x.dtype)
        self._transposed(self.dual, self._weight / 2, np.zeros_like(x), none, half)
        return *self._sums(x), half

    def _sums(self, x: Array) -> tuple[float, float]:
        parts = self._over_lines(
            lambda span: kernels.measure(
                *self._grid, self._cells, x, self.dual, self._scratch(), *span
            )
        )
        total, gap = self._weight * np.sum(parts, axis=0)
        return total, gap

    def _transposed(self, dual: Array, factor: float, base: Array, bounds: Array, x: Array) -> None:
        given = *self._grid, dual, np.array([factor], x.dtype), base, bounds
        self._over_lines(lambda span: kernels.add_transposed(*given, *span, x))

    def _scratch(self) -> Array:
        return np.empty((len(self.dual) + 1, self._grid[0][-1]), self.dual.dtype)

    def _over_lines(self, work: Callable[[_threads.Span], Any]) -> list[Any]:
        threads = _threads.threads_for(self.dual.size)
        return _threads.run(work, _threads.split_evenly(self._lines, threads))


def _on_a_sphere(grid: SphereGrid) -> tuple[list[Array], Array]:
    """Spans and volumes under which a jump costs the length of its face.

    Both are over the parallel's length, so that each axis's spans depend on that axis alone.
    """
    (east, bands), north = grid.sides(), grid.radius * np.radians(np.diff(grid.edges[1]))
    spans = [east if grid.wraps(0) else east[:-1], north[:-1] / grid.parallels(grid.edges[1][1:-1])]
    return spans, volumes_of([east / east.mean(), north / bands.mean()])
