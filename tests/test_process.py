"""The engine inside other programs: imports, threads, forks, caches and terminals."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import tomo
import tomo_kernels
from oracles import random_survey
from tomo_kernels import data_order, pieces, tiles

pytestmark = pytest.mark.processes

SOLVE = "import tomo; print(tomo.solve([[2.0]], [6.0]).model[0])"


def python(code, cwd=None, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | variables,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_loads_nothing_heavy_and_sets_no_variable():
    code = """import os, sys
import threadpoolctl  # which sets a variable of its own
before = dict(os.environ)
import tomo.cli.app
print({"numba", "scipy", "h5py", "matplotlib", "tqdm"} & set(sys.modules))
from tomo import appraise, null_space_prior, projector, race, read_picks, save, solve, svd
print({"h5py", "matplotlib", "mpi4py", "tqdm"} & set(sys.modules), before == dict(os.environ))"""
    assert python(code).split() == ["set()", "set()", "True"]


def test_kernels_are_cached_until_any_of_their_sources_changes(tmp_path):
    copy = tmp_path / "tomo_kernels"
    shutil.copytree(Path(tomo_kernels.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])

    def compiles():
        return "data saved" in python(SOLVE, tmp_path, NUMBA_DEBUG_CACHE="1", NUMBA_CACHE_DIR="")

    assert [compiles(), compiles()] == [True, False]
    for name, is_imported in ("back_projection.py", False), ("compile.py", True):
        with (copy / name).open("a") as source:
            source.write("# changed\n")
        assert compiles() == is_imported


def test_a_command_says_that_it_compiles_but_only_when_it_does(tmp_path):
    np.save(tmp_path / "A.npy", np.eye(2))
    np.save(tmp_path / "b.npy", np.ones(2))
    code = """import sys, tomo.cli.app
sys.stderr, sys.argv[1:] = sys.stdout, ["solve", "A.npy", "b.npy"]
tomo.cli.app.main()"""
    runs = [python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in range(2)]
    assert [run.count("compiling kernels") for run in runs] == [1, 0]


def test_a_script_says_that_it_compiles_only_to_someone_who_watches(tmp_path):
    code = """import sys, numpy as np, tomo
from tomo_kernels.vectors import scale
sys.stderr = sys.stdout
for kind in "f4", "f8":
    scale(np.ones(1), np.ones(1, kind), np.ones((1, 1)))
    print(kind)
    sys.modules["ipykernel"] = sys"""
    lines = python(code, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
    assert [line.split()[0] for line in lines] == ["f4", "compiling", "f8"]


def test_read_only_and_loaded_arrays_compile_no_further_kernel(tmp_path):
    A = tomo.projector(*random_survey(0, (12, 12)))
    y, x = (np.ones(count) for count in A.shape)
    expected = A @ x, A.T @ y
    tomo.save_operator(tmp_path / "A", A)
    x.flags.writeable = y.flags.writeable = False
    kernels = pieces.add_forward, pieces.add_adjoint, tiles.move, data_order.exchange
    before = [len(kernel.signatures) for kernel in kernels]
    for B in A, tomo.load_operator(tmp_path / "A"):
        np.testing.assert_equal((B @ x, B.T @ y), expected)
    assert [len(kernel.signatures) for kernel in kernels] == before


def test_an_install_with_nowhere_to_write(tmp_path):
    # Permissions do not stop root, but a file in the place of each folder does.
    copy = tmp_path / "tomo_kernels"
    shutil.copytree(Path(tomo_kernels.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    (blocked := copy / "__pycache__").touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    assert python(SOLVE, tmp_path, NUMBA_DEBUG_CACHE="1", **nowhere) == "3.0\n"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_has_threads_of_its_own():
    code = """import os, threading, numpy as np, tomo
scan = tomo.ParallelBeam(degrees=np.arange(200) * 0.83, bins=100, center=50.2)
A = tomo.projector(tomo.Grid((100, 100)), scan)
before = A @ np.ones(10_000)
if not os.fork():
    print((A @ np.ones(10_000) == before).all(), threading.active_count() > 1, flush=True)
    os._exit(0)
os.wait()"""
    assert python(code, TOMO_NUM_THREADS="2") == "True True\n"


@pytest.mark.parametrize("storage", ["stored", "matrix-free"])
def test_threads_can_share_an_operator(storage, threaded):
    A = tomo.projector(*random_survey(0, (12, 12)), storage=storage)

    def solve(data):
        return tomo.solve(A, data, smooth=1, max_iter=10).model

    sets = np.random.default_rng(0).random((6, 40))
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(solve, sets)), list(map(solve, sets)))


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_the_progress_bar_shows_only_on_a_terminal(terminal, progress, capsys, monkeypatch):
    monkeypatch.setattr("tomo._progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    tomo.solve(np.eye(2), [1, 2], max_iter=7, progress=progress)
    assert ("0/7" in capsys.readouterr().err) == (terminal and progress)


def test_a_bad_thread_count_is_named(monkeypatch, threaded):
    monkeypatch.setenv("TOMO_NUM_THREADS", "many")
    with pytest.raises(tomo.InputError, match="TOMO_NUM_THREADS"):
        tomo.projector(*random_survey(0, (12, 12)))


def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    root, site = Path(__file__).parents[1], tmp_path / "site"
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=root, check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site, "zip")
    assert {path.name for path in site.iterdir() if not path.suffix} == {"tomo", "tomo_kernels"}
    # Compiled kernels are named after a hash of all their sources, so only the same ones serve.
    # Numba also compares the sources' times.
    ours, theirs = Path(tomo_kernels.__file__).parent, site / "tomo_kernels"
    for source in theirs.glob("*.py"):
        shutil.copystat(ours / source.name, source)
    (theirs / "__pycache__").mkdir()
    for compiled in ours.glob("__pycache__/*.nb[ic]"):
        shutil.copy(compiled, theirs / "__pycache__")
    code = """import sys, tomo.cli.app, tomo_kernels
print(tomo.__file__, tomo_kernels.__file__)
sys.argv[1:] = ["demo"]
tomo.cli.app.main()"""
    assert python(code, tmp_path, PYTHONPATH=str(site)).count(str(site)) == 2
    assert np.load(tmp_path / "tomo-demo.npy").shape == (1, 256, 256)
