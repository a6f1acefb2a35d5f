"""The forward model that users hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from tomo import _checks, _memory, _threads
from tomo._checks import Array
from tomo._errors import InputError
from tomo._mpi import communicator_of
from tomo.geometry.grid import Grid, as_grid
from tomo.geometry.ground import as_surface
from tomo.geometry.rays import Rays
from tomo.geometry.sensors import sensors_of
from tomo.nonlinear.bent.medium import Medium, Model
from tomo.nonlinear.bent.shots import Chains, Shots
from tomo_kernels.blending import fill_rows
from tomo_kernels.eikonal import SOURCES

Part = TypeVar("Part")
_WORK = 1000  # a corner or a step of a ray, in array elements


class BentRays:
    """First arrivals between sensors, as a forward model for `gauss_newton`. It is immutable.

    ``forward(slowness)`` gives the times and their Jacobian J, a ``scipy.sparse.csr_array`` of
    each ray's length in each cell, so that ``J @ slowness.ravel()`` is the times. The rays come
    from the eikonal equation, and include head waves and diffractions. They stay in the grid, so
    make it deep enough for them to turn. Where the slowness changes steadily, it is blended
    between the cells' centres, and a ray shares its length with the neighbours. Jumps stay sharp.

    Parameters
    ----------
    grid : Grid
        In 2-D or 3-D, with even or uneven cells. Its last axis is depth.
    rays : Rays
        The pairs of sensors, anywhere in the grid or on its boundary.
    surface : array_like, shape (n, ndim), optional
        Points on the ground, above which no wave travels. It is linear between them, and level
        beyond them.
    comm : mpi4py.MPI.Intracomm, optional
        Its ranks share the sources. All make the same calls, and all get the whole answer.

    Attributes
    ----------
    grid, rays, surface
        As given.
    air : ndarray of bool
        The cells wholly above the surface. Their slowness is ignored, and may be NaN.

    Examples
    --------
    Far from the source, the wave along the faster rock below overtakes the direct one.

    >>> import numpy as np
    >>> import tomo
    >>> grid = tomo.Grid((100, 20), origin=0)
    >>> slowness = np.where(grid.centers[1] < 5, 1 / 0.6, 1.0) * np.ones(grid.shape)
    >>> forward = tomo.BentRays(grid, tomo.Rays.all_pairs([(0, 0)], [(6, 0), (90, 0)]))
    >>> times, J = forward(slowness)
    >>> times.round(1), [float(path[:, 1].max().round()) for path in forward.paths(slowness)]
    (array([ 10. , 103.3]), [0.0, 5.0])
    """

    def __init__(
        self, grid: Grid, rays: Rays, surface: ArrayLike | None = None, *, comm: Any = None
    ) -> None:
        self.grid, self.rays = as_grid(grid), rays
        if not isinstance(rays, Rays):
            raise InputError(f"rays must be a tomo.Rays, but got {type(rays).__name__}")
        if grid.ndim == 1 or rays.ndim != grid.ndim:
            raise InputError(
                "bent rays need a grid and sensors that are both 2-D or both 3-D, but the grid is "
                f"{grid.ndim}-D and the sensors are {rays.ndim}-D"
            )
        self.surface = None if surface is None else as_surface(surface, grid.ndim)
        sensors, ends = sensors_of(rays)
        if len(outside := sensors[~grid.contains(sensors)]):
            raise InputError(
                f"bent rays need every sensor in the grid, but {len(outside):,} lie outside "
                f"{grid!r}, such as {tuple(outside[0].tolist())}; make it larger"
            )
        self._medium = Medium(grid, sensors, self.surface)
        self._communicator = communicator_of(comm)
        self.air = _checks.frozen(self._medium.is_air.reshape(grid.shape))
        # A wave takes as long either way, so the fewer of the two ends serve as sources.
        self._is_reversed = len(np.unique(ends[1])) < len(np.unique(ends[0]))
        self._deal(*(ends[::-1] if self._is_reversed else ends))

    def _deal(self, sources: Array, receivers: Array) -> None:
        order = np.argsort(sources, kind="stable")
        distinct, starts = np.unique(sources[order], return_index=True)
        groups, ranks = np.split(order, starts[1:]), self._communicator
        own = np.array_split(np.arange(len(distinct)), ranks.size)[ranks.rank]
        threads = _threads.thread_count()
        count = min(math.ceil(len(own) / (SOURCES * threads)) * threads, len(own))
        batches = np.array_split(own, count) if count else []
        self._shots = [
            Shots(self._medium, distinct[batch], [receivers[groups[n]] for n in batch])
            for batch in batches
        ]
        #: This rank's rays, in the order in which they are traced.
        self._order = np.concatenate([order[:0], *(groups[n] for n in own)])

    def __call__(self, slowness: ArrayLike) -> tuple[Array, sparse.csr_array]:
        """Trace the rays through a model.

        Parameters
        ----------
        slowness : float or array_like
            One value, or one for each cell. Below the surface it must be positive and finite.

        Returns
        -------
        times : ndarray
            The first arrival of each ray.
        J : scipy.sparse.csr_array
            The length of ray i in cell j, which is the derivative of its time by that slowness.
        """
        slowness = self._checked(slowness)
        counts, cells, lengths = self._gathered(self._each(slowness, self._rows), np.int32, float)
        offsets = np.concatenate([[0], np.cumsum(counts)])
        J = sparse.csr_array((lengths, cells, offsets), (len(counts), self.grid.size))
        return J @ slowness, J

    def paths(self, slowness: ArrayLike) -> list[Array]:
        """List where each ray goes.

        Parameters
        ----------
        slowness : float or array_like
            As for the times.

        Returns
        -------
        list of ndarray, shape (n, ndim)
            For each ray, the corners of its path from the source to the receiver.
        """

        def corners(_: Model, chains: Chains) -> tuple[Array, ...]:
            return np.diff(chains.ends, prepend=0), *self._medium.outward(chains.points).T

        kinds = [float] * self.grid.ndim
        counts, *axes = self._gathered(self._each(self._checked(slowness), corners), *kinds)
        paths = np.split(np.column_stack(axes), np.cumsum(counts)[:-1])
        return paths if self._is_reversed else [path[::-1] for path in paths]

    def __repr__(self) -> str:
        surface = "" if self.surface is None else ", under a surface"
        return f"<BentRays: {len(self.rays):,} through {self.grid!r}{surface}>"

    def _checked(self, slowness: ArrayLike) -> Array:
        """Flat, and 0 in the air."""
        given = _checks.real_array("slowness", np.ma.filled(slowness, np.nan))
        flat = _checks.flatten("slowness", given, self.grid.shape, scalar=True).astype(float)
        values = np.broadcast_to(flat, self.grid.size).reshape(self.grid.shape)
        is_valid = (values > 0) & (values < np.inf)
        _checks.require("slowness", values, is_valid | self.air, "positive and finite")
        return np.where(self.air, 0.0, values).reshape(-1)

    def _each(self, slowness: Array, digest: Callable[[Model, Chains], Part]) -> list[Part]:
        medium, model = self._medium, self._medium.model(slowness)
        work = _WORK * (len(self._shots) * slowness.size + len(self._order) * max(medium.shape))
        threads = min(_threads.threads_for(work), len(self._shots))
        size = threads * 4 * SOURCES * math.prod(medium.corners)
        _memory.require(size, f"the waves on {self.grid!r}", "use larger cells")
        parts = _threads.run(
            lambda one: [digest(model, own) for own in one.chains(model)], self._shots, threads
        )
        return [part for own in parts for part in own]

    def _rows(self, model: Model, chains: Chains) -> tuple[Array, ...]:
        room, ends = 7 * len(chains.points), np.zeros(len(chains.ends) + 1, np.int32)
        cells, lengths, places = (
            np.empty(room, np.int32),
            np.empty(room),
            np.zeros(self.grid.size, np.int32),
        )
        fill_rows(model.blend, model.faces, tuple(chains), (cells, lengths, ends[1:]), places)
        entries = lengths[: ends[-1]] * self._medium.unit, cells[: ends[-1]].copy(), ends
        rows = sparse.csr_array(entries, (len(chains.ends), self.grid.size))
        rows.sort_indices()
        return np.diff(rows.indptr), rows.indices, rows.data

    def _gathered(self, parts: list[tuple[Array, ...]], *kinds: type) -> list[Array]:
        """From counts and runs of values in the order traced, those of all ranks in the rays'."""
        own = np.concatenate([self._order[:0], *(part[0] for part in parts)])
        counts = np.zeros(len(self.rays), np.int64)
        counts[self._order] = own
        starts = np.cumsum(self._communicator.reduce(counts)) - counts
        columns, done = [np.zeros(counts.sum(), kind) for kind in kinds], 0
        for sizes, *runs in parts:
            shifts = starts[self._order[done : done + len(sizes)]] - (np.cumsum(sizes) - sizes)
            places, done = np.repeat(shifts, sizes) + np.arange(len(runs[0])), done + len(sizes)
            for column, run in zip(columns, runs, strict=True):
                column[places] = run
        return [counts, *map(self._communicator.reduce, columns)]
