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
_EXACT = 0.007  # a median misfit, likewise
_MODEST = 0.05  # the share by which the cost rises when the bedrock gets e times as fast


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
    """From `top` at the surface towards `bedrock`, as tanh(depth below the surface / scale)."""

    top: float
    bedrock: float
    scale: float
    surface: Array

    def at(self, below: Array) -> Array:
        return self.top + (self.bedrock - self.top) * np.tanh(below / self.scale)

    def _head_waves(self, rays: Rays) -> tuple[Array, Array]:
        """The tops of thin level layers, and each ray's time along each of them."""
        faces = min(rays.lengths.max() / 2, 3 * self.scale) * np.linspace(0, 1, _LAYERS + 1) ** 2
        slowness = 1 / self.at((faces[:-1] + faces[1:]) / 2)
        rises = np.sqrt(np.maximum(slowness**2 - slowness[:, None] ** 2, 0))
        return faces, np.outer(rays.lengths, slowness) + 2 * rises @ np.diff(faces)

    def times(self, rays: Rays) -> Array:
        return np.asarray(self._head_waves(rays)[1].min(axis=1))

    def deepest(self, rays: Rays) -> float:
        faces, times = self._head_waves(rays[[int(rays.lengths.argmax())]])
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
        kind: Callable[..., Gradient], *ranges: tuple[float, ...], restraint: float = 0
    ) -> tuple[float, Gradient]:
        """Each range has the first, the least and the greatest value of an argument."""

        def misfits(x: Array) -> Array:
            delay = has_delay * x[-1] * times.min()
            shares = (kind(*np.exp(x[:-1])).times(rays) + delay - times) / sizes
            return np.asarray(shares * np.exp(restraint / 2 * (x[0] + x[1])))

        first, *limits = np.column_stack([*np.log(ranges), (0, -np.inf, 1)])
        best = least_squares(misfits, first, bounds=limits, loss="soft_l1", f_scale=_TYPICAL)
        return float(np.median(abs(best.fun))), kind(*np.exp(best.x[:-1]))

    tops = 0.7, 1e-3, 1e2
    misfit, linear = fitted(
        lambda top, ratio: Linear(usual * top, usual * top * (ratio - 1) / reach, origin),
        tops,
        (2, 0.3, _STEEPEST),
    )
    if surface is None:
        return linear
    # Times say little of the deepest ground. A start that is too fast there draws the rays down,
    # and they then confirm it. So it levels off, unless the times leave no doubt.
    other, weathered = fitted(
        lambda top, ratio, scale: Weathered(
            usual * top, usual * top * ratio, reach * scale, surface
        ),
        tops,
        (3, 1, _STEEPEST),
        (0.3, 0.02, 3),
        restraint=_MODEST,
    )
    return linear if misfit < min(other, _EXACT) else weathered
