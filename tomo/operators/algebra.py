"""Simple maps, and weights, products and stacks of maps that form no new matrix."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from tomo._checks import Array
from tomo.projection.linear_map import LinearMap


def _in_columns(weights: Array) -> Array:
    return np.asarray(weights if weights.ndim == 2 else weights[:, None])


def scaled_rows(weights: Array, block: Array, out: Array | None = None) -> Array:
    """weights · block, where each row has one weight, or one for each column."""
    if out is None:
        out = np.empty_like(block, np.result_type(weights, block))
    # NumPy's inner loop runs along a row, which for two columns is over twice as slow.
    np.multiply(weights, block, out=out, order="F" if block.shape[1] == 2 else "K")
    return out


class Dense(LinearMap):
    def __init__(self, matrix: Array) -> None:
        self._matrix, self.dtype = matrix, matrix.dtype
        self.shape = (matrix.shape[0], matrix.shape[1])

    def forward(self, x: Array, out: Array) -> None:
        np.matmul(self._matrix, x, out=out)

    def adjoint(self, y: Array, out: Array) -> None:
        np.matmul(self._matrix.T, y, out=out)

    def squares_adjoint(self, y: Array) -> Array:
        return np.einsum("ij,ij,ik->jk", self._matrix, self._matrix, y)

    def entries(self) -> Any:
        return sparse.csr_array(self._matrix)


class Diagonal(LinearMap):
    """`weights` has one value for each row, or one for all; or a column of them for each vector."""

    def __init__(self, size: int, weights: Array) -> None:
        self.shape, self.dtype = (size, size), weights.dtype
        self._weights = _in_columns(weights)

    def forward(self, x: Array, out: Array) -> None:
        scaled_rows(self._weights, x, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self.forward(y, out)

    def squares_adjoint(self, y: Array) -> Array:
        return self._weights**2 * y

    def entries(self) -> Any:
        return sparse.diags_array(np.resize(self._weights, self.shape[0]), format="csr")


class ScaledRows(LinearMap):
    """diag(weights) · inner. Weights with k columns give each of k vectors its own."""

    def __init__(self, weights: Array, inner: LinearMap) -> None:
        self.shape, self.dtype, self.traces = inner.shape, inner.dtype, inner.traces
        self._weights, self._inner = _in_columns(weights), inner

    def forward(self, x: Array, out: Array) -> None:
        self._inner.forward(x, out)
        scaled_rows(self._weights, out, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._inner.adjoint(scaled_rows(self._weights, y), out)

    def sweep(self, x: Array, roots: Array, y: Array, Ax: Array, out: Array) -> None:
        self._inner.sweep(x, roots * self._weights, y * self._weights, Ax, out)
        Ax *= self._weights

    def squares_adjoint(self, y: Array) -> Array:
        return self._inner.squares_adjoint(y * self._weights**2)

    def entries(self) -> Any:
        """Under the first column of weights."""
        diagonal = sparse.diags_array(np.resize(self._weights[:, 0], self.shape[0]))
        return sparse.csr_array(diagonal @ self._inner.entries())


class ScaledColumns(LinearMap):
    """inner · diag(weights). Weights with k columns give each of k vectors its own."""

    def __init__(self, inner: LinearMap, weights: Array) -> None:
        self.shape, self.dtype, self.traces = inner.shape, inner.dtype, inner.traces
        self._weights, self._inner = _in_columns(weights), inner

    def forward(self, x: Array, out: Array) -> None:
        self._inner.forward(x * self._weights, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._inner.adjoint(y, out)
        out *= self._weights

    def sweep(self, x: Array, roots: Array, y: Array, Ax: Array, out: Array) -> None:
        self._inner.sweep(x * self._weights, roots, y, Ax, out)
        out *= self._weights

    def squares_adjoint(self, y: Array) -> Array:
        return self._inner.squares_adjoint(y) * self._weights**2


class Transposed(LinearMap):
    def __init__(self, inner: LinearMap) -> None:
        self._inner, self.shape, self.dtype = inner, inner.shape[::-1], inner.dtype

    def forward(self, x: Array, out: Array) -> None:
        self._inner.adjoint(x, out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._inner.forward(y, out)


class Window(LinearMap):
    """`inner`, by default the identity, on some neighbouring rows of a vector."""

    def __init__(
        self, size: int, rows: slice, dtype: np.dtype[Any], inner: LinearMap | None = None
    ) -> None:
        self._inner = inner or Diagonal(len(range(size)[rows]), np.ones(1, dtype))
        self.shape, self.dtype, self._rows = (self._inner.shape[0], size), dtype, rows

    def forward(self, x: Array, out: Array) -> None:
        self._inner.forward(x[self._rows], out)

    def adjoint(self, y: Array, out: Array) -> None:
        out[: self._rows.start] = out[self._rows.stop :] = 0
        self._inner.adjoint(y, out[self._rows])

    def add_adjoint(self, y: Array, out: Array) -> None:
        self._inner.add_adjoint(y, out[self._rows])


class Zero(LinearMap):
    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype = shape, dtype

    def forward(self, x: Array, out: Array) -> None:
        out.fill(0)

    def adjoint(self, y: Array, out: Array) -> None:
        out.fill(0)

    def add_adjoint(self, y: Array, out: Array) -> None:
        pass


class Product(LinearMap):
    """left · right"""

    def __init__(self, left: LinearMap, right: LinearMap) -> None:
        self.shape, self.dtype = (left.shape[0], right.shape[1]), left.dtype
        self._left, self._right, self.traces = left, right, left.traces

    def forward(self, x: Array, out: Array) -> None:
        self._left.forward(self._right.times(x), out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._right.adjoint(self._left.transpose_times(y), out)

    def add_adjoint(self, y: Array, out: Array) -> None:
        self._right.add_adjoint(self._left.transpose_times(y), out)

    def sweep(self, x: Array, roots: Array, y: Array, Ax: Array, out: Array) -> None:
        between = self._right.times(x)
        back = np.empty_like(between)
        self._left.sweep(between, roots, y, Ax, back)
        self._right.adjoint(back, out)

    def block(self, axis: int, width: int) -> Array:
        return (self._right if axis else self._left).block(axis, width)


class Complement(LinearMap):
    """I − inner"""

    def __init__(self, inner: LinearMap) -> None:
        self._inner, self.shape, self.dtype = inner, inner.shape, inner.dtype

    def forward(self, x: Array, out: Array) -> None:
        self._inner.forward(x, out)
        np.subtract(x, out, out=out)

    def adjoint(self, y: Array, out: Array) -> None:
        self._inner.adjoint(y, out)
        np.subtract(y, out, out=out)


class FirstColumns(LinearMap):
    """inner[:, :count]"""

    def __init__(self, inner: LinearMap, count: int) -> None:
        self._inner, self.shape, self.dtype = inner, (inner.shape[0], count), inner.dtype

    def forward(self, x: Array, out: Array) -> None:
        self._inner.forward(np.pad(x, ((0, self._inner.shape[1] - len(x)), (0, 0))), out)

    def adjoint(self, y: Array, out: Array) -> None:
        out[:] = self._inner.transpose_times(y)[: len(out)]


class Stack(LinearMap):
    """Maps of the same columns, one above the other."""

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        cuts = list(accumulate((part.shape[0] for part in maps), initial=0))
        self._parts = [
            (part, slice(*rows)) for part, rows in zip(maps, pairwise(cuts), strict=True)
        ]
        self.shape, self.dtype = (cuts[-1], maps[0].shape[1]), maps[0].dtype
        self.traces = maps[0].traces

    def forward(self, x: Array, out: Array) -> None:
        for part, rows in self._parts:
            part.forward(x, out[rows])

    def adjoint(self, y: Array, out: Array) -> None:
        (part, rows), *others = self._parts
        part.adjoint(y[rows], out)
        for part, rows in others:
            part.add_adjoint(y[rows], out)

    def add_adjoint(self, y: Array, out: Array) -> None:
        for part, rows in self._parts:
            part.add_adjoint(y[rows], out)

    def sweep(self, x: Array, roots: Array, y: Array, Ax: Array, out: Array) -> None:
        for part, rows in self._parts:
            own = roots[rows] if len(roots) > 1 else roots
            if part is self._parts[0][0]:
                part.sweep(x, own, y[rows], Ax[rows], out)
            else:
                part.forward(x, Ax[rows])
                part.add_adjoint(y[rows] + own * (own * Ax[rows]), out)

    def squares_adjoint(self, y: Array) -> Array:
        return np.sum([part.squares_adjoint(y[rows]) for part, rows in self._parts], axis=0)

    def entries(self) -> Any:
        return sparse.vstack([part.entries() for part, _ in self._parts], format="csr")


def is_symmetric(A: LinearMap, width: int = 1, level: float | None = None) -> bool:
    """Whether ⟨A x, y⟩ = ⟨x, A y⟩ for random x and y, by default to rounding."""
    x, y = np.random.default_rng(0).standard_normal((2, A.shape[1], width), A.dtype)
    with np.errstate(all="ignore"):
        terms = np.array([A.times(x) * y, -(A.times(y) * x)], float)
        terms /= abs(terms).max() or 1.0
    error, size = abs(terms.sum(axis=(0, 1))), np.sqrt(np.sum(terms**2, axis=(0, 1)))
    return bool((error <= (level or 256 * np.finfo(A.dtype).eps) * size).all())
