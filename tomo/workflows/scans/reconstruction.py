"""The work of `reconstruct`: from a scan to a result."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomo._checks import Array
from tomo._errors import InputError
from tomo.inversion.formulation import Terms
from tomo.io.reading import PathLike, as_path
from tomo.records.result import Result
from tomo.records.scan import Scan
from tomo.solvers.reason import Reason
from tomo.workflows.options import Request
from tomo.workflows.scans.axis.sweep import sweep_centers
from tomo.workflows.scans.direct import back_project, is_direct
from tomo.workflows.scans.layout import ScanLayout
from tomo.workflows.scans.misfit import misfit_remark
from tomo.workflows.scans.opening import open_scan
from tomo.workflows.scans.slices import Reconstruction
from tomo.workflows.scans.volume import Volume
from tomo.workflows.solving import formulation_of, settings_of, sigma_of
from tomo.workflows.spelling import as_text
from tomo.workflows.summary import Summary
from tomo.workflows.workflow import Workflow, workflow

_STOPS = {"stop": "chosen: held-out views", "refine": "they refine a back-projection"}


def reconstruct_scan(given: PathLike | Scan, request: Request) -> Result:
    source = given if isinstance(given, Scan) else as_path(given, "a tomo.Scan")
    with workflow(source if isinstance(source, Path) else None, request) as flow:
        direct, scan = is_direct(request), open_scan(flow, source)
        if request.scan.center_sweep is not None:
            return sweep_centers(flow, scan)
        layout = ScanLayout(scan, request, flow.execution)
        return flow.finish(back_project(flow, layout) if direct else _fit(flow, layout))


def _fit(flow: Workflow, layout: ScanLayout) -> Result:
    if flow.request.ranks.split and not layout.is_whole:
        raise InputError("--split does not apply to a stack, whose slices the ranks share")
    size, solving = 4 * (layout.grid.size + math.prod(layout.scan.shape)), flow.request.solving
    flow.outputs.protect([], layout.grid.size, size)
    asked = formulation_of(solving, layout.cells), settings_of(solving), sigma_of(solving)
    work = Reconstruction(layout, *asked)

    def so_far(models: list[Array]) -> Result | None:
        model = work.so_far(models)
        return None if model is None else replace(layout.blank_result(), model=model)

    with flow.working(so_far, size):
        is_resumed = "resumed" in flow.summary.facts
        work.run(names_a_penalty=solving.names_a_penalty, is_resumed=is_resumed)
    return described_result(flow, work)


def described_result(flow: Workflow, work: Reconstruction) -> Result:
    """A script gets arrays. A command gets planes that are read as they are written out."""
    A, layout, is_script = work.A, work.layout, not flow.request.is_command
    is_wanted = is_script or flow.outputs.wants(".h5", ".hdf5", ".nc", ".html")
    coverage = A.backproject(np.ones(A.shape[0], np.float32)) if is_wanted else None
    if not (is_script or flow.execution.is_first):
        return Result()
    volume = layout.volume(everywhere=is_script)
    volume.sum_up()
    layout.describe(flow, volume)
    _describe(flow.summary, work, volume)
    left = [volume.residuals.read(row) for row in {work.row, volume.worst_row}]
    relative = volume.relative_residual
    rough = ["the early stop"] * (work.route == "stop")
    rough += ["the sample beyond the field"] * any(work.margins)
    flow.summary.text["misfit"] += misfit_remark(work.scan, left, relative, flow.request, rough)
    planes = volume.model, volume.residuals
    model, residuals = volume.arrays(flow.outputs.paths) if is_script else planes
    sigma = None
    if work.sigma is not None:
        flat: Array = np.ma.filled(np.ma.asarray(work.sigma, float), np.nan).reshape(-1)
        sigma = np.broadcast_to(flat, A.shape[0]).reshape(A.data_shape)
    return replace(
        layout.blank_result(),
        model=model,
        residuals=residuals,
        sigma=sigma,
        coverage=None if coverage is None else work.margins.cut_off(coverage),
        beam=layout.beam,
        history=volume.history,
        curve=work.curve,
        outliers=volume.outliers if work.formulation.misfit != 2 else None,
        singular_values=volume.singular_values,
        terms=Terms(work.formulation.terms() | volume.offsets),
    )


def _describe(summary: Summary, work: Reconstruction, volume: Volume) -> None:
    if any(work.margins):
        summary.add("sample", f"{work.margins.cause}; solved with a margin, which is cut off")
    summary.add_weights(work.formulation, work.curve)
    if work.route in ("refine", "smooth"):
        order, by_axis = work.formulation.smooth_order, work.formulation.axis_weights
        summary.settings["smooth_order"] = order
        summary.settings |= {} if by_axis is None else {"axis_weights": as_text(by_axis)}
        summary.text["weights"] += " of order 2" * (order == 2) + " (chosen: the noise's spectrum)"
    note = ""
    if volume.reason == Reason.MAX_ITER and work.settings.tol == 0:
        how = _STOPS.get(work.route, "as asked")
        is_regularizing = work.route in _STOPS or not work.formulation.is_regularized
        note = f"stopped early, on purpose ({how})" * is_regularizing
    summary.add_ending(
        volume.iterations,
        volume.reason,
        f"{volume.method.upper()} iterations",
        note,
        preconditioned=volume.preconditioned,
    )
    summary.settings |= {"method": volume.method, "center": summary.facts["center"]}
    facts, line = {"relative_residual": volume.relative_residual}, ""
    if work.sigma is not None:
        facts["chi2"], line = volume.chi2, f"χ² = {volume.chi2:.3f}, "
    summary.add("misfit", f"{line}relative residual {volume.relative_residual:.3g}", **facts)
    if work.formulation.misfit != 2:
        count = len(volume.outliers)
        summary.add("outliers", f"{count:,} distrusted; an .h5 lists them", outlier_count=count)
