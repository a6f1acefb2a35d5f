"""Choose what to store and how many lanes to use, within a budget of memory."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tomo import _threads
from tomo.projection.chords import BYTES_A_CHORD
from tomo.projection.face_sums import RAYS_A_BATCH
from tomo.projection.stored import stored_size
from tomo.projection.symmetry import find_symmetry
from tomo.projection.tiling import Tiling, lane_count, lanes_for
from tomo.projection.tracer import Tracer

# Rough costs, relative to one stored entry times one vector. They only rank the choices.
_BY_LANE_BYTES = {4: 1.0, 8: 1.0, 16: 1.1, 32: 1.4, 64: 2.4}
_TRACING, _PACKING_A_CELL, _REORDERING_A_DATUM = 0.8, 1.5, 3.0
# By face sums: for each entry that they stand for, each cell of their sums, and each chord.
_SUMMING_AN_ENTRY, _SUMMING_A_CELL, _SUMMING_A_ROW = 0.5, 4.0, 12.0
# A smaller problem has too little to gain, and entries keep more digits than running sums.
_FEWEST_SUMMED_ENTRIES = 2**19
# Working images up to this size are never held against a budget.
_FREE_WORKSPACE = 2**26
_LEAST_STORED_SHARE = 0.05
_WITH_SMALL_TABLES = 1.02
_BYTES_A_BEND = 20  # for the further tiles that an arc visits


@dataclass(frozen=True)
class StoragePlan:
    """The first `stored_rows` are stored, and one pass over them serves `lanes` views."""

    stored_rows: int
    lanes: int
    size: int  # the bytes that count against a budget


class StoragePlanner:
    """Estimates the size and time of each way to store the tracer's rays, for `layers` slices.

    Where they are one of several `shares` of a survey, its symmetry is chosen as for the whole.
    Face sums are used where they pay, unless the products must go `by_entries`.
    """

    def __init__(
        self,
        tracer: Tracer,
        dtype: np.dtype[Any],
        layers: int,
        shares: int = 1,
        *,
        by_entries: bool = False,
    ) -> None:
        self._dtype, self._layers, self._shape = dtype, layers, tracer.grid.shape
        is_even_plane = tracer.grid.ndim == 2 and len(tracer.even_widths()) > 0
        is_large = shares * layers * tracer.entries >= _FEWEST_SUMMED_ENTRIES
        self._may_sum = is_even_plane and is_large and not by_entries
        self.symmetry = find_symmetry(tracer, self._product_time, shares)
        self.tracer = tracer.select(self.symmetry.traced)
        self.rows, self.nonzeros = len(self.tracer), tracer.entries
        self.most_lanes = self._lanes(self.symmetry.view_count)
        self.sums_faces = self._summing(self.tracer.entries, self.rows) < self.tracer.entries

    def _summing(self, entries: int, rows: int) -> float:
        """The cost of one vector's face sums."""
        sums = _SUMMING_A_CELL * math.prod(self._shape) + _SUMMING_A_ROW * rows
        return _SUMMING_AN_ENTRY * entries + sums if self._may_sum else math.inf

    def _lanes(self, views: int) -> int:
        return min(lanes_for(views * self._layers), lane_count(self._dtype))

    def _pass_time(self, lanes: int) -> float:
        return _BY_LANE_BYTES[lanes * self._dtype.itemsize]

    def _product_time(self, entries: int, rows: int, views: int) -> float:
        runs, lanes = views * self._layers, self._lanes(views)
        moving = runs * (_PACKING_A_CELL * math.prod(self._shape) + _REORDERING_A_DATUM * rows)
        work = min(entries, self._summing(entries, rows))
        return -(-runs // lanes) * work * self._pass_time(lanes) + moving

    def tiling(self, lanes: int) -> Tiling:
        threads = _threads.threads_for(self.tracer.entries * lanes)
        return Tiling.for_cache(self._shape, lanes * self._dtype.itemsize, threads)

    def plan(self, stored_rows: int, lanes: int, budget: float = math.inf) -> StoragePlan:
        traced_rows, whole = self.rows - stored_rows, Tiling.whole(self._shape).size
        size = self.symmetry.nbytes + (8 * (traced_rows + 1) if traced_rows else 0)
        data, listed = 3 * self.rows if traced_rows else self.rows, 0.0
        if self.sums_faces:
            masks = bool(stored_rows) + bool(traced_rows)
            size += int(BYTES_A_CHORD * stored_rows) + masks * whole
            cells, listed = (1 + bool(traced_rows)) * whole, min(traced_rows, RAYS_A_BATCH)
        else:
            entries, tiling = int(self.tracer.offsets[stored_rows]), self.tiling(lanes)
            size += stored_size(entries, stored_rows, tiling, self._dtype, budget)
            size += 0 if self.tracer.is_straight else _BYTES_A_BEND * stored_rows
            images = 1 + _threads.threads_for(self.tracer.entries) if traced_rows else 0
            cells = max(tiling.count * tiling.size if stored_rows else 0, images * whole)
        workspace = (cells + data) * lanes * self._dtype.itemsize + int(2 * BYTES_A_CHORD * listed)
        return StoragePlan(
            stored_rows, lanes, int(size * _WITH_SMALL_TABLES) + max(workspace - _FREE_WORKSPACE, 0)
        )

    def size_unbounded(self, stored_rows: int) -> int:
        """The least budget that keeps all lanes. A tight one makes more bands, which take room."""
        entries = int(self.tracer.offsets[stored_rows])
        return self.plan(stored_rows, self.most_lanes, entries * (2 + self._dtype.itemsize)).size

    def fastest(self, storage: str, budget: float) -> StoragePlan:
        """The fastest plan within the budget, or the smallest if none is."""
        widths = [self.most_lanes >> halvings for halvings in range(self.most_lanes.bit_length())]
        plans = [self.plan(self._rows(storage, lanes, budget), lanes, budget) for lanes in widths]
        limit = max(budget, plans[-1].size)
        return min((plan for plan in plans if plan.size <= limit), key=self._time)

    def _rows(self, storage: str, lanes: int, budget: float) -> int:
        if storage == "matrix-free":
            return 0
        plan = partial(self.plan, lanes=lanes, budget=budget)
        if storage == "stored" or plan(self.rows).size <= budget:
            return self.rows
        rows = bisect_right(range(1, self.rows), budget, key=lambda rows: plan(rows).size)
        return rows if self.tracer.offsets[rows] > _LEAST_STORED_SHARE * self.tracer.entries else 0

    def _time(self, plan: StoragePlan) -> float:
        passes = -(-self.symmetry.view_count * self._layers // plan.lanes)
        traced = self.tracer.entries - int(self.tracer.offsets[plan.stored_rows])
        return passes * (self.tracer.entries * self._pass_time(plan.lanes) + traced * _TRACING)
