"""The ray lengths as a SciPy sparse array."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from tomo import _checks, _memory, _threads
from tomo._checks import Array
from tomo._progress import progress_bar
from tomo._threads import Span
from tomo.geometry.grid import Grid
from tomo.geometry.rays import RaySet
from tomo.projection.great_circles import tracer_for
from tomo.projection.tracer import Tracer
from tomo_kernels import rows as row_kernels


def jacobian(
    grid: Grid, rays: RaySet, format: Literal["csr", "coo"] = "csr", dtype: DTypeLike = np.float64
) -> sparse.csr_array | sparse.coo_array:
    """Trace the rays into a sparse matrix G, where ``G[i, j]`` is the length of ray i in cell j.

    Cells are numbered in C order. A ray on a face is shared equally by the cells that touch it, so
    a row sums to the ray's length inside the grid. A ray that misses keeps its empty row. To
    multiply and to solve, ``tomo.projector`` is faster and smaller.

    Parameters
    ----------
    grid : Grid or SphereGrid
        The cells.
    rays : Rays, ParallelBeam, FanBeam, ConeBeam or VectorBeam
        A survey or a scan, in the grid's dimension.
    format : {"csr", "coo"}, default "csr"
        The sparse format.
    dtype : {float64, float32}, default float64
        The precision of the entries.

    Returns
    -------
    scipy.sparse.csr_array or scipy.sparse.coo_array
        Of shape ``(len(rays), grid.size)``, and canonical: sorted, without duplicates or zeros.
        Its indices have 32 bits where that is enough, else 64.

    Raises
    ------
    InputError
        If the matrix would not fit in memory.

    Warns
    -----
    TomoWarning
        If sensors lie outside the grid, or no ray crosses it.

    Examples
    --------
    >>> import tomo
    >>> grid = tomo.Grid((2, 2), origin=0)
    >>> rays = tomo.Rays([(0, 0.5), (0, 0)], [(2, 0.5), (2, 2)])
    >>> tomo.jacobian(grid, rays).toarray().round(2)
    array([[1.  , 0.  , 1.  , 0.  ],
           [1.41, 0.  , 0.  , 1.41]])
    """
    _checks.one_of("format", format, ("csr", "coo"))
    precision = _checks.precision(dtype)
    tracer = tracer_for(grid, rays)
    tracer.require_precision(precision)
    shape = (len(rays), grid.size)
    index = sparse.get_index_dtype(maxval=max(*shape, tracer.entries))
    entry_size = precision.itemsize + np.dtype(index).itemsize * (2 if format == "coo" else 1)
    _memory.require(
        tracer.entries * entry_size,
        f"a Jacobian of {tracer.entries:,} nonzeros",
        "use tomo.projector, which need not store it",
    )
    matrix = sparse.csr_array(_csr_arrays(tracer, precision, index), shape=shape)
    matrix.has_canonical_format = True
    if format == "coo":
        matrix = matrix.tocoo(copy=False)
        matrix.has_canonical_format = True
    return matrix


def _csr_arrays(tracer: Tracer, dtype: np.dtype[Any], index: type) -> tuple[Array, Array, Array]:
    values: Array = np.empty(tracer.entries, dtype)
    columns: Array = np.empty(tracer.entries, index)
    offsets: Array = np.zeros(len(tracer.rays) + 1, index)
    numbering = tracer.numbering()

    def fill(span: Span) -> Span:
        start = at = int(tracer.offsets[span[0]])
        for rows in tracer.rows(span, numbering):
            ends = tracer.ends(rows.span)
            row_kernels.sort_traced(ends, rows.offsets, rows.cells, rows.values)
            stop = at + len(rows.cells)
            columns[at:stop], values[at:stop] = rows.cells, rows.values
            offsets[1:][rows.span] = np.diff(rows.offsets)
            at = stop
        advance(span[1] - span[0])
        return start, at

    with progress_bar("tracing", len(tracer.rays), "rays") as advance:
        filled = _threads.run(fill, tracer.tasks())
    np.cumsum(offsets, out=offsets)

    def close_gaps(array: Array) -> None:
        at = 0
        for start, stop in filled:
            if start != at:
                array[at : at + stop - start] = array[start:stop]
            at += stop - start

    _threads.run(close_gaps, (columns, values), _threads.threads_for(tracer.entries))
    return values[: offsets[-1]], columns[: offsets[-1]], offsets
