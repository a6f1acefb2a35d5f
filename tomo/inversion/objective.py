"""The terms of the objective, checked and turned into rows of one least-squares system."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tomo import _checks
from tomo._checks import Array
from tomo._errors import InputError, warn
from tomo.geometry.grid import Grid
from tomo.geometry.sphere import SphereGrid
from tomo.inversion.formulation import Formulation
from tomo.operators.algebra import Diagonal, ScaledColumns, ScaledRows, Stack, is_symmetric
from tomo.operators.data import Data, weigh_rows
from tomo.operators.differences import relative_widths, roughness, volumes_of
from tomo.operators.foreign import foreign_map
from tomo.operators.nuisance.columns import NuisanceColumns
from tomo.operators.operator import Operator
from tomo.operators.system import GridPenalties
from tomo.operators.variation import TotalVariation
from tomo.projection.linear_map import LinearMap

Weight = float | tuple[float, ...]
_ROUNDING = 8  # units, by which adding the reference can move a cell off its bound


class Regularization:
    """The penalties that are rows of the system.

    Its unknown is x, where model = reference + scaling·x.
    """

    def __init__(self, A: Operator, given: Formulation) -> None:
        self.A, self._grid = A, A.grid
        reference, cell_weights, fixed = given.reference, given.cell_weights, given.fixed
        self.damp = _checks.number("damp", given.damp, "non-negative")
        self.smooth = self._weight("smooth", given.smooth)
        self.order = int(_checks.one_of("smooth_order", given.smooth_order, (1, 2)))
        factors = 1.0 if given.axis_weights is None else given.axis_weights
        self.axis_weights = np.array(self._weight("axis_weights", factors))
        self.reference = None if reference is None else self.cells("reference", reference)

        #: With cell_weights="volume": the mean cell's, and each one's over that if they differ.
        self.mean_volume = 1.0
        self.volumes: Array | None = None
        if isinstance(cell_weights, str):
            cell_weights = self._by_volume(given)
        if isinstance(A.grid, SphereGrid):  # its cells always count by their areas
            self.volumes = volumes_of(relative_widths(A.grid))
            if self.damp and cell_weights is None:
                cell_weights = np.sqrt(self.volumes)
        self.cell_weights: Array | None = None
        self.scaling: Array | None = None
        if cell_weights is not None:
            # Without damping they only choose among equally good models, by dividing the columns.
            sign: _checks.Sign = "non-negative" if self.damp else "positive"
            self.cell_weights = weights = self.cells("cell_weights", cell_weights, sign)
            if not self.damp:
                self.scaling = (weights.min() / weights).astype(A.dtype)
        self.has_fixed = fixed is not None
        if fixed is not None:
            free = ~_checks.flatten("fixed", _checks.boolean_array("fixed", fixed), A.model_shape)
            self.scaling = free.astype(A.dtype) if self.scaling is None else free * self.scaling
        self._own = [] if given.penalty is None else [map_beside(A, "penalty", given.penalty)]
        self.make_rows()

    def _weight(self, name: str, value: ArrayLike) -> Weight:
        by_axis = _checks.per_axis(name, value, len(self.A.model_shape), "non-negative")
        return tuple(by_axis.tolist()) if np.ndim(value) else float(by_axis[0])

    def _by_volume(self, given: Formulation) -> Array | None:
        """The penalties become integrals over space. Return the cell weights that this implies."""
        if given.cell_weights != "volume":
            raise InputError(
                f'cell_weights must be numbers or "volume", but got {given.cell_weights!r}'
            )
        if (grid := self.A.grid) is None:
            raise InputError('cell_weights="volume" needs the cells; pass grid=')
        self.mean_volume = math.prod(float(np.mean(sides)) for sides in grid.sides())
        volumes = volumes_of(relative_widths(grid))
        if np.isnan(grid.spacing).any() or isinstance(grid, SphereGrid):
            self.volumes = volumes
        # Without damping they would choose among equal models, which other terms leave none of.
        if self.damp or not (
            self.volumes is None or given.is_regularized or given.penalty is not None
        ):
            return np.sqrt(self.mean_volume * volumes)
        return None

    def by_axis(self, weight: Weight, power: float = 0.5) -> Array:
        """The factor on each axis's differences. They are squared unless `power` is 1."""
        factors = np.multiply(weight, self.axis_weights) * self.mean_volume**power
        return np.broadcast_to(factors, len(self.A.model_shape))

    def make_rows(self) -> None:
        A, by_axis = self.A, self.by_axis(self.smooth)
        weights = np.ones(1) if self.cell_weights is None else self.cell_weights
        self.damps_every_cell = bool(self.damp and weights.all())
        self.only_damps = bool(self.damp and not by_axis.any() and not self._own)
        self.parts: dict[str, list[LinearMap]] = {"damp": [], "smooth": [], "penalty": self._own}
        diagonal = None
        if self.damp:
            diagonal = _checks.finite_array("damp", self.damp * weights, A.dtype)
            self.parts["damp"] = [Diagonal(A.shape[1], diagonal)]
        if by_axis.any():
            self.parts["smooth"] = roughness(
                self.grid, by_axis, self.order, A.dtype, by_volume=self.volumes is not None
            )
        self.on_grid = GridPenalties(diagonal, by_axis, self.order)
        self._penalties = [part for parts in self.parts.values() for part in parts]

    def with_weight(self, name: str, weight: float) -> Self:
        """The same terms, with another damp, smooth or tv above 0."""
        other = copy.copy(self)
        setattr(other, name, weight)
        other.make_rows()
        return other

    @property
    def grid(self) -> Grid:
        if self._grid is None:
            self._grid = Grid(self.A.shape[1])
            warn(
                f"A has no grid, so its {self.A.shape[1]:,} columns are smoothed as one line of "
                "unit cells; pass grid= to say where they are"
            )
        return self._grid

    @property
    def is_surely_unique(self) -> bool:
        """Whether there is one minimizer, provided that the data see a uniform model."""
        ties = (self.by_axis(self.smooth) > 0) | (np.array(self.A.model_shape) == 1)
        return self.damps_every_cell or bool(
            self.order == 1 and self.parts["smooth"] and ties.all()
        )

    @property
    def penalties(self) -> LinearMap | None:
        return Stack(self._penalties) if self._penalties else None

    def cells(self, name: str, value: ArrayLike, sign: _checks.Sign = "any") -> Array:
        return _checks.per_cell(name, value, self.A.model_shape, sign)

    def system(self, data_weights: Array | None) -> LinearMap:
        return self.system_of(self.A.linear_map, data_weights, self._penalties)

    def system_of(
        self, first: LinearMap, weights: Array | None, others: Sequence[LinearMap]
    ) -> LinearMap:
        system = weigh_rows(first, weights)
        if others:
            system = Stack([system, *others])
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


