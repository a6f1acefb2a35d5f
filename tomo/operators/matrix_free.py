"""A projector that stores nothing and traces its rays for every product."""

from typing import Any

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo._threads import Span
from tomo.operators.tiling import LaneMap, Tiling
from tomo.operators.tracer import Tracer
from tomo_kernels import rows as row_kernels


class TracedMap(LaneMap):
    def __init__(self, tracer: Tracer, dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype = (len(tracer.rays), tracer.grid.size), dtype
        self._tracer, self._tasks = tracer, tracer.tasks()
        self._tiling = Tiling(tracer.grid.shape, threads=1)
        self._numbering = tracer.numbering(self._tiling.numbering(self._tiling.size))

    def _forward_lanes(self, x: Array, out: Array) -> None:
        image, width = self._tiling.pack(x), (0,) * x.shape[1]

        def multiply(span: Span) -> None:
            for rows in self._tracer.rows(span, self._numbering):
                row_kernels.forward(*rows[1:], image, out[rows.span], width)

        _threads.run(multiply, self._tasks)

    def _adjoint_lanes(self, y: Array, out: Array) -> None:
        width, threads = (0,) * y.shape[1], min(len(self._tasks), _threads.thread_count())
        images = [self._tiling.empty(len(width), self.dtype) for _ in range(threads)]
        _threads.run(lambda image: image.fill(0), images)

        def multiply(span: Span, thread: int) -> None:
            for rows in self._tracer.rows(span, self._numbering):
                row_kernels.add_adjoint(*rows[1:], y[rows.span], images[thread], width)

        def gather(span: Span) -> None:
            total, *others = (self._tiling.part(image, span) for image in images)
            with np.errstate(all="ignore"):  # the caller looks for overflow
                for part in others:
                    total += part
            self._tiling.unpack(images[0], span, out)

        _threads.run_in_rounds(multiply, self._tasks, threads)
        _threads.run(gather, _threads.split_evenly(self._tiling.count, threads))
