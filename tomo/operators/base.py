"""The interface through which the engine multiplies."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tomo._checks import Array

CACHE_LINE = 64


def aligned_block(rows: int, width: int, dtype: np.dtype[Any]) -> Array:
    """An empty block in which no row's lanes straddle two cache lines."""
    raw = np.empty(rows * width + CACHE_LINE, dtype)
    skip = -raw.ctypes.data % CACHE_LINE // dtype.itemsize
    return raw[skip : skip + rows * width].reshape(rows, width)


class LinearMap(ABC):
    """Products with blocks of vectors, unchecked.

    A block has one vector in each column, is C-contiguous and has the map's dtype. Products
    overwrite `out`, keep no state and may be called from several threads at once.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]

    @abstractmethod
    def forward(self, x: Array, out: Array) -> None:
        """out = A x"""

    @abstractmethod
    def adjoint(self, y: Array, out: Array) -> None:
        """out = Aᵀ y"""

    def add_adjoint(self, y: Array, out: Array) -> None:
        """out += Aᵀ y"""
        out += self.transpose_times(y)

    def times(self, x: Array) -> Array:
        out = aligned_block(self.shape[0], x.shape[1], self.dtype)
        self.forward(x, out)
        return out

    def apply(self, vector: Array) -> Array:
        """A times one flat vector of any real dtype."""
        return self.times(np.array(vector[:, None], self.dtype))[:, 0]

    def transpose_times(self, y: Array) -> Array:
        out = aligned_block(self.shape[1], y.shape[1], self.dtype)
        self.adjoint(y, out)
        return out
