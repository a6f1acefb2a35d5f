"""The two-level preconditioner for a smoothed problem.

Above some wavenumber the smoothing outweighs the data, and a change of basis inverts it. Below it,
the problem is solved directly on the smoothest modes. What the data contribute to either level does
not depend on the penalties' weights or on the measured values, so it is kept with the operator.
"""

import hashlib
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lapack

from tomo._blas import serial_blas
from tomo._checks import Array
from tomo.inversion.objective import Regularization
from tomo.operators.data import weigh_rows
from tomo.operators.operator import Operator
from tomo.operators.preconditioners.basis import GridBasis
from tomo.operators.preconditioners.coarse import Modes, TwoLevel
from tomo.operators.preconditioners.coarse_grid import CoarseGrid, iteration_cost
from tomo.operators.preconditioners.in_modes import Diagonalizing
from tomo.projection.linear_map import LinearMap

_FEWEST_CELLS = 400  # below which a whole solve costs about as much as the set-up
_SET_UP = 5  # iterations' worth of work
_MOST_MODES, _CELLS_A_MODE, _MOST_FREE = 2048, 2, 16
# Fine modes pull on the coarse ones, and the data's gain is far from even over the cells. So they
# are taken as stiffer, by a factor on the penalty and one on that gain's mean.
_STIFFER_PENALTY, _STIFFER_DATA = 4, 2
_ROUGH = 1e-3  # the coarse Gram matrix's error, as a share of the typical gain at each wavenumber
_TOO_LIGHT = 0.015
# Of the best seen free mode's gain: below these, that error could hide a mode, or it is not seen.
_FAINT, _UNSEEN = 3e-2, 1e-4

_latest: WeakKeyDictionary[Operator, tuple[Any, "CoarseProblem"]] = WeakKeyDictionary()


def two_level(
    terms: Regularization, weights: Array | None, effort: float = 1, lightest: float = _TOO_LIGHT
) -> TwoLevel | None:
    """M, where M Mᵀ is near the inverse of the normal matrix of ``terms.system(weights)``.

    None if it does not apply or pay, or could change the answer. `effort` multiplies the work
    that is spent on the set-up, for those who will solve many times. `lightest` is the least
    ratio of the smoothing's greatest gain to the data's mean one at which it is taken to pay.
    """
    A = terms.A
    if not (A.grid and terms.parts["smooth"]) or terms.parts["penalty"] or terms.has_fixed:
        return None
    if A.shape[1] < _FEWEST_CELLS:
        return None
    by_axis = terms.by_axis(terms.smooth)
    proportions = (by_axis / by_axis.max()).astype(np.float32).astype(float)
    rows = None if weights is None else hashlib.sha1(weights.tobytes()).digest()
    key = rows, proportions.tobytes(), terms.order, terms.volumes is None, effort
    with serial_blas(), np.errstate(all="ignore"):
        known, coarse = _latest.get(A, (None, None))
        if coarse is None or known != key:
            basis = GridBasis.of_smoothing(A.grid, terms.order, by_volume=terms.volumes is not None)
            coarse = CoarseProblem(A, weights, basis, proportions, effort)
            _latest[A] = key, coarse
        return coarse.preconditioner(terms, weights, lightest)


