"""Linear operators, `Absorption` and users' functions, as one kind of forward model."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array, Shape
from tomo._errors import InputError
from tomo.geometry.grid import Grid, as_grid
from tomo.nonlinear.bent.rays import BentRays
from tomo.nonlinear.bent.upright import LogSlowness
from tomo.operators.operator import Operator, as_operator
from tomo.operators.xray import Absorption


class Forward:
    """Where the model brings no shapes of its own, it takes those of the start and the data."""

    def __init__(self, forward: Any, grid: Grid | None, shape: Shape, data_shape: Shape) -> None:
        self.linear = not is_nonlinear(forward)
        #: First arrivals jump from one path to another, so their misfit has kinks.
        self.has_kinks = isinstance(forward, BentRays | LogSlowness)
        self._function: Callable[[Array], Any] = forward
        if isinstance(forward, BentRays):
            self._function, grid = _stepping_back(forward), grid or forward.grid
            data_shape = data_shape if len(data_shape) > 1 else (len(forward.rays),)
        self._grid, self.data_shape = grid, data_shape
        self.shape = (shape or (1,)) if grid is None else as_grid(grid).shape
        if self.linear or isinstance(forward, Absorption):
            A = as_operator(forward if self.linear else forward.operator, grid)
            self._function = (
                (lambda m: (A.project(m), A)) if self.linear else Absorption(A).unchecked
            )
            if A.grid or math.prod(shape) != A.shape[1] or not shape:
                self.shape = A.model_shape
            self._argument_shape, self.data_shape = A.model_shape, A.data_shape
        else:
            self._argument_shape = self.shape

    def __call__(self, model: Array) -> tuple[Array, Any]:
        """The flat prediction, which need not be finite, and the Jacobian as it came."""
        with np.errstate(all="ignore"):
            result = self._function(model.reshape(self._argument_shape).copy())
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError("forward must return a pair: the predicted data and their Jacobian")
        predicted = _checks.real_array("the prediction", result[0]).astype(float)
        if len(self.data_shape) < 2:
            predicted = predicted.reshape(-1)
        return _checks.flatten("the prediction", predicted, self.data_shape), result[1]

    def jacobian(self, given: Any) -> Operator:
        J, expected = as_operator(given), (math.prod(self.data_shape), math.prod(self.shape))
        if J.shape != expected:
            raise InputError(f"the Jacobian must have shape {expected}, but has shape {J.shape}")
        if self._grid is None and J.grid is None and len(self.shape) > 1:
            return as_operator(J, Grid(self.shape))
        return as_operator(J, self._grid)


def _stepping_back(forward: BentRays) -> Callable[[Array], Any]:
    """A start that is not positive is an error, but a later trial has only gone too far."""
    has_started = False

    def predict(slowness: Array) -> Any:
        nonlocal has_started
        if has_started and not ((slowness > 0) | forward.air).all():
            return np.full(len(forward.rays), np.nan), None
        has_started = True
        return forward(slowness)

    return predict


def is_nonlinear(forward: Any) -> bool:
    return callable(forward) and not hasattr(forward, "matvec")


def linearized(
    function: Any, model: ArrayLike, grid: Grid | None, data: ArrayLike | None
) -> tuple[Operator, Array]:
    """The Jacobian at a model, and the flat prediction. The data only give their shape."""
    forward = Forward(function, grid, np.shape(model), () if data is None else np.shape(data))
    flat = _checks.per_cell("model", model, forward.shape)
    if data is None and not isinstance(function, Absorption):
        forward.data_shape = np.shape(function(flat.reshape(forward.shape).copy())[0]) or (1,)
    predicted, given = forward(flat)
    J = forward.jacobian(given)
    return Operator(J.linear_map, J.grid, forward.data_shape, J.storage), predicted
