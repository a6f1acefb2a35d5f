"""The tuned operator of a grid and its rays."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tomo import _checks, _memory, _threads
from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.grid import Grid, as_grid
from tomo.geometry.rays import RaySet
from tomo.operators.matrix_free import TracedMap
from tomo.operators.operator import Operator
from tomo.operators.stored import StoredMap, stored_size
from tomo.operators.tiling import Tiling
from tomo.operators.tracer import Tracer
from tomo_kernels.pieces import CELL_BITS

# The rest is left for the solver's vectors and for the user.
_SHARE_OF_FREE_MEMORY = 0.6


def projector(
    grid: Grid,
    rays: RaySet,
    dtype: DTypeLike = np.float64,
    storage: Literal["auto", "stored", "matrix-free"] = "auto",
    memory: float | None = None,
) -> Operator:
    """The Jacobian as a SciPy `LinearOperator` with an exact adjoint.

    "stored" traces the rays once, "matrix-free" for every product. "auto" stores the matrix if it
    fits in `memory` bytes, by default 60 % of what is free.
    """
    precision = _checks.precision(dtype)
    _checks.one_of("storage", storage, ("auto", "stored", "matrix-free"))
    budget = None if memory is None else _checks.number("memory", memory, "non-negative")
    tracer = Tracer(grid, rays)
    tracer.require_precision(precision)
    if storage != "matrix-free":
        tiling = Tiling(grid.shape, _threads.threads_for(tracer.entries))
        size = stored_size(tracer.entries, tiling.pieces(tracer.entries, len(rays)), precision)
        if storage == "stored" or _fits(size, budget):
            _require_room(size, budget)
            return Operator(_store(tracer, tiling, precision), grid, rays.data_shape, "stored")
    return Operator(TracedMap(tracer, precision), grid, rays.data_shape, "matrix-free")


def _fits(size: int, budget: float | None) -> bool:
    free = _memory.available()
    return size <= (_SHARE_OF_FREE_MEMORY * free if budget is None else min(budget, free))


def _require_room(size: int, budget: float | None) -> None:
    remedy = 'use storage="matrix-free"'
    if budget is not None and size > budget:
        raise InputError(
            f"the stored operator needs {_memory.in_words(size)}, "
            f"but memory is {_memory.in_words(budget)}; {remedy}"
        )
    _memory.require(size, "the stored operator", remedy)


def _store(tracer: Tracer, tiling: Tiling, dtype: np.dtype[Any]) -> StoredMap:
    codes = tracer.numbering(tiling.numbering(2**CELL_BITS))
    return StoredMap(
        tracer.grid.size, dtype, tiling, tracer.offsets, lambda span: tracer.rows(span, codes)
    )


def travel_times(
    grid: Grid,
    rays: RaySet,
    *,
    slowness: ArrayLike | None = None,
    velocity: ArrayLike | None = None,
) -> Array:
    """The time along each straight ray, from one value or from a model on the grid."""
    if slowness is not None and velocity is None:
        name, model = "slowness", _checks.finite_array("slowness", slowness)
    elif velocity is not None and slowness is None:
        name, model = "velocity", 1 / _checks.finite_array("velocity", velocity, sign="positive")
    else:
        raise InputError("give the model as either slowness= or velocity=, and not both")
    flat = _checks.flatten(name, model, as_grid(grid).shape, scalar=True)
    return projector(grid, rays, storage="matrix-free").project(np.broadcast_to(flat, grid.size))
