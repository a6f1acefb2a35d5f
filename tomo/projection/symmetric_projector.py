"""The projector that applies each traced ray to every symmetric view of the model."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo.projection.face_sums import FaceSums
from tomo.projection.linear_map import LinearMap, aligned_block, clear
from tomo.projection.packing import Packer
from tomo.projection.row_products import RowProducts
from tomo.projection.stored import StoredRows
from tomo.projection.symmetry_map import SymmetryMap
from tomo.projection.tiling import lane_batches, lane_count, lanes_for

_MOST_PARALLEL_BYTES = 2**24  # of the images and row data of all passes together


class SymmetricProjector(LinearMap):
    """The first of the symmetry map's rows are `stored`, and the others `traced` for each product.

    The layers and views of one vector go through those rows `lanes` at a time.
    """

    def __init__(
        self,
        symmetry: SymmetryMap,
        stored: RowProducts | None,
        traced: RowProducts | None,
        lanes: int,
        dtype: np.dtype[Any],
    ) -> None:
        self.symmetry, self.stored, self.traced, self.lanes = symmetry, stored, traced, lanes
        split = stored.count if stored else 0
        self._parts = [
            (part, Packer(part.tiling, part.used, symmetry.views), rows)
            for part, rows in ((stored, slice(split)), (traced, slice(split, None)))
            if part
        ]
        cells = int(np.prod(self._parts[0][0].tiling.cells))
        self.shape, self.dtype = (symmetry.layers * symmetry.rays, symmetry.layers * cells), dtype
        self.traces, self._runs = traced is not None, symmetry.runs()

    @property
    def nbytes(self) -> int:
        return self.symmetry.nbytes + sum(part.nbytes for part, _, _ in self._parts)

    @property
    def sums_faces(self) -> bool:
        return isinstance(self.stored or self.traced, FaceSums)

    def forward(self, x: Array, out: Array) -> None:
        def project(model: Array, data: Array, runs: Array, room: int, row_data: Array) -> None:
            for part, packer, rows in self._parts:
                part.forward(packer.pack(model, runs, room), row_data[rows])
            self.symmetry.deliver(runs, row_data, data)

        self._clear_misses(out)
        for model, data in self._in_lanes([x], [out]):
            if self._threads_own_passes(model.shape[1]):
                self._in_parallel(partial(project, model, data), model.shape[1])
                continue
            for one in self._passes(model.shape[1]):
                project(model, data, *one)

    def adjoint(self, y: Array, out: Array) -> None:
        clear(out)
        self.add_adjoint(y, out)

    def add_adjoint(self, y: Array, out: Array, *, squared: bool = False) -> None:
        def spread(data: Array, runs: Array, _: int, row_data: Array) -> tuple[Array, Array]:
            self.symmetry.collect(runs, data, row_data)
            return self._parts[0][0].adjoint(row_data, squared=squared), runs

        for data, model in self._in_lanes([y], [out]):
            if self._threads_own_passes(model.shape[1]):
                for image, runs in self._in_parallel(partial(spread, data), model.shape[1]):
                    self._parts[0][1].add_back(image, runs, model)
                continue
            for runs, _, row_data in self._passes(model.shape[1]):
                self.symmetry.collect(runs, data, row_data)
                for part, packer, rows in self._parts:
                    packer.add_back(part.adjoint(row_data[rows], squared=squared), runs, model)

    def squares_adjoint(self, y: Array) -> Array:
        out = np.zeros((self.shape[1], y.shape[1]), self.dtype)
        self.add_adjoint(y, out, squared=True)
        return out

    def sweep(self, x: Array, roots: Array, y: Array, Ax: Array, out: Array) -> None:
        self._clear_misses(Ax)
        clear(out)
        for model, given, offsets, data, sums in self._in_lanes([x, roots, y], [Ax, out]):
            for runs, room, row_data in self._passes(model.shape[1]):
                gains = np.empty_like(row_data)
                self.symmetry.collect(runs, offsets, row_data)
                self.symmetry.collect(runs, given, gains, roots=True)
                for part, packer, rows in self._parts:
                    image = part.sweep(packer.pack(model, runs, room), gains[rows], row_data[rows])
                    packer.add_back(image, runs, sums)
                    del image  # before the next one is made
                self.symmetry.deliver(runs, row_data, data)

    def entries(self) -> Any:
        symmetry, stored = self.symmetry, self.stored
        plain = symmetry.view_count == symmetry.layers == 1 and np.array_equal(
            symmetry.places, np.arange(symmetry.rays)
        )
        if isinstance(stored, StoredRows) and plain and stored.count == symmetry.rays:
            return stored.entries()
        return super().entries()

    def _clear_misses(self, data: Array) -> None:
        if len(self.symmetry.places) < self.symmetry.rays:
            clear(data)

    def _passes(self, width: int) -> Iterator[tuple[Array, int, Array]]:
        """For each pass: its runs, their count padded to a kernel's width, and empty row data."""
        most = self._runs_a_pass(width)
        for first in range(0, len(self._runs), most):
            runs = self._runs[first : first + most]
            room = lanes_for(len(runs))
            yield runs, room, aligned_block(len(self.symmetry.traced), room * width, self.dtype)

    def _runs_a_pass(self, width: int) -> int:
        return min(self.lanes, lane_count(self.dtype) // width)

    def _threads_own_passes(self, width: int) -> bool:
        """Short passes lose less time between their stages if each stays on one thread."""
        if self.traced or not self.stored or not self.stored.is_threaded:
            return False
        tiling, passes = self.stored.tiling, -(-len(self._runs) // self._runs_a_pass(width))
        places = len(self._runs) * (tiling.count * tiling.size + self.stored.count)
        is_small = places * width * self.dtype.itemsize <= _MOST_PARALLEL_BYTES
        return is_small and passes % _threads.thread_count() == 0

    def _in_parallel(self, function: Callable[[Array, int, Array], Any], width: int) -> list[Any]:
        def alone(one: tuple[Array, int, Array]) -> Any:
            with _threads.using(1):
                return function(*one)

        return _threads.run(alone, list(self._passes(width)))

    def _in_lanes(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> Iterator[list[Array]]:
        """The blocks, cut and padded to widths that the kernels take."""
        # The kernels would be compiled once more for a read-only array.
        inputs = [block if block.flags.writeable else block.copy() for block in inputs]
        blocks, total = [*inputs, *outputs], inputs[0].shape[1]
        for batch in lane_batches(total, self.dtype):
            count, columns = len(batch), slice(batch.start, batch.stop)
            if lanes_for(count) == total:
                yield blocks
                return
            parts = [np.zeros((len(block), lanes_for(count)), self.dtype) for block in blocks]
            for part, block in zip(parts, blocks, strict=True):
                part[:, :count] = block[:, columns]
            yield parts
            for part, block in zip(parts[len(inputs) :], outputs, strict=True):
                block[:, columns] = part[:, :count]
