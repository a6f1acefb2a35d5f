"""Move models between C order and an image, whose cells hold several views of them side by side.

A row of `blocks` is a box of cells: its first cell, its cell counts, and that cell's place in the
image, where cells are `strides` apart. A row of `views` says where that view finds cell (i, j, k)
in the model: at view[0] + i·view[1] + j·view[2] + k·view[3]. Both arrays have `width` columns, and
each cell of the image has `room` rows.
"""

from tomo_kernels import lanes
from tomo_kernels.compile import Array, kernel
from tomo_kernels.lane_math import plus
from tomo_kernels.lanes import Width


@kernel
def move(
    blocks: Array,
    strides: Array,
    views: Array,
    patch: tuple[int, int],
    room: int,
    model: Array,
    image: Array,
    packs: bool,
    width: Width,
) -> None:
    """Copy the blocks into the image if it `packs`, or else add them to the model.

    All views take their turn at one `patch`: so many lines, and so many cells of each.
    """
    apart, (most_lines, most_cells) = strides[1] * room, patch
    for block in range(len(blocks)):
        lines, cells = blocks[block, 4], blocks[block, 5]
        for i in range(blocks[block, 3]):
            for j in range(0, lines, most_lines):
                for k in range(0, cells, most_cells):
                    first = (blocks[block, 6] + i * strides[0] + j * strides[1] + k) * room
                    count = min(most_cells, cells - k)
                    for view in range(len(views)):
                        down, step, tiled = views[view, 2], views[view, 3], first + view
                        plain = views[view, 0] + (blocks[block, 0] + i) * views[view, 1]
                        plain += (blocks[block, 1] + j) * down + (blocks[block, 2] + k) * step
                        for cell in range(0, count if most_lines == 1 else 0, 16):
                            lanes.prefetch(model, (plain + 2 * down + cell * step) * len(width))
                        for _ in range(min(most_lines, lines - j)):
                            for cell in range(count):
                                here, there = plain + cell * step, tiled + cell * room
                                value = lanes.load(model, here, width)
                                if packs:
                                    lanes.store(image, there, value)
                                else:
                                    value = plus(value, lanes.load(image, there, width))
                                    lanes.store(model, here, value)
                            plain, tiled = plain + down, tiled + apart
