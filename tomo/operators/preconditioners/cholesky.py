"""The change of variable under which a sparse positive definite matrix becomes the identity."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from tomo._checks import Array
from tomo.operators.preconditioners.diagonal import Preconditioner
from tomo.projection.linear_map import aligned_block
from tomo.projection.tiling import lane_batches, lanes_for
from tomo_kernels import triangular

_LEAST_PIVOT = 1e-10  # of its diagonal entry, below which the matrix may be singular


class SparseCholesky(Preconditioner):
    """M = Pᵀ L⁻ᵀ D^-½, where P H Pᵀ = L D Lᵀ and P is an order that keeps L sparse."""

    def __init__(self, lower: Any, pivots: Array, places: Array, dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype = lower.shape, dtype
        self._lower, self._roots, self._places = lower, np.sqrt(pivots)[:, None], places
        below = sparse.csc_array(lower - sparse.eye_array(len(pivots)))
        self._arrays = below.indptr.astype(np.int64), below.indices.astype(np.uint32), -below.data

    @classmethod
    def of(cls, H: Any, dtype: np.dtype[Any]) -> Self | None:
        """None unless H is clearly positive definite."""
        from scipy.sparse.linalg import splu

        try:
            options = {"SymmetricMode": True}
            lu = splu(sparse.csc_array(H), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        except RuntimeError:  # it is exactly singular
            return None
        pivots, places = lu.U.diagonal(), np.array(lu.perm_c)
        is_sound = (
            np.isfinite(pivots).all() and (pivots[places] > _LEAST_PIVOT * H.diagonal()).all()
        )
        is_sound = is_sound and np.array_equal(lu.perm_r, places)
        return cls(lu.L, pivots, places, dtype) if is_sound else None

    def forward(self, x: Array, out: Array) -> None:
        out[:] = self._solved(triangular.solve_transposed, x / self._roots)[self._places]

    def adjoint(self, y: Array, out: Array) -> None:
        out[:] = self._solved(triangular.solve, self._in_order(y)) / self._roots

    def undo(self, x: Array) -> Array:
        return np.asarray(self._lower.T @ self._in_order(x) * self._roots, x.dtype)

    def _in_order(self, block: Array) -> Array:
        ordered = np.empty(block.shape)
        ordered[self._places] = block
        return ordered

    def _solved(self, solve: Any, block: Array) -> Array:
        """In place, in float64."""
        for batch in lane_batches(block.shape[1], block.dtype):
            work = aligned_block(len(block), lanes_for(len(batch)), block.dtype)
            work[:, : len(batch)], work[:, len(batch) :] = block[:, batch], 0
            solve(*self._arrays, work, (0,) * work.shape[1])
            block[:, batch] = work[:, : len(batch)]
        return block
