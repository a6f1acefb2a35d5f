"""What is drawn of travel times, read back from the figures."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tomo
from samples import GRID, RAYS
from tomo.inversion.weights.curve import WeightCurve
from tomo.plot.picks import sensors_figure, statics_figure, times_figure
from tomo.plot.results import main_figure

CELLS = tomo.Result(grid=GRID, axes=("x", "z"), down="z", quantity="slowness")
IN_MS = replace(CELLS, length_unit="m", time_unit="ms")
VELOCITY = np.linspace(1.8, 2.2, 60).reshape(6, 10)


def scale_of(result):
    panel, bar = main_figure(result).axes
    return panel.images[0], bar.get_ylabel()


@pytest.mark.parametrize(
    ("length", "time", "factor", "unit", "shown"),
    [
        ("m", "ms", 1, "km/s", 1),
        ("m", "ms", 0.1, "m/s", 100),
        ("m", "s", 1000, "m/s", 1000),
        ("cm", "µs", 0.1, "km/s", 1),
        ("ft", "ms", 1, "m/s", 304.8),
        ("m", "s", 5e7, "m/ns", 0.05),
        ("", "ms", 1, "", 1),
    ],
)
def test_velocity_comes_in_the_unit_that_suits(length, time, factor, unit, shown):
    model = 1 / (factor * VELOCITY)
    image, label = scale_of(replace(CELLS, model=model, length_unit=length, time_unit=time))
    assert label == f"velocity ({unit})".removesuffix(" ()")
    assert_allclose(image.get_array().T, shown * VELOCITY)
    assert_allclose(image.get_clim(), [1.8 * shown, 2.2 * shown])


def test_wild_cells_set_neither_the_scale_nor_the_quantity():
    model = 1 / VELOCITY
    model[2, 3:7] = -0.1, 1e-3, 0, 9
    image, label = scale_of(replace(IN_MS, model=model))
    assert (label, image.colorbar.extend) == ("velocity (km/s)", "both")
    assert_allclose(image.get_clim(), [1.8, 2.2])
    assert scale_of(replace(IN_MS, model=model - 0.5))[1] == "slowness (ms/m)"


def test_a_change_has_a_scale_that_diverges_from_0():
    change = replace(IN_MS, model=VELOCITY - 2.1, quantity="slowness change")
    image, label = scale_of(change)
    assert (label, image.get_cmap().name) == ("slowness change (ms/m)", "RdBu_r")
    assert_allclose(image.get_clim(), [-0.3, 0.3])


def test_uncertainty_is_velocity_too(tmp_path):
    result = replace(IN_MS, model=10 / VELOCITY, maps={"posterior_std": np.full((6, 10), 1e-4)})
    expected = (1 / (result.model - 1e-4) - 1 / (result.model + 1e-4)) / 2
    panel, bar = tomo.figures(result)["uncertainty"].axes
    assert bar.get_ylabel() == "posterior deviation of velocity (m/s)"
    assert_allclose(panel.images[0].get_array().T, 1000 * expected, rtol=1e-6)
    tomo.save(tmp_path / "m.csv", result)
    table = np.genfromtxt(tmp_path / "m.csv", delimiter=",", names=True)
    assert_allclose(table["velocity_posterior_std"], expected.ravel(), rtol=1e-6)


def test_the_picks_by_distance_angle_and_sensor():
    order = np.random.default_rng(0).permutation(225)
    rays, late = RAYS[order], 0.4 * (order // 15 == 7)
    times = rays.lengths / 2 + late
    left = np.ma.MaskedArray(late, order == 3)
    result = replace(IN_MS, model=np.full((6, 10), 0.5), rays=rays, data=times, residuals=left)
    by_distance, by_angle = times_figure(result, "").axes
    used, (dx, dz) = order != 3, (rays.receivers - rays.sources).T
    assert_allclose(by_distance.lines[0].get_data(), [rays.lengths[used], times[used]])
    assert_allclose(by_angle.lines[0].get_xdata(), np.degrees(np.arctan(dz / dx))[used])
    assert_allclose(by_angle.lines[0].get_ydata(), (rays.lengths / times)[used])
    assert_allclose(by_angle.lines[1].get_ydata(), 2)
    pairs, sources, receivers, _ = sensors_figure(result, "").axes
    assert np.argwhere(pairs.images[0].get_array().mask).tolist() == [[0, 3]]
    assert_allclose(pairs.images[0].get_array()[7], 0.4)
    assert_allclose(sources.lines[1].get_ydata(), 0.4 * (np.arange(15) == 7))
    assert_allclose(receivers.lines[1].get_ydata()[2:4], [0.4 / 15, 0.4 / 14])


def test_statics_are_drawn_if_the_summary_has_them(tmp_path):
    statics = {"positions": [[0, 2], [0, 1]], "values": [0.4, -0.1], "std": [0.02, None]}
    result = tomo.Result(axes=("x", "z"), time_unit="ms", summary={"statics": {"sources": statics}})
    (panel,) = statics_figure(result, "").axes
    assert_allclose(np.array(panel.lines[0].get_data(), float), [[2, 1], [0.4, -0.1]])
    tomo.save(tmp_path / "r.html", result)
    assert 'alt="statics"' in (tmp_path / "r.html").read_text("utf-8")
    assert statics_figure(IN_MS, "") is None


@pytest.mark.parametrize("span", [2, 9, 25, 200, 1e5])
def test_the_labels_of_a_weight_do_not_overlap(span):
    weights = 1.5e-4 * np.geomspace(1, span, 9)
    curve = WeightCurve(
        **dict(name="smooth", rule="gcv", chosen=weights[4], found=True, weights=weights),
        **dict.fromkeys(("chi2", "penalty", "score"), weights),
    )
    figure = tomo.curve_figure(curve)
    figure.draw_without_rendering()
    for panel in figure.axes:
        low, high = panel.get_xlim()
        labels = panel.get_xticklabels(which="both")
        shown = [x for x in labels if x.get_text() and low <= x.get_position()[0] <= high]
        boxes = [label.get_window_extent() for label in shown]
        assert len(boxes) > 1
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
