import numpy as np
import pytest
from numpy.testing import assert_allclose

import tomo
from oracles import differences, penalized, random_survey, ray_lengths, sums

GRID, RAYS = random_survey(0, (4, 6), count=15)
G, SIGMA = ray_lengths(GRID, RAYS), np.linspace(0.1, 0.2, 15)
PENALTIES = [2 * np.eye(24), *(3 * differences(GRID, axis) for axis in (0, 1))]
OPTIONS = {"sigma": SIGMA, "damp": 2, "smooth": 3, "grid": GRID}


def image(model):
    return penalized(G, G @ np.ravel(model), SIGMA, PENALTIES).reshape(4, 6)


def test_point_spread_functions_are_columns_of_the_resolution_matrix():
    spreads = tomo.point_spread(G, np.argwhere(np.ones((4, 6))), **OPTIONS)
    assert_allclose(spreads, [image(spike) for spike in np.eye(24)], atol=1e-7)
    assert_allclose(tomo.point_spread(G, (1, 2), **OPTIONS), spreads[8], atol=1e-7)


def test_a_checkerboard():
    test = tomo.checkerboard_test(G, (2, 3), amplitude=0.5, **OPTIONS)
    assert_allclose(test.pattern, np.kron([[0.5, -0.5], [-0.5, 0.5]], np.ones((2, 3))))
    expected = image(test.pattern)
    assert_allclose(test.recovered, expected, atol=1e-7)
    assert test.correlation == pytest.approx(
        np.sum(test.pattern * expected) / 6**0.5 / np.linalg.norm(expected)
    )


def test_spikes():
    test = tomo.spike_test(G, 3, **OPTIONS)
    assert np.argwhere(test.pattern).tolist() == [[1, 1], [1, 4]]
    assert_allclose(test.recovered, image(test.pattern), atol=1e-7)


def test_noise_has_the_size_of_sigma():
    test = tomo.spike_test(np.eye(2000), 7, sigma=0.3, noise=True)
    assert np.std(test.recovered - test.pattern) == pytest.approx(0.3, rel=0.05)


def test_samples_have_the_posteriors_mean_and_covariance():
    data = np.linspace(1, 5, 15)
    samples = tomo.posterior_samples(G, data, 1500, reference=0.5, **OPTIONS)
    assert samples.shape == (1500, 4, 6)
    stacked = np.vstack([G / SIGMA[:, None], *PENALTIES])
    white = (
        samples.reshape(-1, 24) - penalized(G, data, SIGMA, PENALTIES, 0.5)
    ) @ np.linalg.cholesky(stacked.T @ stacked)
    assert_allclose(white.mean(axis=0), 0, atol=4 / 1500**0.5)
    assert_allclose(np.cov(white.T), np.eye(24), atol=5 / 1500**0.5)


def test_the_posterior_covariance_of_one_difference():
    samples = tomo.posterior_samples([[1, -1]], [0], 4000, damp=1)
    assert_allclose(np.cov(samples.T), np.array([[2, 1], [1, 2]]) / 3, atol=0.04)


def test_samples_of_an_undetermined_model_are_doubted():
    with pytest.warns(tomo.TomoWarning, match="vary too little"):
        tomo.posterior_samples(sums(2), np.ones(4), 2)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: tomo.point_spread(G, (4, 0), grid=GRID), r"within the shape \(4, 6\)"),
        (lambda: tomo.point_spread(G, (0.5, 1), grid=GRID), "whole-number indices"),
        (lambda: tomo.checkerboard_test(G, 1.5), "a whole number of cells"),
        (lambda: tomo.spike_test(G, 2, amplitude=0), "must not be 0"),
        (lambda: tomo.appraise(G, probes=0), "probes must be at least 1"),
    ],
)
def test_bad_arguments(use, message):
    with pytest.raises(tomo.InputError, match=message):
        use()
