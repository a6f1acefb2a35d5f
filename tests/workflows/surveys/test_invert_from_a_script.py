import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import samples
import tomo
from samples import GRID, ON_GRID, RAYS, TIMES, table
from tomo.solvers.checkpoint import Checkpoint

pytestmark = samples.ALONG_STRAIGHT_RAYS
PICKS, CELLS = tomo.Picks(RAYS, TIMES, 0.02), {"cell": 1, "extent": (0, 6, 0, 10)}


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("", {}),
        ("--smooth 3,9 --smooth-order 2", {"smooth": (3, 9), "smooth_order": 2}),
        ("--tv 5 --bounds 1,", {"tv": 5, "bounds": (1, None)}),
        ("--damp auto --sigma 0.025", {"damp": "auto", "sigma": 0.025}),
        ("--smooth 9 --misfit huber", {"smooth": 9.0, "misfit": "huber"}),
        ("--prior-covariance gaussian,0.1,2", {"prior_covariance": ("gaussian", 0.1, 2)}),
        ("--prior smooth --rank 30", {"prior": "smooth", "rank": 30}),
        ("--damp 9 --strategy creeping --steps 2", dict(damp=9, strategy="creeping", steps=2)),
        (
            "--damp 9 --method cg --normal-equations yes --iterations 7",
            dict(damp=9, method="cg", normal_equations=True, iterations=7),
        ),
    ],
)
def test_a_path_and_arrays_give_what_the_command_writes(run, flags, keywords):
    printed = run("invert", table(), *ON_GRID, *flags.split(), "-o", "m.h5").out
    written, before = tomo.load("m.h5"), set(Path().iterdir())
    from_path, from_arrays = (tomo.invert(p, **CELLS, **keywords) for p in ("picks.csv", PICKS))
    assert set(Path().iterdir()) == before
    assert (from_path.settings, from_path.summary) == (written.settings, written.summary)
    assert f"{from_path}\nwrote    m.h5\n" == printed
    for result in from_path, from_arrays:
        for name in "model", "residuals", "coverage", "data", "history":
            assert_array_equal(getattr(result, name), getattr(written, name))


def test_the_model_and_its_prediction_match_dense_algebra():
    result = tomo.invert(PICKS, damp=4, tol=1e-12, **CELLS)
    G = tomo.jacobian(GRID, RAYS).toarray()
    uniform = RAYS.lengths @ TIMES / (RAYS.lengths @ RAYS.lengths)
    side = G.T @ (TIMES - uniform * RAYS.lengths) / 0.02**2
    expected = uniform + np.linalg.solve(G.T @ G / 0.02**2 + 16 * np.eye(60), side)
    assert_allclose(result.model.ravel(), expected, rtol=1e-7)
    assert_allclose(result.predicted, G @ expected, rtol=1e-7)
    assert_allclose(result.predicted + result.residuals, TIMES)


def test_a_masked_pick_is_predicted_but_not_fitted():
    times = np.ma.masked_array(np.where(np.arange(225) == 7, 99, TIMES), np.arange(225) == 7)
    result = tomo.invert(tomo.Picks(RAYS, times, 0.02), smooth=20, **CELLS)
    assert result.residuals.mask.nonzero()[0].tolist() == [7]
    assert result.predicted[7] == pytest.approx(TIMES[7], abs=0.1)


def test_every_warning_is_in_the_result_the_json_the_file_and_the_report(run):
    times = np.where(np.arange(225) == 3, 500, TIMES)
    said = run(
        "invert", table(values=times), *ON_GRID, "--json", "-o", "m.h5", "--report", "r.html"
    )
    kept = said.facts["warnings"]
    assert [f"warning: {text}" for text in kept] == said.err.splitlines()
    assert ("absurd" in kept[0], "χ² = 1" in kept[1]) == (True, True)
    assert tomo.load("m.h5").summary["warnings"] == kept
    tomo.save("again.html", tomo.load("m.h5"))
    for page in "r.html", "again.html":
        assert Path(page).read_text("utf-8").count("<li>") == len(kept)
    with warnings.catch_warnings(action="ignore"):
        assert tomo.invert(tomo.read_picks("picks.csv"), **CELLS).summary["warnings"] == kept


def test_json_is_printed_only_if_asked_for(capsys):
    assert tomo.invert(PICKS, smooth=9, rays="straight", **CELLS).summary["warnings"] == []
    assert capsys.readouterr() == ("", "")
    result = tomo.invert(PICKS, smooth=9, json=True, **CELLS)
    assert json.loads(capsys.readouterr().out) == result.summary


def test_a_script_resumes_only_on_the_same_arrays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    same = dict(smooth=20, sigma=np.full(225, 0.02), output="m.npy", **CELLS)
    whole, offer = tomo.invert(PICKS, **same), Checkpoint.offer

    def stopping(checkpoint, *arguments):
        checkpoint.stopping = True
        offer(checkpoint, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "offer", stopping)
        with pytest.raises(KeyboardInterrupt):
            tomo.invert(PICKS, **same)
    assert np.load("m.interrupted.npy").shape == GRID.shape
    with pytest.raises(tomo.InputError, match="another input"):
        tomo.invert(replace(PICKS, values=TIMES * 1.001), resume=True, **same)
    with pytest.raises(tomo.InputError, match="another sigma"):
        tomo.invert(PICKS, resume=True, **same | {"sigma": np.full(225, 0.021)})
    resumed = tomo.invert(PICKS, resume=True, **same)
    assert resumed.summary == whole.summary | {"resumed": True}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.npy"]
    assert_array_equal(resumed.model, whole.model)


@pytest.mark.parametrize(
    ("picks", "keywords", "message"),
    [
        (TIMES, {}, "file's name or a tomo.Picks"),
        (PICKS, {"columns": "sx,sz"}, "--columns does not apply"),
        (PICKS, {"resume": True}, "give output="),
        (PICKS, {"iterations": 0}, "iterations must be at least 1"),
        (PICKS, {"strategy": "leaping"}, "strategy must be one of"),
        (PICKS, {"bounds": 3}, "LOW,HIGH"),
        (PICKS, {"smooth": "much"}, "numbers"),
        (PICKS, {"output": 3}, "file's name"),
        (PICKS, {"split": "rays"}, "needs --mpi"),
    ],
)
def test_bad_input(picks, keywords, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.invert(picks, **keywords)


def test_the_file_that_picks_came_from_is_not_replaced(run):
    with pytest.raises(tomo.InputError, match="it is the input"):
        tomo.invert(tomo.read_picks(table()), output="picks.csv")
