import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tomo
from samples import DEGREES, DEPTH, scan


def arrays():
    with h5py.File("scan.h5") as file:
        counts, flat, dark = (file[f"exchange/data{end}"][()] for end in ("", "_white", "_dark"))
    return tomo.Scan(counts, degrees=DEGREES, flat=flat, dark=dark)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--size 16", {"size": 16}),
        ("--bin 4 --rows 2:10 --smooth auto", {"bin": 4, "rows": slice(2, 10), "smooth": "auto"}),
        (
            "--size 16 --rows 3 --center 33.4 --angles 0:180 --flat 60100 --nonnegative --damp 1",
            dict(size=16, rows=3, center=33.4, angles=slice(0, 180), flat=60100)
            | dict(nonnegative=True, damp=1),
        ),
        (
            "--bin 4 --center 33 --source-origin 300 --source-detector 400 --iterations 3",
            dict(bin=4, center=33, source_origin=300, source_detector=400, iterations=3),
        ),
    ],
    ids=["a stack", "a chosen weight", "one slice", "a cone"],
)
def test_a_path_and_arrays_give_what_the_command_writes(run, flags, keywords):
    run("reconstruct", scan(20), *flags.split(), "-o", "m.h5")
    written, before = tomo.load("m.h5"), set(Path().iterdir())
    results = [tomo.reconstruct(given, **keywords) for given in ("scan.h5", arrays())]
    assert set(Path().iterdir()) == before
    assert results[0].settings == written.settings
    for result in results:
        assert (type(result.model), result.summary) == (np.ndarray, written.summary)
        for name in "model", "residuals", "coverage", "history", "predicted":
            assert_array_equal(getattr(result, name), getattr(written, name))


def test_the_prediction_and_the_residuals_add_up_to_the_data(run):
    result = tomo.reconstruct(scan(18), size=16, iterations=3)
    assert_allclose(result.predicted + result.residuals, arrays().integrals(), atol=1e-6)


def test_a_stack_larger_than_memory_is_mapped_from_disk(tmp_path, monkeypatch):
    """With a tilt, the rows pass through both the reader and the turning."""
    rows, size = 320, 320 * (90 * 64 + 16 * 16) * 4
    stack = tomo.Scan(np.broadcast_to(DEPTH[:, None], (90, rows, 64)), degrees=DEGREES)
    options = dict(center=33.4, size=16, iterations=1, tilt=0.1)
    whole = tomo.reconstruct(stack, rows=slice(rows - 16, rows), **options)
    monkeypatch.setattr("tomo._memory.available", lambda: size)
    monkeypatch.setattr("tomo.io.checkpoint._MOST_HELD", 2**19)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    tracemalloc.start()
    try:
        result = tomo.reconstruct(stack, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < size
    assert (type(result.model), list(tmp_path.iterdir())) == (np.memmap, [])
    assert_array_equal(result.model[-16:], whole.model)
    assert_array_equal(result.residuals[:, -16:], whole.residuals)


def test_an_early_stop_does_not_read_as_a_failure(run):
    assert "not converged" not in str(tomo.reconstruct(scan(), size=16))
    assert "stopped early, on purpose" in str(tomo.reconstruct("scan.h5", size=16, iterations=2))
    assert "not converged" in str(tomo.reconstruct("scan.h5", size=16, iterations=2, smooth=1))


def test_the_warnings_of_reading_are_kept(run):
    with pytest.warns(tomo.TomoWarning, match="no angles are listed"):
        opened = tomo.read_scan(scan(theta=None))
    assert tomo.reconstruct(opened, size=8).summary["warnings"] == list(opened.warnings) != []
