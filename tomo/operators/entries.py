"""An operator's entries, for the methods that cannot do with products."""

import math
from typing import Any

from tomo._errors import quietly, warn
from tomo.operators.foreign import foreign_map
from tomo.operators.jacobian import jacobian
from tomo.operators.operator import Operator
from tomo.projection.building import StorageRequest
from tomo.projection.linear_map import MOST_PROBED, LinearMap
from tomo.projection.stack import as_layers
from tomo.projection.stored import StoredRows


def entries(A: Operator) -> Any:
    """As a CSR array without repeats."""
    if A.share:
        warn("this method takes the rays one after another, so every rank holds and does it all")
    if A.rays is not None and A.grid:
        with quietly():  # given once
            return jacobian(A.grid, A.rays, dtype=A.dtype)
    return A.linear_map.entries()


def stored_entries(A: Operator) -> float:
    """Their count if this process stores every one of them, and otherwise infinity."""
    projector = A.tuned.projector if A.tuned and not A.share else None
    if not projector or projector.traced or not isinstance(projector.stored, StoredRows):
        return math.inf
    copies = projector.symmetry.view_count * projector.symmetry.layers
    return copies * sum(len(band.values) for band in projector.stored.bands)


def has_exact_entries(A: Operator) -> bool:
    """A user's `LinearOperator` may give rounding errors where it means 0."""
    return A.rays is not None or A.storage != "matrix-free"


def magnitudes(A: LinearMap) -> LinearMap:
    """|A|"""
    matrix = A.entries()
    return A if matrix.data.min(initial=0) >= 0 else foreign_map("A", abs(matrix), A.dtype)


def operator_magnitudes(A: Operator) -> LinearMap:
    """|A|. Ray lengths are never negative, and a large `LinearOperator` is assumed not to be."""
    if A.rays is not None and A.grid:
        # Its sums are divided by, so the rounding of face sums must not stand in for a small one.
        # Ranks must all choose alike, and one cannot tell what the others use.
        layers, own = as_layers(A.grid, A.rays), A.tuned and A.tuned.projector
        if not (layers.grid.ndim == 2 if A.share else own and own.sums_faces):
            return A.linear_map
        request = StorageRequest(A.dtype, "matrix-free", by_entries=True)
        with quietly():
            return layers.through(request.build(request.planner(layers), layers))
    if A.storage == "matrix-free" and min(A.shape) > MOST_PROBED:
        return A.linear_map
    return magnitudes(A.linear_map)
