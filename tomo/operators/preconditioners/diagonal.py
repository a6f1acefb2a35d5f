"""Changes of variable that scale each cell, or each cosine.

Each is made for a block of `width` columns, since every column may have its own weights.
"""

from abc import abstractmethod
from functools import reduce

import numpy as np

from tomo._checks import Array, Shape
from tomo._errors import InputError
from tomo.operators.algebra import Product
from tomo.operators.preconditioners.basis import GridBasis
from tomo.projection.linear_map import LinearMap

# Relative to the longest column. A shorter one may be mere rounding, and must not be magnified.
_SHORTEST_COLUMN = 1e-10


class Preconditioner(LinearMap):
    """M, where x = M z."""

    @abstractmethod
    def undo(self, x: Array) -> Array:
        """M⁻¹x"""

    def system(self, rows: LinearMap, data_rows: LinearMap | None = None) -> "Preconditioned":
        """Its normal equations are those of rows · M.

        Given the `data_rows`, in terms of the model, it may have other rows for the penalties.
        """
        return _Multiplied(rows, self)


class Preconditioned(LinearMap):
    """A system in terms of z."""

    #: Whether the penalties have a row for each mode, in place of their own.
    is_in_modes = False

    def sides(self, b: Array) -> Array:
        """The right sides, from those of the system in terms of x."""
        return b

    @abstractmethod
    def response(self, x: Array) -> Array:
        """The product with M⁻¹x."""


class _Multiplied(Product, Preconditioned):
    def response(self, x: Array) -> Array:
        return self._left.times(x)


class _ByLengths(Preconditioner):
    def __init__(
        self, system: LinearMap, squares: Array, shortest: float = _SHORTEST_COLUMN
    ) -> None:
        if not np.isfinite(squares).all():
            raise InputError(f"the preconditioner overflows {system.dtype}; change the units")
        self.shape, self.dtype = (system.shape[1], system.shape[1]), system.dtype
        sizes = np.sqrt(np.maximum(squares.astype(np.float64), 0))
        largest = sizes.max(axis=0)
        known = sizes > shortest * largest
        self._scales = np.divide(largest, sizes, np.ones_like(sizes), where=known).astype(
            self.dtype
        )


class Columns(_ByLengths):
    """Gives every column of the system the same length."""

    def __init__(self, system: LinearMap, width: int, *, is_exact: bool) -> None:
        """With `is_exact`, even the shortest columns are meant."""
        with np.errstate(all="ignore"):
            squares = system.squares_adjoint(np.ones((system.shape[0], width), system.dtype))
        super().__init__(system, squares, 0.0 if is_exact else _SHORTEST_COLUMN)

    def forward(self, x: Array, out: Array) -> None:
        np.multiply(self._scales, x, out=out)

    def adjoint(self, y: Array, out: Array) -> None:
        self.forward(y, out)

    def undo(self, x: Array) -> Array:
        return x / self._scales


class Cosine(_ByLengths):
    """z holds the cosine transform's coefficients, each over the system's gain at its frequency."""

    def __init__(self, system: LinearMap, shape: Shape, gains: Array) -> None:
        """`gains` are the squared ones, in the model's shape and for each column."""
        self._basis = GridBasis.of_cosines(shape)
        super().__init__(system, gains.reshape(system.shape[1], -1))

    def forward(self, x: Array, out: Array) -> None:
        out[:] = self._basis.synthesize(self._scales * x)

    def adjoint(self, y: Array, out: Array) -> None:
        np.multiply(self._scales, self._basis.analyse(y), out=out)

    def undo(self, x: Array) -> Array:
        return self._basis.analyse(x) / self._scales


def fourier(system: LinearMap, shape: Shape, width: int) -> Cosine:
    """Assume that the system blurs every cell alike, and undo the blur of the middle cell."""
    gains = middle_gains(system, shape, width)
    if gains is None:
        raise InputError(
            'precondition="fourier" needs the middle cell to be free, and crossed by rays'
        )
    return Cosine(system, shape, gains)


def middle_gains(system: LinearMap, shape: Shape, width: int) -> Array | None:
    """The squared gain at each frequency, as the middle cell sees it, if it sees anything."""
    spike = np.zeros((*shape, width), system.dtype)
    middle = tuple(n // 2 for n in shape)
    spike[middle] = 1
    with np.errstate(all="ignore"):
        blur = system.transpose_times(system.times(spike.reshape(-1, width))).reshape(spike.shape)
        # Frequencies that the views sample with gaps have less than the mean gain. Amplifying
        # them would cost more iterations than it saves, so the mean is a floor.
        return np.maximum(_response(blur), blur[middle]) if blur[middle].all() else None


def _response(blur: Array) -> Array:
    """The blur's gain at the frequencies πk/n, under a triangular window that keeps it positive."""

    def along(values: Array, axis: int) -> Array:
        n = values.shape[axis]
        window = 1 - abs(np.arange(n) - n // 2) / ((n + 1) // 2)
        waves = np.fft.rfft(np.moveaxis(values, axis, -1) * window, 2 * n)[..., :n]
        waves *= np.exp(1j * np.pi * np.arange(n) * (n // 2) / n)
        return np.moveaxis(waves.real, -1, axis)

    return reduce(along, range(blur.ndim - 1), blur)
