"""tomo reconstruct and tomo demo."""

from pathlib import Path
from typing import Any

import numpy as np

from tomo.cli.report import Report, masked_note, times
from tomo.geometry.phantom import Phantom
from tomo.geometry.scans import ParallelBeam
from tomo.inversion.slices import Counts, Volume, reconstruct
from tomo.inversion.synthetic import simulate_scan
from tomo.io.exchange import read_exchange


def reconstruct_file(
    path: Path,
    center: float | None,
    size: int | None,
    iterations: int,
    outputs: list[Path] | None,
    as_json: bool,
) -> None:
    report = Report(path, outputs, as_json)
    scan = read_exchange(path)
    volume = reconstruct(scan, center, size, iterations)
    _describe(report, scan, volume, found=center is None)

    def draw() -> Any:
        from tomo.plot.models import slice_figure

        middle = (len(volume.model) - 1) // 2
        return slice_figure(volume.grid, volume.model[middle], f"{path.name}, slice {middle}")

    report.finish(volume.model, draw)


def demo(outputs: list[Path] | None, as_json: bool) -> None:
    report = Report(None, outputs, as_json, "-demo")
    phantom, attenuation = Phantom.shepp_logan(radius=120), 0.03
    beam = ParallelBeam(degrees=np.arange(0, 180, 0.5), bins=256, center=131.3)
    scan = simulate_scan(phantom, attenuation, beam)
    volume = reconstruct(scan, center=None, size=None, iterations=20)
    _describe(report, scan, volume, found=True)
    truth = attenuation * phantom.sample(volume.grid, oversample=2)
    error = np.linalg.norm(volume.model[0] - truth) / np.linalg.norm(truth)
    report.add("truth", f"axis at bin {beam.center}; the image is off by {100 * error:.1f} %")

    def draw() -> Any:
        from tomo.plot.models import comparison_figure

        sinogram = scan.integrals(slice(None))[:, 0]
        return comparison_figure(volume.grid, truth, sinogram, volume.model[0])

    report.finish(volume.model, draw)


def _describe(report: Report, scan: Counts, volume: Volume, *, found: bool) -> None:
    count, residual = volume.data_count, volume.relative_residual
    masked = masked_note(scan.counts.size, count)
    report.add("data", f"{times(scan.counts.shape)} (angle, row, bin){masked}", data_count=count)
    report.add("axis", f"bin {volume.center:.2f}{' (found)' * found}", center=volume.center)
    report.add("model", f"{times(volume.model.shape)} (slice, row, column)", damp=0.0, smooth=0.0)
    report.add_ending(volume.iterations, volume.reason)
    report.add("misfit", f"relative residual {residual:.3g}", relative_residual=residual)
