import json
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import samples
from oracles import T


def test_the_built_in_problem(run):
    facts = run("bench", "--precondition", "none,fourier", "--json").facts
    plain, fourier = facts["runs"]
    assert (plain["precondition"], plain["reached"], fourier["reached"]) == (None, True, True)
    assert fourier["iterations"] < plain["iterations"] / 2
    assert json.loads(Path("tomo-bench.json").read_text()) == facts
    assert Path("tomo-bench.png").read_bytes().startswith(b"\x89PNG")


def matrix():
    sparse.save_npz("T.npz", sparse.csr_array(T))
    return "T.npz"


@pytest.mark.parametrize("source", [samples.table, samples.scan, matrix])
def test_a_users_own_problem(run, source):
    options = "--smooth" if source is not matrix else "--damp", 2, "--dtype", "float32,float64"
    out = run("bench", source(), *options, "--threads", "1", "-o", "race.json").out
    assert [line.split()[2] for line in out.splitlines() if line.startswith("lsqr")] in (
        ["float32", "float64"],
        ["float64", "float32"],
    )
    assert np.all(
        [run["error"] <= 0.01 for run in json.loads(Path("race.json").read_text())["runs"]]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "lsqr,fbp"], "but got 'fbp'"),
        (["--method", "sart", "--smooth", 1], 'method "sart" cannot honour smooth'),
        (["--threads", "two"], "must be a whole number"),
        (["--dtype", "half"], "float32 or float64"),
        (["--cell", 1], "--cell does not apply to the built-in problem"),
        (["-o", "race.npy"], "must end in .json or .png"),
    ],
)
def test_bad_options_are_refused(refused, options, message):
    assert message in refused("bench", *options)
