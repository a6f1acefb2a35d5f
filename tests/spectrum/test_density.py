import numpy as np
import pytest
from numpy.testing import assert_allclose

import tomo
from oracles import random_survey, sums


@pytest.mark.parametrize("count", [200, 900])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_counts_and_density_lie_within_honest_error_bars(count, dtype):
    grid, rays = random_survey(0, (20, 20), count)
    sigma = np.linspace(1, 2, count)
    exact = np.linalg.svd(tomo.jacobian(grid, rays).toarray() / sigma[:, None], compute_uv=False)
    density = tomo.spectral_density(tomo.projector(grid, rays, dtype), sigma=sigma)
    thresholds = np.geomspace(0.02, 0.9, 25) * exact[0]
    counts, errors = density.count_above(thresholds)
    misses = (counts - (exact > thresholds[:, None]).sum(axis=1)) / errors
    assert 0.2 < np.sqrt(np.mean(misses**2)) < 1.5
    assert errors.max() < 0.02 * len(exact)

    heights, errors, edges = density.histogram(12)
    assert heights @ np.diff(edges) == pytest.approx(len(exact))
    truth = np.histogram(exact.clip(0, edges[-1]), edges)[0] / np.diff(edges)
    assert (abs(heights - truth) <= 3.5 * errors + 1e-3).all()


def test_a_few_distinct_values_are_not_smeared():
    counts, errors = tomo.spectral_density(sums(30), probes=64).count_above([1e-6, 5.4, 5.5, 8])
    assert (abs(counts - [59, 59, 1, 0]) <= 3 * errors + 1e-9).all()
    assert errors.max() < 0.3


def test_the_zero_matrix():
    density = tomo.spectral_density(np.zeros((3, 5)))
    assert density.count_above(0) == (0, 0)
    assert_allclose(density.histogram(2)[0], [6, 0])
