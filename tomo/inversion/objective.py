"""The terms of the objective, checked and turned into rows of one least-squares system."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.geometry.grid import Grid
from tomo.operators.algebra import Diagonal, ScaledColumns, Stack
from tomo.operators.base import LinearMap
from tomo.operators.data import weigh_rows
from tomo.operators.differences import roughness
from tomo.operators.foreign import foreign_map
from tomo.operators.operator import Operator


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

        self.damps_every_cell = bool(self.damp and weights.all())
        self.only_damps = bool(self.damp and not by_axis.any() and penalty is None)
        self._penalties: list[LinearMap] = []
        if self.damp:
            diagonal = _checks.finite_array("damp", self.damp * weights, A.dtype)
            self._penalties.append(Diagonal(A.shape[1], diagonal))
        if by_axis.any():
            self._penalties += roughness(A.grid or _line(A), by_axis, int(smooth_order), A.dtype)
        if penalty is not None:
            self._penalties.append(map_beside(A, "penalty", penalty))

    @property
    def penalties(self) -> LinearMap | None:
        return Stack(self._penalties) if self._penalties else None

    def cells(self, name: str, value: ArrayLike, sign: _checks.Sign = "any") -> Array:
        return _checks.per_cell(name, value, self.A.model_shape, sign)

    def system(self, data_weights: Array | None) -> LinearMap:
        system = weigh_rows(self.A._map, data_weights)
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


def _line(A: Operator) -> Grid:
    warn(
        f"A has no grid, so its {A.shape[1]:,} columns are smoothed as one line of unit cells; "
        "pass grid= to say where they are"
    )
    return Grid(A.shape[1])


def map_beside(A: Operator, name: str, other: Any) -> LinearMap:
    """A user's operator on the same cells as A, in A's dtype."""
    linear_map = foreign_map(name, other, A.dtype)
    if linear_map.shape[1] != A.shape[1]:
        raise InputError(
            f"{name} must have {A.shape[1]} columns like A, but has shape {linear_map.shape}"
        )
    return linear_map
