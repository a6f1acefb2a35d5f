"""Checkpoints, Ctrl-C and full disks, in this process and in real ones."""

import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tomo
from samples import ON_GRID, line, scan, table
from tomo.solvers.checkpoint import Checkpoint

TOMO = sys.executable, "-m", "tomo"
INVERT = "invert", "picks.csv", *ON_GRID
SMOOTHED = *INVERT, "--smooth", 20, "--iterations", 40
METHODS = "lsqr cgls lsmr fista pcg steepest-descent sor jacobi sirt"


@pytest.fixture
def stop_after(monkeypatch):
    """As if Ctrl-C came during that step."""
    offer, left = Checkpoint.offer, [0]

    def counting(checkpoint, *arguments):
        left[0] -= 1
        checkpoint.stopping |= left[0] == 0
        offer(checkpoint, *arguments)

    monkeypatch.setattr(Checkpoint, "offer", counting)
    return lambda steps: left.__setitem__(0, steps)


@pytest.mark.parametrize(
    "command",
    [
        *((*SMOOTHED, "--method", method) for method in METHODS.split()),
        (*INVERT, "--method", "kaczmarz", "--damp", 9, "--iterations", 20),
        (*INVERT, "--method", "sart", "--iterations", 20),
        (*SMOOTHED, "--bounds", "1,1.1"),
        (*SMOOTHED, "--precondition", "columns"),
        (*INVERT, "--smooth", 20, "--misfit", 1.2),
        (*INVERT, "--prior-covariance", "exponential,0.1,3"),
        (*INVERT, "--tv", "auto", "--nonnegative"),
        (*INVERT, "--smooth", 20, "--strategy", "jumping"),
        (*INVERT, "--damp", 900, "--strategy", "creeping", "--iterations", 3),
        (*INVERT, "--prior", "smooth"),
        (*INVERT, "--smooth", 20, "--misfit", 1.2, "--statics", "both"),
        (*INVERT, "--smooth", 20, "--delay", "--anisotropy"),
        ("reconstruct", "scan.h5", "--size", 16, "--iterations", 5),
    ],
    ids=lambda command: " ".join(map(str, command[-4:])),
)
def test_a_resumed_run_gives_the_same_bits(run, stop_after, command):
    table(), scan(20)
    facts = run(*command, "-o", "whole.h5", "--json").facts
    for steps in 2, 5:
        stop_after(steps)
        run(*command, "-o", "m.h5", "--resume", code=130)
    assert not Path("m.h5").exists()
    assert tomo.load("m.interrupted.h5").model.any()
    resumed = run(*command, "-o", "m.h5", "--resume", "--json").facts
    assert resumed == facts | {"resumed": True}
    whole, parts = tomo.load("whole.h5"), tomo.load("m.h5")
    for name in "model", "history", "residuals":
        assert_array_equal(getattr(parts, name), getattr(whole, name))
    assert not Path("m.checkpoint").exists()


def test_a_resumed_line_gives_the_same_bits(run, stop_after):
    rays, times = line()
    times *= 1 + 0.05 * np.sin((rays.sources[:, 0] + rays.receivers[:, 0]) / 12)
    command = "invert", table(values=times, sigma=0.2, rays=rays), "--cell", 1, "--json"
    facts = run(*command, "-o", "whole.h5").facts
    for steps in 3, 8:
        stop_after(steps)
        run(*command, "-o", "m.h5", "--resume", code=130)
    assert run(*command, "-o", "m.h5", "--resume").facts == facts | {"resumed": True}
    assert_array_equal(tomo.load("m.h5").model, tomo.load("whole.h5").model)


def test_straight_rays_resume_whether_or_not_they_were_named(run, stop_after):
    table(), stop_after(3)
    run(*SMOOTHED, "-o", "m.h5", code=130)
    assert run(*SMOOTHED, "--rays", "straight", "-o", "m.h5", "--resume", "--json").facts["resumed"]


def test_resuming_does_not_repeat_the_work(run, stop_after):
    table()
    stop_after(30)
    command = *SMOOTHED, "--tol", 0, "-o", "m.npy"
    run(*command, code=130)
    stop_after(11)
    assert run(*command, "--resume", "--json").facts["iterations"] == 40


