"""Find the symmetries of a survey from its rays, where they hold to rounding.

The moves that keep the grid sort the rays into orbits. One ray of an orbit is traced, and each of
the others is that ray in a mirrored or turned view of the model. The views need not form a group:
half a turn of an off-centre scan holds four of each ray's eight images.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tomo import _threads
from tomo._checks import Array
from tomo._threads import Span
from tomo.projection.symmetry_map import Moves, SymmetryMap
from tomo.projection.tracer import SAME_PLACE, Tracer
from tomo_kernels import orbits

#: The time of a product, from its traced entries, its traced rows and its views.
Cost = Callable[[int, int, int], float]

# Any weights serve, as long as no small whole numbers relate them.
_WEIGHTS = np.sqrt([2, 3, 5, 7, 11, 13]) % 1
_FEWEST_ENTRIES = 2**19  # below this, the search costs more than it can save
_LEAST_MATCHED = 0.2  # of the rays
_CANDIDATES = 4
_SERIAL = np.uint64(32)


class _Orbits(NamedTuple):
    rays: Array  # orbit by orbit
    moves: Array  # which takes each to the form that its orbit shares
    firsts: Array


def find_symmetry(tracer: Tracer, cost: Cost, shares: int = 1) -> SymmetryMap:
    """The cheapest way found to trace the rays, with neighbouring ones next to each other."""
    count = len(tracer)
    if shares * tracer.entries <= _FEWEST_ENTRIES or count >= 2**32 or not tracer.is_straight:
        return SymmetryMap.plain(count)
    moves = _grid_moves(tracer)
    search = _OrbitSearch(tracer, moves)
    hits = np.flatnonzero(np.diff(tracer.offsets)).astype(np.uint32)
    least = cost(shares * tracer.entries, shares * len(hits), 1)
    views, rays, leaders = np.zeros(1, int), hits, hits
    positions: Array | None = None
    if found := search.orbits(hits):
        between = _between(moves)
        for tried in _candidates(found, between):
            cover = _cover(found, between, tried)
            entries = int(np.sum(tracer.offsets[1:][cover[0]] - tracer.offsets[cover[0]]))
            if (price := cost(shares * entries, shares * len(cover[0]), len(tried))) < least:
                least, views, rays, (leaders, positions) = price, tried, found.rays, cover
            del cover

    traced = np.sort(search.codes[leaders].astype(np.uint64) << _SERIAL | leaders).astype(np.uint32)
    row_of = search.codes  # no longer needed, and of the right size
    row_of[traced] = np.arange(len(traced), dtype=np.uint32)
    firsts = row_of[leaders].astype(np.int64) * len(views)
    positions = firsts if positions is None else firsts[positions >> 8] + (positions & 255)
    return SymmetryMap.of(
        Moves(moves.axes[views], moves.signs[views]), traced, rays, positions, count
    )


def orbit_codes(tracer: Tracer) -> Array:
    """32-bit codes that are equal within an orbit, and alike for orbits near each other."""
    return _OrbitSearch(tracer, _grid_moves(tracer)).shared_codes()


def _grid_moves(tracer: Tracer) -> Moves:
    """The mirror images and quarter turns that map cells onto cells; the identity is first."""
    edges, shape, _ = tracer.tables
    faces = [row[: n + 1] for row, n in zip(edges, shape, strict=True)]
    faces = [axis - (axis[0] + axis[-1]) / 2 for axis in faces]

    def fits(axis: int, source: int, sign: int) -> bool:
        if (source, sign) == (axis, 1):
            return True
        blur = SAME_PLACE * faces[axis][-1]
        alike = shape[axis] == shape[source] > 1
        return alike and abs(sign * faces[source][::sign] - faces[axis]).max() <= blur

    table = {key: fits(*key) for key in itertools.product(range(3), range(3), (1, -1))}
    every = itertools.product(
        itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    )
    kept = [move for move in every if all(table[key] for key in zip(range(3), *move, strict=True))]
    return Moves(*np.ascontiguousarray(np.swapaxes(kept, 0, 1)))


class _OrbitSearch:
    """Rays of one orbit have the same score, so sorting brings them together to be compared."""

    def __init__(self, tracer: Tracer, moves: Moves) -> None:
        self._tracer, self._moves = tracer, moves
        edges, shape, _ = tracer.tables
        low, high = edges[:, 0], edges[np.arange(3), shape]
        own = slice(3 - tracer.grid.ndim, None)
        self._halves, self._size = (high - low) / 2, np.max((high - low)[own]) / 2
        self._blur = SAME_PLACE * self._size
        self.codes = np.zeros(len(tracer), np.uint32)
        probes = np.zeros((len(moves.axes), 2, 3))
        weights = _WEIGHTS.reshape(2, 3) * moves.signs[:, None]
        np.put_along_axis(probes, moves.axes[:, None], weights, axis=2)
        self._probes = probes.reshape(-1, 6)

    def shared_codes(self) -> Array:
        """For each ray, the code of the form that its orbit shares."""

        def locate(part: slice) -> None:
            forms = self._forms(np.arange(part.start, part.stop))[0]
            best = np.empty(len(forms), np.uint8)
            orbits.score(forms, self._probes, 8 * self._blur, np.empty(len(forms)), best)
            axes, signs = (table[best][:, None] for table in self._moves)
            moved = np.take_along_axis(forms.reshape(-1, 2, 3), axes, 2) * signs
            moved[moved[:, 1] @ _WEIGHTS[3:] < 0, 1] *= -1
            # Off the round numbers, where codes change and rounding would part an orbit.
            moved[:, 0] += 1e-6 * _WEIGHTS[:3] * self._halves
            first = 3 - self._tracer.grid.ndim
            orbits.locate(moved.reshape(-1, 6), self._halves, first, self.codes[part])

        _threads.run(locate, self._tracer.chunks((0, len(self._tracer))))
        return self.codes

    def orbits(self, rays: Array) -> _Orbits | None:
        """None if too few of the rays have a match."""
        bits = np.uint64(max(len(self._tracer).bit_length(), 14))
        step = 2 * _WEIGHTS.sum() * self._size / (2 ** (64 - int(bits)) - 4)
        keys, moves = self._score(rays, step, bits)
        keys.sort()
        rays = (keys & ((np.uint64(1) << bits) - np.uint64(1))).astype(np.uint32)
        keys >>= bits
        runs = np.flatnonzero(np.diff(keys) > 1 + 16 * self._blur / step)
        del keys
        if len(runs) >= (1 - _LEAST_MATCHED) * len(rays):
            return None
        moves, leads = moves[rays], np.empty(len(rays), bool)

        def compare(span: Span) -> None:
            leader = np.full(6, np.inf)
            for part in self._tracer.chunks(span):
                forms, sure = self._forms(rays[part])
                orbits.match(
                    forms, sure, moves[part], *self._moves, self._blur, leader, leads[part]
                )

        # Cut where the score jumps, and alike for any number of threads.
        cuts = [0, *(runs[2**14 :: 2**14] + 1).tolist(), len(rays)]
        _threads.run(compare, list(itertools.pairwise(cuts)))
        return _Orbits(rays, moves, np.append(np.flatnonzero(leads), len(rays)))

    def _score(self, rays: Array, step: float, bits: np.uint64) -> tuple[Array, Array]:
        """Sort keys for these rays, and by ray number the move that scores highest."""
        keys, moves = np.empty(len(rays), np.uint64), np.zeros(len(self._tracer), np.uint8)

        def score(part: slice) -> None:
            numbers = rays[part]
            forms, count = self._forms(numbers)[0], len(numbers)
            scores, best, codes = np.empty(count), np.empty(count, np.uint8), np.empty(count, "u4")
            orbits.score(forms, self._probes, 8 * self._blur, scores, best)
            orbits.locate(forms, self._halves, 3 - self._tracer.grid.ndim, codes)
            levels = np.maximum(scores + _WEIGHTS.sum() * self._size, 0) / step
            keys[part] = levels.astype(np.uint64) << bits | numbers
            moves[numbers], self.codes[numbers] = best, codes

        _threads.run(score, self._tracer.chunks((0, len(rays))))
        return keys, moves

    def _forms(self, rays: Array) -> tuple[Array, Array]:
        tracer, forms, sure = self._tracer, np.empty((len(rays), 6)), np.empty(len(rays), bool)
        orbits.list_forms(tracer.ends_of(rays), tracer.tables, tracer.courses(), forms, sure)
        return forms, sure


def _between(moves: Moves) -> Array:
    """[m, n] is the move that turns an orbit's ray of move m into its ray of move n, or −1."""
    matrices = np.eye(3, dtype=int)[moves.axes] * moves.signs[:, :, None]
    digits = 3 ** np.arange(9).reshape(3, 3)
    names = np.sum(matrices * digits, axis=(1, 2))
    wanted = np.einsum("nai,maj,ij->mn", matrices, matrices, digits)
    same = wanted[:, :, None] == names
    return np.where(same.any(axis=2), same.argmax(axis=2), -1)


