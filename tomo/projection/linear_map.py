"""The interface through which the engine multiplies."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from tomo import _threads
from tomo._checks import Array
from tomo._errors import InputError

CACHE_LINE = 64
#: The most products that are spent on finding a map's entries.
MOST_PROBED = 8192
_PROBES = 32


def aligned_block(rows: int, width: int, dtype: np.dtype[Any]) -> Array:
    """An empty block in which no row's lanes straddle two cache lines."""
    if width == 1:
        return np.empty((rows, 1), dtype)
    raw = np.empty(rows * width + CACHE_LINE, dtype)
    skip = -raw.ctypes.data % CACHE_LINE // dtype.itemsize
    return raw[skip : skip + rows * width].reshape(rows, width)


def clear(block: Array) -> None:
    spans = _threads.split_evenly(len(block), _threads.threads_for(block.size / 4))
    _threads.run(lambda span: block[span[0] : span[1]].fill(0), spans)


class LinearMap(ABC):
    """Products with blocks of vectors, unchecked.

    A block has one vector in each column, is C-contiguous and has the map's dtype. Products
    overwrite `out`, keep no state and may be called from several threads at once.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    #: Whether products trace rays, so that `sweep` is faster than two of them.
    traces = False

    @abstractmethod
    def forward(self, x: Array, out: Array) -> None:
        """out = A x"""

    @abstractmethod
    def adjoint(self, y: Array, out: Array) -> None:
        """out = Aᵀ y"""

    def add_adjoint(self, y: Array, out: Array) -> None:
        """out += Aᵀ y"""
        out += self.transpose_times(y)

    def sweep(self, x: Array, roots: Array, y: Array, Ax: Array, out: Array) -> None:
        """Both products in one pass: Ax = A x and out = Aᵀ(y + roots²·Ax).

        `roots` are the square roots of the rows' weights. One row of them may stand for all.
        """
        self.forward(x, Ax)
        self.adjoint(y + roots * (roots * Ax), out)

    def squares_adjoint(self, y: Array) -> Array:
        """Bᵀy, where B has the squares of A's entries and y ≥ 0. By default, a random estimate."""
        random, total = np.random.default_rng(0), np.zeros((self.shape[1], y.shape[1]), self.dtype)
        for _ in range(_PROBES):
            signs = random.choice(np.array([-1, 1], self.dtype), (len(y), 1))
            total += self.transpose_times(signs * np.sqrt(y)) ** 2 / _PROBES
        return total

    def entries(self) -> Any:
        """As a CSR array without repeats. By default, from a product for each row or column."""
        count, tall = min(self.shape), self.shape[0] >= self.shape[1]
        if count > MOST_PROBED:
            raise InputError(
                f"this method needs the entries of an operator of shape {self.shape}; "
                'give it as a sparse array, or use method="lsqr"'
            )
        multiply = self.times if tall else self.transpose_times
        units = (np.eye(count, min(_PROBES, count - k), -k) for k in range(0, count, _PROBES))
        matrix = sparse.hstack([sparse.csc_array(multiply(u.astype(self.dtype))) for u in units])
        return sparse.csr_array(matrix if tall else matrix.T)

    def block(self, axis: int, width: int) -> Array:
        """An uninitialized block of `width` vectors, each as long as that axis of the map."""
        return aligned_block(self.shape[axis], width, self.dtype)

    def times(self, x: Array) -> Array:
        out = self.block(0, x.shape[1])
        self.forward(x, out)
        return out

    def apply(self, vector: Array) -> Array:
        """A times one flat vector of any real dtype."""
        return self.times(np.array(vector[:, None], self.dtype))[:, 0]

    def transpose_times(self, y: Array) -> Array:
        out = self.block(1, y.shape[1])
        self.adjoint(y, out)
        return out