def test_the_first_format_still_resumes(run):
    old = Path(__file__).parent / "format-1"
    shutil.copytree(old, ".", dirs_exist_ok=True)
    run(*SMOOTHED, "-o", "whole.npy")
    assert "resumed" in run(*SMOOTHED, "-o", "m.npy", "--resume").out
    assert np.load("m.npy") == pytest.approx(np.load("whole.npy"), rel=1e-6)


def test_a_checkpoint_of_another_run_or_a_damaged_one_is_refused(run, refused, stop_after):
    table()
    stop_after(3)
    run(*SMOOTHED, code=130)
    assert "another damp" in refused(*SMOOTHED, "--damp", 1, "--resume")
    table(sigma=0.03)
    assert "another input" in refused(*SMOOTHED, "--resume")
    table()
    (record,) = Path("picks.checkpoint").iterdir()
    record.write_bytes(record.read_bytes().replace(b"\0" * 8, b"\1" * 8, 3))
    assert "as a checkpoint" in refused(*SMOOTHED, "--resume")
    assert "replaces the checkpoint" in run(*SMOOTHED).err


def started(*command):
    """A process whose checkpoint has just changed."""

    def stamp():
        return Path("m.checkpoint").stat().st_mtime_ns if Path("m.checkpoint").exists() else 0

    before = stamp()
    process = subprocess.Popen([*TOMO, *map(str, command)], stderr=subprocess.PIPE, text=True)
    while stamp() == before and process.poll() is None:
        time.sleep(0.005)
    return process


@pytest.mark.processes
@pytest.mark.parametrize(
    "command",
    [
        (
            "invert",
            "picks.csv",
            "--smooth",
            1,
            "--method",
            "fista",
            "--tol",
            0,
            "--iterations",
            1500,
        ),
        ("reconstruct", "scan.h5", "--iterations", 40),
    ],
)
def test_processes_killed_at_random_moments(run, command):
    table(), scan(70)
    run(*command, "-o", "whole.npy")
    Path("m.npy").write_text("earlier")
    command, random = (*command, "-o", "m.npy", "--resume"), np.random.default_rng(0)
    for number in signal.SIGKILL, signal.SIGINT, signal.SIGKILL:
        process = started(*command, "--checkpoint-every", 0)
        time.sleep(random.uniform(0.02, 0.08))
        process.send_signal(number)
        said = process.communicate(timeout=60)[1]
        if number == signal.SIGINT:
            assert (process.returncode, "Traceback" in said) == (130, False)
            assert np.load("m.interrupted.npy").any()
        assert Path("m.npy").read_text() == "earlier"
    assert "resumed" in run(*command).out
    assert_array_equal(np.load("m.npy"), np.load("whole.npy"))
    assert not Path("m.checkpoint").exists()


@pytest.mark.parametrize("name", ["m.h5", "m.png", "m.tif", "m.vtr", "m.csv", "m.html"])
def test_a_full_disk_leaves_every_earlier_file(run, refused, name):
    command = "invert", table(), "--cell", 0.25, "--smooth", 90, "-o", name
    run(*command)
    earlier, limits = Path(name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        message = refused(*command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"cannot write {name}: File too large" in message
    assert Path(name).read_bytes() == earlier


def test_no_input_is_replaced(run, refused):
    np.save("sigma.npy", np.ones(225))
    assert "it is the input" in refused("invert", table(), "-o", "picks.csv")
    assert "it is the input" in refused(*INVERT, "--sigma", "sigma.npy", "-o", "sigma.npy")
    assert "it is the input" in refused("reconstruct", scan(), "-o", "./scan.h5")
    np.save("sino.npy", tomo.read_scan("scan.h5").integrals().data)
    assert "sino-model.npy" in run("reconstruct", "sino.npy", "--angles", "0:180").out


def test_sizes_that_cannot_be_are_refused_at_once(refused):
    assert "larger cells" in refused("reconstruct", scan(), "--cell", 1e-9)
    assert "larger cells" in refused("reconstruct", "scan.h5", "--size", 10**9)
