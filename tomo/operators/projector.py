"""The tuned operator of a grid and its rays."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tomo import _checks, _memory
from tomo._checks import Array
from tomo._errors import InputError
from tomo.geometry.grid import Grid, as_grid
from tomo.geometry.rays import RaySet, as_ray_set
from tomo.operators.folded import FoldedMap
from tomo.operators.matrix_free import TracedRows
from tomo.operators.operator import Operator, Tuned
from tomo.operators.plan import Planner
from tomo.operators.stack import Layers, as_layers
from tomo.operators.stored import StoredRows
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

    "stored" traces the rays once, "matrix-free" for every product. "auto" stores what fits in
    `memory` bytes, by default 60 % of what is free, and traces the rest.
    """
    precision = _checks.precision(dtype)
    _checks.one_of("storage", storage, ("auto", "stored", "matrix-free"))
    given = None if memory is None else _checks.number("memory", memory, "non-negative")
    layers, planner = _planner(grid, rays, precision)
    free = _memory.available()
    usual = free if storage == "stored" else _SHARE_OF_FREE_MEMORY * free
    budget = usual if given is None else min(given, free)
    plan = planner.fastest(storage, budget)
    if storage == "stored":
        remedy = 'use storage="auto", which stores what fits and traces the rest'
        if given is not None and plan.size > given:
            raise InputError(
                f"the stored operator needs {_memory.in_words(plan.size)}, "
                f"but memory is {_memory.in_words(given)}; {remedy}"
            )
        _memory.require(plan.size, "the stored operator", remedy)
    else:
        _memory.require(plan.size, f"a product on {grid!r}", "use fewer cells, or float32")

    tracer, fold, split = planner.tracer, planner.fold, plan.stored_rows
    stored = traced = None
    if split:
        tiling = planner.tiling(plan.lanes)
        codes = tracer.numbering(tiling.numbering(2**CELL_BITS))
        offsets = tracer.offsets[: split + 1]
        stored = StoredRows.build(
            tiling, precision, offsets, lambda span: tracer.rows(span, codes), budget
        )
    if split < len(tracer):
        rest = tracer.select(fold.traced[split:], tracer.offsets[split:] - tracer.offsets[split])
        traced = TracedRows(rest, precision)
    if layers.count > 1:
        fold = fold.stacked(layers.count, layers.stride)
    return assemble(grid, rays, layers, FoldedMap(fold, stored, traced, plan.lanes, precision))


def assemble(grid: Grid, rays: RaySet, layers: Layers, folded: FoldedMap) -> Operator:
    storage = ("mixed" if folded.traced else "stored") if folded.stored else "matrix-free"
    return Operator(layers.through(folded), grid, rays.data_shape, storage, Tuned(folded, rays))


def _planner(grid: Grid, rays: RaySet, dtype: DTypeLike) -> tuple[Layers, Planner]:
    precision = _checks.precision(dtype)
    layers = as_layers(as_grid(grid), as_ray_set(rays, grid.ndim, "grid"))
    tracer = Tracer(layers.grid, layers.rays)
    tracer.require_precision(precision)
    return layers, Planner(tracer, precision, layers.count)


@dataclass(frozen=True, kw_only=True)
class ProjectorSize:
    """Each size is the `memory` in bytes that this storage needs to run at full speed."""

    #: In the Jacobian. A ray through corners may have a few less than are counted.
    nonzeros: int
    stored: int
    matrix_free: int


def projector_size(grid: Grid, rays: RaySet, dtype: DTypeLike = np.float64) -> ProjectorSize:
    """How large `projector` would be, found without tracing the rays."""
    layers, planner = _planner(grid, rays, dtype)
    copies = layers.count if layers.heights is None else layers.heights.nnz
    return ProjectorSize(
        nonzeros=planner.nonzeros * copies,
        stored=planner.size_unbounded(planner.rows),
        matrix_free=planner.size_unbounded(0),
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
