import numpy as np
import pytest
from numpy.testing import assert_allclose

import tomo
from oracles import random_survey, ray_lengths


def test_unsigned_counts_do_not_wrap_and_unusable_ones_are_masked():
    data = tomo.xray_data(np.uint16([600, 100, 90, 1200]), np.uint16(1100), np.uint16(100))
    assert data.mask.tolist() == [False, True, True, False]
    assert np.ma.count_masked(data) == 2
    assert_allclose(data.compressed(), [np.log(2), -np.log(1.1)])


def test_a_dead_flat_and_counts_that_are_not_numbers_are_masked():
    counts = np.ma.MaskedArray([50, np.nan, np.inf, 600, 600], [0, 0, 0, 1, 0])
    data = tomo.xray_data(counts, [90, 1100, 1100, 1100, 1100], 100)
    assert data.mask.tolist() == [True, True, True, True, False]
    assert np.isfinite(data.data).all()


def test_the_linearized_drop_is_too_high():
    drop = tomo.xray_data([50], 100, observable="drop")[0]
    assert drop == 0.5
    assert tomo.xray_data([50], 100)[0] / drop == pytest.approx(1.386, abs=1e-3)


def test_flat_frames_must_be_averaged_first():
    with pytest.raises(tomo.InputError, match=r"flat .* \(5, 4\), but has shape \(3, 4\)"):
        tomo.xray_data(np.ones((5, 4)), np.ones((3, 4)))


def test_absorption_and_its_jacobian_against_finite_differences():
    grid, rays = random_survey(0, (3, 4))
    G, model = ray_lengths(grid, rays), np.linspace(0.1, 0.4, 12)
    drop, J = tomo.Absorption(tomo.projector(grid, rays))(model.reshape(3, 4))
    assert_allclose(drop, 1 - np.exp(-G @ model))
    before, after = (np.exp(-G @ (model[:, None] + h * np.eye(12))) for h in (-1e-5, 1e-5))
    assert_allclose(J @ np.eye(12), (before - after) / 2e-5, atol=1e-9)
    assert tomo.dot_test(J) < 1e-14
