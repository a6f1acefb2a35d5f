from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.sparse.linalg import lsqr

import tomo
from oracles import relative_error
from samples import BEAM, DEGREES, DEPTH, OBJECT, scan


@pytest.mark.parametrize(("size", "rows"), [(64, 1), (32, 19)])
def test_every_slice_comes_back(run, size, rows):
    facts = run("reconstruct", scan(rows), "--size", size, "--iterations", 12, "--json").facts
    volume, truth = (
        np.load("scan.npy"),
        OBJECT.sample(tomo.Grid((size, size), 64 / size), oversample=4),
    )
    assert (volume.shape, volume.dtype) == ((rows, size, size), np.float32)
    assert facts["center"] == pytest.approx(33.4, abs=0.05)
    assert (facts["iterations"], facts["converged"], facts["reason"]) == (12, False, "max_iter")
    for k, image in enumerate(volume):
        assert relative_error(image, truth * (1 + k / 10)) < 0.08


def test_angles_in_radians(run):
    first = run("reconstruct", scan(), "--json").facts
    assert (
        run("reconstruct", scan(units=b"rad", theta=np.deg2rad(DEGREES)), "--json").facts == first
    )
    assert "if they are radians" in run("reconstruct", scan(theta=DEGREES / 57), "--center", 33).err


def test_dead_pixels_and_rows_are_masked_and_counted(run):
    flat = np.full((2, 64), 60_100)
    flat[0, 30] = flat[1] = 90
    result = run("reconstruct", scan(2, data_white=flat), "--iterations", 5, "--center", 33.4)
    assert f"{65 * 90:,} unusable and masked" in result.out
    assert "rows [1] have no usable count" in result.err
    used = np.tile(np.arange(64) != 30, 90)
    expected = lsqr(tomo.jacobian(tomo.Grid((64, 64)), BEAM)[used], DEPTH.ravel()[used], iter_lim=5)
    assert relative_error(np.load("scan.npy")[0], expected[0]) < 1e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": None}, "must have the dataset /exchange/data"),
        ({"data_white": h5py.ExternalLink("gone.h5", "/x")}, "/exchange/data_white"),
        ({"data": np.ones((90, 64))}, "must be (angle, row, bin)"),
        ({"data_dark": np.ones((2, 1, 60))}, "frames of shape (1, 64)"),
        ({"data_white": np.zeros((1, 64))}, "no count is usable"),
        ({"theta": DEGREES[1:]}, "must hold 90 angles"),
        ({"theta": DEGREES * np.nan}, "theta[0] is nan"),
        ({"units": "gon"}, "has units 'gon'"),
    ],
)
def test_bad_scans(refused, changes, message):
    assert message in refused("reconstruct", scan(**changes))


def test_files_that_are_no_scans(refused):
    Path("cut.h5").write_bytes(Path(scan()).read_bytes()[:5000])
    Path("text.h5").write_text("1,2,3")
    assert "cannot read cut.h5" in refused("reconstruct", "cut.h5")
    assert "not an HDF5 file" in refused("reconstruct", "text.h5")
    assert "No such file" in refused("reconstruct", "missing.h5")
    assert "from 0 to 63" in refused("reconstruct", "scan.h5", "--center", 70)


def test_the_demo(run):
    assert run("demo", "--json").facts["center"] == pytest.approx(131.3, abs=0.1)
    assert imread("tomo-demo.png").std() > 0.1


def test_the_tooth(run, measured):
    options = "--iterations", 20, "--size", 640, "--json"
    facts = run("reconstruct", measured / "tooth" / "tooth.h5", *options).facts
    assert facts["center"] == pytest.approx(296.2, abs=0.5)
    assert 0.004 < facts["relative_residual"] < 0.0059
    assert np.load("tooth.npy")[0].sum() == pytest.approx(289.5, rel=1e-3)
