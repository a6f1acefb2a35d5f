"""Solves with a sparse lower triangle L, in place, for a block with a vector in each column.

L has ones on its diagonal. Its other entries are stored by columns.
"""

import numpy as np

from tomo_kernels import lanes
from tomo_kernels.compile import Array, kernel
from tomo_kernels.lane_math import plus
from tomo_kernels.lanes import Width


@kernel
def solve(offsets: Array, rows: Array, negated: Array, block: Array, width: Width) -> None:
    """block = L⁻¹ block"""
    for column in range(len(block)):
        known = lanes.load(block, column, width)
        for entry in range(np.uint64(offsets[column]), np.uint64(offsets[column + 1])):
            left = lanes.load(block, rows[entry], width)
            lanes.store(block, rows[entry], lanes.add_scaled(left, negated[entry], known))


@kernel
def solve_transposed(
    offsets: Array, rows: Array, negated: Array, block: Array, width: Width
) -> None:
    """block = L⁻ᵀ block"""
    for column in range(len(block) - 1, -1, -1):
        a, b = lanes.load(block, column, width), lanes.zeros(block, width)
        for entry in range(np.uint64(offsets[column]), np.uint64(offsets[column + 1])):
            # Two sums take turns, so that neither waits for its last addition.
            a, b = b, lanes.add_scaled(a, negated[entry], lanes.load(block, rows[entry], width))
        lanes.store(block, column, plus(a, b))
