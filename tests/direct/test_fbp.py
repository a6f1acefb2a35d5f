"""Filtered back-projection of exact line integrals must give the phantom's own values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter, minimum_filter

import tomo
from tomo.direct.fbp import FilteredBackProjection, missing_degrees
from tomo.direct.gaps import fill_along_last_axis
from tomo.direct.redundancy import Arcs, ray_weights

GRID = tomo.Grid((70, 75), 0.5)
DISCS = tomo.Phantom.ellipsoid((1, -1), (13, 15)) + tomo.Phantom.ellipsoid((-5, 6), 4, 0.5)
FAN = {"source_origin": 50, "source_detector": 100, "pitch": 1.0}
HALF, FULL = np.arange(0, 180, 1.0), np.arange(0, 360, 1.0)
RANDOM = np.random.default_rng(0).uniform(0, 360, 900)
UNEVEN = np.concatenate([np.arange(0, 60, 0.25), np.arange(60, 180, 1.5)])


def parallel(degrees=HALF, bins=80, **rest):
    return tomo.ParallelBeam(degrees=degrees, bins=bins, pitch=0.5, **rest)


def fan(degrees=FULL, bins=80, **rest):
    return tomo.FanBeam(degrees=degrees, bins=bins, **FAN, **rest)


def error(image, phantom=DISCS, grid=GRID):
    """The largest one inside the phantom, away from its edges."""
    truth = phantom.sample(grid)
    is_flat = maximum_filter(truth, 7) == minimum_filter(truth, 7)
    assert (is_flat & (truth > 0)).sum() > 100
    return abs(image - truth)[is_flat & (truth > 0)].max()


BEAMS = {
    "half turn": parallel(),
    "0 and 180 both": parallel(np.linspace(0, 180, 181, dtype=np.float32)),
    "full turn": parallel(FULL),
    "three quarters": parallel(np.arange(270.0), center=43.3),
    "two turns backwards": parallel(-np.arange(0, 720, 1.5)),
    "off centre": parallel(center=35.7),
    "uneven": parallel(UNEVEN),
    "random": parallel(RANDOM),
    "half acquisition": parallel(FULL, 48, center=8.3),
    "half acquisition to the left": parallel(np.linspace(0, 360, 362), 48, center=40.6),
    "fan": fan(),
    "fan, 0 and 360 both": fan(np.arange(361.0), center=41.2),
    "fan, uneven": fan(np.concatenate([UNEVEN, UNEVEN + 180.3])),
    "short scan": fan(np.arange(225.0)),
    "short scan backwards across 0": fan(100 - np.arange(230.0), center=37.4),
    "fan with a hole": fan(np.delete(FULL, slice(100, 140))),
    "fan, half acquisition": fan(bins=50, center=9.6),
}


@pytest.mark.parametrize("name", BEAMS)
def test_every_complete_scan_gives_the_phantom(name):
    fbp = FilteredBackProjection(GRID, BEAMS[name])
    image = fbp(DISCS.integrals(BEAMS[name]))
    assert error(image) < 0.015
    assert image.sum() == pytest.approx(DISCS.sample(GRID, oversample=4).sum(), rel=0.01)
    assert missing_degrees(BEAMS[name]) == 0


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        ("ramp", lambda n: np.sinc(n) / 2 - np.sinc(n / 2) ** 2 / 4),
        ("shepp-logan", lambda n: 2 / np.pi**2 / (1 - 4 * n**2)),
        (
            "hann",
            lambda n: np.convolve(np.sinc(n) / 2 - np.sinc(n / 2) ** 2 / 4, [1, 2, 1])[1:-1] / 4,
        ),
    ],
)
def test_a_spike_gives_the_filters_known_kernel(name, kernel):
    spike = np.zeros((1, 41))
    spike[0, 20] = 1
    fbp = FilteredBackProjection(tomo.Grid((1, 61)), tomo.ParallelBeam(degrees=[0], bins=41), name)
    expected = np.pi * kernel(np.arange(-31.0, 32))[1:-1]
    np.testing.assert_allclose(fbp(spike)[0], expected, atol=5e-5)


@pytest.mark.parametrize("beam", [parallel(), parallel(FULL, center=30), fan()])
@pytest.mark.parametrize("radius", [28, 40])
def test_a_local_scan_is_not_cupped(beam, radius):
    wide = tomo.Phantom.ellipsoid((1, 2), radius)
    image = FilteredBackProjection(tomo.Grid((72, 72), 0.5), beam)(wide.integrals(beam))
    rings = np.hypot(*np.indices(image.shape) - 35.5).astype(int)
    np.testing.assert_allclose([image[rings == k].mean() for k in range(36)], 1, atol=0.02)


def test_masked_data_are_bridged_and_lost_views_leave_their_weight_to_others():
    data = np.ma.masked_array(np.repeat(DISCS.integrals(parallel())[:, None], 3, axis=1))
    data[:, 0, [0, 30, 31, 79]] = data[20:24, 0] = data[::2, 1] = data[:, 2] = np.ma.masked
    data.data[data.mask], data[50, 0, 40] = 1e6, np.nan
    stack = FilteredBackProjection(GRID, parallel())(data)
    assert error(stack[0]) < 0.03
    assert error(stack[1]) < 0.015
    assert not stack[2].any()


@pytest.mark.parametrize("rows", [2, 19])
def test_slices_do_not_mix_and_threads_change_nothing(rows, threaded):
    beam = parallel(HALF[::9], center=41.1)
    data = np.random.default_rng(1).random((20, rows, 80))
    fbp = FilteredBackProjection(GRID, beam)
    alone = [fbp(data[:, row]) for row in range(rows)]
    np.testing.assert_allclose(fbp(data), alone, atol=2e-6)


def test_large_cells_hold_means_and_not_the_values_at_their_centres():
    beam, grid = parallel(), tomo.Grid((12, 12), 3.0)
    image = FilteredBackProjection(grid, beam)(DISCS.integrals(beam))
    means = DISCS.sample(grid, oversample=16)
    assert np.linalg.norm(image - means) < 0.3 * np.linalg.norm(DISCS.sample(grid) - means)


def test_missing_directions_are_counted():
    assert missing_degrees(parallel(HALF[:120])) == pytest.approx(60)
    assert 15 < missing_degrees(fan(HALF)) < 44


def cone(degrees=FULL[::2], source_origin=200, **rest):
    distances = {"source_origin": source_origin, "source_detector": 2 * source_origin}
    return tomo.ConeBeam(degrees=degrees, rows=45, bins=48, pitch=2, **distances, **rest)


VOLUME = tomo.Grid((37, 36, 38))


@pytest.mark.parametrize("beam", [cone(), cone(np.arange(0, 200, 2.0)), cone(center=10.2)])
def test_fdk_gives_balls_in_their_places(beam):
    balls = tomo.Phantom.ellipsoid((1, 1, -1), 16) + tomo.Phantom.ellipsoid((6, -3, 4), 7, 0.5)
    assert error(FilteredBackProjection(VOLUME, beam)(balls.integrals(beam)), balls, VOLUME) < 0.03


def test_fdk_is_exact_for_a_long_rod_even_in_a_wide_cone():
    beam, rod = cone(source_origin=45), tomo.Phantom.ellipsoid((0, 2, -1), (1e4, 13, 14))
    data = np.ma.masked_array(rod.integrals(beam))
    data[:, 7] = data[3] = np.ma.masked
    assert error(FilteredBackProjection(VOLUME, beam)(data), rod, VOLUME) < 0.015


@pytest.mark.parametrize("grid", [VOLUME, tomo.Grid((12, 9, 9), 3.7)])
def test_a_cones_rows_may_come_in_batches(grid):
    beam = cone(FULL[::30], source_origin=45)
    data, volume = np.random.default_rng(2).random(beam.data_shape), np.zeros(grid.shape, "f4")
    fbp = FilteredBackProjection(grid, beam)
    for first in range(0, 45, 11):
        fbp.add_rows(data[:, first : first + 11], first, volume)
    np.testing.assert_allclose(volume, fbp(data), atol=1e-5)


def test_a_short_scans_rays_share_a_weight_of_one_with_their_opposites():
    offsets, step = np.arange(-10.0, 11), np.deg2rad(1)
    weights = ray_weights(step * np.arange(201), offsets, offsets * step) / step
    turn = np.concatenate([weights, np.zeros((159, 21))])
    for column, offset in enumerate(offsets.astype(int)):
        opposite = np.roll(turn[:, 20 - column], 2 * offset - 180)
        np.testing.assert_allclose(turn[:, column] + opposite, 1, atol=1e-9)


@given(st.lists(st.integers(-720, 720), min_size=1, max_size=40))
def test_views_and_holes_make_up_the_circle(degrees):
    arcs = Arcs(np.deg2rad(degrees), np.pi)
    assert (arcs.widths > 0).all()
    assert (arcs.holes > 0).all()
    assert arcs.widths.sum() + arcs.holes.sum() == pytest.approx(np.pi)


@settings(max_examples=30)
@given(st.integers(0, 1000), st.integers(1, 7), st.floats(0, 1))
def test_gaps_are_filled_as_by_numpys_interp(seed, length, share):
    rng = np.random.default_rng(seed)
    values, missing = rng.random((5, length)), rng.random((5, length)) < share
    expected = [
        np.interp(range(length), np.flatnonzero(~gone), line[~gone]) if not gone.all() else 0 * line
        for line, gone in zip(values, missing, strict=True)
    ]
    values[missing] = np.nan
    fill_along_last_axis(values, missing)
    np.testing.assert_allclose(values, expected)


def test_what_does_not_fit_is_refused():
    with pytest.raises(tomo.InputError, match="filter must be"):
        FilteredBackProjection(GRID, parallel(), "hamming")
    with pytest.raises(tomo.InputError, match="3-D grid with even slices"):
        FilteredBackProjection(GRID, cone())
    with pytest.raises(tomo.InputError, match=r"shape \(80, 180\)"):
        FilteredBackProjection(GRID, parallel())(np.zeros((80, 180)))
    with pytest.raises(tomo.InputError, match="too large for float32"):
        FilteredBackProjection(GRID, parallel())(np.full((180, 80), 1e37))
