"""A checkpoint of the first release, which does not say about which axis or on which cells it is.

That release found the axis in another way, and with `size` it cut a half acquisition's field.
"""

import numpy as np

from tomo._errors import InputError, warn
from tomo.geometry.grid import Grid
from tomo.operators.projector import projector
from tomo.workflows.scans.field_of_view import field_in_bins, pixel_at_axis
from tomo.workflows.scans.layout import ScanLayout
from tomo.workflows.scans.volume import Volume

# A slice may miss its data by so much more on today's rays: of its own misfit, plus of the data.
_OF_THE_MISFIT, _OF_THE_DATA = 0.5, 2e-3


def was_cut(layout: ScanLayout) -> bool:
    """Whether its cells spanned the detector, where today's span all that is seen."""
    scan = layout.scan
    is_wide = field_in_bins(scan, layout.axis.center) > scan.shape[2]
    return is_wide and layout.size_sets_the_cell and not scan.cell


def keep_cut_cells(layout: ScanLayout) -> None:
    warn(
        "the checkpoint is from an earlier release, so its cells are kept, which span only the "
        "detector's width; leave out --resume for all that the scan sees"
    )
    layout.set_plane(_cut_plane(layout))


def _cut_plane(layout: ScanLayout) -> Grid:
    scan, shape = layout.scan, layout.plane.shape
    return Grid(shape, pixel_at_axis(scan) * scan.shape[2] / shape[0])


def can_go_on(layout: ScanLayout) -> bool:
    """Or else the solve must begin again. Finished slices cannot, so those are refused."""
    if not layout.axis.how:
        return True
    cause = "the checkpoint is from an earlier release, whose axis"
    if not (volume := layout.volume()).rows:
        warn(f"{cause} may differ, so the solve begins again")
        return False
    if not _fits(layout, volume):
        raise InputError(f"{cause} is not known to match; leave out --resume")
    return True


def _fits(layout: ScanLayout, volume: Volume) -> bool:
    """Whether the fullest slice leaves the residuals that were stored with it."""
    row = max(volume.rows, key=lambda row: float(np.linalg.norm(volume.model.read(row))))
    cells = _cut_plane(layout) if was_cut(layout) else layout.cells
    if (model := volume.model.read(row)).shape != cells.shape:
        return False
    data, left = layout.scan.integrals(slice(row, row + 1))[:, 0], volume.residuals.read(row)
    predicted = projector(cells, layout.beam, np.float32).project(model)
    change, misfit, size = (
        np.linalg.norm(np.ma.filled(one, 0)) for one in (data - predicted - left, left, data)
    )
    return bool(change <= _OF_THE_MISFIT * misfit + _OF_THE_DATA * size)
