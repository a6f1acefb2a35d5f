"""Rays bent to their least time.

A chain is a string under tension, which the slowness's gradient pulls aside. Each step finds its
rest position by one tridiagonal solve for each axis, and cuts the moved points into a chain again.
A point where the ray crosses an interface only slides along it, which gives Snell's law.
"""

import math
from typing import Any

from tomo_kernels.blending import is_interface, offsets, rates
from tomo_kernels.chains import cut
from tomo_kernels.compile import Array, helper, kernel
from tomo_kernels.draping import drape, lowered
from tomo_kernels.points import Cell, along, dot, moved, row_of, set_row, step

# The columns of `work`, three of each but the stiffness. At a point: the force, and how firmly a
# channel of fast ground holds it. Its segment's stiffness, its share of the next point's move,
# its own move, and where that leads.
_FORCE, _CHANNEL, _STIFFNESS, _COUPLING, _MOVE, _LINE, WORK = 0, 3, 6, 7, 8, 11, 14
_RIGID, _ALIKE, _TOUCHING = 1e14, 0.2, 1e-8
_PINNINGS, _STEPS, _TRIES, _SETTLED = 8, 12, 4, 1e-5


@kernel
def bend(medium: Any, rough: Any, rooms: Array, bent: Any, spare: Any, work: Array) -> bool:
    """From one set of (points, cells, ends) to another, where each ray has room for so many points.

    `medium` is (slowness, blend, faces, ground), where a ground without knots stands for none.
    `spare` is two chains and, like `work`, has room for the longest. Return whether that sufficed.
    """
    (slowness, _, faces, ground), (trial, bare) = medium, spare
    start = at = 0
    for ray in range(len(rough[2])):
        best, stop = (bent[0][at:], bent[1][at:]), rough[2][ray]
        room, cell = rooms[ray], row_of(rough[1], start)
        line, time, count, steps, tries = work[: stop - start, _LINE:], math.inf, 0, 0, 0
        for n in range(len(line)):
            set_row(line, n, row_of(rough[0], start + n))
        while tries < _TRIES:
            has_ground = len(ground[0]) > 0
            size = cut(slowness, faces, line, cell, bare if has_ground else trial, room)
            if size and has_ground:
                size = drape(slowness, faces, ground, bare, size, (trial[0][:room], trial[1]))
            new_time = _pull(medium, trial, size, work) if size else math.inf
            if new_time < time:
                gain, time, count, steps, tries = time - new_time, new_time, size, steps + 1, 0
                for n in range(count):
                    set_row(best[0], n, row_of(trial[0], n))
                    set_row(best[1], n, row_of(trial[1], n))
                if gain < _SETTLED * time or steps > _STEPS or count < 3:
                    break
                _hold(medium, best[1], count, work)
                promise = 0.0
                for axis in range(3):
                    if axis != 1 or faces[1][0] == 0:  # a section's rays stay at y = 0
                        promise += _relax(medium, best, count, axis, work)
                if not promise > _SETTLED * time:
                    break
            elif not size:
                return False
            else:
                tries += 1
            line = work[:count, _LINE:]
            for n in range(count):
                for axis in range(3):
                    place = best[0][n, axis] + 0.35**tries * work[n, _MOVE + axis]
                    line[n, axis] = min(max(place, faces[axis][0]), faces[axis][-1])
        start, at = stop, at + count
        bent[2][ray] = at
    return True


@helper
def _pull(medium: Any, chain: Any, count: int, work: Array) -> float:
    """Find the forces on a chain's points, and return its time."""
    (points, cells), time = chain, 0.0
    pull = channel = 0.0, 0.0, 0.0  # from the segment before
    for n in range(count - 1):
        cell, span = row_of(cells, n), step(row_of(points, n), row_of(points, n + 1))
        length = math.sqrt(dot(span, span)) + 1e-30
        x = _profile(medium, points, n, cell, 0)
        y = _profile(medium, points, n, cell, 1) if medium[0].shape[1] > 1 else (0.0, 0.0, 0.0)
        z = _profile(medium, points, n, cell, 2)
        own = medium[0][cell]
        mean, half = max(own + x[0] + y[0] + z[0], own / 16), length / 2
        work[n, _STIFFNESS] = k = mean / length
        for axis, (_, slope, curvature) in enumerate((x, y, z)):
            work[n, _FORCE + axis] = pull[axis] + k * span[axis] - slope * half
            work[n, _CHANNEL + axis] = channel[axis] + curvature * half
        pull = -k * span[0] - x[1] * half, -k * span[1] - y[1] * half, -k * span[2] - z[1] * half
        channel = x[2] * half, y[2] * half, z[2] * half
        time += mean * length
    return time


