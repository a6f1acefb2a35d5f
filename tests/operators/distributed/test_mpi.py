"""Real ranks, on this machine."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import tomo
from oracles import relative_error
from samples import ON_GRID, scan, table

MPIEXEC, TOMO = Path(sys.executable).with_name("mpiexec"), ("-m", "tomo")
pytestmark = [
    pytest.mark.skipif(not MPIEXEC.exists(), reason="the mpich wheel is not installed"),
    pytest.mark.processes,
]


@contextmanager
def cores_for(ranks):
    """Ranks that outnumber the cores share one, where a waiting rank yields to the others.

    Across cores it would spin instead. Fewer ranks run side by side, and divide the cores.
    """
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if not 1 < len(cores) < ranks:
        yield
        return
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    os.sched_setaffinity(0, [cores[worker % len(cores)]])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def start(ranks, *arguments):
    folders = str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, folders))}
    variables["MPIR_CVAR_POLLS_BEFORE_YIELD"] = "1"
    command = [MPIEXEC, "-n", ranks, sys.executable, *arguments]
    pipes = dict(stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    with cores_for(ranks):
        return subprocess.Popen(list(map(str, command)), env=variables, text=True, **pipes)


def launch(ranks, *arguments):
    process = start(ranks, *arguments)
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.terminate()
    return process.returncode, out, err


# Starting a rank takes longer than most commands do, so one launch runs several.
IN_TURN = """
import gc, json, runpy, sys
gc.disable()  # searching the libraries' objects is wasted on so short a run
scripts, commands = json.loads(sys.argv[1])
for script in scripts:
    runpy.run_path(script, run_name="__main__")
from tomo.cli.app import main
for sys.argv[1:] in commands:
    try:
        main()
    except SystemExit as ending:
        assert not ending.code