class CoarseProblem:
    """What the weighted data say about the modes. It must not hold A, whose life it shares."""

    def __init__(
        self,
        A: Operator,
        weights: Array | None,
        basis: GridBasis,
        proportions: Array,
        effort: float,
    ) -> None:
        rows, roughness = weigh_rows(A.linear_map, weights), basis.gains(proportions)
        self.modes = _affordable(A, basis, roughness, effort)
        self._gains, self._gram = typical_gains(rows, basis), np.empty(0)
        self._data_count = A.shape[0] if weights is None else np.count_nonzero(weights)
        # The modes that smoothing does not see come first. Their images have to be exact.
        self._free = count = int(np.count_nonzero(roughness == 0))
        self._seen = None
        if count <= _MOST_FREE:
            free = Modes(basis, self.modes.numbers[:count]).expand(np.eye(count, dtype=A.dtype))
            images = rows.times(free).astype(float)
            self._seen = images.T @ images

    def preconditioner(
        self, terms: Regularization, weights: Array | None, lightest: float
    ) -> TwoLevel | None:
        basis, numbers, dtype = self.modes.basis, self.modes.numbers, terms.A.dtype
        penalty, few = basis.gains(terms.by_axis(terms.smooth)), basis.size / self._data_count
        if not penalty.max() > lightest * max(few, 1) * self._gains.mean():
            return None
        if self._seen is None and not terms.damps_every_cell:
            return None
        if not self._gram.size:
            self._gram = CoarseGrid(terms.A, self.modes).gram(weights)
        matrix, diagonal = self._gram.copy(), penalty[numbers] + _ROUGH * self._gains[numbers]
        is_exact = all(axis.is_exact for axis in basis.axes)
        if (damping := terms.on_grid.damping) is not None:
            squares = np.broadcast_to(damping.astype(float) ** 2, basis.size)
            each = squares if terms.volumes is None else squares / basis.volumes()
            penalty += each.mean()
            if np.ptp(each) > 8 * np.finfo(dtype).eps * each.mean():
                is_exact = False
                matrix += CoarseGrid(terms.A, self.modes).gram_of_diagonal(squares)
            else:
                diagonal += each.mean()
        matrix[np.diag_indices_from(matrix)] += diagonal
        fine = (_STIFFER_PENALTY * penalty + _STIFFER_DATA * self._gains)[:, None] ** -0.5
        if not (np.isfinite(matrix).all() and self._settle_free_modes(terms, matrix)):
            return None
        upper, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
        factor = lapack.dtrtri(upper, overwrite_c=True)[0].astype(dtype, copy=False)
        scales = None if terms.scaling is None else 1 / terms.scaling[:, None]
        change = (Diagonalizing if is_exact else TwoLevel)(self.modes, factor, fine, scales)
        if isinstance(change, Diagonalizing):
            change.penalties = np.sqrt(penalty)[:, None].astype(dtype)
        is_sound = all(np.isfinite(part).all() for part in (factor, change.fine, 1 / change.fine))
        return change if is_sound and not failed else None

    def _settle_free_modes(self, terms: Regularization, matrix: Array) -> bool:
        """Whether the model will be the one that is found without a preconditioner.

        Cross-well rays, say, do not see a slope from well to well, and nor do second differences.
        Such a mode is cut off from the others in the matrix, so that no step moves along it.
        """
        if self._seen is None or terms.damps_every_cell:
            return terms.damps_every_cell
        if not _UNSEEN**2 * self._gains.max() < np.trace(self._seen) < np.inf:
            return False
        squares, turn = np.linalg.eigh(self._seen)
        faint, unseen = (squares < share**2 * squares[-1] for share in (_FAINT, _UNSEEN))
        if not faint.any():
            return True
        is_plain = terms.scaling is None and terms.volumes is None
        if terms.damp or (unseen.any() and not is_plain):
            return False
        free = slice(self._free)
        rest = turn[:, ~faint] @ turn[:, ~faint].T
        matrix[free], own = rest @ matrix[free], np.where(unseen, squares[-1], squares) * faint
        matrix[:, free] = matrix[:, free] @ rest
        matrix[free, free] += turn * own @ turn.T
        return True


def _affordable(A: Operator, basis: GridBasis, roughness: Array, effort: float) -> Modes:
    count = min(_MOST_MODES, basis.size // _CELLS_A_MODE)
    low = np.flatnonzero(roughness <= np.partition(roughness, count)[count])
    # Equal modes must keep their order, whatever the rounding of their gains.
    rounded = (roughness[low] / roughness.max()).astype(np.float32)
    smoothest = low[np.argsort(rounded, kind="stable")]
    budget = _SET_UP * effort * iteration_cost(A)
    while count > _MOST_FREE and CoarseGrid(A, Modes(basis, smoothest[:count])).cost() > budget:
        count = max(int(0.85 * count), _MOST_FREE)
    return Modes(basis, smoothest[:count])


def typical_gains(rows: LinearMap, basis: GridBasis) -> Array:
    """The diagonal of Wᵀ AᵀA W, from one vector of random signs, averaged over nearby modes."""
    signs = np.random.default_rng(0).integers(2, size=(rows.shape[0], 1)) * 2 - 1
    amounts = basis.analyse(rows.transpose_times(signs.astype(rows.dtype)))
    squares = amounts.astype(float).reshape(basis.shape) ** 2
    reach = round(100 ** (1 / squares.ndim) / 2)
    for axis, cells in enumerate(basis.shape):
        lines, total = np.moveaxis(squares, axis, 0), squares.copy()
        sums, counts = np.moveaxis(total, axis, 0), np.ones(cells)
        for shift in range(1, min(reach, cells // 8) + 1):
            sums[shift:] += lines[:-shift]
            sums[:-shift] += lines[shift:]
            counts[shift:] += 1
            counts[:-shift] += 1
        sums /= counts.reshape(-1, *[1] * (sums.ndim - 1))
        squares = total
    return squares.reshape(-1)
