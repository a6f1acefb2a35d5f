"""Build a projector that stores the rays that fit in memory and traces the rest."""

from typing import Any, NamedTuple

import numpy as np

from tomo import _memory
from tomo._errors import InputError
from tomo.projection.face_sums import FaceSums
from tomo.projection.great_circles import TracedArcs, tracer_for
from tomo.projection.matrix_free import TracedRows
from tomo.projection.row_products import RowProducts
from tomo.projection.stack import Layers
from tomo.projection.storage import StoragePlanner
from tomo.projection.stored import StoredRows
from tomo.projection.symmetric_projector import SymmetricProjector
from tomo.projection.tracer import Tracer
from tomo_kernels.pieces import CELL_BITS

# The rest is left for the solver's vectors and for the user.
_SHARE_OF_FREE_MEMORY = 0.6


class StorageRequest(NamedTuple):
    """The `dtype`, `storage` and `memory` that `tomo.projector` was given."""

    dtype: np.dtype[Any]
    storage: str = "auto"
    memory: float | None = None
    by_entries: bool = False

    def budget(self) -> float:
        free = _memory.available()
        usual = free if self.storage == "stored" else _SHARE_OF_FREE_MEMORY * free
        return usual if self.memory is None else min(self.memory, free)

    def planner(self, layers: Layers, shares: int = 1) -> StoragePlanner:
        tracer = tracer_for(layers.grid, layers.rays)
        tracer.require_precision(self.dtype)
        return StoragePlanner(tracer, self.dtype, layers.count, shares, by_entries=self.by_entries)

    def build(self, planner: StoragePlanner, layers: Layers) -> SymmetricProjector:
        (dtype, storage, given, _), budget = self, self.budget()
        plan = planner.fastest(storage, budget)
        if storage == "stored":
            remedy = 'use storage="auto", which stores what fits and traces the rest'
            if given is not None and plan.size > given:
                raise InputError(
                    f"the stored operator needs {_memory.in_words(plan.size)}, "
                    f"but memory is {_memory.in_words(given)}; {remedy}"
                )
            _memory.require(plan.size, "the stored operator", remedy)
        else:
            remedy = "use fewer cells, or float32"
            _memory.require(plan.size, f"a product on {layers.grid!r}", remedy)

        tracer, symmetry, split = planner.tracer, planner.symmetry, plan.stored_rows
        stored = None
        if split and not planner.sums_faces:
            tiling = planner.tiling(plan.lanes)
            codes = tracer.numbering(tiling.numbering(2**CELL_BITS))
            offsets = tracer.offsets[: split + 1]
            if plan.size > _SHARE_OF_FREE_MEMORY * budget:
                # Bands under construction must fit beside the result.
                budget = min(budget, 2 * (_memory.available() - plan.size))
            stored = StoredRows.build(
                tiling, dtype, offsets, lambda span: tracer.rows(span, codes), budget
            )
        parts = row_products(tracer, split, dtype, stored, sums_faces=planner.sums_faces)
        if layers.count > 1:
            symmetry = symmetry.stacked(layers.count, layers.stride)
        return SymmetricProjector(symmetry, *parts, plan.lanes, dtype)


def row_products(
    tracer: Tracer,
    split: int,
    dtype: np.dtype[Any],
    entries: StoredRows | None,
    *,
    sums_faces: bool,
) -> tuple[RowProducts | None, RowProducts | None]:
    """For the rows before `split`, which are kept as chords or else as `entries`, and the rest."""
    kept = FaceSums(tracer.part(0, split), dtype, keeps=True) if split and sums_faces else entries
    if split == len(tracer):
        return kept, None
    rest = tracer.part(split, len(tracer))
    if sums_faces:
        return kept, FaceSums(rest, dtype, keeps=False)
    return kept, (TracedRows if tracer.is_straight else TracedArcs)(rest, dtype)


def storage_of(stores: object, traces: object) -> str:
    return ("mixed" if traces else "stored") if stores else "matrix-free"
