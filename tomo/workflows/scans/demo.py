"""The demonstration: reconstruct a made-up scan, and compare it with the truth."""

from dataclasses import replace
from typing import Any

import numpy as np

from tomo.geometry.phantom import Phantom
from tomo.geometry.scans import ParallelBeam
from tomo.inversion.formulation import Formulation
from tomo.inversion.settings import Settings
from tomo.records.result import Result, plane
from tomo.records.scan import Scan
from tomo.workflows.options import Request
from tomo.workflows.scans.layout import ScanLayout
from tomo.workflows.scans.reconstruction import described_result
from tomo.workflows.scans.slices import Reconstruction
from tomo.workflows.workflow import workflow

_PHOTONS, _DARK, _ATTENUATION = 50_000, 100, 0.03
_MOST_ERROR = 0.2  # the noise and the phantom's sharp edges account for two thirds of this


def demo(request: Request) -> Result:
    phantom = Phantom.shepp_logan(radius=120)
    beam = ParallelBeam(degrees=np.arange(0, 180, 0.5), bins=256, center=131.3)
    expected = _PHOTONS * np.exp(-_ATTENUATION * phantom.integrals(beam))
    counts = np.random.default_rng(0).poisson(expected) + _DARK
    with workflow(None, request, "-demo") as flow:
        scan = Scan(counts, radians=beam.radians, flat=_PHOTONS + _DARK, dark=_DARK)
        layout = ScanLayout(scan, request, flow.execution)
        work = Reconstruction(layout, Formulation(), Settings(max_iter=20), None)
        work.run()
        result = described_result(flow, work)
        image = plane(result.model, 0)
        truth = _ATTENUATION * phantom.sample(layout.plane, oversample=2)
        error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
        flow.summary.add(
            "truth", f"axis at bin {beam.center}; the image is off by {100 * error:.1f} %"
        )

        def draw() -> Any:
            from tomo.plot.models import comparison_figure

            return comparison_figure(layout.plane, truth, scan.integrals()[:, 0], image)

        result = flow.finish(result, model=draw)
    verdict = {"done": "tomo works: it found the axis, and the image matches the phantom"}
    if not error < _MOST_ERROR:
        verdict = {"failed": "the image does not match the phantom, so this installation is faulty"}
    return replace(result, text=result.text | verdict)
