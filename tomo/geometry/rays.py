"""Lists of straight rays, and the usual surveys."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tomo import _checks
from tomo._checks import Array, Shape
from tomo._errors import InputError
from tomo.geometry.grid import as_points

#: From the int64 numbers of n rays to their ends, (n, 2, 3). Missing axes come first and are 0.
Lister = Callable[[Array], Array]
#: The keywords of a ray set's constructor, as an operator file stores them.
Arguments = dict[str, Array | float]


class RaySet(ABC):
    """Anything that can list its rays, a few at a time, in the C order of its data."""

    __slots__ = ()

    @property
    @abstractmethod
    def ndim(self) -> int:
        """The number of coordinates of a point."""

    @property
    @abstractmethod
    def data_shape(self) -> Shape:
        """The shape of an array with one value for each ray."""

    @abstractmethod
    def lister(self, reach: float) -> Lister:
        """A function that lists end points. Unbounded rays end beyond ``reach`` from coordinate 0.

        :meta private:
        """

    @abstractmethod
    def arguments(self) -> Arguments:
        """The keywords that make these rays again.

        :meta private:
        """

    def __len__(self) -> int:
        return math.prod(self.data_shape)


def as_ray_set(rays: object, ndim: int, owner: str) -> RaySet:
    if not isinstance(rays, RaySet):
        raise InputError(f"rays must be tomo.Rays or a scan, but got {type(rays).__name__}")
    if rays.ndim != ndim:
        raise InputError(f"the {owner} is {ndim}-D, but the rays are {rays.ndim}-D: {rays!r}")
    return rays


class Rays(RaySet):
    """Straight rays from ``sources[i]`` to ``receivers[i]``. They are immutable.

    ``len(rays)`` counts them. ``rays[index]`` takes a number, a slice, a list of numbers or a
    boolean mask, as a 1-D array does, and always gives ``Rays``: ``rays[0]`` holds one ray.
    ``all_pairs``, ``crosswell``, ``vertical_profile`` and ``ring`` make the usual surveys.

    Parameters
    ----------
    sources, receivers : array_like, shape (n, ndim)
        The end points of at least one ray, in 1-D to 3-D and in the order of the grid's axes.
        A flat array is n points on a line. On a `SphereGrid` they are (longitude, latitude), and
        great circles join them.

    Raises
    ------
    InputError
        If the shapes differ, a coordinate is not finite, or an index selects no ray. For an index
        out of range, or a mask of the wrong length, it is also an ``IndexError``.

    Examples
    --------
    >>> import tomo
    >>> rays = tomo.Rays([(0, 0), (0, 1), (0, 2)], [(3, 4), (3, 1), (5, 14)])
    >>> rays.lengths
    array([ 5.,  3., 13.])
    >>> rays[rays.lengths < 10]
    <Rays: 2 in 2-D>
    >>> rays[-1].receivers
    array([[ 5., 14.]])
    """

    __slots__ = ("_ends",)

    def __init__(self, sources: ArrayLike, receivers: ArrayLike) -> None:
        starts, stops = as_points("sources", sources), as_points("receivers", receivers)
        if starts.shape != stops.shape:
            raise InputError(
                f"sources and receivers must have the same shape, but have {starts.shape} and "
                f"{stops.shape}; Rays.all_pairs joins every source to every receiver"
            )
        if not len(starts):
            raise InputError("sources and receivers must hold at least one ray, but are empty")
        self._ends = np.stack([starts, stops], axis=1)
        self._ends.flags.writeable = False

    @classmethod
    def all_pairs(cls, sources: ArrayLike, receivers: ArrayLike) -> Self:
        """Join every source to every receiver.

        Parameters
        ----------
        sources : array_like, shape (m, ndim)
            The positions of the sources.
        receivers : array_like, shape (n, ndim)
            The positions of the receivers.

        Returns
        -------
        Rays
            The m·n rays. The receiver changes fastest.
        """
        starts, stops = as_points("sources", sources), as_points("receivers", receivers)
        if starts.shape[1] != stops.shape[1]:
            raise InputError(
                f"sources are {starts.shape[1]}-D, but receivers are {stops.shape[1]}-D"
            )
        return cls(np.repeat(starts, len(stops), axis=0), np.tile(stops, (len(starts), 1)))

    @classmethod
    def crosswell(
        cls, source_depths: ArrayLike, receiver_depths: ArrayLike, *, separation: float
    ) -> Self:
        """Make a cross-well survey in (x, z): all pairs between two vertical wells.

        Parameters
        ----------
        source_depths : array_like
            The z of each source, in the well at x = 0.
        receiver_depths : array_like
            The z of each receiver, in the other well.
        separation : float
            The x of the receivers' well.

        Returns
        -------
        Rays
            In 2-D. The receiver changes fastest.
        """
        return cls.all_pairs(
            _well(0.0, "source_depths", source_depths),
            _well(_checks.number("separation", separation), "receiver_depths", receiver_depths),
        )

    @classmethod
    def vertical_profile(cls, depths: ArrayLike, *, offsets: ArrayLike | None = None) -> Self:
        """Make a vertical profile: from the surface, z = 0, to receivers down a well at x = 0.

        Parameters
        ----------
        depths : array_like
            The z of each receiver.
        offsets : array_like, optional
            The x of each source on the surface.

        Returns
        -------
        Rays
            In 1-D, or with ``offsets`` all pairs in (x, z).
        """
        receivers = _well(0.0, "depths", depths)
        if offsets is None:
            return cls.all_pairs([0.0], receivers[:, 1])
        return cls.all_pairs(_well(0.0, "offsets", offsets)[:, ::-1], receivers)

    @classmethod
    def ring(cls, sensors: int, *, radius: float, center: ArrayLike = 0.0) -> Self:
        """Make a survey of sensors evenly spaced on a circle, the first on axis 0.

        Parameters
        ----------
        sensors : int
            How many there are; at least 2.
        radius : float
            The circle's radius.
        center : float or array_like, default 0.0
            The circle's centre.

        Returns
        -------
        Rays
            In 2-D, each pair of sensors once.
        """
        count = _checks.integer("sensors", sensors, least=2)
        cos, sin = cos_sin(2 * np.pi * np.arange(count) / count)
        points = _checks.number("radius", radius, "positive") * np.column_stack([cos, sin])
        points += _checks.per_axis("center", center, 2)
        first, second = np.triu_indices(count, 1)
        return cls(points[first], points[second])

    @property
    def sources(self) -> Array:
        """Where each ray starts, as a read-only array of shape (n, ndim)."""
        return self._ends[:, 0]

    @property
    def receivers(self) -> Array:
        """Where each ray ends, as a read-only array of shape (n, ndim)."""
        return self._ends[:, 1]

    @property
    def lengths(self) -> Array:
        """The distance from each source to its receiver."""
        return np.linalg.norm(self.receivers - self.sources, axis=1)

    @property
    def ndim(self) -> int:
        return self._ends.shape[2]

    @property
    def data_shape(self) -> Shape:
        return (len(self._ends),)

    def lister(self, reach: float) -> Lister:
        return lambda numbers: in_three_axes(self._ends.take(numbers, axis=0))

    def arguments(self) -> Arguments:
        return {"sources": self.sources, "receivers": self.receivers}

    def __getitem__(self, index: slice | ArrayLike) -> Rays:
        """Select rays by number, slice, list of numbers or boolean mask."""
        ends = self._ends[_selection(index, len(self))]
        if not len(ends):
            raise InputError(f"the index selects none of the {len(self):,} rays, but must keep one")
        return self._between(ends[:, 0], ends[:, 1])

    def _between(self, sources: Array, receivers: Array) -> Rays:
        return Rays(sources, receivers)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        # One object to NumPy, which would otherwise unpack rays[i][0][0]... without end.
        holder = np.empty((), object)
        holder.fill(self)
        return holder

    def __repr__(self) -> str:
        return f"<Rays: {len(self):,} in {self.ndim}-D>"


class _RayIndexError(InputError, IndexError):
    """Being an IndexError, it also ends a loop over the rays."""


def _selection(index: slice | ArrayLike, count: int) -> slice | Array:
    """The index, checked, in a form that keeps the axis of the rays."""
    if isinstance(index, slice):
        try:
            index.indices(count)
        except (TypeError, ValueError) as error:
            raise InputError(f"rays cannot be sliced by {index}: {error}") from None
        return index
    if isinstance(index, tuple):
        raise InputError("rays take one index; for several rays give a list, as in rays[[0, 2]]")
    given = _checks.real_array("the index of rays", index)
    if given.dtype == bool:
        if given.shape != (count,):
            raise _RayIndexError(
                f"a mask of {count:,} rays must have shape ({count},), but has shape {given.shape}"
            )
        return given
    if given.ndim > 1 or (given.dtype.kind == "f" and given.size):
        raise InputError(
            "the index of rays must be a whole number, a list of them, a slice or a mask, "
            f"but is {given.dtype} of shape {given.shape}"
        )
    numbers = given.reshape(-1)
    if len(outside := numbers[(numbers < -count) | (numbers >= count)]):
        raise _RayIndexError(f"there is no ray {outside[0]} among {count:,}, which count from 0")
    return numbers.astype(np.intp)


def in_three_axes(points: Array) -> Array:
    if points.shape[-1] == 3:
        return np.ascontiguousarray(points)
    padded = np.zeros((*points.shape[:-1], 3))
    padded[..., -points.shape[-1] :] = points
    return padded


def cos_sin(radians: Array) -> tuple[Array, Array]:
    """Cosine and sine, exactly 0 where the angle is a quarter turn to its own rounding."""
    blur = 4 * np.finfo(np.float64).eps * np.maximum(abs(radians), 1)
    cos, sin = np.cos(radians), np.sin(radians)
    return np.where(abs(cos) < blur, 0.0, cos), np.where(abs(sin) < blur, 0.0, sin)


def _well(x: float, name: str, depths: ArrayLike) -> Array:
    z = np.atleast_1d(_checks.finite_array(name, depths))
    if z.ndim != 1 or not z.size:
        raise InputError(f"{name} must list at least one position, but has shape {z.shape}")
    return np.column_stack([np.full_like(z, x), z])
