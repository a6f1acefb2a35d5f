"""The Gram matrix of the smoothest modes, from the same rays on a grid of a few large cells.

A preconditioner needs it only roughly, so each mode is taken as constant within a large cell, and a
sample of the rays stands for them all.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from tomo._checks import Array
from tomo._errors import quietly
from tomo.geometry.rays import Rays
from tomo.operators.algebra import Product
from tomo.operators.data import weigh_rows
from tomo.operators.foreign import foreign_map
from tomo.operators.jacobian import jacobian
from tomo.operators.nuisance.elimination import Elimination
from tomo.operators.operator import Operator
from tomo.operators.preconditioners.basis import AxisModes, along_axis
from tomo.operators.preconditioners.coarse import Modes
from tomo.operators.whitening import WeightedOperator
from tomo.projection.linear_map import LinearMap
from tomo.projection.tiling import lane_batches
from tomo.projection.tracer import Tracer

_CELLS_A_MODE, _RAYS_A_MODE = 1.2, 12  # the first along each axis
_RAYS_A_VALUE = 3  # more, since each nuisance value takes one ray's worth from the sample
_MOST_CELLS = 5000  # whose normal matrix is dense
# Costs, in units of one entry's share of a product with A and one with Aᵀ.
_TRACING, _SPARSE, _DENSE, _FACTORING, _IN_LANES = 40, 4, 6, 0.04, 0.3


def iteration_cost(A: Operator) -> float:
    """Roughly, and whatever the machine, so that the same problem always gets the same choices."""
    inner, cells = _inner(A), A.shape[1]
    entries = A.shape[0] * sum(A.model_shape) / len(A.model_shape)
    if inner.rays is None and inner.nbytes:
        entries = inner.nbytes / (2 + A.dtype.itemsize)
    return entries + 10 * A.shape[0] + 40 * cells + 2e5


def _inner(A: Operator) -> Operator:
    return _inner(A.inner) if isinstance(A, WeightedOperator) else A


def _is_row_by_row(A: Operator) -> bool:
    if not isinstance(A, WeightedOperator):
        return True
    return not isinstance(A.weighting, LinearMap) and _is_row_by_row(A.inner)


class CoarseGrid:
    """Its cells are blocks of the operator's own."""

    def __init__(self, A: Operator, modes: Modes) -> None:
        self._A, self._modes, shape = A, modes, modes.basis.shape
        self._places = np.unravel_index(modes.numbers, shape)
        self._counts = [int(along.max()) + 1 for along in self._places]
        self.shape = tuple(
            min(math.ceil(_CELLS_A_MODE * count), cells)
            for count, cells in zip(self._counts, shape, strict=True)
        )
        self.size = math.prod(self.shape)
        self._has_rows = _inner(A).tuned is not None
        self._sampled, self._elimination = _RAYS_A_MODE * len(modes.numbers), None
        if (
            self._has_rows
            and isinstance(A, WeightedOperator)
            and isinstance(A.weighting, Elimination)
            and _is_row_by_row(A.inner)
        ):
            self._A, self._elimination = A.inner, A.weighting
            self._sampled += _RAYS_A_VALUE * A.weighting.size

    def cost(self) -> float:
        """Of `gram` and one factorization of it."""
        count, rays, crossed = len(self._modes.numbers), self._A.shape[0], sum(self.shape) / 1.5
        if not self._has_rows:
            gram = _IN_LANES * count * iteration_cost(self._A)
        elif not _is_row_by_row(self._A):
            gram = rays * (crossed * _TRACING + count * (_IN_LANES * crossed + 10))
        elif self.size > _MOST_CELLS:
            gram = math.inf
        else:
            gram = min(rays, self._sampled) * crossed * (_TRACING + _SPARSE * crossed)
            gram += _DENSE * self.size**2
            if self._elimination:
                values = self._elimination.size
                gram += _FACTORING * values * count * (count + values / 4)
        return gram + _FACTORING * count**3

    def gram(self, weights: Array | None) -> Array:
        """About Wᵀ AᵀA W, with those weights on A's rows."""
        A = self._A
        if not self._has_rows:
            return self._modes.gram(weigh_rows(A.linear_map, weights))
        if not _is_row_by_row(A):
            return self._by_products(weigh_rows(self._whole(A), weights))
        if elimination := self._elimination:
            weights = elimination.weights  # the eliminated problem has none of its own
        weights = outer = np.ones(A.shape[0]) if weights is None else weights
        while isinstance(A, WeightedOperator):
            weights, A = weights * np.asarray(A.weighting), A.inner
        numbers, factors = _sample(A, weights, self._sampled)
        rows = sparse.diags_array(factors) @ self._rows(A, numbers)
        size = abs(rows.data).max(initial=0) or 1.0
        rows = (rows / size).astype(np.float32)
        gram = self._on_modes(self._on_modes((rows.T.tocsr() @ rows).toarray()).T)
        if elimination:
            own = factors * outer[numbers] / weights[numbers]
            gram -= elimination.of_sample(numbers, own).explained(rows, self._on_modes)
        return gram.T.astype(float, order="C") * size**2

    def gram_of_diagonal(self, squares: Array) -> Array:
        """About Wᵀ diag(squares) W."""
        sums = np.bincount(self._owners(), squares, self.size)
        vectors = self._vectors()
        return vectors.T @ (sums[:, None] * vectors)

    def _cuts(self) -> list[Array]:
        return list(map(_cuts, self._modes.basis.axes, self._counts, self.shape))

    def _owners(self) -> Array:
        """For each of the operator's cells, the large one that holds it."""
        by_axis = (np.repeat(np.arange(len(cuts) - 1), np.diff(cuts)) for cuts in self._cuts())
        return np.ravel_multi_index(np.ix_(*by_axis), self.shape).reshape(-1)

    def _rows(self, A: Operator, numbers: Array) -> Any:
        assert A.grid
        if A.rays is None:
            rows = A.linear_map.entries()[numbers].astype(float)
            parts = rows.data, self._owners()[rows.indices], rows.indptr
            rows = sparse.csr_array(parts, (len(numbers), self.size))
            rows.sum_duplicates()
            return rows
        edges = (faces[cuts] for faces, cuts in zip(A.grid.edges, self._cuts(), strict=True))
        grid = A.grid.with_edges(*edges)
        ends = Tracer(grid, A.rays).ends_of(numbers)[..., 3 - grid.ndim :]
        with quietly():  # of rays outside, which has been said
            return jacobian(grid, Rays(ends[:, 0], ends[:, 1]))

    def _whole(self, A: Operator) -> LinearMap:
        if not isinstance(A, WeightedOperator):
            return foreign_map("A", self._rows(A, np.arange(A.shape[0])), A.dtype)
        if isinstance(A.weighting, LinearMap):
            return Product(A.weighting, self._whole(A.inner))
        return weigh_rows(self._whole(A.inner), A.weighting)

    def _by_axis(self) -> list[Array]:
        """The modes' means over the large cells, scaled to make up for what the mean loses."""
        means = []
        for axis, count, cuts in zip(
            self._modes.basis.axes, self._counts, self._cuts(), strict=True
        ):
            vectors, sizes = axis.first(count), np.diff(cuts)
            mean = np.add.reduceat(vectors, cuts[:-1]) / sizes[:, None]
            means.append(mean / np.maximum(sizes @ mean**2 / np.sum(vectors**2, axis=0), 0.5))
        return means

    def _vectors(self) -> Array:
        columns = (means[:, at] for means, at in zip(self._by_axis(), self._places, strict=True))
        return reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), columns)

    def _by_products(self, rows: LinearMap) -> Array:
        vectors = self._vectors()
        pulls = np.empty_like(vectors)
        for batch in lane_batches(vectors.shape[1], rows.dtype):
            block = np.ascontiguousarray(vectors[:, batch], rows.dtype)
            pulls[:, batch] = rows.transpose_times(rows.times(block))
        return vectors.T @ pulls

    def _on_modes(self, block: Array) -> Array:
        """From a row for each large cell to one for each mode."""
        if not block.size:
            return np.empty((len(self._modes.numbers), 0), block.dtype)
        values = np.ascontiguousarray(block).reshape(*self.shape, -1)
        for axis, vectors in enumerate(self._by_axis()):
            values = along_axis(vectors.T.astype(block.dtype), values, axis)
        return values.reshape(-1, block.shape[1])[np.ravel_multi_index(self._places, self._counts)]


