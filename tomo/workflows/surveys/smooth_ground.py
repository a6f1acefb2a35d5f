"""What is left of some columns of data once any smooth ground has explained what it can.

Under first differences at the weight w as a Gaussian prior, weighted data have the covariance
C = I + K Kᵀ/w², where K holds the rays' integrals through the grid's cosines, each over its
roughness. One reduction of K's Gram matrix to a tridiagonal one gives Xᵀ C⁻¹ X and ln det C at
every weight. The grid is this module's own, so that a choice of cells cannot pass for a fault.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from tomo._checks import Array
from tomo._errors import quietly
from tomo.geometry.covering import covering_grid
from tomo.geometry.great_circles import GreatCircles
from tomo.geometry.grid import Grid
from tomo.geometry.rays import Rays
from tomo.operators.jacobian import jacobian
from tomo.operators.preconditioners.basis import GridBasis, along_axis

_CELLS_A_MODE = 2.5
_AT_ONCE = 2**20  # lengths that are transformed together
_LIGHTEST, _HEAVIEST, _STRIDE = 1e-7, 10.0, 4.0  # squared weights, over the Gram matrix's trace


class SmoothGround:
    """Its matrices have `size` rows at most: one for each ray, or else for each smoothest mode."""

    def __init__(self, rays: Rays, factors: Array, columns: Array, size: int) -> None:
        """`factors` multiply the rays' integrals. `columns` are weighted already."""
        self._columns, self._by_rays = columns, len(rays) <= size
        self._K = K = _through_modes(rays, size, all_modes=self._by_rays)
        K *= factors[:, None]
        self._gram = blas.dsyrk(1.0, K, trans=not self._by_rays, lower=True)
        count = int(np.log(_HEAVIEST / _LIGHTEST) / np.log(_STRIDE))
        self._squares = (np.trace(self._gram) or 1.0) * np.geomspace(_LIGHTEST, _HEAVIEST, count)
        diagonal, beside, sides = _tridiagonal(
            self._gram, columns if self._by_rays else K.T @ columns
        )
        #: For each weight, from light to heavy: Xᵀ C⁻¹ X, and ln det C.
        self.forms = np.empty((count, columns.shape[1], columns.shape[1]))
        self.log_determinants = np.empty(count)
        whole = columns.T @ columns
        for k, square in enumerate(self._squares):
            pivots, ratios, _ = lapack.dpttrf(diagonal + square, beside)
            form = sides.T @ lapack.dpttrs(pivots, ratios, sides)[0]
            self.forms[k] = square * form if self._by_rays else whole - form
            self.log_determinants[k] = np.log(pivots / square).sum()

    def residuals(self, amounts: Array, weight: int) -> Array:
        """Of the best ground for that combination of the columns, at the weight of that number."""
        data, square, K = self._columns @ amounts, self._squares[weight], self._K
        factor = linalg.cho_factor(self._gram + square * np.eye(len(self._gram)), lower=True)
        if self._by_rays:
            return np.asarray(square * linalg.cho_solve(factor, data))
        return np.asarray(data - K @ linalg.cho_solve(factor, K.T @ data))


def _tridiagonal(lower: Array, sides: Array) -> tuple[Array, Array, Array]:
    """T's two diagonals and Qᵀ·sides, where Q T Qᵀ is the symmetric matrix of that triangle."""
    work = 64 * max(len(lower), sides.shape[1])
    mirrors, diagonal, beside, scales, _ = lapack.dsytrd(lower, lower=True, lwork=work)
    turned = lapack.dormqr("L", "T", mirrors[1:, :-1], scales, sides[1:], work)[0]
    return diagonal, beside, np.asfortranarray(np.vstack([sides[:1], turned]))


def _through_modes(rays: Rays, size: int, *, all_modes: bool) -> Array:
    """A row for each ray. The uniform mode, which has no roughness, is left out."""
    rays, box = (rays, covering_grid(rays)) if isinstance(rays, GreatCircles) else _upright(rays)
    counts = _counts(np.array([sides.sum() for sides in box.sides()]), size)
    low, high = np.transpose([faces[[0, -1]] for faces in box.edges])
    grid = box.with_edges(*map(np.linspace, low, high, counts + 1))
    basis = GridBasis.of_smoothing(grid, 1, by_volume=False)
    gains = basis.gains(np.ones(grid.ndim))
    kept = np.argsort(gains, kind="stable")[1 : None if all_modes else size + 1]
    places = np.unravel_index(kept, grid.shape)
    # Rounding the modes changes the prior a little, and does not touch the data.
    cosines = [
        axis.first(along.max(initial=0) + 1).T.astype(np.float32)
        for axis, along in zip(basis.axes, places, strict=True)
    ]
    with quietly():
        lengths = jacobian(grid, rays).astype(np.float32)
    images, step = np.empty((len(kept), len(rays))), max(_AT_ONCE // grid.size, 1)
    for start in range(0, len(rays), step):
        values = lengths[start : start + step].T.toarray(order="C").reshape(*grid.shape, -1)
        for axis, matrix in enumerate(cosines):  # so few cells go faster without the FFT
            values = along_axis(matrix, values, axis)
        images[:, start : start + step] = values[places]
    images /= np.sqrt(gains[kept, None])
    return images.T


def _upright(rays: Rays) -> tuple[Rays, Grid]:
    """Turned into the smallest of two boxes with a corner at 0, and that box as one cell."""
    ends = np.stack([rays.sources, rays.receivers]) - rays.sources.mean(axis=0)
    points = ends.reshape(-1, rays.ndim) - ends.mean(axis=(0, 1))
    turned = ends @ np.linalg.eigh(points.T @ points)[1]
    margin = 1e-3 * rays.lengths.max()
    ends = min(ends, turned, key=lambda box: np.prod(np.ptp(box, axis=(0, 1)) + margin))
    ends = ends - ends.min(axis=(0, 1)) + margin
    return Rays(*ends), Grid([1] * rays.ndim, ends.max(axis=(0, 1)) + margin, origin=0)


def _counts(sides: Array, size: int) -> Array:
    """Of nearly square cells. An axis thinner than a cell gets one, and no say in their size."""
    wide = np.sort(sides)[::-1]
    cell = max(
        (wide[:k].prod() / (_CELLS_A_MODE * size)) ** (1 / k) for k in range(1, len(wide) + 1)
    )
    return np.ceil(sides / cell).astype(int)