class Objective(Regularization):
    """With the terms that are not rows: bounds, total variation, a Gaussian prior and nuisance.

    A solver does not see the last; `eliminated` takes it out first.
    """

    def __init__(
        self, A: Operator, given: Formulation, nuisance: NuisanceColumns | None = None
    ) -> None:
        super().__init__(A, given)
        self.nuisance = nuisance
        self.tv = self._weight("tv", given.tv)
        if not self.by_axis(self.tv).any():
            self.tv = 0.0
        if given.axis_weights is not None and not (self.tv or self.parts["smooth"]):
            raise InputError("axis_weights multiply smooth or tv, but that leaves neither above 0")
        if self.tv:
            self.variation(1.0)
        self.bounds = None if given.bounds is None else self._bounds(given.bounds)
        self.covariance = self._prior("prior_covariance", given.prior_covariance)
        self.precision = self._prior("prior_precision", given.prior_precision)

    def of_operator(self, A: Operator) -> Self:
        """The same terms, for an operator in which the nuisance has been eliminated."""
        other = copy.copy(self)
        other.A, other.nuisance = A, None
        return other

    def predict(self, unknowns: Array) -> Array:
        """From the flat model, followed by any nuisance values."""
        model, values = np.split(unknowns, [self.A.shape[1]])
        predicted = self.A.matvec(model)
        return predicted + self.nuisance.times(values) if self.nuisance else predicted

    def nuisance_penalty(self, values: Array) -> float:
        return self.nuisance.penalty(values) if self.nuisance else 0.0

    def chi2(self, data: Data, left: Array, values: Array) -> float:
        """Of weighted residuals. A prior on a nuisance value counts as a datum."""
        freedom = self.nuisance.freedom(data, self.A.dtype) if self.nuisance else data.count
        with np.errstate(over="ignore"):
            return (float(np.sum(left**2)) + self.nuisance_penalty(values)) / freedom

    def _bounds(self, given: Any) -> tuple[Array, Array] | None:
        """Each side is one number or flat."""
        pair = (given.lb, given.ub) if hasattr(given, "lb") else given
        if not hasattr(pair, "__len__") or isinstance(pair, str) or len(pair) != 2:
            raise InputError("bounds must be a pair (lower, upper), with None for an open side")
        sides, shape = [], self.A.model_shape
        for name, side, end in zip(("lower", "upper"), pair, (-np.inf, np.inf), strict=True):
            name = f"the {name} bound"
            values = _checks.real_array(name, end if side is None else side).astype(float)
            _checks.require(name, values, np.isfinite(values) | (values == end), f"finite or {end}")
            sides.append(
                _checks.flatten(
                    name, values.squeeze() if values.size == 1 else values, shape, scalar=True
                )
            )
        lower, upper = (np.broadcast_to(side, self.A.shape[1]).reshape(shape) for side in sides)
        _checks.require("the lower bound", lower, lower <= upper, "at most the upper one")
        if self.scaling is not None:
            kept = np.zeros(shape) if self.reference is None else self.reference.reshape(shape)
            valid = (self.scaling.reshape(shape) > 0) | ((lower <= kept) & (kept <= upper))
            _checks.require("reference", kept, valid, "within the bounds where it is fixed")
        return (sides[0], sides[1]) if any(np.isfinite(side).any() for side in sides) else None

    def _prior(self, name: str, given: Any) -> LinearMap | None:
        if given is None:
            return None
        if (own := getattr(given, "grid", None)) and self.A.grid and own != self.A.grid:
            raise InputError(f"{name} is on {own!r}, but A is on {self.A.grid!r}")
        matrix = square_map(self.A, name, given, np.float64)
        if self.scaling is None:
            return matrix
        return ScaledRows(self.scaling, ScaledColumns(matrix, self.scaling))

    def on_bounds(self, model: Array) -> Array:
        """Which cells of a flat model lie on one, and are not fixed."""
        held, reference = np.zeros(len(model), bool), self.reference
        for side, sign in zip(self.bounds or (), (1, -1), strict=False):
            size = np.nan_to_num(abs(side), posinf=0) + (0 if reference is None else abs(reference))
            held |= sign * (model - side) <= _ROUNDING * np.finfo(self.A.dtype).eps * size
        return held if self.scaling is None else held & (self.scaling > 0)

    def bounds_of_unknown(self, units: Array) -> list[Array]:
        """A column for each unit. A fixed cell is held at 0."""
        sides = []
        for side in self.bounds or np.array([[-np.inf], [np.inf]]):
            side = side if self.reference is None else side - self.reference
            side = side if self.scaling is None else np.where(self.scaling > 0, side, 0.0)
            with np.errstate(over="ignore"):
                sides.append((side[:, None] / units).astype(self.A.dtype))
        return sides

    def variation(self, factor: float) -> TotalVariation:
        return TotalVariation(
            self.grid, factor * self.by_axis(self.tv, 1), self.A.dtype, self.volumes
        )

    def penalties_of(self, model: Array) -> dict[str, float]:
        """The terms of the objective by name, other than the misfit and a Gaussian prior."""
        change = model.reshape(-1) - (0.0 if self.reference is None else self.reference)
        terms = {
            name: float(sum(np.sum(part.apply(change).astype(float) ** 2) for part in parts))
            for name, parts in self.parts.items()
        }
        variation = self.variation(1.0).value(change.astype(self.A.dtype)) if self.tv else 0.0
        return terms | {"tv": variation}

    def model(self, unknown: Array) -> Array:
        model = super().model(unknown)
        if self.bounds is None:
            return model
        # The unknown is within its bounds, but adding the reference rounds.
        return model.reshape(-1).clip(*self.bounds).astype(model.dtype).reshape(model.shape)


def map_beside(A: Operator, name: str, other: Any, dtype: DTypeLike | None = None) -> LinearMap:
    """A user's operator on the same cells as A, by default in A's dtype."""
    linear_map = foreign_map(name, other, A.dtype if dtype is None else np.dtype(dtype))
    if linear_map.shape[1] != A.shape[1]:
        raise InputError(
            f"{name} must have {A.shape[1]} columns like A, but has shape {linear_map.shape}"
        )
    return linear_map


def square_map(A: Operator, name: str, other: Any, dtype: DTypeLike) -> LinearMap:
    """Likewise, and symmetric."""
    linear_map = map_beside(A, name, other, dtype)
    if linear_map.shape[0] != A.shape[1]:
        raise InputError(f"{name} must be square, but has shape {linear_map.shape}")
    if not is_symmetric(linear_map, level=1e-5):  # it may have been computed in float32
        raise InputError(f"{name} must be symmetric, but is not")
    return linear_map