def _cuts(axis: AxisModes, modes: int, parts: int) -> Array:
    """The faces of large cells that hold equal shares of the first modes.

    Where cells are wide the modes change within few of them, and even blocks would miss that.
    """
    steps, cells = np.arange(parts + 1), len(axis.gains)
    if axis.vectors is None:
        return steps * cells // parts
    shares = np.sum(axis.first(modes) ** 2, axis=1) * (1 if axis.widths is None else axis.widths)
    totals = np.append(0, np.cumsum(shares))
    # The odd offset keeps rounding from deciding a tie, as in the middle of a symmetric axis.
    faces = np.interp(steps * totals[-1] / parts, totals, np.arange(cells + 1)) + 0.4871
    return np.maximum.accumulate(faces.astype(int) - steps).clip(0, cells - parts) + steps


def _sample(A: Operator, weights: Array, count: int) -> tuple[Array, Array]:
    """About so many rows, the heavy ones more often, and the weights that make up for the rest."""
    used = np.flatnonzero(weights)
    if len(used) <= count:
        return used, weights[used]
    shares = (weights[used] / weights.max()) ** 2
    if isinstance(A.rays, Rays):
        lengths = A.rays.lengths
        shares *= lengths[used] / (lengths.max() or 1)
    # Half are drawn evenly, since light rows may be all that some cells have.
    chances = np.minimum(count / 2 * (shares / (shares.sum() or 1) + 1 / len(used)), 1)
    drawn = np.random.default_rng(0).random(len(used)) < chances
    return used[drawn], weights[used[drawn]] / np.sqrt(chances[drawn])
