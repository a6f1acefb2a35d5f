import functools
import gc
import json
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer.main
from hypothesis import settings

from tomo.cli.app import main

# Kernels have no bounds checks of their own. Numba reads this when it is first imported.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
# The workers fill the cores already, and the idle threads of BLAS would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers and the dozens of processes that tests start share their bytecode.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
gc.set_threshold(200_000)  # as the command line does, so that the order of tests does not matter

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # By the end the kernels are cached. Earlier, each process would compile them for itself.
    items.sort(key=lambda item: item.get_closest_marker("processes") is not None)
    gc.freeze()  # what has been imported stays to the end


@pytest.fixture(scope="session")
def measured():
    """The folder of public data sets, which are not part of the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TOMO_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("no measured data; set TOMO_TEST_DATA to their folder")
    return folder


@pytest.fixture
def threaded(monkeypatch):
    """Send even tiny problems through three threads, and through many chunks, bands and tasks."""
    monkeypatch.setenv("TOMO_NUM_THREADS", "3")
    for name, value in {
        "_threads._LEAST_WORK": 4,
        "projection.tracer._RAYS_AT_ONCE": 7,
        "projection.tracer._ENTRIES_AT_ONCE": 40,
        "projection.great_circles._ENTRIES_AT_ONCE": 400,
        "projection.tracer._ENTRIES_A_TASK": 150,
        "operators.foreign._ENTRIES_AT_ONCE": 40,
        "projection.matrix_free._ENTRIES_A_TASK": 150,
        "projection.packing._BLOCK_SIDES": {1: 4, 2: 4, 3: 4},
        "projection.stored._ENTRIES_A_BAND": 150,
        "projection.symmetry._FEWEST_ENTRIES": 0,
        "projection.tiling._FEWEST_CELLS": 4,
    }.items():
        monkeypatch.setattr(f"tomo.{name}", value)


@pytest.fixture(params=["serial", "threaded"])
def any_threads(request):
    if request.param == "threaded":
        request.getfixturevalue("threaded")


@pytest.fixture(scope="module")
def always_folded():
    """Look for symmetry even in tiny problems."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tomo.projection.symmetry._FEWEST_ENTRIES", 0)
        yield


# Typer would build the parser of every command again for each run.
build_parser_once = functools.cache(typer.main.get_command)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("typer.main.get_command", build_parser_once)

    def run(*arguments, code=0):
        monkeypatch.setattr("sys.argv", ["tomo", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        assert (ending.value.code or 0) == code, err
        facts = json.loads(out) if "--json" in arguments and not code else None
        return SimpleNamespace(out=out, err=err, facts=facts)

    return run


@pytest.fixture
def refused(run, tmp_path):
    """The message of a command that must fail with one line, and leave no file behind."""

    def refused(*arguments):
        before = set(tmp_path.iterdir())
        result = run(*arguments, code=2)
        assert (result.out, result.err.count("\n"), set(tmp_path.iterdir())) == ("", 1, before)
        return result.err

    return refused
