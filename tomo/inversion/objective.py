"""The terms of the objective, checked and turned into rows of one least-squares system."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array, Shape
from tomo._errors import InputError, warn
from tomo.geometry.grid import Grid
from tomo.operators.algebra import Diagonal, ScaledColumns, ScaledRows, Stack
from tomo.operators.base import LinearMap
from tomo.operators.differences import Differences
from tomo.operators.foreign import foreign_map
from tomo.operators.operator import Operator


class Data:
    """The data in use, as flat float64. Masked ones have the value 0 and the weight 0."""

    def __init__(
        self, shape: Shape, data: ArrayLike, sigma: ArrayLike | None, mask: ArrayLike | None
    ) -> None:
        ignored = np.zeros(shape, bool).reshape(-1)
        if mask is not None:
            ignored |= _checks.flatten("mask", _checks.boolean_array("mask", mask), shape)
        if isinstance(data, np.ma.MaskedArray):
            ignored |= _checks.flatten("data", np.ma.getmaskarray(data), shape)
            data = data.data
        self.used = ~ignored
        self.count = int(np.count_nonzero(self.used))
        if not self.count:
            raise InputError(f"all {len(ignored):,} data are masked, so there is nothing to fit")

        values = self._shaped("data", data, shape, scalar=False)
        self._require("data", values, np.isfinite(values), "finite or masked")
        self.values = np.where(self.used, values.reshape(-1), 0.0)

        self.weights: Array | None = self.used.astype(np.float64) if ignored.any() else None
        if sigma is not None:
            if isinstance(sigma, np.ma.MaskedArray):
                sigma = np.ma.filled(sigma.astype(np.float64), np.nan)
            errors = self._shaped("sigma", sigma, shape, scalar=True)
            with np.errstate(all="ignore"):
                weights = 1 / errors
            self._require(
                "sigma", errors, (weights > 0) & (weights < np.inf), "positive and finite"
            )
            self.weights = np.where(self.used, weights.reshape(-1), 0.0)

    def _shaped(self, name: str, value: ArrayLike, shape: Shape, *, scalar: bool) -> Array:
        array = _checks.real_array(name, value)
        _checks.flatten(name, array, shape, scalar=scalar)
        return np.asarray(array, np.float64)

    def _require(self, name: str, values: Array, valid: Array, expected: str) -> None:
        excused = ~self.used.reshape(values.shape) if values.ndim else False
        _checks.require(name, values, valid | excused, expected)


class Regularization:
    """Everything in the objective that does not depend on the data.

    The unknown of the system is x, where model = reference + scaling·x.
    """

    def __init__(
        self,
        A: Operator,
        *,
        damp: float = 0.0,
        smooth: ArrayLike = 0.0,
        smooth_order: int = 1,
        reference: ArrayLike | None = None,
        cell_weights: ArrayLike | None = None,
        fixed: ArrayLike | None = None,
        penalty: Any = None,
    ) -> None:
        self.A = A
        self.damp = _checks.number("damp", damp, "non-negative")
        by_axis = _checks.per_axis("smooth", smooth, len(A.model_shape), "non-negative")
        self.smooth = tuple(by_axis.tolist()) if np.ndim(smooth) else float(by_axis[0])
        _checks.one_of("smooth_order", smooth_order, (1, 2))
        self.reference = None if reference is None else self.cells("reference", reference)

        weights = np.ones(1)
        self.scaling: Array | None = None
        if cell_weights is not None:
            # Without damping they only choose among equally good models, by dividing the columns.
            sign: _checks.Sign = "non-negative" if self.damp else "positive"
            weights = self.cells("cell_weights", cell_weights, sign)
            if not self.damp:
                self.scaling = (weights.min() / weights).astype(A.dtype)
        if fixed is not None:
            free = ~_checks.flatten("fixed", _checks.boolean_array("fixed", fixed), A.model_shape)
            self.scaling = free.astype(A.dtype) if self.scaling is None else free * self.scaling

        self._penalties: list[LinearMap] = []
        if self.damp:
            diagonal = _checks.finite_array("damp", self.damp * weights, A.dtype)
            self._penalties.append(Diagonal(A.shape[1], diagonal))
        if by_axis.any():
            self._penalties += _roughness(A, by_axis, int(smooth_order))
        if penalty is not None:
            self._penalties.append(_own_penalty(A, penalty))

    def cells(self, name: str, value: ArrayLike, sign: _checks.Sign = "any") -> Array:
        """One float64 for each cell, from that many or from one for all."""
        array = _checks.finite_array(name, value, sign=sign)
        flat = _checks.flatten(name, array, self.A.model_shape, scalar=True)
        return np.broadcast_to(flat, self.A.shape[1])

    def system(self, data_weights: Array | None) -> LinearMap:
        system = self.A._map
        if data_weights is not None:
            system = ScaledRows(_checks.finite_array("1/sigma", data_weights, self.A.dtype), system)
        if self._penalties:
            system = Stack([system, *self._penalties])
        return system if self.scaling is None else ScaledColumns(system, self.scaling)

    def unknown(self, model: Array) -> Array:
        change = model if self.reference is None else model - self.reference
        if self.scaling is None:
            return change
        return np.divide(change, self.scaling, out=np.zeros(len(change)), where=self.scaling > 0)

    def model(self, unknown: Array) -> Array:
        model = unknown if self.scaling is None else unknown * self.scaling
        model = model if self.reference is None else model + self.reference
        return _checks.finite_array("the solution", model, self.A.dtype).reshape(self.A.model_shape)


def _roughness(A: Operator, by_axis: Array, order: int) -> Iterator[LinearMap]:
    grid = A.grid
    if grid is None:
        warn(
            f"A has no grid, so its {A.shape[1]:,} columns are smoothed as one line of unit cells; "
            "pass grid= to say where they are"
        )
        grid = Grid(A.shape[1])
    for axis, weight in enumerate(by_axis):
        if weight and grid.shape[axis] > order:
            yield Differences(grid, axis, order, weight, A.dtype)


def _own_penalty(A: Operator, penalty: Any) -> LinearMap:
    linear_map = foreign_map("penalty", penalty, A.dtype)
    if linear_map.shape[1] != A.shape[1]:
        raise InputError(
            f"penalty must have {A.shape[1]} columns like A, but has shape {linear_map.shape}"
        )
    return linear_map
