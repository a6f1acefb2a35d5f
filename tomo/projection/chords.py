"""The chords that run along one axis of an image, and their products by face sums.

In the product a thread owns a span of the chords, and in the adjoint whole strips of the image, so
no two threads ever write to the same place.
"""

from itertools import pairwise

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo._threads import Span
from tomo.projection.linear_map import aligned_block
from tomo.projection.tiling import Tiling
from tomo.projection.tracer import Tracer
from tomo_kernels import chords as kernels
from tomo_kernels import face_sums
from tomo_kernels.chords import BUNDLE, CHORD
from tomo_kernels.face_sums import HEIGHT, Lines

#: What `Chords` keeps for each.
BYTES_A_CHORD = CHORD.itemsize + 16 / BUNDLE

# Long enough to make a task's overhead vanish, short enough to answer Ctrl-C.
_TERMS_A_TASK = 2**25
# The adjoint's tasks share no work, so they can be short. A slow thread then takes fewer of them.
_TERMS_AN_ADJOINT_TASK = 2**21
_TERMS_A_CHORD = 8  # what its two ends cost


class Chords:
    def __init__(self, chords: Array, axis: int, tiling: Tiling) -> None:
        self._chords = chords
        cells, count = tiling.cells[1 + axis], tiling.cells[2 - axis]
        along, across = tiling.layout[2, [1 + axis, 2 - axis]].tolist()
        # An odd pitch keeps the lines from falling on the same places in the cache.
        self._lines = Lines(count, cells, across, along, (cells + 2) | 1, _bits(tiling))

        self._reaches = np.empty((-(-len(chords) // BUNDLE), 2), np.int32)
        terms, changes = np.zeros(len(self._reaches) + 1, np.int64), np.zeros(count + 1, np.int64)
        self._has_ends = np.zeros(count, bool)
        end = cells << self._lines.bits
        kernels.tally(chords, end, self._reaches, terms[1:], changes, self._has_ends)
        terms[1:] += BUNDLE * _TERMS_A_CHORD
        self._before_bundle = np.cumsum(terms)
        self.terms = int(self._before_bundle[-1])

        lows = np.arange(0, count, HEIGHT)
        visits = np.add.reduceat(np.cumsum(changes[:-1]), lows)
        self._lows = lows[visits > 0]
        self._before_strip = np.append(0, np.cumsum(visits[visits > 0] + 2 * HEIGHT * cells))
        #: Whether the adjoint writes to every line.
        self.fills_image = bool(visits.all())
        self._spans: dict[int, list[Span]] = {}
        self._parts: dict[int, list[Array]] = {}

    @property
    def nbytes(self) -> int:
        return self._chords.nbytes + self._reaches.nbytes + self._before_bundle.nbytes

    def spans(self, parts: int) -> list[Span]:
        """Of equal work. The two halves of a ray on a face stay together."""
        if parts not in self._spans:
            rows, spans = self._chords["row"], _threads.split_by_work(self._before_bundle, parts)
            cuts = [BUNDLE * first for first, _ in spans[1:]]
            cuts = [cut + int(rows[cut] == rows[cut - 1]) for cut in cuts]
            self._spans[parts] = list(pairwise([0, *cuts, len(rows)]))
        return self._spans[parts]

    def add_forward(self, span: Span, crossed: Array, image: Array, row_data: Array) -> None:
        strip, width = self._strip(crossed, image), (0,) * image.shape[1]
        terms = self.terms * (span[1] - span[0]) // len(self._chords)
        chords = self._chords, self._reaches, span, self._lines
        for lows in self._strips(terms // _TERMS_A_TASK + 1):
            face_sums.add_forward(*chords, lows, strip, image, row_data, width)

    def adjoint(self, crossed: Array, row_data: Array, image: Array, *, adds: bool) -> None:
        chords, width = (self._chords, self._reaches, self._lines), (0,) * image.shape[1]
        _threads.run(
            lambda lows: face_sums.adjoint(
                *chords, lows, self._strip(crossed, image), row_data, image, adds, width
            ),
            self._tasks(_TERMS_AN_ADJOINT_TASK),
        )

    def add_powers(self, power: int, row_data: Array, image: Array) -> None:
        """The adjoint with each entry raised to that power, cell by cell."""
        lines, width = self._lines, (0,) * image.shape[1]
        layout = (lines.across, lines.along), lines.bits

        def multiply(lows: Array) -> None:
            span = int(lows[0]), int(lows[-1]) + HEIGHT
            kernels.add_powers(self._chords, span, *layout, power, row_data, image, width)

        _threads.run(multiply, self._tasks(_TERMS_A_TASK))

    def _tasks(self, most_terms: int) -> list[Array]:
        threads = threads_for(self.terms)
        return self._strips(threads * (self.terms // (threads * most_terms) + 1))

    def _strips(self, parts: int) -> list[Array]:
        """The first lines of the strips that have chords, in parts of equal work."""
        if parts not in self._parts:
            spans = _threads.split_by_work(self._before_strip, parts)
            self._parts[parts] = [self._lows[start:stop] for start, stop in spans]
        return self._parts[parts]

    def _strip(self, crossed: Array, image: Array) -> face_sums.Strip:
        sums = aligned_block((2 * HEIGHT + 1) * self._lines.pitch, image.shape[1], image.dtype)
        sums.fill(0)
        running = aligned_block(HEIGHT, image.shape[1], np.dtype(np.float64))
        return face_sums.Strip(crossed, self._has_ends, running, sums)


def threads_for(terms: int) -> int:
    return _threads.threads_for(2 * terms)


def list_chords(tracer: Tracer, span: Span, tiling: Tiling) -> list[Chords]:
    """Those of a span of rays, by axis."""
    grid = tracer.tables, tracer.even_widths(), _bits(tiling)

    def listed(part: slice) -> list[Array]:
        chords = np.empty((2, 2 * (part.stop - part.start)), CHORD)
        counts = kernels.list_chords(tracer.ends(part), *grid, tracer.courses(), part.start, chords)
        # NumPy copies bytes much faster than records.
        return [
            own[:count].view(np.uint8).copy() for own, count in zip(chords, counts, strict=True)
        ]

    parts = _threads.run(listed, tracer.chunks(span))
    by_axis = [np.concatenate(own).view(CHORD) for own in zip(*parts, strict=True)]
    return [Chords(chords, axis, tiling) for axis, chords in enumerate(by_axis) if len(chords)]


def _bits(tiling: Tiling) -> int:
    return 62 - max(tiling.cells).bit_length()
