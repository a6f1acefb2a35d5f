"""Checkpoints of back-projection and of the first release, and a cone on two ranks."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tomo
from oracles import relative_error
from tomo.direct.fbp import FilteredBackProjection
from tomo.solvers.checkpoint import Checkpoint
from tomo.workflows.scans import field_of_view, layout
from tomo.workflows.scans.axis.finding import Axis
from tomo.workflows.scans.margins import Margins

ball = tomo.Phantom.ellipsoid
SAMPLE = ball((1, -1), (9, 7), 0.02) + ball((3, 2), 2, 0.02)
MPIEXEC = Path(sys.executable).with_name("mpiexec")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stack(rows, bins=28, center=13.2):
    beam = tomo.ParallelBeam(degrees=np.arange(0, 360, 9), bins=bins, center=center)
    data = SAMPLE.integrals(beam)[:, None] * np.linspace(1, 2, rows)[:, None]
    return tomo.Scan(data, degrees=beam.degrees)


def counted(patch, owner, name, last=0):
    """The list of its calls. Ctrl-C follows the `last`."""
    real, calls = getattr(owner, name), []

    def counting(*arguments):
        calls.append(result := real(*arguments))
        if len(calls) == last:
            raise KeyboardInterrupt
        return result

    patch.setattr(owner, name, counting)
    return calls


def test_back_projection_goes_on_with_the_rows_that_are_left(monkeypatch):
    options = {"method": "fbp", "output": "m.npy", "checkpoint_every": 0}
    whole = tomo.reconstruct(stack(40), method="fbp")
    calls = counted(monkeypatch, FilteredBackProjection, "__call__", last=2)
    with pytest.raises(KeyboardInterrupt):
        tomo.reconstruct(stack(40), **options)
    assert np.load("m.interrupted.npy").any(axis=(1, 2)).sum() == 16
    resumed = tomo.reconstruct(stack(40), resume=True, **options)
    assert [len(slices) for slices in calls] == [16, 16, 16, 8]
    assert_array_equal(resumed.model, whole.model)
    assert resumed.summary == whole.summary | {"resumed": True}


def as_first_released(scan, steps, found=None, **options):
    """It cut a half acquisition's field, had no margins, and kept no `shadows`."""
    options |= {"iterations": 4, "output": "m.npy", "checkpoint_every": 0}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(field_of_view, "field_in_bins", lambda scan, _: scan.shape[2])
        patch.setattr(Margins, "needed", lambda *_, **__: Margins())
        if found:
            patch.setattr(layout, "find_axis", lambda *_: Axis(found, "found"))
        counted(patch, Checkpoint, "offer", last=steps)
        with pytest.raises(KeyboardInterrupt):
            tomo.reconstruct(scan, **options)
    Path("m.checkpoint/shadows.record.npz").unlink()
    return lambda: tomo.reconstruct(scan, resume=True, **options)


def test_a_solve_about_another_axis_begins_again():
    resume = as_first_released(scan := stack(1), 2, found=14.2)
    with pytest.warns(tomo.TomoWarning, match="earlier release.*begins again"):
        resumed = resume()
    assert_array_equal(resumed.model, tomo.reconstruct(scan, iterations=4).model)


def test_slices_about_another_axis_are_not_joined_with_new_ones():
    with pytest.raises(tomo.InputError, match=r"earlier release.*leave out --resume"):
        as_first_released(stack(17), 7, found=14.2)()


@pytest.mark.parametrize(("rows", "steps"), [(1, 2), (17, 7)])
def test_a_half_acquisition_goes_on_with_the_cells_that_it_began_with(rows, steps):
    resume = as_first_released(scan := stack(rows, 18, 3.2), steps, center=3.2, size=12)
    with pytest.warns(tomo.TomoWarning, match="its cells are kept"):
        resumed = resume()
    assert resumed.summary["cell"] == 18 / 12
    A = tomo.projector(tomo.Grid((12, 12), 18 / 12), resumed.beam)
    for row in 0, -1:
        expected = tomo.solve(A, scan.integrals()[:, row], max_iter=4, tol=0).model
        assert relative_error(resumed.model[row], expected) < 1e-4


@pytest.mark.parametrize(("steps", "options"), [(2, {"center": 13.2}), (7, {"found": 13.2})])
def test_work_that_still_fits_is_kept(steps, options, monkeypatch):
    resume = as_first_released(stack(17), steps, **options)
    calls = counted(monkeypatch, Checkpoint, "offer")
    whole = tomo.reconstruct(stack(17), center=13.2, iterations=4)
    in_all = len(calls)
    assert relative_error(resume().model, whole.model) < 0.01
    assert len(calls) - in_all < in_all


RANKS = """
import sys, tomo
options = dict(source_origin=60, source_detector=60, rings=True, air=True, iterations=5)
tomo.reconstruct("cone.npz", output=sys.argv[1], mpi=sys.argv[1] == "two.h5", **options)
"""


@pytest.mark.processes
@pytest.mark.skipif(not MPIEXEC.exists(), reason="the mpich wheel is not installed")
def test_two_ranks_fit_a_cones_rings_as_one_does(monkeypatch):
    optics = {"source_origin": 60, "source_detector": 60}
    beam = tomo.ConeBeam(degrees=np.arange(0, 360, 12), rows=4, bins=24, **optics)
    stripes = np.random.default_rng(0).normal(0, 0.005, (4, 24))
    data = ball((0, 1, -1), (50, 8, 6), 0.02).integrals(beam) + stripes
    np.savez("cone.npz", projections=data, angles=beam.degrees)
    monkeypatch.setattr("sys.argv", ["", "one.h5"])
    exec(RANKS)
    command = MPIEXEC, "-n", "2", sys.executable, "-c", RANKS, "two.h5"
    subprocess.run(command, stdin=subprocess.DEVNULL, check=True, timeout=240)
    one, two = tomo.load("one.h5"), tomo.load("two.h5")
    assert relative_error(two.model, one.model) < 1e-4
    assert relative_error(two.terms["stripes"], one.terms["stripes"]) < 1e-3
