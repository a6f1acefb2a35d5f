"""A preconditioned system whose penalties are diagonal in the basis of its modes.

They then take one row a cell and no stencil, in place of a row for each cell, axis and penalty.
"""

import numpy as np

from tomo._checks import Array
from tomo.operators.algebra import scaled_rows
from tomo.operators.preconditioners.coarse import TwoLevel
from tomo.operators.preconditioners.diagonal import Preconditioned
from tomo.projection.linear_map import LinearMap


class Diagonalizing(TwoLevel):
    #: For each mode, the norm of all the penalties on it.
    penalties: Array

    def system(self, rows: LinearMap, data_rows: LinearMap | None = None) -> Preconditioned:
        return _InModes(self, data_rows) if data_rows else super().system(rows)

    def on_modes(self, amounts: Array, *, transposed: bool, out: Array | None = None) -> Array:
        """The two levels alone, without the change of basis."""
        return self._scale(self.factor.T if transposed else self.factor, amounts, out)


class _InModes(Preconditioned):
    is_in_modes = True

    def __init__(self, change: Diagonalizing, data_rows: LinearMap) -> None:
        self._change, self._data, self._basis = change, data_rows, change.modes.basis
        self._count, cells = data_rows.shape
        self.shape, self.dtype = (self._count + cells, cells), data_rows.dtype
        self.traces = data_rows.traces

    def sides(self, b: Array) -> Array:
        return np.pad(b[: self._count], ((0, self.shape[1]), (0, 0)))

    def response(self, x: Array) -> Array:
        model = x if self._change.scales is None else x / self._change.scales
        penalties = self._change.penalties * self._basis.amounts_of(model)
        return np.vstack([self._data.times(model), penalties])

    def forward(self, x: Array, out: Array) -> None:
        self._data.forward(self._model(x, out[self._count :]), out[: self._count])

    def adjoint(self, y: Array, out: Array) -> None:
        self._gather(self._data.transpose_times(y[: self._count]), y[self._count :], out)

    def sweep(self, x: Array, roots: Array, y: Array, Ax: Array, out: Array) -> None:
        data, rest = slice(self._count), slice(self._count, None)
        above, below = (roots[data], roots[rest]) if len(roots) > 1 else (roots, roots)
        back = np.empty_like(out)
        self._data.sweep(self._model(x, Ax[rest]), above, y[data], Ax[data], back)
        self._gather(back, y[rest] + below * (below * Ax[rest]), out)

    def _model(self, x: Array, penalties: Array) -> Array:
        """It fills in the penalties' rows on the way."""
        amounts = self._change.on_modes(x, transposed=False)
        scaled_rows(self._change.penalties, amounts, penalties)
        return self._basis.synthesize(amounts, overwrite=True)

    def _gather(self, back: Array, penalties: Array, out: Array) -> None:
        amounts = self._basis.analyse(back, overwrite=True)
        amounts += scaled_rows(self._change.penalties, penalties, out)
        self._change.on_modes(amounts, transposed=True, out=out)
