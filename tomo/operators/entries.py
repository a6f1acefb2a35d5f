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
    if A.rays is not None:
        # Its sums are divided by, so the rounding of face sums must not stand in for a small one.
        return _by_entries(A) if _sums_faces(A) else A.linear_map
    is_large = A.storage == "matrix-free" and min(A.shape) > MOST_PROBED
    return A.linear_map if is_large else magnitudes(A.linear_map)


def _sums_faces(A: Operator) -> bool:
    """On any rank."""
    here = bool(A.tuned and A.tuned.projector and A.tuned.projector.sums_faces)
    return bool(A.share.communicator.most(here)) if A.share else here


def _by_entries(A: Operator) -> LinearMap:
    assert A.grid
    assert A.rays is not None
    layers = as_layers(A.grid, A.rays)
    request = StorageRequest(A.dtype, "matrix-free", by_entries=True)
    with quietly():
        return layers.through(request.build(request.planner(layers), layers))
