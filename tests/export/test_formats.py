"""The files of each format keep opening, and keep their meaning."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tomo

FOLDER = Path(__file__).parent


def loaded(name):
    with h5py.File(path := FOLDER / "format-2" / name) as file:
        assert file.attrs["format_version"] == 2
    return tomo.load(path)


def assert_posterior(result, precision, free=slice(None)):
    expected = np.diag(np.linalg.inv(precision[free][:, free])) ** 0.5
    assert_allclose(tomo.appraise(result).posterior_std.ravel()[free], expected, rtol=1e-4)


def test_picks_with_a_prior_and_correlated_errors():
    result = loaded("picks.h5")
    G = tomo.jacobian(result.grid, result.rays).toarray()
    assert_allclose(result.data - result.residuals, G @ result.model.ravel())
    assert str(result).startswith("data")
    errors = 4e-4 * (np.eye(16) + 0.3 * (np.eye(16, k=1) + np.eye(16, k=-1)))
    prior = tomo.Covariance.exponential(result.grid, (4, 2), 0.1) @ np.eye(12)
    assert_posterior(result, G.T @ np.linalg.solve(errors, G) + np.linalg.inv(prior))


def test_a_scan_with_bounds():
    result = loaded("scan.h5")
    assert (result.terms["bounds"], result.beam.arguments()["bins"]) == ((0, None), 8)
    K = tomo.jacobian(tomo.Grid.from_edges(*result.grid.edges[1:]), result.beam).toarray() / 0.1
    assert_posterior(result, K.T @ K + 4 * np.eye(36), result.model[0].ravel() > 0)


def test_a_matrix_with_values_for_each_cell():
    result = loaded("matrix.h5")
    assert result.terms["fixed"].tolist() == [False, False, True]
    assert_posterior(result, np.array([[1 + 1, 1, 0], [1, 2 + 4, 1], [0, 1, 1]]), slice(2))


def test_a_spectrum():
    result = loaded("spectrum.h5")
    assert_allclose([result.singular_values, result.picard], [[3, 2], [5, 4]])


def test_the_first_format_is_appraised_as_far_as_it_can_be():
    assert tomo.appraise(tomo.load(FOLDER / "format-1" / "picks.h5")).converged
    with pytest.raises(tomo.InputError, match="no rays, beam or matrix"):
        tomo.appraise(tomo.load(FOLDER / "format-1" / "scan.h5"))


def test_a_section_in_map_coordinates():
    result = loaded("section.h5")
    assert (result.axes, result.lines.tolist()) == (("distance", "z"), [2, 3, 4, 5])
    assert_allclose(result.positions[1, 0], [102.25, 203, 2.25])
    assert_allclose(result.section.rays.receivers[0], [103, 204, 1])
    assert_allclose(result.predicted, result.section.rays.lengths / 2)


def test_picks_with_a_delay():
    result = loaded("delay.h5")
    G = tomo.jacobian(result.grid, result.rays).toarray()
    delay = result.data - result.residuals - G @ result.model.ravel()
    assert_allclose(delay, result.summary["delay"])
    centred = (G - G.mean(axis=0)) / 0.01  # a free delay takes each column's mean
    assert_posterior(result, centred.T @ centred + 900 * np.eye(G.shape[1]))


def test_a_map_across_the_date_line():
    result = loaded("map.h5")
    assert result.grid == tomo.SphereGrid([170, 180, 190, 200], [-10, 0, 10])
    assert (result.axes, result.unit) == (("lon", "lat"), "s/km")
    assert_allclose(1 / result.model, [[3, 3.1], [3.2, 3.3], [3.4, 3.5]], rtol=1e-4)
    G = tomo.jacobian(result.grid, result.rays).toarray()
    assert_allclose(result.predicted, G @ result.model.ravel())
    assert_posterior(result, G.T @ G / 0.25 + 4 * np.eye(6))


def test_a_line_along_bent_rays():
    result = loaded("line.h5")
    assert (result.terms["rays"], np.isnan(result.model).any()) == ("bent", True)
    times = tomo.BentRays(result.grid, result.rays, result.terms["surface"])(result.model)[0]
    assert_allclose(result.data - result.residuals, times, rtol=1e-3)
    assert_allclose(
        result.terms["jacobian"] @ np.nan_to_num(result.model.ravel()), times, rtol=1e-3
    )
    assert np.nanmax(tomo.appraise(result).posterior_std / result.model) < 0.5
