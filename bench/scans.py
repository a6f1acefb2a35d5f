"""The default image's error beside back-projection's, and the time that whole commands take.

`scans.py [CHECKOUT]` also runs the version in that checkout.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import tomo
from page import duration, show, size, table
from resources import in_fresh_process
from timing import machine

disc = tomo.Phantom.ellipsoid
BODY = disc((0, 0), 100, 0.01)
PARTS = BODY + disc((-20, 30), 25, 0.005) + disc((10, -40), 15, -0.005) + disc((50, 5), 10, 0.01)
ROD = disc((-10, -50), 1.5, 0.01)
HALF_TURN = np.arange(360) / 2


def counts(phantom, degrees, bins, center, photons, *, rows=1, pitch=1.0):
    """Each bin averages four lines. Without photons there is no noise."""
    fine = tomo.ParallelBeam(
        degrees=degrees, bins=4 * bins, pitch=pitch / 4, center=4 * center + 1.5
    )
    lines = phantom.integrals(fine).reshape(len(degrees), 1, bins, 4).mean(axis=3)
    expected = np.repeat((photons or 1e4) * np.exp(-lines), rows, axis=1)
    return (np.random.default_rng(0).poisson(expected) if photons else expected).astype("f4")


def error(image, phantom, pitch=1.0):
    """Within the circle that the detector sees."""
    grid = tomo.Grid(image.shape, pitch)
    (ys, xs), truth = grid.centers, phantom.sample(grid, oversample=4)
    seen = np.hypot(ys[:, None], xs) < 0.97 * xs[-1]
    return np.linalg.norm((image - truth)[seen]) / np.linalg.norm(truth[seen])


def quality(name, photons, views=360, bins=256):
    degrees, center = np.arange(views) * 180 / views, bins / 2 + 2

    def image(phantom, photons, **options):
        recorded = counts(phantom, degrees, bins, center, photons)
        scan = tomo.Scan(recorded, degrees=degrees, flat=photons or 1e4)
        return tomo.reconstruct(scan, center=center, **options)

    ours, hann = (image(PARTS + ROD, photons, method=method) for method in (None, "fbp"))
    errors = [f"{error(one.model[0], PARTS + ROD):.3f}" for one in (ours, hann)]
    # Both are linear, so the rod alone shows what they keep of it, free of noise.
    same = {key: ours.settings[key] for key in ("smooth", "smooth_order")}
    rod = ROD.sample(tomo.Grid((bins, bins)), oversample=4)
    kept = [np.sum(image(ROD, 0, **o).model * rod) for o in (same, {"method": "fbp"})]
    return name, *errors, *(f"{100 * one / np.sum(rod**2):.0f} %" for one in kept)


def command(root, folder, *flags):
    """The time, the peak memory and the middle slice."""
    path = os.pathsep.join(map(str, (root, root / "kernels")))
    words = sys.executable, "-m", "tomo", "reconstruct", "scan.npz", "-o", "m.npy", *flags
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    start = time.perf_counter()
    process = subprocess.Popen(words, cwd=folder, env=os.environ | {"PYTHONPATH": path}, **quiet)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if process.returncode:
        raise SystemExit(f"{' '.join(words)} failed in {root}")
    model = np.load(folder / "m.npy", mmap_mode="r")
    return seconds, 1024 * usage.ru_maxrss, np.array(model[len(model) // 2])


def timed_rows(name, roots, folder, degrees, bins, center, rows, *flags):
    pitch = 256 / bins
    recorded = counts(PARTS, degrees, bins, center, 2e4, rows=rows, pitch=pitch)
    np.savez(folder / "scan.npz", projections=recorded, angles=degrees)
    flags = "--flat", "2e4", "--pitch", str(pitch), *flags
    for version, root in zip(("this", "the other"), roots, strict=False):
        command(root, folder, *flags, "--bin", "4" if rows > 1 else "2")  # compiles the kernels
        # A child's peak memory starts from its parent's, so that must be small.
        seconds, memory, image = in_fresh_process(command, root, folder, *flags)
        yield name, version, duration(seconds), size(memory), f"{error(image, PARTS, pitch):.4f}"


def main(roots):
    scans = [
        ("no noise", 0),
        ("20,000 photons", 2e4),
        ("300 photons", 300),
        ("20,000 photons, 60 views", 2e4, 60),
        ("20,000 photons, half the detector", 2e4, 360, 128),
    ]
    heads = "Scan", "Error", "Back-projection's", "A thin rod's contrast", "Back-projection's"
    show(machine(), table(heads, [quality(*scan) for scan in scans]))
    with tempfile.TemporaryDirectory() as scratch:
        where, rounded = (roots, Path(scratch)), np.linspace(0, 180, 601, dtype="f4")
        variation = "--tv", "auto", "--nonnegative"
        rows = [
            *timed_rows("601 × 32 × 512, no option", *where, rounded, 512, 262.3, 32),
            *timed_rows(
                f"360 × 256, `{' '.join(variation)}`", *where, HALF_TURN, 256, 130, 1, *variation
            ),
        ]
    show(table(("`tomo reconstruct`", "Version", "Time", "Memory", "Error"), rows))


if __name__ == "__main__":
    main([Path(tomo.__file__).parents[1], *(Path(given).resolve() for given in sys.argv[1:2])])
