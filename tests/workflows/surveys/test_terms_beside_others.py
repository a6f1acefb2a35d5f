"""Delays and statics where they meet other automatic choices."""

import numpy as np
import pytest

import tomo

DEPTHS = np.linspace(100, 160, 18)
RAYS = tomo.Rays.crosswell(DEPTHS, DEPTHS, separation=35)


@pytest.mark.filterwarnings("ignore:.*plainest model")
def test_a_slow_shot_is_no_part_of_the_noise_between_reciprocal_picks():
    ends = RAYS.sources, RAYS.receivers
    rays = tomo.Rays(np.vstack(ends), np.vstack(ends[::-1]))
    times = 0.33 * rays.lengths + np.random.default_rng(0).normal(0, 0.05, len(rays))
    times += 1.5 * (rays.sources == rays.sources[40]).all(axis=1)
    result = tomo.invert(tomo.Picks(rays, times), statics="sources")
    assert result.summary["sigma"] == pytest.approx(0.05, rel=0.1)


@pytest.mark.filterwarnings("ignore::tomo.TomoWarning")
def test_the_evidence_of_noise_alone_is_not_sought_at_light_weights():
    A = tomo.projector(tomo.Grid((7, 12), 5, origin=(0, 100)), RAYS)
    noise = np.random.default_rng(2).normal(0, 0.05, len(RAYS))
    curve = tomo.solve(A, noise, sigma=0.05, smooth="auto", rule="evidence").curve
    assert curve.score[0] > curve.score.min() + 20
    assert curve.weights[0] > 0.1


def test_a_table_of_residuals_keeps_the_sense_of_z(tmp_path):
    picks = tomo.Picks(RAYS, 0.33 * RAYS.lengths, sigma=0.05)
    first = tomo.invert(picks, z="up", smooth=100, residuals=tmp_path / "left.csv")
    again = tomo.invert(tmp_path / "left.csv", smooth=100)
    assert (again.down, again.grid) == (first.down, first.grid)