def _candidates(found: _Orbits, between: Array) -> list[Array]:
    """Sets of views: none but the model itself, and those that the commonest orbits fill."""
    present = np.bitwise_or.reduceat(np.uint64(1) << found.moves, found.firsts[:-1])
    kinds, counts = np.unique(present, return_counts=True)
    sets = {(0,): None}
    for kind in kinds[np.argsort(-counts * np.bitwise_count(kinds), kind="stable")[:_CANDIDATES]]:
        members = [move for move in range(len(between)) if int(kind) >> move & 1]
        views = between[members[0], members]
        sets[tuple(np.unique(views[views >= 0]).tolist())] = None
    return [np.array(views) for views in sets]


def _cover(found: _Orbits, between: Array, views: Array) -> tuple[Array, Array]:
    """The rays to trace, and the positions of all rays as `orbits.cover` writes them."""
    number = np.full(len(between) + 1, -1)
    number[views] = np.arange(len(views))
    seen = number[between]
    reach = np.sum((seen >= 0) << np.arange(len(seen)), axis=1)
    leaders, positions = np.empty(len(found.rays), np.uint32), np.empty(len(found.rays), np.int64)
    count = orbits.cover(found.rays, found.firsts, found.moves, seen, reach, leaders, positions)
    return leaders[:count].copy(), positions
