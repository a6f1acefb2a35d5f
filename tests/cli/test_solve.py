"""tomo solve, and through it the options that all solving commands share."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, sparse

import tomo
from samples import GRID, ON_GRID, RAYS, TIMES, table

G = tomo.jacobian(GRID, RAYS)
CELLS = tomo.Grid((6, 10))
COVARIANCE = 4e-4 * (np.eye(225) + 0.2 * np.eye(225, k=1) + 0.2 * np.eye(225, k=-1))


@pytest.fixture
def system(run):
    io.savemat("system.mat", {"G": G, "d": TIMES})
    return "solve", "system.mat", "-o", "m.npy"


def test_files_of_every_kind(run, system):
    io.mmwrite("G.mtx", G)
    io.mmwrite("d.mtx", TIMES[:, None])
    sparse.save_npz("G.npz", G)
    np.savetxt("d.txt", TIMES)
    np.save("d.npy", TIMES)
    np.savez("both.npz", A=G.toarray(), b=TIMES)
    expected = np.linalg.solve((G.T @ G).toarray() + np.eye(60), G.T @ TIMES)
    for files in "G.mtx d.mtx", "G.npz d.txt", "system.mat:G d.npy", "system.mat", "both.npz":
        run("solve", *files.split(), "--damp", 1, "-o", "m.npy")
        assert_allclose(np.load("m.npy"), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--method art --relaxation 0.5 --blocks 5 --iterations 3",
            dict(method="art", relaxation=0.5, blocks=5, max_iter=3),
        ),
        ("--method cg --normal-equations yes --tol 1e-3", dict(method="cg", tol=1e-3)),
        ("--smooth 1,3 --smooth-order 2", dict(smooth=(1, 3), smooth_order=2)),
        (
            "--smooth auto --sigma 0.02 --axis-weights 2,1",
            dict(smooth="auto", sigma=0.02, axis_weights=(2, 1)),
        ),
        ("--damp auto --rule lcurve", dict(damp="auto", rule="lcurve")),
        ("--tv 0.1 --nonnegative --bounds ,1.1", dict(tv=0.1, bounds=(0, 1.1))),
        (
            "--bounds low.npy, --damp 1 --precondition columns",
            dict(bounds=(np.eye(6, 10), None), damp=1, precondition="columns"),
        ),
        ("--misfit 1.5 --damp 1", dict(misfit=1.5, damp=1)),
        ("--data-covariance C.npy --damp 1", dict(data_covariance=COVARIANCE, damp=1)),
        ("--prior-precision P.npz", dict(prior_precision=np.eye(60))),
        (
            "--prior-covariance gaussian,2,4,1",
            dict(prior_covariance=tomo.Covariance.gaussian(CELLS, (4, 1), 2) @ np.eye(60)),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_flags_are_the_keywords_of_solve(run, system, flags, options):
    np.save("low.npy", np.eye(6, 10))
    np.save("C.npy", COVARIANCE)
    sparse.save_npz("P.npz", sparse.eye_array(60).tocsr())
    facts, fit = (
        run(*system, "--shape", "6,10", *flags.split(), "--json").facts,
        tomo.solve(G, TIMES, grid=CELLS, **options),
    )
    assert_allclose(np.load("m.npy"), fit.model, atol=1e-4)
    assert facts["chi2"] == pytest.approx(fit.chi2, rel=1e-3)
    if "--method" not in flags and "--precondition" not in flags:
        race = "bench", table(), *ON_GRID, *flags.split(), "--threads", 1, "-o", "r.json", "--json"
        assert run(*race).facts["runs"][0]["reached"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method sart --smooth 1 --shape 6,10", 'method "sart" cannot honour smooth'),
        ("--shape 6,11", "product is 60"),
        ("--bounds 1", "LOW,HIGH"),
        ("--nonnegative --bounds 1,2", "both set the lower bound"),
        ("--damp much", "--damp must be given in numbers"),
        ("--rule gcv", "but none is"),
        ("--prior-covariance gaussian,1,1", "needs a grid"),
        ("system.mat:G", "must be a list of values"),
    ],
)
def test_bad_flags(refused, system, flags, message):
    assert message in refused(*system, *flags.split())


def test_draws_from_the_prior(run):
    flags = "--prior-covariance", "exponential,0.1,2", "--draws", 40, "-o", "m.h5"
    run("invert", table(), *ON_GRID, *flags)
    draws = np.array(list(tomo.load("m.h5").maps.values()))
    assert (draws.shape, draws.std()) == ((40, 6, 10), pytest.approx(0.1, rel=0.1))


def test_distrusted_picks_are_listed_by_line_and_the_curve_is_drawn(run):
    picks = table(values=TIMES + 2 * (np.arange(225) == 17))
    flags = "--misfit", "huber", "--curve", "c.png", "--report", "r.html", "-o", "m.npy", "--json"
    assert run("invert", picks, *ON_GRID, *flags).facts["outliers"][0] == 19
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    assert "lines 19" in Path("r.html").read_text()


@pytest.mark.parametrize("method", ["lsqr", "cgls", "lsmr"])
def test_the_reference_matrices(run, measured, method):
    for name, size in ("illc1033", 10302.3152), ("well1033", 10278.82228):
        files = (measured / "matrices" / f"{name}{end}.mtx.gz" for end in ("", "_rhs1"))
        assert run("solve", *files, "--method", method, "-o", "m.npy", "--json").facts["converged"]
        assert np.linalg.norm(np.load("m.npy")) == pytest.approx(size, rel=1e-7)
