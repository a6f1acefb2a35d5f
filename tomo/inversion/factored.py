"""A preconditioner for maps from short paths, by a sparse factorization of the normal matrix.

Stations crowd in some places and are missing in others, so no one gain at each wavenumber describes
their data, as the two-level preconditioner assumes. But short paths tie each cell to few others.

The weights are rounded to powers of 16. One factor then serves a range of them, and what a solve
does never depends on those before it.
"""

import hashlib
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from tomo._blas import serial_blas
from tomo._checks import Array
from tomo._errors import quietly
from tomo.geometry.sphere import SphereGrid
from tomo.inversion.objective import Regularization
from tomo.operators.entries import entries, stored_entries
from tomo.operators.nuisance.elimination import Elimination
from tomo.operators.operator import Operator
from tomo.operators.preconditioners.cholesky import SparseCholesky
from tomo.operators.whitening import WeightedOperator
from tomo.projection.linear_map import LinearMap

_BASE = 16.0
#: No singular value of the preconditioned system is less, unless nuisance terms have taken from it.
LEAST_GAIN = _BASE**-0.5
_FEWEST_CELLS, _MOST_CELLS, _MOST_ENTRIES = 400, 100_000, 2**23
_CROWDED = 15.0  # the data's largest diagonal entry over their mean one
_LONGEST = 100  # cells that the average entry's path crosses
_MOST_WORK = 5e4  # for each of A's entries: the operations within the normal matrix's envelope
_LIGHT = 2.0  # the data's largest diagonal entry over the smoothing's usual one
_UNSEEN = 1e-4  # the share of a uniform model's data that nuisance terms leave
_KEPT = 2

_latest: WeakKeyDictionary[Operator, tuple[Any, "_DataGram"]] = WeakKeyDictionary()


def factored(terms: Regularization, weights: Array | None) -> SparseCholesky | None:
    """M, where M Mᵀ is near the inverse of the normal matrix of ``terms.system(weights)``.

    None if it does not apply or pay, or if there may be several minimizers.
    """
    A = terms.A
    if not (isinstance(A.grid, SphereGrid) and _FEWEST_CELLS <= A.shape[1] <= _MOST_CELLS):
        return None
    if not terms.parts["smooth"] or terms.parts["penalty"] or terms.scaling is not None:
        return None
    if not (plain := _plain_rows(terms, weights)):
        return None
    rays, factors = plain
    key = hashlib.sha1(factors.tobytes()).digest()
    known, normal = _latest.get(rays, (None, None))
    with serial_blas(), np.errstate(all="ignore"):
        if normal is None or known != key:
            _latest[rays] = key, (normal := _DataGram(rays, factors))
        return normal.factor(terms)


def _plain_rows(terms: Regularization, weights: Array | None) -> tuple[Operator, Array] | None:
    """The rays' own operator and a factor on each row, without any nuisance terms."""
    A, factors = terms.A, np.ones(terms.A.shape[0]) if weights is None else weights.astype(float)
    ones = np.ones(A.shape[1])
    if isinstance(A, WeightedOperator) and isinstance(A.weighting, Elimination):
        if not terms.is_surely_unique:
            return None
        left, own, A = A.matvec(ones), A.weighting.weights, A.inner
        factors = np.ones(A.shape[0]) if own is None else np.resize(own.astype(float), A.shape[0])
        if np.linalg.norm(left) < _UNSEEN * np.linalg.norm(factors * A.matvec(ones)):
            return None
    while isinstance(A, WeightedOperator):
        if isinstance(A.weighting, LinearMap):
            return None
        factors, A = factors * A.weighting, A.inner
    return (A, factors) if stored_entries(A) <= _MOST_ENTRIES else None


class _DataGram:
    """The data's part of the normal matrix, if uneven and sparse enough. It must not hold A."""

    def __init__(self, A: Operator, factors: Array) -> None:
        self._gram: Any = None
        self._factors: dict[Any, SparseCholesky | None] = {}
        with quietly():
            rows = sparse.diags_array(factors) @ entries(A).astype(float)
        if np.sum(np.diff(rows.indptr).astype(float) ** 2) > _LONGEST * rows.nnz:
            return
        squares = np.bincount(rows.indices, rows.data**2, A.shape[1])
        if not squares.max() > _CROWDED * squares.mean():
            return
        gram = sparse.csr_array(rows.T @ rows)
        pairs, reach = gram.tocoo(), np.full(A.shape[1], float(A.model_shape[1]))
        np.maximum.at(reach, pairs.row, pairs.row - pairs.col)
        if np.sum(reach**2) <= _MOST_WORK * rows.nnz:
            self._gram = gram

    def factor(self, terms: Regularization) -> SparseCholesky | None:
        if self._gram is None:
            return None
        widths = np.array([sides.mean() for sides in terms.grid.sides()])
        stiffness = np.sum((terms.by_axis(terms.smooth) * (2 / widths) ** terms.order) ** 2) / 2
        if not self._gram.diagonal().max() > _LIGHT * stiffness:
            return None
        # In this unit of weight, the range of the first factor ends where the factors begin.
        largest = np.max(terms.smooth)
        unit = largest * (self._gram.diagonal().max() / (_LIGHT * stiffness * _BASE)) ** 0.5
        unit = float(np.float32(unit))
        shares = np.divide(terms.smooth, largest)
        near = terms.with_weight("smooth", shares * unit * _rounded(largest / unit))
        near = near.with_weight("damp", _rounded(terms.damp)) if terms.damp else near
        damping, smoothing, order = near.on_grid
        key = None if damping is None else damping.tobytes(), smoothing.tobytes(), order
        if key not in self._factors:
            assert near.penalties
            rows = near.penalties.entries().astype(float)
            factor = SparseCholesky.of(self._gram + rows.T @ rows, terms.A.dtype)
            self._factors = dict([*self._factors.items(), (key, factor)][-_KEPT:])
        return self._factors[key]


def _rounded(weight: float) -> float:
    return float(_BASE ** np.round(np.log(weight) / np.log(_BASE)))
