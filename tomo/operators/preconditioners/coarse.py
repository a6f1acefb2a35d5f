"""The smoothest modes of a grid, on which a problem is solved directly.

These modes converge slowest and carry the long-range correlations, so treating them directly both
speeds up the solves and lessens the error of probing.
"""

from collections.abc import Callable
from operator import call
from typing import Any

import numpy as np

from tomo import _threads
from tomo._blas import serial_blas
from tomo._checks import Array
from tomo.operators.algebra import Product, Transposed, scaled_rows
from tomo.operators.preconditioners.basis import GridBasis
from tomo.operators.preconditioners.diagonal import Preconditioner
from tomo.projection.linear_map import LinearMap
from tomo.projection.tiling import lane_batches


class Modes:
    """Some of a basis, by their flat `numbers`. W stands for their columns."""

    def __init__(self, basis: GridBasis, numbers: Array) -> None:
        self.basis, self.numbers = basis, numbers

    def expand(self, amounts: Array) -> Array:
        """W · amounts"""
        block = np.zeros((self.basis.size, amounts.shape[1]), amounts.dtype)
        block[self.numbers] = amounts
        return self.basis.synthesize(block)

    def gram(self, A: LinearMap) -> Array:
        """Wᵀ AᵀA W"""
        return self.project(Product(Transposed(A), A))

    def project(self, S: LinearMap) -> Array:
        """Wᵀ S W, for a symmetric S"""
        units = np.eye(len(self.numbers), dtype=S.dtype)
        gram = np.empty(units.shape)
        for batch in lane_batches(len(units), S.dtype):
            image = S.times(self.expand(units[:, batch]))
            gram[:, batch] = self.basis.analyse(image)[self.numbers]
        return (gram + gram.T) / 2


class CoarseMatrix:
    """W L Lᵀ Wᵀ"""

    def __init__(self, modes: Modes, factor: Array) -> None:
        self._modes, self._factor = modes, factor

    def diagonal(self, left: Callable[[Array], Array] = np.asarray) -> Array:
        """Of this matrix, or of left(this matrix)."""
        total = np.zeros(self._modes.basis.size)
        for batch in lane_batches(self._factor.shape[1], np.dtype(np.float32)):
            columns = self._modes.expand(self._factor[:, batch])
            total += np.sum(left(columns) * columns, axis=1)
        return total

    def times(self, block: Array) -> Array:
        amounts = self._modes.basis.analyse(block.astype(float))[self._modes.numbers]
        return self._modes.expand(self._factor @ (self._factor.T @ amounts))


class TwoLevel(Preconditioner):
    """From amounts of modes to cells: the coarse ones through `factor`, the others times `fine`."""

    def __init__(
        self, modes: Modes, factor: Array, fine: Array | float, scales: Array | None = None
    ) -> None:
        """`fine` is one number, or a column with one for each mode. `scales` multiply the cells."""
        self.modes, self.factor, self.scales = modes, factor, scales
        self.shape, self.dtype = (modes.basis.size, modes.basis.size), factor.dtype
        self.fine: np.ndarray[Any, Any] = np.asarray(fine, self.dtype)

    def forward(self, x: Array, out: Array) -> None:
        out[:] = self.times(x)

    def times(self, x: Array) -> Array:
        model = np.ascontiguousarray(self.modes.basis.synthesize(self._scale(self.factor, x)))
        if self.scales is not None:
            model *= self.scales
        return model

    def adjoint(self, y: Array, out: Array) -> None:
        y = y if self.scales is None else y * self.scales
        self._scale(self.factor.T, self.modes.basis.analyse(y), out)

    def undo(self, x: Array) -> Array:
        amounts = self.modes.basis.amounts_of(x if self.scales is None else x / self.scales)
        z, numbers = amounts / self.fine, self.modes.numbers
        with serial_blas():
            z[numbers] = np.linalg.solve(self.factor.astype(float), amounts[numbers])
        return z

    def _scale(self, factor: Array, amounts: Array, out: Array | None = None) -> Array:
        numbers = self.modes.numbers
        levels = [
            lambda: factor @ amounts[numbers],
            lambda: scaled_rows(self.fine, amounts, out),
        ]
        with serial_blas():
            coarse, scaled = _threads.run(call, levels, _threads.threads_for(amounts.size))
        scaled[numbers] = coarse
        return np.asarray(scaled)
