"""Where a bent-ray inversion starts: the gradient of velocity that fits the times best.

The last coordinate of all points is a depth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomo._checks import Array
from tomo.geometry.grid import Grid
from tomo.geometry.ground import depth_of_ground
from tomo.geometry.rays import Rays
from tomo.operators.data import Data

_MOST_PICKS, _LAYERS = 2000, 64
_STEEPEST = 30  # the velocity at depth, over that at the top
_TYPICAL = 0.1  # a misfit, as a share of the time, beyond which a pick counts less
_EXACT, _AS_WELL = 0.007, 1.15  # a median misfit, likewise; and over that of another start
_KNOTS = np.append(0, np.geomspace(0.015, 0.7, 9))  # of half the longest ray
_LEAST_RISE, _MOST_RISE = 0.03, 2.5  # of the velocity's logarithm, from knot to knot
_MODEST = 0.15  # a rise of 1 must lower the cost by about this share


class Linear(NamedTuple):
    """velocity = top + slope·(depth − origin)."""

    top: float
    slope: float
    origin: float

    def at(self, depths: Array) -> Array:
        return self.top + self.slope * (depths - self.origin)

    def times(self, rays: Rays) -> Array:
        ends = np.sqrt(self.at(rays.sources[:, -1]) * self.at(rays.receivers[:, -1]))
        turn = np.maximum(abs(self.slope) * rays.lengths / (2 * ends), 1e-9)
        return np.asarray(rays.lengths / ends * np.arcsinh(turn) / turn)

    def deepest(self, rays: Rays) -> float:
        """Of the circles along which the rays run. Their centres lie where the velocity is 0."""
        a, b = rays.sources[:, -1], rays.receivers[:, -1]
        lowest = float(np.max([a, b]))
        if self.slope <= 1e-6 * self.top / rays.lengths.max():
            return lowest
        ra, rb = self.at(a) / self.slope, self.at(b) / self.slope
        across = np.maximum(rays.lengths**2 - (a - b) ** 2, 1e-12 * rays.lengths**2)
        share = (1 + (rb**2 - ra**2) / across) / 2  # of the way, to below the centre
        radii = np.sqrt(ra**2 + across * share**2)[(share > 0) & (share < 1)]
        return max(lowest, radii.max(initial=0) - self.top / self.slope + self.origin)

    def velocities(self, grid: Grid, rays: Rays) -> Array:
        """They change little beyond the depths that the rays reach."""
        ends = self.at(np.array([self.origin, self.deepest(rays)]))
        return self.at(grid.centers[-1]).clip(0.8 * ends.min(), 1.1 * ends.max()) * np.ones(
            grid.shape
        )


class Weathered(NamedTuple):
    """A velocity that rises with the depth below the `surface`, from knot to knot."""

    knots: Array
    logarithms: Array
    surface: Array

    def at(self, below: Array) -> Array:
        return np.asarray(np.exp(np.interp(below, self.knots, self.logarithms)))

    def _head_waves(self, lengths: Array) -> tuple[Array, Array]:
        """The tops of thin level layers, and the time along each of them for each length."""
        faces = self.knots[-1] * np.linspace(0, 1, _LAYERS + 1) ** 2
        slowness = 1 / self.at((faces[:-1] + faces[1:]) / 2)
        rises = np.sqrt(np.maximum(slowness**2 - slowness[:, None] ** 2, 0))
        return faces, np.outer(lengths, slowness) + 2 * rises @ np.diff(faces)

    def times(self, rays: Rays) -> Array:
        some = rays.lengths.max() * np.linspace(0, 1, _LAYERS + 1) ** 2
        return np.asarray(np.interp(rays.lengths, some, self._head_waves(some)[1].min(axis=1)))

    def deepest(self, rays: Rays) -> float:
        faces, times = self._head_waves(rays.lengths.max(keepdims=True))
        return float(
            faces[times.argmin()] + max(rays.sources[:, -1].max(), rays.receivers[:, -1].max())
        )

    def velocities(self, grid: Grid, rays: Rays) -> Array:
        places = np.stack(np.meshgrid(*grid.centers[:-1], indexing="ij"), axis=-1)
        below = grid.centers[-1] - depth_of_ground(self.surface, places)[..., None]
        return self.at(np.maximum(below, 0))


Gradient = Linear | Weathered


def best_gradient(
    rays: Rays, data: Data, surface: Array | None, *, has_delay: bool, has_depth: bool
) -> Gradient:
    """With a `surface`, the sensors stand on it."""
    from scipy.optimize import least_squares

    depths = np.concatenate([rays.sources[:, -1], rays.receivers[:, -1]])
    used = np.flatnonzero(data.used)
    some = np.random.default_rng(0).permutation(used) if len(used) > _MOST_PICKS else used
    rays, times = rays[some[:_MOST_PICKS]], data.values[some[:_MOST_PICKS]]
    usual, origin = float(np.median(rays.lengths / times)), float(depths.min())
    if not has_depth:
        return Linear(usual, 0.0, origin)
    reach, sizes = max(rays.lengths.max() / 2, np.ptp(depths)), times + times.mean()

    def fitted(
        kind: Callable[[Array], Gradient], *ranges: tuple[float, ...], restraint: float = 0
    ) -> tuple[float, Gradient]:
        """Each range has the first, the least and the greatest value of an unknown."""

        def misfits(x: Array) -> Array:
            shares = (kind(x[:-1]).times(rays) + has_delay * x[-1] * times.min() - times) / sizes
            return np.asarray(shares * np.exp(restraint / 2 * np.sum(x[1:-1] ** 2)))

        first, *limits = np.column_stack([*ranges, (0, -np.inf, 1)])
        best = least_squares(
            misfits, first, bounds=limits, loss="soft_l1", f_scale=_TYPICAL, ftol=1e-5
        )
        return float(np.median(abs(best.fun))), kind(best.x[:-1])

    def as_linear(x: Array) -> Linear:
        top = usual * np.exp(x[0])
        return Linear(top, top * np.expm1(x[1]) / reach, origin)

    tops = -0.4, -7, 5
    misfit, linear = fitted(as_linear, tops, (0.7, -1.2, np.log(_STEEPEST)))
    if surface is None:
        return linear
    # Times say little of the deepest ground. A start that is too fast there draws the rays down,
    # and they then confirm it. So it rises only where the times leave no doubt.
    other, weathered = fitted(
        lambda x: Weathered(reach * _KNOTS, np.log(usual) + np.cumsum(x), surface),
        tops,
        *[(0.15, _LEAST_RISE, _MOST_RISE)] * (len(_KNOTS) - 1),
        restraint=_MODEST,
    )
    return linear if misfit < min(_AS_WELL * other, _EXACT) else weathered