@helper
def _profile(medium: Any, points: Array, n: int, cell: Cell, axis: int) -> Any:
    """Along one axis, over a segment: what the slowness gains, its slope, and its channelling."""
    slowness, blend, faces, _ = medium
    own, (down, up), index = slowness[cell], rates(blend, cell, axis), cell[axis]
    down *= slowness[along(cell, axis, -(down > 0))] - own
    up *= slowness[along(cell, axis, up > 0)] - own
    before, after, share = offsets(faces[axis], index, points[n, axis], points[n + 1, axis])
    # −s² v″, which is 0 in a linear gradient of velocity
    curvature = (up + down) / (faces[axis][index + 1] - faces[axis][index])
    curvature -= (up - down) ** 2 / (2 * own + 1e-30)
    return before * down + after * up, share * up - (1 - share) * down, max(curvature, 0.0)


@helper
def _hold(medium: Any, cells: Array, count: int, work: Array) -> None:
    """Keep points on the interfaces that the ray crosses, and on the edges that diffract it."""
    slowness, blend, faces, _ = medium
    for n in range(1, count - 1):
        before, after = row_of(cells, n - 1), row_of(cells, n)
        turn, own = step(before, after), slowness[before]
        if dot(turn, turn) > 1 and abs(slowness[after] - own) < _ALIKE * own:
            pressure = 0.0  # against the slower of the cells beside the edge
            for axis in range(3):
                rise = (slowness[along(before, axis, turn[axis])] or own) - own
                pressure += work[n, _FORCE + axis] * turn[axis] * rise
            if pressure <= 0:
                continue
        for axis in range(3):
            for m in range(2 * (turn[axis] != 0)):  # at an edge the two cells share no face
                cell, side = row_of(cells, n - m), 1 if (turn[axis] > 0) == m else -1
                is_ground = slowness[along(cell, axis, side)] > 0
                if is_ground and is_interface(blend, faces[axis], cell, axis, side):
                    work[n, _CHANNEL + axis] = _RIGID


@helper
def _relax(medium: Any, chain: Any, count: int, axis: int, work: Array) -> float:
    """Find the moves along an axis, and return the gain that they promise.

    Of each run of points that would go too far, the worst is pinned, and the rest are found again.
    """
    force, channel, move = _FORCE + axis, _CHANNEL + axis, _MOVE + axis
    promise = 0.0
    for attempt in range(_PINNINGS):
        work[0, move] = work[0, _COUPLING] = work[count - 1, move] = 0.0
        for n in range(1, count - 1):
            before, after = work[n - 1, _STIFFNESS], work[n, _STIFFNESS]
            inverse = 1 / (before * (1 - work[n - 1, _COUPLING]) + after + work[n, channel])
            load = work[n, force] + before * work[n - 1, move]
            work[n, move], work[n, _COUPLING] = load * inverse, after * inverse
        for n in range(count - 2, 0, -1):
            work[n, move] += work[n, _COUPLING] * work[n + 1, move]
            promise += 0.0 if attempt else work[n, move] * work[n, force] / 2
        is_free, worst, most = True, 0, 0.0
        for n in range(1, count):
            excess = _excess(medium, chain, n, axis, work) if n < count - 1 else 0.0
            if abs(excess) > _TOUCHING:
                work[n, move] -= excess
                if abs(excess) > most:
                    worst, most = n, abs(excess)
            elif worst:
                work[worst, force], work[worst, channel] = _RIGID * work[worst, move], _RIGID
                is_free, worst, most = False, 0, 0.0
        if is_free:
            break
    return promise


@helper
def _excess(medium: Any, chain: Any, n: int, axis: int, work: Array) -> float:
    """How far a move takes a point into the air, out of the grid, or across to slower ground."""
    (slowness, blend, all_faces, ground), (points, cells) = medium, chain
    faces, cell, at = all_faces[axis], row_of(cells, n), points[n, axis] + work[n, _MOVE + axis]
    limit = min(max(at, faces[0]), faces[-1])
    side = int(at > faces[cell[axis] + 1]) - (at < faces[cell[axis]])
    if side and 0 <= cell[axis] + side < len(faces) - 1:
        is_slower = slowness[along(cell, axis, side)] > slowness[cell]
        if is_slower and is_interface(blend, faces, cell, axis, side):
            limit = faces[cell[axis] + (side > 0)]
    if axis == 2 and len(ground[0]):
        x, y, _ = moved(row_of(points, n), 1, (work[n, _MOVE], work[n, _MOVE + 1], 0.0))
        limit = lowered(all_faces, ground, (x, y, limit), cell)[2]
    return at - limit
