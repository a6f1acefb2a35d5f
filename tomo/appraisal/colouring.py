"""Share cells among probes, so that those in one probe are barely correlated."""

import math
from collections.abc import Iterator

import numpy as np

from tomo._checks import Array, Shape

_OFFSETS = 40_000  # the most that are weighed
_LATTICES, _TIE = 600, 1e-4
# The counts that are tried: the most over these powers of the images, in whole batches.
_POWERS, _STEP = (1, 0.75, 0.5), 16


class Colouring:
    """A cell's colour is (g · its index) mod m: the lattice that best avoids the columns seen."""

    def __init__(self, shape: Shape, images: list[Array]) -> None:
        """`images` are the orders of the cells that leave all correlations as they are."""
        self._shape, self._images = shape, images
        reach = int(_OFFSETS ** (1 / max(sum(n > 1 for n in shape), 1)) / 2)
        self._reach = np.minimum(np.array(shape) - 1, reach)
        self._energy = np.zeros(2 * self._reach + 1)

    def observe(self, cell: int, column: Array) -> None:
        """Learn from one cell's correlation with all others."""
        for order in self._images:
            self._add(int(np.argmax(order == cell)), column[order])

    def _add(self, cell: int, column: Array) -> None:
        corner = np.array(np.unravel_index(cell, self._shape)) - self._reach
        low, high = corner.clip(0), np.minimum(corner + self._energy.shape, self._shape)
        near = column.reshape(self._shape)[tuple(map(slice, low, high))]
        self._energy[tuple(map(slice, low - corner, high - corner))] += near**2

    def colours(self, most: int, random: np.random.Generator, *, may_save: bool) -> Array:
        """With `may_save` fewer than the `most`, if the mean of the images makes up for that."""
        from scipy.ndimage import uniform_filter  # slow to import

        images = len(self._images) if may_save else 1
        energy = self._energy + np.flip(self._energy)
        energy[tuple(self._reach)] = 0
        # A few columns are a small sample: blur them, and lean towards distance.
        energy = (energy + uniform_filter(energy, 3)).reshape(-1)
        offsets = np.indices(self._energy.shape).reshape(len(self._shape), -1).T - self._reach
        squares = np.sum(offsets**2, axis=1)
        energy += 1e-3 * (energy.sum() or 1) / (1 + squares) ** 2
        energy[squares == 0] = 0

        def best(limit: int) -> tuple[float, int, tuple[int, ...]]:
            """The lattice with the least variance of probing, after that variance."""
            lattices = {(m, tuple(g.tolist())) for m, g in self._lattices(limit, random)}
            found = [(energy[offsets @ g % m == 0].sum(), m, g) for m, g in sorted(lattices)]
            # Mirrored lattices tie, and rounding must not choose between them.
            enough = (1 + _TIE) * min(found)[0]
            return next(one for one in found if one[0] <= enough)

        variance, count, steps = best(most)
        for fewer in sorted({_STEP * math.ceil(most / images**p / _STEP) for p in _POWERS}):
            if fewer < most and (found := best(fewer))[0] <= images * variance:
                _, count, steps = found
                break
        axes = np.ogrid[tuple(slice(n) for n in self._shape)]
        colours = sum(step * index for step, index in zip(steps, axes, strict=True)) % count
        return np.unique(colours, return_inverse=True)[1].reshape(-1)

    def _lattices(self, most: int, random: np.random.Generator) -> Iterator[tuple[int, Array]]:
        wide = [axis for axis, n in enumerate(self._shape) if n > 1]
        if len(wide) < 2:  # on a line, only the period can vary
            for count in range(most, math.floor(0.75 * most), -1):
                yield count, np.ones(len(self._shape), int)
            return
        for trial in range(_LATTICES):
            steps = random.integers(most, size=len(self._shape))
            steps[wide[trial % len(wide)]] = 1
            yield most, steps
