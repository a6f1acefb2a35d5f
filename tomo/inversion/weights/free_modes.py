"""The models that no penalty sees, such as a constant under smoothing. Data alone fix them."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from tomo._checks import Array
from tomo.inversion.objective import Objective
from tomo.operators.algebra import Dense, Product, Stack
from tomo.operators.data import weigh_rows
from tomo.projection.linear_map import LinearMap
from tomo.solvers.gain import estimate_norm
from tomo.solvers.inverse import Inverse
from tomo.solvers.loop import DEFAULT_TOL, Limits

_MOST_STEPS = 200
_FEW = 64  # modes, for which dense algebra is cheap
_NIL = {"float32": 1e-5, "float64": 1e-10}  # as a share of a map's norm


class _SparseColumns(LinearMap):
    def __init__(self, columns: Any, dtype: np.dtype[Any]) -> None:
        self._columns, self.shape, self.dtype = columns.astype(dtype), columns.shape, dtype

    def forward(self, x: Array, out: Array) -> None:
        out[:] = self._columns @ x

    def adjoint(self, y: Array, out: Array) -> None:
        out[:] = self._columns.T @ y


class FreeModes:
    def __init__(self, terms: Objective, name: str, data_weights: Array | None) -> None:
        dtype = terms.A.dtype
        modes = _undamped(terms) if name == "damp" else _unsmoothed(terms)
        others = [part for key, parts in terms.parts.items() if key != name for part in parts]
        self._weighted, self._own = weigh_rows(terms.A.linear_map, data_weights), modes
        self._others = Stack(others) if others else None
        if self._others and modes.shape[1]:
            modes = _unseen(self._others, modes)
        self._images: LinearMap | None = None
        if modes.shape[1] == 1:  # as under plain smoothing: one product then serves every fit
            self._images = Dense(self._weighted.times((modes @ np.eye(1)).astype(dtype)))
        elif modes.shape[1]:
            self._images = Product(self._weighted, _SparseColumns(modes, dtype))

    def fit(self, sides: Array) -> Array:
        """The part of each column of weighted data that these modes explain."""
        if not (images := self._images):
            return np.zeros(sides.shape)
        inverse = Inverse(images, Limits(DEFAULT_TOL[images.dtype.name], _MOST_STEPS))
        return images.times(inverse.times(sides.astype(images.dtype))).astype(float)

    def log_determinant(self) -> float:
        """ln det H − ln det P at an endless weight. For very many modes it is left out."""
        if not 0 < self._own.shape[1] <= _FEW:
            return 0.0
        if not self._others:
            return _log_determinant(self._weighted, self._own)
        both = Stack([self._weighted, self._others])
        return _log_determinant(both, self._own) - _log_determinant(self._others, self._own)


def _fixed(terms: Objective) -> Array:
    return np.zeros(terms.A.shape[1], bool) if terms.scaling is None else terms.scaling == 0


def _undamped(terms: Objective) -> Any:
    weights = 1.0 if terms.cell_weights is None else terms.cell_weights
    cells = np.flatnonzero((weights == 0) & ~_fixed(terms))
    entries = np.ones(len(cells)), (cells, np.arange(len(cells)))
    return sparse.csc_array(entries, shape=(terms.A.shape[1], len(cells)))


def _unsmoothed(terms: Objective) -> Any:
    """Polynomials below the order along the smoothed axes, that vanish on the fixed cells.

    Along any other axis, each layer of cells has its own.
    """
    grid, order = terms.grid, terms.order
    axes = [k for k, w in enumerate(terms.by_axis(1.0)) if w and grid.shape[k] > order]
    centers = (grid.centers[k] - grid.centers[k].mean() for k in axes)
    counts = (1 if grid.wraps(k) else order for k in axes)  # no slope goes around the globe
    powers = (np.vander(c / np.ptp(c), count) for c, count in zip(centers, counts, strict=True))
    basis = reduce(np.kron, (np.linalg.qr(one)[0] for one in powers))
    cells = np.moveaxis(np.arange(grid.size).reshape(grid.shape), axes, range(-len(axes), 0))
    cells = cells.reshape(-1, len(basis))
    held = _fixed(terms)[cells][..., None] * basis
    values, vectors = np.linalg.eigh(held.swapaxes(1, 2) @ held)
    layers, kept = np.nonzero(values < 1e-13)
    entries = vectors[layers, :, kept] @ basis.T
    starts = np.arange(len(layers) + 1) * len(basis)
    return sparse.csc_array(
        (entries.ravel(), cells[layers].ravel(), starts), shape=(grid.size, len(layers))
    )


def _unseen(rows: LinearMap, modes: Any) -> Any:
    """Those of their combinations that the rows do not see. Of very many, none is looked for."""
    if modes.shape[1] > _FEW:
        return modes[:, :0]
    values, vectors = _seen(rows, modes)
    return modes @ vectors[len(values) :].T


def _log_determinant(rows: LinearMap, modes: Any) -> float:
    return 2 * float(np.log(_seen(rows, modes)[0]).sum())


def _seen(rows: LinearMap, modes: Any) -> tuple[Array, Array]:
    """The rows' singular values on the modes that are not 0, and all the right vectors."""
    images = rows.times(np.ascontiguousarray(modes.toarray(), rows.dtype))
    _, values, vectors = np.linalg.svd(np.linalg.qr(images.astype(float), mode="r"))
    least = _NIL[rows.dtype.name] * estimate_norm(rows, np.random.default_rng(0))
    return values[values > least], vectors
