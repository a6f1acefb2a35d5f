"""Weights and stacks of maps, applied without forming any matrix."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from tomo._checks import Array
from tomo.operators.base import LinearMap


class Diagonal(LinearMap):
    """`weights` has one value for each row, or one for all."""

    def __init__(self, size: int, weights: Array) -> None:
        self.shape, self.dtype, self._weights = (size, size), weights.dtype, weights[:, None]

    def forward(self, x: Array, out: Array) -> None:
        np.multiply(self._weights, x, out=out)

    def adjoint(self, y: Array, out: Array) -> None:
        self.forward(y, out)


class ScaledRows(LinearMap):
    """diag(weights) · inner. Weights with k columns give each of k vectors its own."""

    def __init__(self, weights: Array, inner: LinearMap) -> None:
        self.shape, self.dtype = inner.shape, inner.dtype
        self._weights, self._inner = weights.reshape(len(weights), -1), inner

    def forward(self, x: Array, out: Array) -> None:
        self._inner.forward(x, out)
        out *= self._weights

    def adjoint(self, y: Array, out: Array) -> None:
        self._inner.adjoint(y * self._weights, out)


class ScaledColumns(LinearMap):
    """inner · diag(weights)"""

    def __init__(self, inner: LinearMap, weights: Array) -> None:
        self.shape, self.dtype = inner.shape, inner.dtype
        self._weights, self._inner = weights[:, None], inner

    def forward(self, x: Array, out: Array) -> None:
        self._inner.forward(x * self._weights, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._inner.adjoint(y, out)
        out *= self._weights


class Stack(LinearMap):
    """Maps of the same columns, one above the other."""

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        cuts = list(accumulate((part.shape[0] for part in maps), initial=0))
        self._parts = [
            (part, slice(*rows)) for part, rows in zip(maps, pairwise(cuts), strict=True)
        ]
        self.shape, self.dtype = (cuts[-1], maps[0].shape[1]), maps[0].dtype

    def forward(self, x: Array, out: Array) -> None:
        for part, rows in self._parts:
            part.forward(x, out[rows])

    def adjoint(self, y: Array, out: Array) -> None:
        (part, rows), *others = self._parts
        part.adjoint(y[rows], out)
        for part, rows in others:
            part.add_adjoint(y[rows], out)
