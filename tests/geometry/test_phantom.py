import numpy as np
import pytest
from numpy.testing import assert_allclose

import tomo
from oracles import G4, relative_error
from tomo import Phantom, Rays


def test_a_ray_through_the_middle_of_a_disc():
    integral = Phantom.ellipsoid((0.5, 0.5), 0.25, 0.1).integrals(Rays([(0, 0.9)], [(1, 0.1)]))
    assert integral == pytest.approx([0.05])
    assert -np.expm1(-integral) == pytest.approx([0.0487706], abs=1e-7)


def test_rays_that_end_inside_miss_or_have_no_length():
    rays = Rays([(0, 0, 0), (0, 3, 0), (0, 0, 0)], [(0, 0, 9), (1, 3, 0), (0, 0, 0)])
    assert_allclose(Phantom.ellipsoid((0, 0, 0), (1, 2, 3), 2).integrals(rays), [6, 0, 0])


def test_an_ellipse_turns_from_the_first_axis_to_the_second():
    ellipse = Phantom.ellipsoid((0, 0), (3, 1), degrees=45)
    assert_allclose(ellipse.integrals(Rays([(-5, -5), (-5, 5)], [(5, 5), (5, -5)])), [6, 2])


def test_boxes_on_cell_faces_agree_with_the_tracer():
    phantom = Phantom.box((1, 1), (3, 2), 2) + Phantom.box((2, 1), (3, 3), -0.5)
    points = np.indices((5, 5)).reshape(2, -1).T
    rays = Rays.all_pairs(points, points)
    traced = tomo.projector(G4, rays).project(phantom.sample(G4))
    assert_allclose(phantom.integrals(rays), traced, atol=1e-14)


def test_the_traced_head_converges_to_its_exact_integrals():
    head = Phantom.shepp_logan()
    scan = tomo.ParallelBeam(degrees=np.arange(1, 180, 9), bins=50, pitch=0.04)
    errors = []
    for n in 64, 256:
        grid = tomo.Grid((n, n), 2 / n)
        traced = tomo.projector(grid, scan).project(head.sample(grid, oversample=2))
        errors.append(relative_error(traced, head.integrals(scan)))
    assert errors[1] < min(errors[0] / 2, 0.02)
