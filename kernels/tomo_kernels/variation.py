"""The two halves of a step on the dual of total-variation denoising, on lines of a flat grid.

A line runs along the last axis. slopes[axis, i] multiplies the difference from cell i to i + 1, and
is 0 for the last cell, unless an earlier axis wraps around to its first. A dual has a row for each
axis, and in each cell a length of at most its weight. `weights` has one for each cell, or is empty
if all are 1.
"""

import numpy as np

from tomo_kernels.compile import Array, helper, kernel


@helper
def _locate(shape: Array, line: int, axis: int) -> tuple[int, int]:
    """A line's index on an earlier axis, and that axis's stride."""
    lines = 1
    for later in range(axis + 1, len(shape) - 1):
        lines *= shape[later]
    return line // lines % shape[axis], lines * shape[-1]


@kernel
def add_transposed(
    shape: Array,
    slopes: Array,
    dual: Array,
    factor: Array,
    base: Array,
    bounds: Array,
    start: int,
    stop: int,
    x: Array,
) -> None:
    """x = base + factor[0]·Dᵀdual, within `bounds`, which has no rows, or lower and upper."""
    n, last, amount = shape[-1], len(shape) - 1, factor[0]
    for line in range(start, stop):
        at = line * n
        out, given, own, along = x[at : at + n], base[at:], dual[last, at:], slopes[last]
        for i in range(np.uint64(n)):
            out[i] = given[i] - amount * along[i] * own[i]
        following = out[1:]
        for i in range(np.uint64(n - 1)):
            following[i] += amount * along[i] * own[i]
        for axis in range(last):
            index, stride = _locate(shape, line, axis)
            previous = index - 1 if index else shape[axis] - 1
            here, before = dual[axis, at:], dual[axis, at + stride * (previous - index) :]
            after_weight = amount * slopes[axis, index]
            before_weight = amount * slopes[axis, previous]
            for i in range(np.uint64(n)):
                out[i] += before_weight * before[i] - after_weight * here[i]
        if len(bounds):
            lower, upper = bounds[0, at:], bounds[1, at:]
            for i in range(np.uint64(n)):
                out[i] = min(max(out[i], lower[i]), upper[i])


@helper
def _differences(shape: Array, slopes: Array, x: Array, line: int, out: Array) -> None:
    n, last = shape[-1], len(shape) - 1
    here, following, along, row = x[line * n :], x[line * n + 1 :], slopes[last], out[last]
    for i in range(np.uint64(n - 1)):
        row[i] = along[i] * (following[i] - here[i])
    row[n - 1] = 0
    for axis in range(last):
        index, stride = _locate(shape, line, axis)
        beyond = x[line * n + stride * (1 if index < shape[axis] - 1 else -index) :]
        slope, row = slopes[axis, index], out[axis]
        for i in range(np.uint64(n)):
            row[i] = slope * (beyond[i] - here[i])


@helper
def _lengths(vectors: Array) -> None:
    """Write the Euclidean length of each column of the other rows into the last row."""
    lengths = vectors[-1]
    for i in range(np.uint64(len(lengths))):
        lengths[i] = 0
    for axis in range(len(vectors) - 1):
        row = vectors[axis]
        for i in range(np.uint64(len(lengths))):
            lengths[i] += row[i] * row[i]
    for i in range(np.uint64(len(lengths))):
        lengths[i] = np.sqrt(lengths[i])


@kernel
def ascend(
    shape: Array,
    slopes: Array,
    weights: Array,
    x: Array,
    factors: Array,
    steps: Array,
    scratch: Array,
    start: int,
    stop: int,
    dual: Array,
    ahead: Array,
) -> None:
    """dual = the projection of ahead + step·D x, and `ahead` is past it by momentum·its change.

    `factors` are step, momentum and 1. `steps` multiply the step in each cell, unless it is empty.
    `scratch` has a line for each axis, and one more.
    """
    n, step, momentum, one = shape[-1], factors[0], factors[1], factors[2]
    for line in range(start, stop):
        _differences(shape, slopes, x, line, scratch)
        for axis in range(len(shape)):
            row, given = scratch[axis], ahead[axis, line * n :]
            if len(steps):
                local = steps[line * n :]
                for i in range(np.uint64(n)):
                    row[i] *= local[i]
            for i in range(np.uint64(n)):
                row[i] = given[i] + step * row[i]
        _lengths(scratch)
        lengths = scratch[-1]
        if len(weights):
            radii = weights[line * n :]
            for i in range(np.uint64(n)):
                lengths[i] /= radii[i]
        for axis in range(len(shape)):
            row, own, further = scratch[axis], dual[axis, line * n :], ahead[axis, line * n :]
            for i in range(np.uint64(n)):
                value = row[i] / max(lengths[i], one)
                own[i], further[i] = value, value + momentum * (value - own[i])


@kernel
def measure(
    shape: Array,
    slopes: Array,
    weights: Array,
    x: Array,
    dual: Array,
    scratch: Array,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Σ weight·|D x|, and by how much that exceeds ⟨dual, D x⟩."""
    n, total, gap = shape[-1], 0.0, 0.0
    for line in range(start, stop):
        _differences(shape, slopes, x, line, scratch)
        _lengths(scratch)
        lengths, short = scratch[-1], scratch[0]
        if len(weights):
            radii = weights[line * n :]
            for i in range(np.uint64(n)):
                lengths[i] *= radii[i]
        own = dual[0, line * n :]
        for i in range(np.uint64(n)):
            short[i] = lengths[i] - own[i] * short[i]
        for axis in range(1, len(shape)):
            row, own = scratch[axis], dual[axis, line * n :]
            for i in range(np.uint64(n)):
                short[i] -= own[i] * row[i]
        for i in range(np.uint64(n)):
            total += lengths[i]
            gap += short[i]
    return total, gap
