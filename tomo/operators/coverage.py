"""How well the rays sample each cell."""

from __future__ import annotations

import numpy as np

from tomo import _memory, _threads
from tomo._checks import Array
from tomo._threads import Span
from tomo.geometry.grid import Grid
from tomo.geometry.rays import RaySet
from tomo.projection.great_circles import tracer_for
from tomo.projection.tracer import Tracer
from tomo_kernels import rows as row_kernels


def coverage(grid: Grid, rays: RaySet) -> Array:
    """Sum the lengths of the rays in each cell, without storing the Jacobian.

    Parameters
    ----------
    grid : Grid or SphereGrid
        The cells.
    rays : Rays, ParallelBeam, FanBeam, ConeBeam or VectorBeam
        A survey or a scan, in the grid's dimension.

    Returns
    -------
    ndarray
        The total length in each cell, of shape ``grid.shape``.

    Examples
    --------
    >>> import tomo
    >>> grid = tomo.Grid((2, 2), origin=0)
    >>> rays = tomo.Rays([(0, 0.5), (0, 0)], [(2, 0.5), (2, 2)])
    >>> tomo.coverage(grid, rays).round(2)
    array([[2.41, 0.  ],
           [1.  , 1.41]])
    """
    return _totals(tracer_for(grid, rays), count=False)


def hit_count(grid: Grid, rays: RaySet) -> Array:
    """Count the rays through each cell, without storing the Jacobian.

    A ray along a face counts in the cells on both sides. One that only touches a corner does not.

    Parameters
    ----------
    grid : Grid or SphereGrid
        The cells.
    rays : Rays, ParallelBeam, FanBeam, ConeBeam or VectorBeam
        A survey or a scan, in the grid's dimension.

    Returns
    -------
    ndarray of int
        The number of rays in each cell, of shape ``grid.shape``.

    Examples
    --------
    >>> import tomo
    >>> grid = tomo.Grid((2, 2), origin=0)
    >>> rays = tomo.Rays([(0, 0.5), (0, 0)], [(2, 0.5), (2, 2)])
    >>> tomo.hit_count(grid, rays)
    array([[2, 0],
           [1, 1]])
    """
    return _totals(tracer_for(grid, rays), count=True).astype(np.int64)


def _totals(tracer: Tracer, *, count: bool) -> Array:
    grid, numbering = tracer.grid, tracer.numbering()
    threads = _threads.threads_for(tracer.entries)
    _memory.require(8 * grid.size * (threads + 1), f"a map of {grid!r}", "use fewer cells")
    totals = np.zeros((threads, grid.size))

    def add(span: Span, thread: int) -> None:
        for rows in tracer.rows(span, numbering):
            if count:
                rows.values.fill(1)
            row_kernels.add_to_cells(rows.cells, rows.values, totals[thread])

    _threads.run_in_rounds(add, tracer.tasks(), threads)
    return totals.sum(axis=0).reshape(grid.shape)
