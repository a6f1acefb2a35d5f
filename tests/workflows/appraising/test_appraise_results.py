import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import samples
import tomo
from samples import GRID, ON_GRID, RAYS, TIMES, scan, table

pytestmark = samples.ALONG_STRAIGHT_RAYS
G, CELLS = tomo.jacobian(GRID, RAYS).toarray(), {"cell": 1, "extent": (0, 6, 0, 10)}
PICKS = tomo.Picks(RAYS, TIMES, 0.02)


def dense(weighted, *penalties):
    information = weighted.T @ weighted
    covariance = np.linalg.inv(information + sum(P.T @ P for P in penalties))
    return np.diag(covariance @ information), np.diag(covariance) ** 0.5


def test_a_result_brings_its_errors_mask_and_weights(run):
    sigma, used = np.linspace(0.01, 0.03, 225), np.arange(225) % 5 > 0
    picks = tomo.Picks(RAYS, np.ma.masked_array(TIMES, ~used), sigma)
    weights = dict(damp=2, smooth=9, smooth_order=2, axis_weights=(3, 1))
    result = tomo.invert(picks, output="m.h5", **weights, **CELLS)
    across, down = (np.diff(np.eye(n), 2, axis=0) for n in GRID.shape)
    roughness = 27 * np.kron(across, np.eye(10)), 9 * np.kron(np.eye(6), down)
    resolution, std = dense((G / sigma[:, None])[used], 2 * np.eye(60), *roughness)
    A = tomo.projector(GRID, RAYS)
    fit = tomo.solve(A, picks.values, sigma=sigma, **weights)
    run("appraise", "m.h5", "-o", "maps.h5")
    for given in result, tomo.load("m.h5"), tomo.Result.from_fit(fit, A, picks.values, sigma=sigma):
        quality = tomo.appraise(given)
        assert_allclose(quality.resolution.ravel(), resolution, rtol=1e-6)
        assert_allclose(quality.posterior_std.ravel(), std, rtol=1e-6)
        assert_allclose(tomo.load("maps.h5").maps["posterior_std"], quality.posterior_std)


def test_without_sigma_it_is_estimated_from_the_misfit():
    result = tomo.invert(tomo.Picks(RAYS, TIMES), damp=0.1, **CELLS)
    resolution, std = dense(G, 0.1 * np.eye(60))
    sigma = np.sqrt(np.sum(result.residuals**2) / (225 - resolution.sum()))
    quality = tomo.appraise(result)
    assert (quality.estimated_sigma, sigma) == (pytest.approx(sigma), pytest.approx(0.02, rel=0.15))
    assert_allclose(quality.posterior_std.ravel(), sigma * std, rtol=1e-6)


def test_of_a_stack_the_middle_slice_is_appraised(run):
    options = "--size", 8, "--damp", 90, "--sigma", 0.1
    run("reconstruct", scan(3), *options, "-o", "m.h5")
    assert "of slice 1" in run("appraise", "m.h5", "-o", "stored.npy").out
    run("appraise", "scan.h5", *options, "-o", "typed.npy")
    assert_array_equal(np.load("stored.npy"), np.load("typed.npy"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tv": 5}, "with tv"),
        ({"damp": 9, "strategy": "creeping"}, "with creeping"),
        ({"prior": "smooth", "rank": 30}, "with prior and rank"),
        ({"damp": 0, "iterations": 3}, "stopping early"),
    ],
)
def test_what_cannot_be_appraised_is_named(keywords, message):
    with pytest.raises(tomo.InputError, match=message):
        tomo.appraise(tomo.invert(PICKS, **keywords, **CELLS))


def test_settings_are_not_given_twice(run, refused):
    run("invert", table(), *ON_GRID, "--damp", 9, "-o", "m.h5")
    assert "--damp does not apply to a result" in refused("appraise", "m.h5", "--damp", 1)
    with pytest.raises(tomo.InputError, match="sigma does not apply to a result"):
        tomo.appraise(tomo.load("m.h5"), sigma=1)