gc.freeze()
"""
COMMANDS = {
    1: [],
    2: [
        f"invert picks.csv --rays straight {' '.join(map(str, ON_GRID))}",
        "reconstruct scan.h5 --tilt 1.5 --iterations 4",
        "reconstruct scan.h5 --rows 3 --iterations 4",
    ],
    3: ["reconstruct scan.h5 --bin 4", "reconstruct scan.h5 --iterations 4"],
    4: ["reconstruct scan.h5 --rows 1:4 --iterations 4"],
}


@pytest.mark.parametrize("ranks", COMMANDS)
def test_scripts_and_commands_match_one_process_and_one_rank_speaks(run, ranks):
    table(), scan(37)
    endings = {"compare.py": "all alike"} | ({"limits.py": "all within"} if ranks == 3 else {})
    scripts = [str(Path(__file__).with_name(name)) for name in endings]
    commands = {f"{k}.h5": [*line.split(), "--json"] for k, line in enumerate(COMMANDS[ranks])}
    alone = [run(*command, "-o", f"alone-{name}").facts for name, command in commands.items()]
    together = [[*command, "--mpi", "-o", name] for name, command in commands.items()]
    status, out, err = launch(ranks, "-c", IN_TURN, json.dumps([scripts, together]))
    assert (status, re.sub("compiling kernels.*\n", "", err, count=1)) == (0, "")
    lines = out.splitlines()
    assert lines[: len(scripts)] == list(endings.values())
    for name, facts, line in zip(commands, alone, lines[len(scripts) :], strict=True):
        assert json.loads(line)["data_count"] == facts["data_count"], commands[name]
        ours, theirs = tomo.load(name), tomo.load(f"alone-{name}")
        assert relative_error(ours.model, theirs.model) < 1e-4, commands[name]
        assert relative_error(ours.coverage, theirs.coverage) < 1e-6, commands[name]
        assert abs(ours.residuals - theirs.residuals).max() < 1e-3, commands[name]


@pytest.mark.parametrize(
    ("command", "split"),
    [
        (
            ("invert", "picks.csv", "--cell", 0.5, "--smooth", 300, "--damp", 9, "--tol", 1e-12),
            "slabs",
        ),
        (("reconstruct", "scan.h5", "--iterations", 6), None),
    ],
)
def test_a_checkpoint_resumes_on_another_number_of_ranks(run, command, split):
    table(), scan(480)
    run(*command, "-o", "whole.npy")
    command = *TOMO, *command, "-o", "m.npy", "--mpi", "--resume", "--checkpoint-every", 0
    process = start(3, *command, *(("--split", split) if split else ()))
    while not list(Path().glob("m.checkpoint/*.npz")) and process.poll() is None:
        time.sleep(0.002)
    for rank in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            rank.send_signal(signal.SIGKILL)
    process.communicate(timeout=60)
    assert not Path("m.npy").exists()
    status, out, _ = launch(2, *command)
    assert (status, "resumed" in out) == (0, True)
    assert relative_error(np.load("m.npy"), np.load("whole.npy")) < 1e-5


FAILING = """
import sys, tomo.workflows.scans.slices as slices, tomo
from mpi4py import MPI
from tomo.cli.app import main
def fail(*_, **__): raise {}("on one rank")
if MPI.COMM_WORLD.rank in {}: slices.fit_sets = fail
sys.argv = "tomo reconstruct scan.h5 --mpi --iterations 2".split()
main()
"""
SCRIPT = """
import tomo
from mpi4py import MPI
A = tomo.projector(tomo.Grid((4, 4)), tomo.ParallelBeam(degrees=[0], bins=4), comm=MPI.COMM_WORLD)
tomo.solve(A, [1, 2, 3, 4][: 4 - MPI.COMM_WORLD.rank])
"""


@pytest.mark.parametrize(
    ("ranks", "arguments", "message"),
    [
        (2, (*TOMO, "invert", "gone.csv", "--mpi"), "cannot read gone.csv"),
        (2, (*TOMO, "reconstruct", "scan.h5", "--mpi", "-o", "nowhere/m.h5"), "cannot write"),
        (3, ("-c", FAILING.format("tomo.InputError", (1, 2))), "error: on one rank"),
        (3, ("-c", FAILING.format("ZeroDivisionError", (2,))), "ZeroDivisionError: on one rank"),
        (3, (*TOMO, "reconstruct", "scan.h5", "--mpi", "--size", "x"), "Invalid value"),
        (3, ("-c", SCRIPT), "data must have shape"),
    ],
    ids=["all", "the first", "two", "an exception", "a flag", "a script"],
)
def test_a_failure_on_any_rank_ends_the_job_with_one_message(run, ranks, arguments, message):
    scan(6)
    status, out, err = launch(ranks, *arguments)
    # Now and then the launcher adds a banner of its own.
    assert (status != 0, "wrote" in out, os.listdir()) == (True, False, ["scan.h5"])
    assert err.count(message) == 1
    assert sum(map(err.count, ("error: ", "Traceback", "Usage"))) == 1


def test_without_the_extra_it_says_how_to_install_it(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert "tomo-engine[mpi]" in refused("invert", table(), "--mpi")
    assert "needs --mpi" in refused("invert", "picks.csv", "--split", "slabs")
    with pytest.raises(tomo.InputError, match="communicator of mpi4py"):
        tomo.projector(tomo.Grid(2), tomo.Rays([0], [1]), comm="world")


WORKFLOWS = """
import numpy as np, tomo
from mpi4py import MPI
comm = MPI.COMM_WORLD
survey = tomo.invert("picks.csv", cell=1, rays="straight", comm=comm, output="survey.h5")
stack = tomo.reconstruct("scan.h5", size=16, mpi=True)
assert tomo.load("survey.h5").summary == survey.summary
np.savez(f"rank{comm.rank}", survey=survey.model, stack=stack.model, left=stack.residuals.data)
"""


def test_every_rank_of_a_script_gets_the_result(run):
    table(), scan(20)
    assert launch(2, "-c", WORKFLOWS) == (0, "", "")
    survey, stack = (
        tomo.invert("picks.csv", cell=1, rays="straight"),
        tomo.reconstruct("scan.h5", size=16),
    )
    for ours in np.load("rank0.npz"), np.load("rank1.npz"):
        assert relative_error(ours["survey"], survey.model) < 1e-4
        assert relative_error(ours["stack"], stack.model) < 1e-4
        assert abs(ours["left"] - stack.residuals).max() < 1e-3
