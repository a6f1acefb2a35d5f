"""The fast operator of a grid and its rays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tomo import _checks, _memory
from tomo._checks import Array
from tomo._errors import InputError
from tomo._mpi import communicator_of
from tomo.geometry.grid import Grid, as_grid
from tomo.geometry.rays import RaySet, as_ray_set
from tomo.geometry.sphere import SphereGrid, great_circles, require_straight
from tomo.operators.distributed.splitting import split_projector
from tomo.operators.operator import Operator, Tuned
from tomo.projection.building import StorageRequest, storage_of
from tomo.projection.stack import Layers, as_layers
from tomo.projection.symmetric_projector import SymmetricProjector


def projector(
    grid: Grid,
    rays: RaySet,
    dtype: DTypeLike = np.float64,
    storage: Literal["auto", "stored", "matrix-free"] = "auto",
    memory: float | None = None,
    *,
    comm: Any = None,
    split: Literal["auto", "rays", "slabs"] = "auto",
) -> Operator:
    """Build the Jacobian of the rays as a fast ``LinearOperator`` with an exact adjoint.

    Entry (i, j) is the length of ray i in cell j, as in ``tomo.jacobian``. The projector finds
    mirror images, quarter turns and stacks of slices by itself, and stores or traces only the rays
    that the others follow from. That changes no answer beyond rounding.

    Parameters
    ----------
    grid : Grid or SphereGrid
        The cells.
    rays : Rays, ParallelBeam, FanBeam, ConeBeam or VectorBeam
        A survey or a scan, in the grid's dimension.
    dtype : {float64, float32}, default float64
        The precision of the entries, of products, and of solves with this operator.
    storage : {"auto", "stored", "matrix-free"}, default "auto"
        "stored" traces the rays once, and keeps 6 bytes a nonzero (10 in float64), or on large
        even 2-D grids about 60 bytes a ray. "matrix-free" traces them for every product, and
        keeps 10 to 20 bytes a ray. "auto" stores what fits in ``memory`` and traces the rest; if
        it does both, ``A.storage`` is "mixed".
    memory : float, optional
        The budget in bytes; by default 60 % of the free memory, or all of it for "stored".
    comm : mpi4py.MPI.Intracomm, optional
        Spread the operator over these MPI ranks. Every rank must then make the same calls with the
        same arguments, and gets the whole answer. An uncaught exception on any rank ends the job:
        ``sys.excepthook`` is set for that.
    split : {"auto", "rays", "slabs"}, default "auto"
        What each rank of ``comm`` holds: a share of the rays and a copy of the model, or a slab of
        the model along its first axis. "auto" takes slabs if 12 copies of the model exceed
        ``memory``, or if a stack has 8 slices for every rank (16 in float32).

    Returns
    -------
    Operator
        ``A @ x`` and ``A.T @ y`` take flat vectors or blocks of columns, and ``A.project(model)``
        and ``A.backproject(data)`` shaped arrays. ``grid``, ``model_shape``, ``data_shape``,
        ``storage``, ``symmetry`` and ``nbytes`` describe it.

    Raises
    ------
    InputError
        If "stored" does not fit. The message gives the size needed.

    Warns
    -----
    TomoWarning
        If sensors lie outside the grid, or no ray crosses it.

    See Also
    --------
    projector_size : The memory that it will need.
    save_operator : Keep it in a file.

    Notes
    -----
    ``memory`` covers what the operator keeps and, beyond their first 67 MB, the working images of
    a product with one vector. A tight budget allows fewer images at once, which is slower. Even
    ``memory=0`` leaves the table of rays and one image for each thread. Building takes up to 48
    bytes a ray more, and a solve about six vectors of each length.

    On large even 2-D grids, products are made from running sums. Their rounding errors are then
    relative to the largest value in the result, so a ray through zeros may not give exactly 0.

    Examples
    --------
    >>> import tomo
    >>> A = tomo.projector(tomo.Grid((2, 3)), tomo.ParallelBeam(degrees=[0], bins=3))
    >>> A
    <stored float64 operator from (2, 3) to (1, 3)>
    >>> A.project([[1, 2, 3], [10, 20, 30]])
    array([[11., 22., 33.]])
    >>> A.backproject([[1, 0, 2]])
    array([[1., 0., 2.],
           [1., 0., 2.]])
    """
    precision = _checks.precision(dtype)
    _checks.one_of("storage", storage, ("auto", "stored", "matrix-free"))
    given = None if memory is None else _checks.number("memory", memory, "non-negative")
    if _checks.one_of("split", split, ("auto", "rays", "slabs")) != "auto" and comm is None:
        raise InputError("split says how the ranks of comm share the work, but there is no comm")
    request, communicator = StorageRequest(precision, storage, given), communicator_of(comm)
    if isinstance(grid, SphereGrid) and communicator.size > 1:
        raise InputError("a SphereGrid cannot be spread over MPI ranks; run it in one process")
    layers = _layers(grid, rays)
    if communicator.size > 1:
        return split_projector(grid, rays, layers, request, communicator, split)
    rays = layers.rays if isinstance(grid, SphereGrid) else rays
    return assemble(grid, rays, layers, request.build(request.planner(layers), layers))


def assemble(grid: Grid, rays: RaySet, layers: Layers, symmetric: SymmetricProjector) -> Operator:
    storage = storage_of(symmetric.stored, symmetric.traced)
    return Operator(
        layers.through(symmetric), grid, rays.data_shape, storage, Tuned(symmetric, rays)
    )


def _layers(grid: Grid, rays: RaySet) -> Layers:
    if isinstance(grid, SphereGrid):
        return Layers(grid, great_circles(rays, grid.radius))
    require_straight(rays, grid)
    return as_layers(as_grid(grid), as_ray_set(rays, grid.ndim, "grid"))


@dataclass(frozen=True, kw_only=True)
class ProjectorSize:
    """How large a projector would be, from ``tomo.projector_size``.

    Attributes
    ----------
    nonzeros : int
        The entries of the Jacobian. A ray through corners may have a few less than are counted.
    stored : int
        The ``memory``, in bytes, that a stored projector needs to run at full speed.
    matrix_free : int
        The same for a matrix-free projector.
    """

    nonzeros: int
    stored: int
    matrix_free: int

    def __repr__(self) -> str:
        stored, traced = _memory.in_words(self.stored), _memory.in_words(self.matrix_free)
        return f"<ProjectorSize: {self.nonzeros:,} nonzeros, {stored} stored, {traced} matrix-free>"


def projector_size(grid: Grid, rays: RaySet, dtype: DTypeLike = np.float64) -> ProjectorSize:
    """Estimate the memory that ``tomo.projector`` needs, without tracing the rays.

    Parameters
    ----------
    grid : Grid or SphereGrid
        The cells.
    rays : Rays, ParallelBeam, FanBeam, ConeBeam or VectorBeam
        A survey or a scan, in the grid's dimension.
    dtype : {float64, float32}, default float64
        The precision of the entries.

    Returns
    -------
    ProjectorSize
        The count of ``nonzeros``, and the ``memory`` in bytes that a ``stored`` or a
        ``matrix_free`` projector needs to run at full speed. They err on the high side.

    Examples
    --------
    >>> import tomo
    >>> grid, scan = tomo.Grid((256, 256)), tomo.ParallelBeam(degrees=range(180), bins=364)
    >>> size = tomo.projector_size(grid, scan, "float32")
    >>> round(size.nonzeros / 1e6), size.matrix_free < size.stored < 20e6
    (15, True)
    """
    planner = StorageRequest(_checks.precision(dtype)).planner(layers := _layers(grid, rays))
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
    """Compute the travel time along each straight ray, or great circle, through a model.

    Parameters
    ----------
    grid : Grid or SphereGrid
        The cells.
    rays : Rays, ParallelBeam, FanBeam, ConeBeam or VectorBeam
        A survey or a scan, in the grid's dimension.
    slowness : float or array_like, optional
        Time per unit of length: one value, or one for each cell.
    velocity : float or array_like, optional
        Its inverse, which must be positive. Give exactly one of the two.

    Returns
    -------
    ndarray
        The times, of shape ``rays.data_shape``. Only the part of a ray inside the grid counts.

    Warns
    -----
    TomoWarning
        If sensors lie outside the grid, or no ray crosses it.

    Examples
    --------
    Down a well through two layers, each 100 thick:

    >>> import tomo
    >>> grid, rays = tomo.Grid(2, 100, origin=0), tomo.Rays.vertical_profile([50, 100, 200])
    >>> tomo.travel_times(grid, rays, velocity=[1000, 2000]).round(6)
    array([0.05, 0.1 , 0.15])
    """
    if slowness is not None and velocity is None:
        name, model = "slowness", _checks.finite_array("slowness", slowness)
    elif velocity is not None and slowness is None:
        name, model = "velocity", 1 / _checks.finite_array("velocity", velocity, sign="positive")
    else:
        raise InputError("give the model as either slowness= or velocity=, and not both")
    flat = _checks.flatten(name, model, as_grid(grid).shape, scalar=True)
    return projector(grid, rays, storage="matrix-free").project(np.broadcast_to(flat, grid.size))
