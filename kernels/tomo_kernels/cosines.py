"""The cosine transform of short lines, many side by side, by a matrix that is mostly skipped.

Each cosine is even or odd about the middle of the line. So a *fold*, which leaves the sums of
mirrored cells in the first half and their differences in the second, lets each cosine skip one
half. The sums can be folded again, which in all leaves a third of the matrix.
"""

import numpy as np

from tomo_kernels import lanes
from tomo_kernels.compile import Array, helper, kernel
from tomo_kernels.lanes import Width


@helper
def _fold(tile: Array, lengths: Array, sign: int, width: Width) -> None:
    """With a `sign` of −1, the transpose of each fold."""
    for length in lengths:
        for cell in range(length >> 1):
            near, far = lanes.load(tile, cell, width), lanes.load(tile, length - 1 - cell, width)
            lanes.store(tile, cell, lanes.add_scaled(near, sign, far))
            lanes.store(tile, length - 1 - cell, lanes.add_scaled(far, -sign, near))


@kernel
def transform(
    source: Array,
    target: Array,
    step: int,
    span: tuple[int, int],
    matrix: Array,
    terms: Array,
    folds: Array,
    back: bool,
    tiles: Array,
    starts: Array,
    width: Width,
) -> None:
    """Multiply a span of the lines, whose values are `step` apart in flat arrays.

    Each row of `terms` is the range of columns that counts in that row of the matrix. The lengths
    in `folds` are folded before that, or after it on the way `back`. The rest is scratch.
    """
    given, made, size = tiles[0], tiles[1], len(matrix)
    for first in range(span[0], span[1], len(width)):
        count = min(len(width), span[1] - first)
        for line in range(count):
            starts[line] = first + line + (first + line) // step * (size - 1) * step
        are_adjacent = count == len(width) and starts[count - 1] - starts[0] == count - 1
        for row in range(size):
            if are_adjacent:
                lanes.store(given, row, lanes.load(source[starts[0] + row * step :], 0, width))
            else:
                for line in range(count):
                    given[row, line] = source[np.uint64(starts[line] + row * step)]
        if not back:
            _fold(given, folds, 1, width)
        for row in range(size):
            total = lanes.zeros(given, width)
            column, stop, stride = terms[row, 0], terms[row, 1], terms[row, 2]
            while column < stop:
                weight = matrix[row, np.uint64(column)]
                total = lanes.add_scaled(total, weight, lanes.load(given, column, width))
                column += stride
            lanes.store(made, row, total)
        if back:
            _fold(made, folds, -1, width)
        for row in range(size):
            if are_adjacent:
                lanes.store(target[starts[0] + row * step :], 0, lanes.load(made, row, width))
            else:
                for line in range(count):
                    target[np.uint64(starts[line] + row * step)] = made[row, line]
