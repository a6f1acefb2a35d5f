"""What ``precondition="auto"`` chooses."""

from typing import NamedTuple

import numpy as np

from tomo._checks import Array
from tomo.geometry.beam import Beam
from tomo.geometry.grid import Grid
from tomo.inversion.factored import factored
from tomo.inversion.objective import Objective
from tomo.inversion.two_level import two_level
from tomo.operators.preconditioners.diagonal import Cosine, Preconditioner, middle_gains
from tomo.projection.tracer import Tracer

_ALIKE = 2.0  # the factor by which sets of data may differ in weight, and share a preconditioner
# Rows so much heavier than most would leak into every mode, and blind the audit of units.
_UNEVEN = 1e3
_WIDEST_GAP, _SEEN = np.radians(20), 0.85  # between views; and of the grid's half-width
_VIEWS_A_CELL, _WIDEST_BIN = 0.6, 1.4  # across the grid; and in cells
# A complete scan converges fast unless the smoothing outweighs its data by so much.
_HEAVY = 20
_MASKED = 0.8  # of the data must weigh about the same, for one blur to stand for all cells


def automatic(terms: Objective, weights: Array | None) -> Preconditioner | None:
    """One that pays and leaves the answer as it is, or None. `weights` has a column a set."""
    A = terms.A
    if terms.bounds or terms.tv or terms.covariance or terms.precision or not A.grid:
        return None
    if not (terms.damp or terms.parts["smooth"]):
        return None
    if A.share and A.share.has_slab:  # the transforms need the whole model
        return None
    shared = None if weights is None else weights[:, 0].astype(float)
    if weights is not None and not (weights == weights[:, :1]).all():
        sizes = np.linalg.norm(weights := weights.astype(float), axis=0)
        if not terms.is_surely_unique or sizes.max() > _ALIKE * sizes.min():
            return None
        shared = np.linalg.norm(weights, axis=1) / np.sqrt(len(sizes))
    if shared is not None and shared.max() > _UNEVEN * np.median(shared[shared > 0]):
        return None
    if not (isinstance(A.rays, Beam) and (sampling := _Sampling.of(A.grid, A.rays)).is_complete):
        return factored(terms, shared) or two_level(terms, shared)
    change = two_level(terms, shared, lightest=_HEAVY)
    return change or (_fourier(terms, shared) if sampling.is_dense else None)


class _Sampling(NamedTuple):
    """Of a scan's middle row, in the plane of the last two axes."""

    is_complete: bool  # from all sides, and over the grid's width
    is_dense: bool  # with about as many views and bins as there are cells across

    @classmethod
    def of(cls, grid: Grid, beam: Beam) -> "_Sampling":
        tracer, faces = Tracer(grid, beam), grid.edges[-2:]
        views, rows, bins = beam.data_shape[0], beam.rows or 1, beam.bins
        firsts = (np.arange(views) * rows + rows // 2) * bins
        ends = tracer.ends_of(np.add.outer(firsts, [0, bins // 2, bins - 1]).reshape(-1))
        points = ends[..., 1:] - [(along[0] + along[-1]) / 2 for along in faces]
        sources, receivers = (points @ [1, 1j]).reshape(views, 3, 2).T
        turns = np.exp(1j * np.angle(receivers - sources))
        offsets, angles = (sources / turns).imag, np.sort(np.angle(turns[1]) % np.pi)
        gap = np.diff(angles, append=angles[0] + np.pi).max()
        reach = np.median(np.minimum(offsets.max(axis=0), -offsets.min(axis=0)))
        half, cells = max(np.ptp(along) for along in faces) / 2, max(grid.shape[-2:])
        pitch = np.median(np.ptp(offsets, axis=0)) / max(bins - 1, 1) * cells / (2 * half)
        directions = len(np.unique(np.round(angles * 2 * cells)))
        is_even = not np.isnan(grid.spacing).any()
        has_every_slice = grid.ndim == 2 or rows >= _SEEN * grid.shape[0]
        return cls(
            is_complete=gap < _WIDEST_GAP and reach > _SEEN * half and has_every_slice,
            is_dense=is_even and directions >= _VIEWS_A_CELL * cells and pitch < _WIDEST_BIN,
        )


def _fourier(terms: Objective, weights: Array | None) -> Cosine | None:
    if not terms.is_surely_unique or terms.scaling is not None or terms.parts["penalty"]:
        return None
    if weights is not None:
        usual = np.median(weights)
        if np.mean((weights > usual / _ALIKE) & (weights < usual * _ALIKE)) < _MASKED:
            return None
    system = terms.system(weights)
    gains = middle_gains(system, terms.A.model_shape, 1)
    if gains is None or not np.isfinite(gains).all():
        return None
    return Cosine(system, terms.A.model_shape, gains)
