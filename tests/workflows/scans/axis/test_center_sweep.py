from pathlib import Path

import numpy as np
import pytest

import tomo
from tomo.plot.sweep import sweep_figure

OBJECT, DEGREES = tomo.Phantom.shepp_logan(20), np.arange(0, 180, 2)
SINOGRAM = OBJECT.integrals(tomo.ParallelBeam(degrees=DEGREES, bins=48, center=25))


def test_the_slice_at_the_true_axis_is_the_best(run):
    stack = SINOGRAM[:, None] * np.array([0, 0, 0, 1, 1])[:, None]
    np.savez("scan.npz", projections=stack, angles=DEGREES)
    outputs = "-o", "s.png", "-o", "s.h5", "--json"
    facts = run("reconstruct", "scan.npz", "--center-sweep", "24:26.5:0.5", *outputs).facts
    assert (facts["centers"], facts["row"]) == ([24, 24.5, 25, 25.5, 26, 26.5], 3)
    assert Path("s.png").read_bytes().startswith(b"\x89PNG")
    slices = tomo.load("s.h5").model
    errors = np.linalg.norm(slices - OBJECT.sample(tomo.Grid((48, 48)), oversample=3), axis=(1, 2))
    assert np.argmin(errors) == 2
    own = tomo.reconstruct("scan.npz", center=25.5, rows=3, method="fbp").model[0]
    np.testing.assert_allclose(slices[3], own, atol=1e-5)


def test_a_cone_is_swept_in_its_level_row():
    optics = {"source_origin": 100, "source_detector": 100}
    beam = tomo.ConeBeam(degrees=range(0, 360, 4), rows=5, bins=32, center=17, **optics)
    ball = tomo.Phantom.ellipsoid((0, 3, 2), 8)
    scan = tomo.Scan(ball.integrals(beam), degrees=beam.degrees, **optics)
    slices = tomo.reconstruct(scan, center_sweep=(15, 19, 2)).model
    truth = tomo.Phantom.ellipsoid((3, 2), 8).sample(tomo.Grid((32, 32)), oversample=3)
    assert np.argmin(np.linalg.norm(slices - truth, axis=(1, 2))) == 1


def test_a_large_slice_is_drawn_where_it_has_detail():
    slices = np.zeros((2, 900, 900), np.float32)
    slices[:, 600:650, 200:250] = 1
    panels = sweep_figure(slices, np.array([1, 2.5])).axes
    assert [panel.get_title() for panel in panels] == ["center 1", "center 2.5"]
    shown = panels[0].images[0].get_array()
    assert (shown.shape, shown.sum()) == ((400, 400), 2500)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"center_sweep": "20:30"}, "LOW:HIGH:STEP"),
        ({"center_sweep": "30:20:1"}, "LOW:HIGH:STEP"),
        ({"center_sweep": "20:30:0"}, "LOW:HIGH:STEP"),
        ({"center_sweep": "20:30:0.001"}, "at most"),
        ({"center_sweep": "40:50:1"}, "from 0 to 47"),
        ({"center_sweep": "20:30:1", "center": 25}, "--center does not apply"),
        ({"center_sweep": "20:30:1", "tv": 1}, "--tv does not apply"),
    ],
)
def test_a_sweep_that_makes_no_sense_is_refused(keywords, cause):
    with pytest.raises(tomo.InputError, match=cause):
        tomo.reconstruct(tomo.Scan(SINOGRAM, degrees=DEGREES), **keywords)
