"""Move models between C order and an image, whose cells hold several views of them side by side.

A row of `blocks` is a box of cells: its first cell, its cell counts, and that cell's place in the
image, where cells are `strides` apart. A row of `views` says where that view finds cell (i, j, k)
in the model: at view[0] + i·view[1] + j·view[2] + k·view[3]. Both arrays have `width` columns, and
each cell of the image has `room` rows.
"""

from tomo_kernels import lanes
from tomo_kernels.compile import Array, helper, kernel
from tomo_kernels.lane_math import plus
from tomo_kernels.lanes import Width

# A turned view is read across its lines. A patch this small keeps them in the first-level cache.
_LINES, _ALONG = 16, 8


@helper
def _move_line(
    model: Array,
    plain: int,
    step: int,
    image: Array,
    tiled: int,
    room: int,
    count: int,
    packs: bool,
    width: Width,
) -> None:
    if packs:
        for k in range(count):
            lanes.store(image, tiled + k * room, lanes.load(model, plain + k * step, width))
    else:
        for k in range(count):
            seen = lanes.load(image, tiled + k * room, width)
            place = plain + k * step
            lanes.store(model, place, plus(lanes.load(model, place, width), seen))


@kernel
def move(
    blocks: Array,
    strides: Array,
    views: Array,
    room: int,
    model: Array,
    image: Array,
    packs: bool,
    width: Width,
) -> None:
    """Copy the blocks into the image if it `packs`, or else add them to the model."""
    apart = strides[1] * room
    for block in range(len(blocks)):
        low0, low1, low2 = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        lines, cells = blocks[block, 4], blocks[block, 5]
        along = cells if room == 1 and views[0, 3] == 1 else _ALONG
        for i in range(blocks[block, 3]):
            for j in range(0, lines, _LINES):
                for k in range(0, cells, along):
                    first = (blocks[block, 6] + i * strides[0] + j * strides[1] + k) * room
                    count = min(along, cells - k)
                    for view in range(len(views)):
                        down, step, tiled = views[view, 2], views[view, 3], first + view
                        plain = views[view, 0] + (low0 + i) * views[view, 1]
                        plain += (low1 + j) * down + (low2 + k) * step
                        # The branches differ only in constants, which let the loops be unrolled.
                        for _ in range(min(_LINES, lines - j)):
                            if step == room == 1:
                                _move_line(model, plain, 1, image, tiled, 1, count, packs, width)
                            elif count == _ALONG:
                                _move_line(
                                    model, plain, step, image, tiled, room, _ALONG, packs, width
                                )
                            else:
                                _move_line(
                                    model, plain, step, image, tiled, room, count, packs, width
                                )
                            plain, tiled = plain + down, tiled + apart
