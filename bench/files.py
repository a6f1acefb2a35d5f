"""Large files: the time to read picks, the memory for a stack, and the answer to Ctrl-C."""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import tomo
from page import duration, show, size, table
from resources import in_fresh_process, peak_memory
from timing import machine, timed


def read(path):
    return timed(tomo.read_picks, path)[1], peak_memory()


def picks(folder):
    block, rows = np.random.default_rng(0).uniform(1, 2, (100_000, 6)) * [1, 1, 5, 1, 5, 1], []
    text = "".join(",".join(f"{value:.4f}" for value in row) + "\n" for row in block)
    for count in 10, 100:
        (path := folder / "picks.csv").write_text("sx,sz,rx,rz,t,sigma\n" + count * text)
        seconds, peak = in_fresh_process(read, path)
        rows.append([f"{count / 10:g} M", size(path.stat().st_size), duration(seconds), size(peak)])
    show(table(["Picks", "File", "Read in", "Peak"], rows))


def write_stack(path, rows):
    scan = tomo.ParallelBeam(degrees=np.arange(360) / 2, bins=512)
    counts = np.uint16(60_000 * np.exp(-0.01 * tomo.Phantom.shepp_logan(240).integrals(scan)))
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (360, rows, 512), "u2")
        for view, line in enumerate(counts):
            data[view] = np.broadcast_to(line, (rows, 512))
        file["exchange/data_white"] = np.full((rows, 512), 60_000)
        file["exchange/theta"] = scan.degrees


def reconstruct(*arguments):
    from tomo.cli.app import app

    with open(arguments[0].with_suffix(".log"), "w") as sys.stdout:
        app(["reconstruct", *map(str, arguments)], standalone_mode=False)
    sys.stdout = sys.__stdout__
    return peak_memory()


def stacks(folder):
    rows, scan, out = [], folder / "scan.h5", folder / "volume.h5"
    for count in 1024, 4096:
        write_stack(scan, count)
        peak, seconds = timed(in_fresh_process, reconstruct, scan, "--iterations", 1, "-o", out)
        sizes = (size(path.stat().st_size) for path in (scan, out))
        rows.append([f"360 × {count} × 512", *sizes, duration(seconds), size(peak)])
    show(table(["Stack", "Scan", "Result", "With 1 iteration", "Peak"], rows))


def interrupts(folder):
    write_stack(scan := folder / "scan.h5", 32)
    command = [sys.executable, "-m", "tomo", "reconstruct", scan, "--iterations", "999"]
    waits = []
    for moment in np.linspace(1, 6, 6):
        process = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
        time.sleep(moment)
        process.send_signal(signal.SIGINT)
        waits.append(timed(process.wait)[1])
    show(f"After Ctrl-C at 6 moments, a run on 32 slices ends within {duration(max(waits))}.")


if __name__ == "__main__":
    show(f"The machine: {machine()}.")
    for part in picks, stacks, interrupts:
        with tempfile.TemporaryDirectory() as name:
            part(Path(name))
